"""The smoother for vehicles that measure each other.

Each stream, whether a whole fleet or a shard, is a Kalman filter, and is smoothed backward on its own. Shards
are then blended as the filter's are. Only some steps' covariances go to disk; the rest are made again.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Texts, locate, no_texts
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.models.fleet.output import Frame, TrackTable, table_of
from codedtrack.common.models.fleet.smoother import step_back
from codedtrack.common.pipeline.scheme import Worked
from codedtrack.common.rows import Rows
from codedtrack.common.schemes.shards.blend import ShardView
from codedtrack.common.schemes.shards.dealer import StreamTask
from codedtrack.common.tracking.fleet_belief import FleetBelief
from codedtrack.common.tracking.gate import Batch
from codedtrack.common.tracking.management import Tracks
from codedtrack.offline.linked import Streams
from codedtrack.offline.log import WholeLog

_SEGMENT_BYTES = 200 * 2**20
_STEP_BYTES = 10_000  # of Python's objects, for each stream


@dataclass(frozen=True)
class _Turn:
    """What one stream did in one step."""

    step: int
    leaving: Texts
    joining: FleetBelief | None
    core: Texts | None  # in a shard, the vehicles that have it as their home
    batch: Batch | None = None

    def predicted(self, model: FleetModel, before: FleetBelief) -> FleetBelief:
        return model.regroup(model.predict(before, self.step), self.leaving, self.joining)

    def updated(self, model: FleetModel, predicted: FleetBelief) -> FleetBelief:
        batch = self.batch
        return predicted if batch is None else model.update(model.admit(predicted, batch), batch)

    def continues(self, model: FleetModel, before: FleetBelief) -> Bools:
        """Whose track goes on through this step."""
        broken = [self.leaving]
        broken += [] if self.joining is None else [self.joining.ids]
        broken += [] if self.batch is None else [self.batch.rows.ids[self.batch.restart]]
        return (before.seen >= self.step - model.memory) & ~before.among(np.concatenate(broken))

    def result(self, belief: FleetBelief) -> FleetBelief | ShardView:
        return belief if self.core is None else ShardView(replace(belief, groups=[]), belief.among(self.core))


@dataclass
class _Segment:
    """Some steps, and each stream's belief before them."""

    before: dict[int, FleetBelief]
    turns: list[dict[int, _Turn]] = field(default_factory=list)
    notes: list[Any] = field(default_factory=list)
    frames: list[Frame] = field(default_factory=list)


class _Recorded(Streams):
    """Streams that filter every step in full, and keep what it takes to do so again."""

    def __init__(self, log: WholeLog, model: FleetModel, sharded: bool) -> None:
        super().__init__(log, sharded)
        self._model = model
        self._gate = log.run.gate
        self.turns: dict[int, _Turn] = {}  # of the last step
        self.beliefs: dict[int, FleetBelief] = {}

    def step(self, step: int, rows: Rows) -> Bools:
        self.turns = {}
        self.beliefs = {}
        return super().step(step, rows)

    def _work(self, share: int, state: tuple[FleetBelief, Tracks] | None, task: StreamTask) -> Worked:
        model = self._model
        belief, strikes = state or (model.start(0), {})
        core = None if task.core is None else task.rows.ids[task.core]
        turn = _Turn(task.step, no_texts() if task.leaving is None else task.leaving, task.joining, core)
        rows = task.rows.compact()
        belief, verdict = model.step(turn.predicted(model, belief), task.step, rows, self._gate, strikes)
        rejected = np.empty(0, np.int64)
        if verdict is not None:
            strikes = verdict.strikes
            turn = replace(turn, batch=verdict.batch)
            rejected = np.flatnonzero(verdict.left_out["rejected"])
            rejected = rejected if task.origin is None else task.origin[rejected]
        self.turns[share] = turn
        self.beliefs[share] = belief
        return Worked(turn.result(belief), (belief, strikes), {}, rejected[rejected >= 0])


class Weights:
    """Those of a log's rows without a target, handed out in order."""

    def __init__(self, parts: Iterator[Floats], least: float) -> None:
        self._parts = parts
        self._least = least  # a fix with less counts as rejected
        self._held = np.empty((0, 2))

    def applied(self, rows: Rows) -> tuple[Rows, Bools]:
        """The rows with their sigmas widened, and which of them are outliers."""
        own = np.flatnonzero(rows.target < 0)
        while len(self._held) < len(own):
            self._held = np.concatenate([self._held, next(self._parts)])
        weights = np.ones((len(rows), 2))
        weights[own] = self._held[: len(own)]
        self._held = self._held[len(own) :]
        return replace(rows, sigmas=rows.sigmas / np.sqrt(weights)), weights[:, 0] < self._least


def _as_filtered(smoothed: FleetBelief, frame: Frame) -> Frame:
    """With the filter's vehicles, so that both give the same rows."""
    filtered = frame.belief
    at = locate(smoothed.ids, filtered.ids)
    mean, own = filtered.mean.copy(), filtered.own.copy()
    mean[at >= 0] = smoothed.mean[at[at >= 0]]
    own[at >= 0] = smoothed.own[at[at >= 0]]
    return replace(frame, belief=replace(filtered, mean=mean, own=own))


class LinkedSmoother:
    def __init__(self, log: WholeLog, model: FleetModel, sharded: bool, weights: Weights | None) -> None:
        """`model` is the smoother's own."""
        self._log = log
        self._model = model
        self._weights = weights
        self.filter = Streams(log, sharded)
        self.streams = _Recorded(log, model, sharded)
        self.rejected = 0
        self._later: dict[int, tuple[_Turn, FleetBelief]] = {}  # by stream, of the step after

    def forward(self) -> Iterator[_Segment]:
        segment = _Segment({})
        size = 0
        for step, rows in self._log.steps():
            frame = self.filter.frame(step, rows)
            weighted, outliers = (rows, False) if self._weights is None else self._weights.applied(rows)
            rejected = self.streams.step(step, weighted) | outliers
            self.rejected += int(np.count_nonzero(rejected))
            segment.turns.append(self.streams.turns)
            segment.notes.append(self.streams.notes)
            segment.frames.append(replace(frame, rejected=rejected[rows.target < 0]))
            size += 4 * rows.values.nbytes + _STEP_BYTES
            for belief in self.streams.beliefs.values():
                size += (
                    _STEP_BYTES + 10 * belief.own.nbytes + sum(group.cov.nbytes for group in belief.groups)
                )
            if size > _SEGMENT_BYTES:
                yield segment
                segment = _Segment(self.streams.beliefs)
                size = 0
        if segment.turns:
            yield segment

    def _again(self, segment: _Segment) -> list[dict[int, FleetBelief]]:
        model = self._model
        beliefs = [segment.before]
        for turns in segment.turns:
            before = beliefs[-1]
            start = model.start(0)
            beliefs.append(
                {
                    share: turn.updated(model, turn.predicted(model, before.get(share, start)))
                    for share, turn in turns.items()
                }
            )
        return beliefs[1:]

    def backward(self, segment: _Segment) -> TrackTable:
        """Last segment first."""
        model = self._model
        filtered = self._again(segment)
        frames = []
        for turns, notes, frame in reversed(
            list(zip(segment.turns, segment.notes, segment.frames, strict=True))
        ):
            beliefs = filtered.pop()
            for share in beliefs.keys() & self._later.keys():
                turn, later = self._later[share]
                beliefs[share] = step_back(
                    beliefs[share], later, turn.continues(model, beliefs[share]), model
                )
            self._later = {share: (turns[share], belief) for share, belief in beliefs.items()}
            results = {share: turn.result(belief) for share, (turn, belief) in self._later.items()}
            frames.append(_as_filtered(self.streams.decode(frame.belief.step, notes, results), frame))
            self._log.progress("smoothing", 1 - frame.belief.step / (self._log.last + 1))
        return table_of(frames[::-1])
