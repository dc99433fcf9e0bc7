"""The `Method` of a cooperative fleet: the workers' own step, with no messages round it."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from codedtrack.common.arrays import Floats, Ints
from codedtrack.common.counts import statistic
from codedtrack.common.estimate import Points, sensed_columns
from codedtrack.common.models.cooperative.belief import Situation
from codedtrack.common.models.cooperative.marginals import Marginals, findings
from codedtrack.common.models.cooperative.model import SENSOR_NAMES, CooperativeModel
from codedtrack.common.models.cooperative.notices import Notices
from codedtrack.common.models.cooperative.smoother import Hindsight
from codedtrack.common.models.cooperative.step import StepResult
from codedtrack.common.rows import Rows
from codedtrack.common.spill import Spill
from codedtrack.common.tracking.gate import MAX_COUNTED_NIS
from codedtrack.common.trajectory import Trajectory
from codedtrack.offline import Findings, Write
from codedtrack.offline.log import WholeLog
from codedtrack.offline.truth import Truth

_ROWS_AT_ONCE = 10_000  # of the output
# The smoother keeps this much of the filter's work in memory. Earlier stretches are filtered a second time.
STRETCH_BYTES = 256 * 2**20
_BYTES_PER_VEHICLE = 8_000


class _ShelvedStep(NamedTuple):
    number: int
    rows: Rows
    outcome: StepResult
    order: Ints  # in which the outcome has the rows


class _PicturedStep(NamedTuple):
    step: int
    picture: Marginals
    fixes: Points | None


def _filtered(
    model: CooperativeModel, situation: Situation, steps: Iterable[tuple[int, Rows]]
) -> Iterator[_ShelvedStep]:
    for number, rows in steps:
        outcome, order = model.advance(model.coasted(situation, number - 1), rows)
        situation = outcome.situation
        yield _ShelvedStep(number, rows, outcome, order)


class _Pass:
    """One pass over the log, with its counts, and the way from its frames to the writers."""

    def __init__(self, log: WholeLog, write: Write) -> None:
        assert isinstance(log.run.model, CooperativeModel)
        self.model = log.run.model
        self.situation = self.model.start(0).before
        self._log = log
        self._write = write
        self._plane = log.plane()
        self._truth = None if log.truth is None else Truth(log)
        self._nees = np.zeros(2)  # the sum, and the number of its terms
        self._notices = Notices(self.model.world)
        self._left_out: Counter[str] = Counter()
        self._squares = [0.0] * len(SENSOR_NAMES)
        self._values = [0] * len(SENSOR_NAMES)

    def steps(self) -> Iterator[_ShelvedStep]:
        for step in _filtered(self.model, self.situation, self._log.steps()):
            self.situation = step.outcome.situation
            self._notices.see(self.situation)
            if step.outcome.left_out:
                self._left_out.update(step.outcome.left_out.values())
            for _, kind, square in step.outcome.innovations:
                self._squares[kind] += min(MAX_COUNTED_NIS, square)
                self._values[kind] += 1
            yield step

    def frame(self, step: _ShelvedStep, picture: Marginals) -> _PicturedStep:
        if not self._log.with_fixes:
            return _PicturedStep(step.number, picture, None)
        rows = step.rows
        run = self._log.run
        at = self.model.fixes(rows)
        rejected = [step.order[row] for row, why in step.outcome.left_out.items() if why == "rejected"]
        time = run.time(0) + rows.time[at] * run.dt
        fixes = Points(rows.ids[rows.reporter[at]], time, rows.values[at, :2], np.isin(at, rejected))
        return _PicturedStep(step.number, picture, fixes)

    def write(self, frames: Iterable[_PicturedStep]) -> None:
        held = []
        rows = 0
        for frame in frames:
            held.append(frame)
            rows += len(frame.picture.ids) + 1
            if rows >= _ROWS_AT_ONCE:
                self._write(self._trajectory(held))
                held = []
                rows = 0
        if held:
            self._write(self._trajectory(held))

    def _score(self, truth: Floats, picture: Marginals) -> None:
        known = np.isfinite(truth).all(axis=1)
        error = picture.mean[known, :4] - truth[known]
        weighted = np.linalg.pinv(picture.cov[known, :4, :4], hermitian=True) @ error[..., None]
        self._nees += (error * weighted[..., 0]).sum(), error.size

    def _trajectory(self, frames: list[_PicturedStep]) -> Trajectory:
        run = self._log.run
        picture = Marginals.join([frame.picture for frame in frames])
        steps = np.array([frame.step for frame in frames])
        sizes = np.array([len(frame.picture.ids) for frame in frames])
        names, vehicle = np.unique(picture.ids, return_inverse=True)
        if self._truth is not None:
            self._score(self._truth.states(steps.repeat(sizes), names, vehicle), picture)
        shown = self.model.shown(picture, self._plane)
        fixes = [frame.fixes for frame in frames if frame.fixes is not None]
        columns = zip(*((each.ids, each.time, each.xy, each.rejected) for each in fixes), strict=True)
        return Trajectory(
            steps=steps,
            times=run.time(0) + steps * run.dt,
            dt=run.dt,
            time_format=run.feed.time_format,
            names=names,
            mean=shown.mean,
            sigma=np.sqrt(np.maximum(shown.cov.diagonal(0, 1, 2)[:, :2], 0.0)),
            sizes=sizes,
            vehicle=vehicle,
            lat_lon=shown.lat_lon,
            further={
                "silent_for": picture.silent_for,
                **sensed_columns(shown.height, shown.yaw, run.feed.angles),
            },
            fixes=Points(*map(np.concatenate, columns)) if fixes else None,
            run=run.id,
        )

    def findings(self) -> Findings:
        sums: dict[str, float] = dict(self._left_out)
        for name, squares, values in zip(SENSOR_NAMES, self._squares, self._values, strict=True):
            for key, amount in ((statistic("nis", name), squares), (statistic("dof", name), values)):
                sums[key] = sums.get(key, 0.0) + amount
        summary = findings(self.model.world, self.situation) | {"notices": self._notices.summary(final=True)}
        return Findings(sums, nees=self._nees[0] / self._nees[1] if self._nees[1] else None, summary=summary)


def suits(log: WholeLog) -> bool:
    return True


def filter(log: WholeLog, write: Write) -> Findings:
    forward = _Pass(log, write)
    world = forward.model.world
    forward.write(
        forward.frame(step, Marginals.of(world, step.outcome.situation)) for step in forward.steps()
    )
    return forward.findings()


def _backward(forward: _Pass, hindsight: Hindsight, stretch: list[_ShelvedStep]) -> list[_PicturedStep]:
    """Empties the stretch."""
    frames = []
    while stretch:
        step = stretch.pop()
        picture = Marginals.of(forward.model.world, step.outcome.situation, hindsight.smoothed)
        frames.append(forward.frame(step, picture))
        hindsight.undo(step.outcome.changes)
    return frames[::-1]


def smooth(log: WholeLog, write: Write) -> Findings:
    forward = _Pass(log, write)
    hindsight = Hindsight()
    with (
        Spill[tuple[Situation, list[tuple[int, Rows]]]](log.folder) as earlier,
        Spill[list[_PicturedStep]](log.folder) as done,
    ):
        start = forward.situation
        stretch = list[_ShelvedStep]()
        size = 0
        for step in forward.steps():
            if size > STRETCH_BYTES:
                earlier.append((start, [(kept.number, kept.rows) for kept in stretch]))
                start = stretch[-1].outcome.situation
                stretch = []
                size = 0
            stretch.append(step)
            situation = step.outcome.situation
            size += sum(joint.cov.nbytes for joint in situation.joints) + sum(
                c.nbytes for c in step.outcome.changes
            )
            size += _BYTES_PER_VEHICLE * (len(situation.vehicles) + 1)
        first = _backward(forward, hindsight, stretch)
        for index in reversed(range(len(earlier))):
            done.append(first)
            first = _backward(forward, hindsight, list(_filtered(forward.model, *earlier[index])))
            log.progress("smoothing", 1 - index / len(earlier))
        forward.write(first)
        for index in reversed(range(len(done))):
            forward.write(done[index])
    return forward.findings()
