"""Replication with state: each copy keeps the filter, so a returning worker catches up by itself.

A fleet is spread over as many streams as its size calls for; see `shards`. Anything else is one stream.
"""

import importlib
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from codedtrack.common.arrays import Bools, no_texts
from codedtrack.common.models.base import needed
from codedtrack.common.native import precompile
from codedtrack.common.pipeline.history import History, advance
from codedtrack.common.pipeline.scheme import Decoded, Encoded, Scheme, Step, Worked
from codedtrack.common.rows import Rows
from codedtrack.common.run import Run
from codedtrack.common.schemes.baselines import PaperReplication, observer_operations
from codedtrack.common.schemes.shards import deferred_update
from codedtrack.common.schemes.shards.blend import ShardView, blend
from codedtrack.common.schemes.shards.cut import Limits
from codedtrack.common.schemes.shards.dealer import Deal, StreamTask, deal, dispensable, look_ahead
from codedtrack.common.schemes.shards.shard import Shard, ShardFilter
from codedtrack.common.tracking.belief import Belief
from codedtrack.common.tracking.collisions import load_search
from codedtrack.common.tracking.fleet_belief import FleetBelief, as_fleet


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
        run = self.run
        model = self.model.tracks
        operations = min(run.copies, step.workers) * observer_operations(step.rows)
        if self._stays_whole or not run.shard_size or model is None:
            task = StreamTask(step.number, step.rows, start=step.prior if step.memory is None else None)
            return Encoded({0: task}, {"streams": 1, "exact": True}, run.copies, True, operations=operations)
        # Until a further `lag` has passed, a late row could bring back a vehicle that its filter forgot.
        memory, tasks, lost = deal(step, Limits.of(model, run.shard_size), model.memory + run.lag)
        costs = {share: stream.cost for share, stream in memory.seating.streams.items()}
        notes = {"streams": len(tasks), "exact": memory.exact, "relinking": memory.is_relinking}
        left_out = {"between_shards": lost} if lost else {}
        shards = frozenset(share for share, task in tasks.items() if task.core is not None)
        return Encoded(tasks, notes, run.copies, memory, costs, left_out, operations, shards)

    def prepare(self, memory: Any) -> Any:
        if memory is None and self._shards_ahead:
            # Small fleets never need it, and loading it in the first step would miss the deadline.
            importlib.import_module("codedtrack.common.schemes.shards.graph")
        if isinstance(memory, Deal):
            return look_ahead(memory, Limits.of(needed(self.model.tracks), self.run.shard_size))
        return memory

    def dispensable(self, memory: Any, rows: Rows) -> Bools | None:
        return dispensable(memory, rows) if isinstance(memory, Deal) else None

    def warm_up(self) -> None:
        if self._shards_ahead:
            precompile.soon(deferred_update.__name__)

    def work(self, state: History | Shard | None, task: StreamTask, prior: Belief | None) -> Worked:
        if task.core is None:
            return self._work_exactly(state, task)
        stepped = self._shards.step(self._shard(state, task), task)
        shard, view = self._shards.report(stepped, task)
        return Worked(view, shard, stepped.tally, stepped.rejected)

    def follow(self, state: History | Shard | None, task: StreamTask) -> Worked:
        if task.core is None:
            return self._work_exactly(state, task)
        stepped = self._shards.step(self._shard(state, task), task)
        return Worked(None, stepped.shard, stepped.tally)

    @cached_property
    def _shards(self) -> ShardFilter:
        return ShardFilter(self.run, needed(self.model.tracks))

    def _history(self, state: History | Shard | None, task: StreamTask) -> History:
        if isinstance(state, Shard):
            raise TypeError("a shard got the task of an exact stream")
        return state or History.starting(task.start or self.model.start(0))

    def _shard(self, state: History | Shard | None, task: StreamTask) -> Shard:
        return state if isinstance(state, Shard) else Shard(self._history(state, task))

    def _work_exactly(self, state: History | Shard | None, task: StreamTask) -> Worked:
        rows = task.rows if task.origin is None else task.rows.compact()
        counted = None if task.origin is None else task.origin >= 0
        changes = task.leaving, task.joining, task.earliest
        done = advance(self.run, self._history(state, task), task.step, rows, counted, *changes)
        rejected = np.flatnonzero(done.rejected) if task.origin is None else task.origin[done.rejected]
        result = done.history.belief
        if self._stays_whole and self.model.tracks is not None:
            result = replace(as_fleet(result), groups=[])
        return Worked(result, done.history, done.tally, rejected[rejected >= 0])

    def decode(self, prior: Belief, notes: Any, results: Mapping[int, Any], memory: None) -> Decoded:
        ordered = [results[share] for share in sorted(results)]
        parts = [result for result in ordered if not isinstance(result, ShardView)]
        if self.model.tracks is None:
            return Decoded(parts[0])
        prior = as_fleet(prior)
        views = [result for result in ordered if isinstance(result, ShardView) and len(result.core)]
        if not notes.get("relinking", True):
            views = [replace(view, margin=None) for view in views]
        if len(results) < notes["streams"]:
            parts, views = _with_predictions(prior, parts, views)
        parts += [blend(views)] if views else []
        belief = FleetBelief.join(parts or [ordered[0].belief if ordered else FleetBelief.fresh(prior.step)])
        return Decoded(belief, exact=notes["exact"])

    def save(self, state: History | Shard) -> History | Shard:
        return state.saved() if isinstance(state, Shard) else state.thinned()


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
