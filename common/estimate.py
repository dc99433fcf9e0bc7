"""What the monitor tells subscribers: one Estimate per step, and its Health several times a second."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Texts, expect
from codedtrack.common.rows import Angles, TimeFormat
from codedtrack.common.wire import record

Status = Literal["complete", "partial", "predicted"]


@record("points")
@dataclass(frozen=True)
class Points:
    """Positions in the run's x, y frame."""

    ids: Texts  # (n,) may repeat
    time: Floats  # (n,)
    xy: Floats  # (n, 2)
    rejected: Bools  # (n,) whether the gate left this fix out
    sigma: Floats | None = None  # (n,) each fix's noise

    def check(self) -> None:
        expect("ids", self.ids, None)
        expect("time", self.time, len(self.ids))
        expect("xy", self.xy, len(self.ids), 2)
        expect("rejected", self.rejected, len(self.ids))
        if self.sigma is not None:
            expect("sigma", self.sigma, len(self.ids))


@record("warnings")
@dataclass(frozen=True)
class Warnings:
    """Pairs of vehicles that may pass too close, one per row."""

    first: Texts
    second: Texts
    time_to_closest: Floats  # seconds after the step's time
    distance: Floats  # metres at closest approach
    probability: Floats  # of passing within the safety distance

    def check(self) -> None:
        expect("first", self.first, None)
        for name in ("second", "time_to_closest", "distance", "probability"):
            expect(name, getattr(self, name), len(self.first))


@record("estimate")
@dataclass(frozen=True)
class Estimate:
    """One step's estimate.

    For a fleet, `names` are vehicle ids, `mean` is (n, 4) as x, y, vx, vy and `cov` is (n, 4, 4).
    For a general model, `names` are the states, `mean` is (d,) and `cov` is (d, d); but with the
    gain scheme `cov` is (d,), the variances alone.
    With geodetic input, x and y are in the projection around `origin`, while velocities and
    covariances are in true metres east and north.
    """

    run: str
    step: int
    time: float  # seconds
    status: Status
    names: Texts
    mean: Floats
    cov: Floats
    dt: float
    exact: bool = True  # whether a complete estimate equals the central filter's
    age: float | None = None  # age of information: seconds since the newest step whose data is in it
    latency: float | None = None  # live: seconds from the step's time to publication
    on_time: bool | None = None
    time_format: TimeFormat = "seconds"
    origin: tuple[float, float] | None = None
    lat_lon: Floats | None = None  # (n, 2)
    fixes: Points | None = None  # the raw fixes that came with this step
    truth: Points | None = None
    errors: dict[str, float] = field(default_factory=dict)  # with truth: rmse, ideal, alone, raw, nees
    warnings: Warnings | None = None
    silent_for: Floats | None = None  # (n,) seconds since the last step that measured each vehicle
    height: Floats | None = None  # (n, 3) z, vz and sigma_z where height is tracked; NaN if unknown
    yaw: Floats | None = None  # (n,) likewise, in degrees clockwise from north
    angles: Angles = "compass"  # how the source wrote angles, and so how files write yaw
    notices: dict[str, str] = field(default_factory=dict)  # by id: why a vehicle is missing, or in doubt
    anchors: Points | None = None  # to draw, unless there are very many
    exact_varies: bool = False  # whether `exact` comes and goes in this run, so that outputs must hold it

    @property
    def is_fleet(self) -> bool:
        return self.mean.ndim == 2

    @property
    def variances(self) -> Floats:
        """Shaped as `mean`."""
        return self.cov if self.cov.ndim == 1 else np.diagonal(self.cov, axis1=-2, axis2=-1)

    @property
    def sigma(self) -> Floats:
        """Standard deviations, shaped as `mean`."""
        sigma: Floats = np.sqrt(np.maximum(self.variances, 0.0))
        return sigma

    def check(self) -> None:
        expect("names", self.names, None)
        n = len(self.names)
        expect("mean", self.mean, *((n, 4) if self.is_fleet else (n,)))
        expect("cov", self.cov, *((n, 4, 4) if self.is_fleet else (n, n)[: self.cov.ndim or 1]))
        if self.lat_lon is not None:
            expect("lat_lon", self.lat_lon, n, 2)
        if self.silent_for is not None:
            expect("silent_for", self.silent_for, n)
        if self.height is not None:
            expect("height", self.height, n, 3)
        if self.yaw is not None:
            expect("yaw", self.yaw, n)


def sensed_columns(height: Floats | None, yaw: Floats | None, angles: Angles) -> dict[str, Floats]:
    """The output's columns for an estimate's `height` and `yaw`."""
    columns = {} if height is None else dict(zip(("z", "vz", "sigma_z"), height.T, strict=True))
    if yaw is not None:
        columns["yaw"] = yaw if angles == "compass" else np.radians((270 - yaw) % 360 - 180)
    return columns


@record("worker_status")
@dataclass(frozen=True)
class WorkerStatus:
    name: str  # host and process id; a local cluster's workers end in "-<pid>"
    state: Literal["live", "missing", "gone"]
    last_heard: float  # seconds ago
    # One letter per step, ending at Health.step: a(nswered by the deadline), l(ate), m(issing),
    # g(one), or "-" when it had no task.
    answers: str = ""


@record("source_status")
@dataclass(frozen=True)
class SourceStatus:
    """A device with a wrong clock, or with rows that came too late or were left out."""

    clock: Literal["ok", "ahead", "behind", "stuck"] = "ok"  # at its last report
    offset: float = 0.0  # seconds by which its stamps are ahead; negative if behind
    corrected: int = 0  # rows whose stamps were put right
    overdue: int = 0  # fixes that were used though their step had closed
    left_out: dict[str, int] = field(default_factory=dict)  # rows, by reason
    advice: str = ""


@record("health")
@dataclass(frozen=True)
class Health:
    run: str | None = None
    scheme: str | None = None
    dt: float | None = None
    step: int = -1  # the last one published
    waiting_for: str | None = None  # "the encoder", "an observer" or "a worker"
    workers: list[WorkerStatus] = field(default_factory=list)
    # Workers that can be lost at once without one incomplete step. After replanning, one is enough.
    spare: int = 0
    observers: int = 0
    # Estimates in all ("steps"), by status, "on_time", and steps that a restart skipped ("gap").
    steps: dict[str, int] = field(default_factory=dict)
    observations: dict[str, int] = field(default_factory=dict)  # "read" is the sum of the others
    dropped: dict[str, int] = field(default_factory=dict)  # messages, by reason
    finished: bool = False
    sources: dict[str, SourceStatus] = field(default_factory=dict)  # by id
    more_sources: int = 0  # those for which `sources` has no room
    silent_for: float | None = None  # live: seconds since the last usable observation
    silent: bool = False  # whether that is longer than this feed's usual pauses
