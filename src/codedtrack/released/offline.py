"""Released names for tracking a whole log, on today's `BatchEstimator` and driver."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar, cast

import numpy as np

from codedtrack.common.arrays import Floats
from codedtrack.common.models.base import Model, needed
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.models.fleet.output import FleetOutput, Frame, TrackTable, table_of
from codedtrack.common.models.fleet.unlinked import reweighting
from codedtrack.common.run import Run
from codedtrack.common.spill import reverse
from codedtrack.common.tracking import scoring
from codedtrack.common.tracking.fleet_belief import FleetBelief
from codedtrack.common.tracking.output import OutputSettings
from codedtrack.common.trajectory import Trajectory
from codedtrack.offline import driver, joint_smoother
from codedtrack.offline.height_yaw import Write, with_height_yaw
from codedtrack.offline.log import WholeLog

__all__ = ["Write"]
T = TypeVar("T")


@dataclass(frozen=True)
class Findings:
    tally: dict[str, float]
    exact: bool = True
    nees: float | None = None
    summary: dict[str, Any] = field(default_factory=dict)


class Method(Protocol):
    def suits(self, log: WholeLog) -> bool: ...
    def filter(self, log: WholeLog, write: Write) -> Findings: ...
    def smooth(self, log: WholeLog, write: Write) -> Findings: ...


class _Scored:
    """A `Write` that keeps the scores of what passes."""

    def __init__(self, write: Write, truth: scoring.Truth | None = None) -> None:
        self._write = write
        self._truth = truth  # for trajectories that come without their errors
        self.scores = scoring.Scores()
        self.steps = 0

    def __call__(self, trajectory: Trajectory) -> None:
        errors = trajectory.errors
        if not errors and self._truth and trajectory.sizes is not None and trajectory.vehicle is not None:
            steps = trajectory.steps[trajectory.step_of_row]
            true = self._truth.states(steps, trajectory.names, trajectory.vehicle)
            errors = scoring.by_step(trajectory.sizes, (trajectory.mean - true)[:, :2].T)
        self.scores.extend(errors)
        self.steps += len(trajectory.steps)
        self._write(trajectory)

    @property
    def nees(self) -> float | None:
        return cast("float | None", self.scores.summary(final=True)["nees"])


def suits(log: WholeLog) -> bool:
    return needed(driver.estimator_for(log)).is_quickest


def _run(log: WholeLog, write: Write, smooth: bool) -> Findings:
    estimator = needed(driver.estimator_for(log))
    scored = _Scored(write)
    for trajectory in estimator.smoothed() if smooth else estimator.filtered():
        scored(trajectory)
    return Findings(estimator.tally, estimator.exact, scored.nees, estimator.output.summary(final=True))


def filter(log: WholeLog, write: Write) -> Findings:
    return _run(log, write, smooth=False)


def smooth(log: WholeLog, write: Write) -> Findings:
    return _run(log, write, smooth=True)


def method_for(run: Run) -> Method | None:
    return None if type(run.model).estimator is Model.estimator else cast("Method", sys.modules[__name__])


def with_gauges(log: WholeLog, write: Write, smoothed: bool, stack: ExitStack) -> Write:
    return with_height_yaw(log, write, smoothed)


def summarised(
    track: Callable[[WholeLog, Write], Findings], log: WholeLog, write: Write, smoothed: bool = False
) -> dict[str, Any]:
    found = track(log, scored := _Scored(with_height_yaw(log, write, smoothed), log.read_truth()))
    output = log.run.model.output(log.output_settings)
    summary = driver.summary(log, output, scored.steps, scored.scores, found.tally, found.exact)
    return summary | {"nees": found.nees, **found.summary}


def sheets_of(frames: Iterable[Frame]) -> Iterator[TrackTable]:
    return map(table_of, FleetModel().output(OutputSettings("", 1.0)).batches(frames))


class JointScore:
    def __init__(self, log: WholeLog) -> None:
        self._truth = log.read_truth()
        self._scores = scoring.Scores()

    def add(self, belief: FleetBelief) -> None:
        if self._truth is not None:
            self._scores.extend({"nees": np.array([scoring.joint_nees(belief, self._truth)])})

    @property
    def nees(self) -> float | None:
        return cast("float | None", self._scores.summary(final=True)["nees"])


class Finisher:
    def __init__(self, log: WholeLog, model: FleetModel, write: Write) -> None:
        self._output = FleetOutput(log.output_settings, model)
        self._truth = log.read_truth()
        self._scored = _Scored(write)

    @property
    def nees(self) -> float | None:
        return self._scored.nees

    def look_back(self, sheet: TrackTable) -> Floats | None:
        return self._output.look_back(sheet)

    def write(self, sheet: TrackTable, future: Floats | None = None) -> None:
        self._scored(self._output.trajectory_of(sheet, self._truth, future))


class Reweighter(reweighting.Reweighter):
    def smoothed(self) -> Iterator[TrackTable]:
        """Last table first."""
        return map(self.backward, reverse(self.forward(), self._log.folder))


class LinkedSmoother(joint_smoother.LinkedSmoother):
    def smoothed(self) -> Iterator[TrackTable]:
        """Last table first."""
        return map(self.backward, reverse(self.forward(), self._log.folder))
