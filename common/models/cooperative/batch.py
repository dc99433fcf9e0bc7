"""A cooperative fleet's whole log: the workers' own step, with no messages round it, and its smoother."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from codedtrack.common.arrays import Bools, Ints
from codedtrack.common.counts import Tally, statistic
from codedtrack.common.models.cooperative.belief import CooperativeBelief, Situation
from codedtrack.common.models.cooperative.marginals import Marginals
from codedtrack.common.models.cooperative.model import SENSOR_NAMES, CooperativeModel
from codedtrack.common.models.cooperative.output import CooperativeFrame, CooperativeOutput
from codedtrack.common.models.cooperative.smoother import Hindsight
from codedtrack.common.models.cooperative.step import StepResult
from codedtrack.common.rows import Rows
from codedtrack.common.tracking.gate import MAX_COUNTED_NIS
from codedtrack.common.tracking.log import BatchEstimator, Log, forward_backward
from codedtrack.common.trajectory import Trajectory

# The smoother keeps this much of the filter's work in memory. Earlier segments are filtered a second time.
SEGMENT_BYTES = 256 * 2**20
_BYTES_PER_VEHICLE = 8_000


class _Filtered(NamedTuple):
    number: int
    before: Situation
    rows: Rows
    outcome: StepResult
    order: Ints  # in which the outcome has the rows

    @property
    def nbytes(self) -> int:
        situation = self.outcome.situation
        joints = sum(joint.cov.nbytes for joint in situation.joints)
        return (
            joints
            + sum(change.nbytes for change in self.outcome.changes)
            + _BYTES_PER_VEHICLE * (len(situation.vehicles) + 1)
        )


class _Segment(NamedTuple):
    """Some steps, and the situation before them. Only the last segment keeps what the filter made of them."""

    start: Situation
    steps: list[tuple[int, Rows]]
    filtered: list[_Filtered]


class CooperativeEstimator(BatchEstimator):
    output: CooperativeOutput

    def __init__(self, log: Log, model: CooperativeModel) -> None:
        self._log = log
        self._model = model
        self.output = CooperativeOutput(log.output_settings, model)
        self._hindsight = Hindsight()
        self._left_out: Counter[str] = Counter()
        self._squares = [0.0] * len(SENSOR_NAMES)
        self._values = [0] * len(SENSOR_NAMES)

    @property
    def tally(self) -> Tally:
        sums: Tally = dict(self._left_out)
        for name, squares, values in zip(SENSOR_NAMES, self._squares, self._values, strict=True):
            for key, amount in ((statistic("nis", name), squares), (statistic("dof", name), values)):
                sums[key] = sums.get(key, 0.0) + amount
        return sums

    def _filter(self, situation: Situation, steps: Iterable[tuple[int, Rows]]) -> Iterator[_Filtered]:
        for number, rows in steps:
            before = self._model.coasted(situation, number - 1)
            outcome, order = self._model.advance(before, rows)
            situation = outcome.situation
            yield _Filtered(number, before, rows, outcome, order)

    def _counted(self) -> Iterator[_Filtered]:
        """The one pass over the whole log."""
        for step in self._filter(self._model.start(0).before, self._log.steps()):
            if step.outcome.left_out:
                self._left_out.update(step.outcome.left_out.values())
            for _, kind, square in step.outcome.innovations:
                self._squares[kind] += min(MAX_COUNTED_NIS, square)
                self._values[kind] += 1
            yield step

    def _fixes(self, step: _Filtered) -> tuple[Rows | None, Bools]:
        if not self.output.settings.with_fixes:
            return None, np.empty(0, bool)
        at = self._model.fixes(step.rows)
        rejected = [step.order[row] for row, why in step.outcome.left_out.items() if why == "rejected"]
        return step.rows.take(at), np.isin(at, rejected)

    def _trajectories(self, frames: Iterable[CooperativeFrame]) -> Iterator[Trajectory]:
        truth = self._log.read_truth()
        return (self.output.trajectory(batch, truth) for batch in self.output.batches(frames))

    def _frame(self, step: _Filtered) -> CooperativeFrame:
        belief = CooperativeBelief(step.before, step.rows, step.outcome.situation)
        return self.output.frame(belief, *self._fixes(step), None)

    def filtered(self) -> Iterator[Trajectory]:
        return self._trajectories(map(self._frame, self._counted()))

    def _forward(self) -> Iterator[_Segment]:
        held: list[_Filtered] = []
        size = 0
        for step in self._counted():
            self.output.see(step.outcome.situation)
            if size > SEGMENT_BYTES:
                yield _Segment(held[0].before, [(kept.number, kept.rows) for kept in held], [])
                held, size = [], 0
            held.append(step)
            size += step.nbytes
        if held:
            yield _Segment(held[0].before, [], held)

    def _backward(self, segment: _Segment) -> list[CooperativeFrame]:
        steps = segment.filtered or list(self._filter(segment.start, segment.steps))
        frames = []
        while steps:
            step = steps.pop()
            marginals = Marginals.of(self._model.world, step.outcome.situation, self._hindsight.smoothed)
            frames.append(CooperativeFrame(step.number, marginals, self.output.points(*self._fixes(step))))
            self._hindsight.undo(step.outcome.changes)
        self._log.report("smoothing", self._log.last - frames[-1].step)
        return frames[::-1]

    def smoothed(self) -> Iterator[Trajectory]:
        segments = forward_backward(self._forward(), self._backward, self._log.folder)
        return self._trajectories(chain.from_iterable(segments))
