"""The output stage: from beliefs to what users get, with its scores. A live step is a batch of one.

Each model has an `Output`. It keeps of each step's belief a small *frame*, and turns any number of frames
into a `Trajectory`, which the writers take and of which the monitor makes an `Estimate`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Literal, TypeVar

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Ints, Texts
from codedtrack.common.counts import Tally
from codedtrack.common.estimate import Estimate, Points, Status
from codedtrack.common.estimation.geodesy import Plane
from codedtrack.common.options import Safety
from codedtrack.common.rows import Feed, Reference, Rows
from codedtrack.common.tracking import collisions, scoring
from codedtrack.common.tracking.belief import B
from codedtrack.common.tracking.scoring import StepTruth, Truth
from codedtrack.common.trajectory import Trajectory

F = TypeVar("F")

_MOST_FRAMES, _MOST_CELLS = 1_000, 50_000  # in a trajectory


@dataclass(frozen=True)
class OutputSettings:
    """What of a run shapes its output."""

    run: str
    dt: float
    feed: Feed = field(default_factory=Feed)
    safety: Safety = field(default_factory=lambda: Safety(horizon=0.0))
    gnss_bias: float | Literal["auto"] | None = None
    with_cov: bool = False  # whole covariances, where files need only sigmas
    with_fixes: bool = False

    def time(self, steps: Floats | Ints) -> Floats:
        return (self.feed.start or 0.0) + steps.astype(np.float64) * self.dt

    def points(self, fixes: Rows, rejected: Bools) -> Points:
        """Rows that hold a vehicle's own x and y, as users get them."""
        return Points(
            fixes.reporters, self.time(fixes.time), fixes.values[:, :2], rejected, fixes.sigmas[:, 0]
        )


class Output(ABC, Generic[B, F]):
    """Frames and trajectories must be made in order of step."""

    def __init__(self, settings: OutputSettings) -> None:
        self.settings = settings
        self.plane = None if settings.feed.origin is None else Plane(settings.feed.origin)
        self.hurried = False  # whether the next estimate would be late, and should leave out what is slow
        self.gnss_variance: Floats | float = 0.0  # what the GNSS bias added to the last estimate, by vehicle
        if settings.safety.horizon:
            collisions.load_search(settings.feed.vehicles)

    @abstractmethod
    def frame(self, belief: B, fixes: Rows | None, rejected: Bools, truth: Truth | None) -> F:
        """What is kept of a step. Whatever needs the joint covariance is worked out here."""

    @abstractmethod
    def trajectory(self, frames: Sequence[F], truth: Truth | None) -> Trajectory: ...

    def size(self, frame: F) -> int:
        """About how many cells of a plain fleet take as much memory."""
        return 1

    def batches(self, frames: Iterable[F]) -> Iterator[list[F]]:
        """Many steps' frames, in lists of a bounded size."""
        held: list[F] = []
        rows = 0
        for frame in frames:
            held.append(frame)
            rows += self.size(frame)
            if len(held) >= _MOST_FRAMES or rows >= _MOST_CELLS:
                yield held
                held, rows = [], 0
        if held:
            yield held

    def estimate(
        self, belief: B, status: Status, fixes: Points | None = None, reference: Reference | None = None
    ) -> Estimate:
        """One step, as subscribers get it. The settings must ask for covariances."""
        truth = None if reference is None else StepTruth(reference.truth)
        rows, rejected = self._as_rows(fixes)
        trajectory = self.trajectory([self.frame(belief, rows, rejected, truth)], truth)
        self.gnss_variance = trajectory.gnss_variance
        estimate = trajectory.estimate(status, self.settings.feed, fixes)
        return estimate if truth is None or reference is None else truth.compared(estimate, reference)

    def _as_rows(self, fixes: Points | None) -> tuple[Rows | None, Bools]:
        """Only the automatic GNSS bias needs a live step's fixes."""
        settings = self.settings
        if fixes is None or fixes.sigma is None or settings.gnss_bias != "auto":
            return None, np.empty(0, bool)
        rows = Rows.of_states(0.0, fixes.ids, np.pad(fixes.xy, ((0, 0), (0, 2)), constant_values=np.nan))
        time = (fixes.time - (settings.feed.start or 0.0)) / settings.dt
        return replace(rows, time=time, sigmas=fixes.sigma[:, None].repeat(2, 1)), fixes.rejected

    def timed(self, steps: Ints, names: Texts, mean: Floats, sigma: Floats, **rest: Any) -> Trajectory:
        """A trajectory of this run."""
        settings = self.settings
        when = steps, settings.time(steps), settings.dt, settings.feed.time_format
        return Trajectory(*when, names, mean, sigma, run=settings.run, **rest)

    @abstractmethod
    def remedy(self, sensor: str) -> str | None:
        """What to raise if this kind of sensor is noisier than the settings say."""

    def innovations(self, tally: Tally) -> dict[str, dict[str, Any]]:
        """For the summary: how well the noise settings fit, and what to change."""
        return scoring.fit_of(tally, self.remedy)

    def summary(self, final: bool) -> dict[str, Any]:
        """The summary's keys that only this model has."""
        return {}
