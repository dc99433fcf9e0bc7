"""A fleet whose vehicles measure each other, filtered step by step with no messages between the stages."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Texts, locate, same
from codedtrack.common.counts import Tally, add
from codedtrack.common.io.readers import survey
from codedtrack.common.models.fleet.output import TrackTable
from codedtrack.common.models.fleet.unlinked.cells import MOST_CELLS, Cells, renamed
from codedtrack.common.pipeline.scheme import Step, Worked
from codedtrack.common.rows import Rows
from codedtrack.common.schemes.replication import Replication
from codedtrack.common.schemes.shards.dealer import StreamTask
from codedtrack.common.tracking.fleet_belief import FleetBelief, as_fleet
from codedtrack.offline.log import WholeLog
from codedtrack.offline.truth import Truth

_MOST_STEPS = 1_000  # in a sheet


def needs_shards(log: WholeLog) -> bool:
    size = log.run.shard_size
    if log.run.scheme == "central" or not 0 < size < log.run.feed.vehicles:
        return False
    return survey.linked(log.recording.table, np.ones(len(log.recording.names), bool)) > size


@dataclass(frozen=True)
class Frame:
    """One step, with each vehicle on its own."""

    belief: FleetBelief
    arrives: Bools  # over the belief's vehicles
    rows: Rows  # those without a target
    rejected: Bools


class Streams:
    """What a cluster would do for `replication`."""

    def __init__(self, log: WholeLog, sharded: bool) -> None:
        run = replace(log.run, lag=0, bare=False, shard_size=log.run.shard_size if sharded else 0)
        self.scheme = Replication(run)
        self.belief = FleetBelief.fresh(-1)
        self.tally: Tally = {}
        self.exact = True
        self.notes: Any = None  # the last step's
        self._memory: Any = None
        self._states: dict[int, Any] = {}

    def _work(self, share: int, state: Any, task: StreamTask) -> Worked:
        return self.scheme.work(state, task, None)

    def step(self, step: int, rows: Rows) -> Bools:
        """Returns which rows the gate rejected."""
        prior = None if self._memory is None else self.belief
        encoded = self.scheme.encode(Step(step, 1, rows, None, prior, True, self._memory))
        worked = {
            share: self._work(share, self._states.get(share), task) for share, task in encoded.tasks.items()
        }
        self._memory = encoded.memory
        self._states = {share: each.state for share, each in worked.items()}
        self.notes = encoded.notes
        self.belief = self.decode(step, self.notes, {share: each.result for share, each in worked.items()})
        rejected = np.zeros(len(rows), bool)
        self.tally = add(self.tally, encoded.left_out)
        for each in worked.values():
            self.tally = add(self.tally, each.tally)
            rejected[each.rejected] = True
        return rejected

    def decode(self, step: int, notes: Any, results: dict[int, Any]) -> FleetBelief:
        decoded = self.scheme.decode(replace(self.belief, step=step), notes, results, None)
        self.exact &= decoded.exact
        return as_fleet(decoded.belief)

    def frame(self, step: int, rows: Rows) -> Frame:
        """Take a step."""
        before = self.belief.ids[self.belief.seen >= step - (self.scheme.model.memory or 0)]
        rejected = self.step(step, rows)
        own = np.flatnonzero(rows.target < 0)
        belief = self.belief
        alone = FleetBelief(step, belief.ids, belief.seen, belief.mean, belief.own)
        return Frame(alone, locate(before, belief.ids) < 0, rows.take(own), rejected[own])


def _names(frames: list[Frame]) -> Texts:
    lists = [frames[0].belief.ids]
    for frame in frames:
        lists += [ids for ids in (frame.rows.ids, frame.belief.ids) if not same(ids, lists[-1])]
    return np.unique(np.concatenate(lists))


def sheet_of(frames: list[Frame]) -> TrackTable:
    names = _names(frames)
    beliefs = [frame.belief for frame in frames]
    steps = np.array([belief.step for belief in beliefs])
    step = np.repeat(steps, [len(belief.ids) for belief in beliefs])
    vehicle = np.concatenate([locate(names, belief.ids) for belief in beliefs])
    parts = [renamed(frame.rows, names) for frame in frames]
    columns = zip(*((p.time, p.reporter, p.target, p.values, p.sigmas) for p in parts), strict=True)
    time, reporter, target, values, sigmas = map(np.concatenate, columns)
    cells = Cells.of(steps, names, step, vehicle, Rows(names, time, reporter, target, values, sigmas))
    mean = np.concatenate([belief.mean for belief in beliefs])
    own = np.concatenate([belief.own for belief in beliefs])
    return TrackTable(
        cells,
        np.concatenate([mean, own], axis=1).swapaxes(1, 2),
        np.concatenate([belief.seen for belief in beliefs]).astype(np.float64),
        np.concatenate([frame.arrives for frame in frames]).astype(np.int64),
        np.concatenate([frame.rejected for frame in frames])[cells.origin],
    )


def sheets_of(frames: Iterable[Frame]) -> Iterator[TrackTable]:
    held: list[Frame] = []
    size = 0
    for frame in frames:
        held.append(frame)
        size += len(frame.belief.ids) + len(frame.rows)
        if size >= MOST_CELLS or len(held) >= _MOST_STEPS:
            yield sheet_of(held)
            held = []
            size = 0
    if held:
        yield sheet_of(held)


class JointScore:
    """The NEES of the whole fleet, which needs its joint covariance."""

    def __init__(self, log: WholeLog) -> None:
        self._truth = Truth(log)
        self._sum = 0.0
        self._steps = 0

    def add(self, belief: FleetBelief) -> None:
        everyone = np.arange(len(belief.ids))
        true: Floats = self._truth.states(np.full(len(everyone), belief.step), belief.ids, everyone)
        at = np.flatnonzero(np.isfinite(true[:, 0]))
        if len(at) and np.isfinite(true[at]).all():
            self._sum += belief.nees(at, true[at])
            self._steps += 1

    @property
    def nees(self) -> float | None:
        return self._sum / self._steps if self._steps else None
