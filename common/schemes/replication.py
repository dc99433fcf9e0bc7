"""Replication with state: each copy keeps the filter, so a returning worker catches up by itself.

A fleet is spread over as many streams as its size calls for; see `shards`. Anything else is one stream.
"""

import importlib
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from codedtrack.common.arrays import Bools, locate, no_texts
from codedtrack.common.counts import statistic
from codedtrack.common.estimation.collisions import close_pairs, load_search
from codedtrack.common.models.base import Belief
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.models.fleet.belief import FleetBelief, as_fleet
from codedtrack.common.pipeline.history import History, advance
from codedtrack.common.run import Run
from codedtrack.common.schemes.base import Decoded, Encoded, Scheme, Step, Worked
from codedtrack.common.schemes.baselines import PaperReplication, observer_operations
from codedtrack.common.schemes.shards.blend import ShardView, blend
from codedtrack.common.schemes.shards.cut import Limits
from codedtrack.common.schemes.shards.dealer import Deal, StreamTask, deal, look_ahead
from codedtrack.common.schemes.shards.speeds import SPEEDS, are_negligible


class Replication(Scheme):
    stateful = True
    decodes_from_prior = False

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._shards_ahead = run.live and 0 < run.shard_size < run.feed.vehicles
        # Then no belief will ever move, so the joint covariance can stay with the workers.
        self._stays_whole = run.bare and 0 < run.feed.vehicles <= (run.shard_size or math.inf)
        if self._shards_ahead and run.safety.horizon:
            load_search(run.shard_size)

    def encode(self, step: Step) -> Encoded:
        run, model = self.run, self.run.model
        operations = min(run.copies, step.workers) * observer_operations(step.rows)
        if self._stays_whole or not (run.shard_size and isinstance(model, FleetModel)):
            task = StreamTask(step.number, step.rows, start=step.prior if step.memory is None else None)
            return Encoded({0: task}, {"streams": 1, "exact": True}, run.copies, True, operations=operations)
        # Until a further `lag` has passed, a late row could bring back a vehicle that its filter forgot.
        memory, tasks, lost = deal(step, Limits.of(model, run.shard_size), model.memory + run.lag)
        costs = {share: stream.cost for share, stream in memory.seating.streams.items()}
        notes, left_out = {"streams": len(tasks), "exact": memory.exact}, {"between_shards": lost}
        return Encoded(tasks, notes, run.copies, memory, costs, left_out if lost else {}, operations)

    def prepare(self, memory: Any) -> Any:
        if memory is None and self._shards_ahead:
            # Small fleets never need it, and loading it in the first step would miss the deadline.
            importlib.import_module("codedtrack.common.schemes.shards.graph")
        if isinstance(memory, Deal) and isinstance(self.model, FleetModel):
            return look_ahead(memory, Limits.of(self.model, self.run.shard_size))
        return memory

    def work(self, state: History | None, task: StreamTask, prior: Belief | None) -> Worked:
        history = state or History.starting(task.start or self.model.start(0))
        rows = task.rows if task.origin is None else task.rows.compact()
        counted = None if task.origin is None else task.origin >= 0
        unused = self._unused(history.belief, task)
        changes = task.leaving, task.joining, task.earliest
        done = advance(self.run, history, task.step, rows, counted, *changes, unused)
        tally = done.tally
        if unused is not None:
            tally = tally | {statistic("unused", "speed"): tally[statistic("dof", "speed")]}
        rejected = np.flatnonzero(done.rejected) if task.origin is None else task.origin[done.rejected]
        result = done.history.belief if task.core is None else self._view(as_fleet(done.history.belief), task)
        if self._stays_whole and isinstance(result, FleetBelief):
            result = replace(result, groups=[])
        return Worked(result, done.history, tally, rejected[rejected >= 0])

    def _unused(self, before: Belief, task: StreamTask) -> Bools | None:
        if task.core is None or not isinstance(self.model, FleetModel):
            return None
        return (
            SPEEDS if are_negligible(self.model, as_fleet(before), task.step, task.rows, task.core) else None
        )

    def _view(self, belief: FleetBelief, task: StreamTask) -> ShardView:
        core = np.append(np.asarray(task.core), False)[locate(task.rows.ids, belief.ids)]
        pairs = close_pairs(belief, self.run.safety, core) if self.run.safety.horizon else None
        return ShardView(replace(belief, groups=[], pairs=pairs), core)

    def decode(self, prior: Belief, notes: Any, results: Mapping[int, Any], memory: None) -> Decoded:
        ordered = [results[share] for share in sorted(results)]
        parts = [result for result in ordered if not isinstance(result, ShardView)]
        if not isinstance(prior, FleetBelief):
            return Decoded(parts[0])
        views = [result for result in ordered if isinstance(result, ShardView) and len(result.core)]
        if len(results) < notes["streams"]:
            parts, views = _with_predictions(prior, parts, views)
        parts += [blend(views)] if views else []
        belief = FleetBelief.join(parts or [ordered[0].belief if ordered else FleetBelief.fresh(prior.step)])
        return Decoded(belief, exact=notes["exact"])

    def save(self, state: History) -> History:
        return state.thinned()


def for_run(run: Run) -> Scheme:
    """A live run whose steps cannot be reopened gets the paper's replication, if it needs no shards."""
    fits = not run.shard_size or run.feed.vehicles <= run.shard_size
    as_published = run.live and run.lag == 0 and (fits or run.decoder == "paper")
    return PaperReplication(run) if as_published else Replication(run)


def _with_predictions(
    prior: FleetBelief, parts: list[FleetBelief], views: list[ShardView]
) -> tuple[list[FleetBelief], list[ShardView]]:
    """Add the prediction for each vehicle whose own stream has not answered."""
    answered = [part.ids for part in parts] + [view.belief.ids[view.core] for view in views]
    missing = ~prior.among(np.concatenate([no_texts(), *answered]))
    in_halo = prior.among(prior.loose)
    if not in_halo.all():
        in_halo |= prior.among(np.concatenate([no_texts(), *(view.belief.ids for view in views)]))
    if (missing & ~in_halo).any():
        parts = [*parts, prior.take(missing & ~in_halo)]
    if (missing & in_halo).any():
        guess = prior.take(missing & in_halo)
        views = [*views, ShardView(guess, np.ones(len(guess.ids), bool))]
    return parts, views
