"""Many steps' estimates as columns: what a whole log is filtered into, and what the writers take."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from codedtrack.common.arrays import Floats, Ints, Texts
from codedtrack.common.estimate import Estimate, Points, Status, Warnings, sensed_columns
from codedtrack.common.rows import Feed, TimeFormat


@dataclass(frozen=True)
class Trajectory:
    """Some steps of one run, in order.

    A fleet has one row per step and vehicle: `mean` is x, y, vx, vy and `sigma` is that of x and y.
    A general model has one row per step, and `mean` and `sigma` have a column for each state.
    """

    steps: Ints  # (s,)
    times: Floats  # (s,) seconds
    dt: float
    time_format: TimeFormat
    names: Texts  # the ids that `vehicle` indexes, or a general model's states
    mean: Floats  # (rows, 4) or (s, d)
    sigma: Floats  # (rows, 2) or (s, d)
    sizes: Ints | None = None  # (s,) a fleet's rows in each step
    vehicle: Ints | None = None  # (rows,)
    lat_lon: Floats | None = None  # (rows, 2)
    further: dict[str, Floats] = field(default_factory=dict)  # (rows,) each: the last columns, by name
    statuses: Sequence[Status] | None = None  # (s,) None if all are complete
    fixes: Points | None = None  # the raw fixes of these steps
    run: str = "log"  # the run's id, for the formats that hold several runs
    gnss_variance: Floats | float = 0.0  # (rows,) the GNSS bias's part of each sigma², for heights to follow
    warnings: Sequence[Warnings | None] | None = None  # (s,)
    errors: dict[str, Floats] = field(default_factory=dict)  # (s,) each, against the truth; NaN if unknown
    # These are only for `estimate`, and are shaped as it has them, with a general model's steps first.
    cov: Floats | None = None
    height: Floats | None = None
    yaw: Floats | None = None

    @property
    def is_fleet(self) -> bool:
        return self.vehicle is not None

    @property
    def step_of_row(self) -> Ints:
        """Each row's position in `steps`."""
        return np.repeat(np.arange(len(self.steps)), 1 if self.sizes is None else self.sizes)

    def estimate(self, status: Status, feed: Feed, fixes: Points | None) -> Estimate:
        """A trajectory of one step, as subscribers get it."""
        if len(self.steps) != 1 or self.cov is None:
            raise ValueError("an estimate is of one step, with its covariance")
        mean, cov = (self.mean, self.cov) if self.is_fleet else (self.mean[0], self.cov[0])
        return Estimate(
            *(self.run, int(self.steps[0]), float(self.times[0]), status, self.names, mean, cov, self.dt),
            time_format=self.time_format,
            origin=feed.origin,
            lat_lon=self.lat_lon,
            fixes=fixes,
            errors={name: float(each[0]) for name, each in self.errors.items() if np.isfinite(each[0])},
            warnings=self.warnings[0] if self.warnings else None,
            silent_for=self.further.get("silent_for"),
            height=self.height,
            yaw=self.yaw,
            angles=feed.angles,
        )

    @staticmethod
    def of(estimates: Sequence[Estimate]) -> "Trajectory":
        """One or more estimates of one run, without their fixes."""
        first = estimates[0]
        steps = np.array([estimate.step for estimate in estimates], np.int64)
        times = np.array([estimate.time for estimate in estimates], float)
        when = (steps, times, first.dt, first.time_format)
        statuses = [estimate.status for estimate in estimates]
        exact = _exact(estimates)
        if not first.is_fleet:
            mean = np.array([estimate.mean for estimate in estimates])
            sigma = np.array([estimate.sigma for estimate in estimates])
            return Trajectory(
                *when, first.names, mean, sigma, further=exact, statuses=statuses, run=first.run
            )
        ids = np.concatenate([estimate.names for estimate in estimates])
        variances = np.concatenate([estimate.cov.diagonal(0, 1, 2)[:, :2] for estimate in estimates])
        return Trajectory(
            *when,
            names=ids,
            mean=np.concatenate([estimate.mean for estimate in estimates]),
            sigma=np.sqrt(np.maximum(variances, 0.0)),
            sizes=np.array([len(estimate.names) for estimate in estimates]),
            vehicle=np.arange(len(ids)),
            lat_lon=_lat_lon(estimates),
            further={
                "silent_for": np.concatenate([_silent_for(estimate) for estimate in estimates]),
                **sensed_columns(_joined(estimates, "height", 3), _joined(estimates, "yaw"), first.angles),
                **exact,
            },
            statuses=statuses,
            run=first.run,
        )


def _exact(estimates: Sequence[Estimate]) -> dict[str, Floats]:
    """A column of 1 and 0, in a run where it can be either."""
    if not estimates[0].exact_varies:
        return {}
    rows = [len(estimate.names) if estimate.is_fleet else 1 for estimate in estimates]
    return {"exact": np.repeat([float(estimate.exact) for estimate in estimates], rows)}


def _silent_for(estimate: Estimate) -> Floats:
    """Empty where a monitor does not say, so that the columns never depend on which one did."""
    return np.full(len(estimate.names), np.nan) if estimate.silent_for is None else estimate.silent_for


def _joined(estimates: Sequence[Estimate], name: str, *width: int) -> Floats | None:
    """An optional field, missing for the vehicles of any estimate that lacks it."""
    parts = [getattr(estimate, name) for estimate in estimates]
    if all(part is None for part in parts):
        return None
    blanks = (np.full((len(estimate.names), *width), np.nan) for estimate in estimates)
    return np.concatenate(
        [blank if part is None else part for part, blank in zip(parts, blanks, strict=True)]
    )


def _lat_lon(estimates: Sequence[Estimate]) -> Floats | None:
    if all(e.lat_lon is None and e.origin is None for e in estimates):
        return None
    return np.concatenate(
        [np.full((len(e.names), 2), np.nan) if e.lat_lon is None else e.lat_lon for e in estimates]
    )
