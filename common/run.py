"""A run: everything that the services must agree on, fixed by the encoder when the first data comes.

Any model but the plain fleet's is imported on first use: that takes longer than tracking a small log.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

from codedtrack.common.catalogue import traits
from codedtrack.common.errors import InputError
from codedtrack.common.limits import (
    MAX_JOINT_VEHICLES,
    MAX_OPEN_STEPS,
    MAX_VEHICLES,
    MIN_LIVE_DT,
)
from codedtrack.common.models.base import FIXED_ONLY, GAIN_ONLY, PLAIN_ONLY, AnyModel
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.models.height_yaw import HeightYawSettings, RateFilter
from codedtrack.common.options import (
    DEFAULT_GATE,
    DEFAULT_SHARD_SIZE,
    GATE_OFF,
    Coding,
    Filtering,
    Safety,
    default_forget,
)
from codedtrack.common.pace import LivePace, Pace, ReplayPace
from codedtrack.common.rows import Feed, is_cooperative
from codedtrack.common.sensing import Sensing
from codedtrack.common.settings import flag
from codedtrack.common.tracking.output import OutputSettings
from codedtrack.common.wire import record

# Live, `mds` keeps up at 10 Hz to about here, since its decode grows as the cube of the rows.
_MDS_COMFORTABLE_ROWS = 300
_MDS_COMFORTABLE_VEHICLES = 64
MAX_DENSE_VALUES = 4_000
MAX_DENSE_VEHICLES = 500
# Live, work for the next step waits until this share of the present one is over, since it may share a core.
LULL = 0.75
# The demo's --spare-wait. It is sooner, since a resting copy has some steps to catch up on.
SPARE_WAIT = 0.6
_HELD = 2.0  # seconds for which a real vehicle keeps an acceleration


@record("run")
@dataclass(frozen=True)
class Run:
    id: str
    model: AnyModel
    scheme: str = "mds"
    decoder: str = "optimal"
    rate: float = 1 / 3
    lag: int = 0  # steps
    gate: float = GATE_OFF
    shard_size: int = DEFAULT_SHARD_SIZE  # 0 turns sharding off
    seed: int = 0
    live: bool = True  # steps follow the clock and have deadlines; otherwise they follow the data
    workers: int = 1  # without deadlines, plan for this many whoever is alive, so results repeat
    seal: float = 0.5
    made: float = 0.0  # Unix time
    feed: Feed = field(default_factory=Feed)
    safety: Safety = field(default_factory=lambda: Safety(horizon=0.0))
    # A replay of a surveyed log, of which only each vehicle's own estimate is wanted.
    bare: bool = False
    # Metres, added to the published sigmas. None is a run from before there was such a setting.
    gnss_bias: float | Literal["auto"] | None = None
    gauging: HeightYawSettings = field(default_factory=HeightYawSettings)

    def check(self) -> None:
        sound = 0 < self.rate <= 1 and 0 <= self.lag <= MAX_OPEN_STEPS and 0.5 <= self.gate <= 1
        if not (sound and self.seed >= 0 and self.workers > 0 and math.isfinite(self.made + self.seal)):
            raise ValueError("a run's settings are out of range")
        if isinstance(self.gnss_bias, float) and not 0 <= self.gnss_bias < 1e15:
            raise ValueError("a run's gnss_bias is out of range")
        if self.live and not (self.dt >= MIN_LIVE_DT and math.isfinite(self.dt)):
            raise ValueError("a live run's step is too short")

    @property
    def dt(self) -> float:
        return self.model.dt

    @cached_property
    def pace(self) -> Pace:
        return LivePace(self) if self.live else ReplayPace(self)

    @cached_property
    def height_yaw(self) -> dict[str, RateFilter]:
        """The filters of whichever of the two are tracked beside the model."""
        filters = self.model.gauges(self.gauging)
        return (
            filters if self.gate < GATE_OFF else {n: replace(f, limit=math.inf) for n, f in filters.items()}
        )

    @property
    def copies(self) -> int:
        return max(1, round(1 / self.rate))

    def output_settings(self, with_cov: bool = False, with_fixes: bool = False) -> OutputSettings:
        return OutputSettings(self.id, self.dt, self.feed, self.safety, self.gnss_bias, with_cov, with_fixes)

    def time(self, step: float) -> float:
        """A step's time on the observers' clock."""
        return (self.feed.start or 0.0) + step * self.dt

    def wall(self, step: float) -> float:
        """Live: the Unix time of a step. Its deadline is that of the next one."""
        return (self.feed.wall or 0.0) + step * self.dt

    def step_at(self, now: float) -> int:
        """Live: the last step whose time has come."""
        return math.floor((now - self.wall(0)) / self.dt + 1e-9)


def _first(*values: float | None) -> float:
    return next(value for value in values if value is not None)


def with_model(filtering: Filtering) -> Filtering:
    """The settings with their model, if any, read and checked."""
    if filtering.model is None:
        return filtering
    for name in (
        "sigma_accel",
        "sigma_drift",
        "sigma_gnss",
        "sigma_v2v",
        "sigma_speed",
        "forget",
        "gnss_bias",
    ):
        if getattr(filtering, name) is not None:
            raise InputError(f"{flag(name)} is for fleets; with --model, the model's Q and R apply")
    from codedtrack.common.models.loading import load_model

    return replace(filtering, model=load_model(filtering.model))


def fleet_model(filtering: Filtering, feed: Feed) -> FleetModel:
    """Settings first, then what the source says of itself, then values that suit real vehicles."""
    dt = _first(filtering.dt, feed.dt, 0.1)
    # Acceleration is held for a whole step, and no vehicle holds 2 m/s² for minutes.
    accel = min(2.0, 2.0 / math.sqrt(dt), 10.0 / dt)
    # With one acceleration per step, velocities would fix the position, and true fixes be rejected. This is
    # what a new one every `_HELD` seconds adds. Whoever names an acceleration gets the paper's model.
    named = filtering.sigma_accel is not None or feed.sigma_accel is not None
    drift = 0.0 if named else accel * dt * math.sqrt(max(dt * dt - _HELD**2, 0.0) / 12)
    return FleetModel(
        dt,
        _first(filtering.sigma_accel, feed.sigma_accel, accel),
        _first(filtering.sigma_gnss, feed.sigma_gnss, 5.0),
        _first(filtering.sigma_v2v, feed.sigma_v2v, 0.5),
        _first(filtering.sigma_speed, feed.sigma_speed, 0.5),
        _first(filtering.forget, default_forget(dt)),
        _first(filtering.sigma_drift, drift),
    )


def _gnss_bias(filtering: Filtering, feed: Feed) -> float | Literal["auto"]:
    """Whoever states the noise of a fix, a user or a simulator, is taken to have stated all of its error."""
    if filtering.gnss_bias is not None:
        return filtering.gnss_bias
    is_stated = filtering.sigma_gnss is not None or feed.sigma_gnss is not None or feed.generated
    return 0.0 if is_stated or filtering.model is not None else "auto"


def _choose_model(filtering: Filtering, sensing: Sensing, feed: Feed) -> tuple[AnyModel, float]:
    """The user's own, or else the one that the columns call for; and its usual gate."""
    if filtering.model is not None:
        if sensing.is_wanted:
            raise InputError("--anchors and --cooperative are for fleets, not for --model")
        return filtering.model.with_dt(_first(filtering.dt, feed.dt, 1.0)), GATE_OFF
    plain = fleet_model(filtering, feed)
    if not (sensing.is_wanted or is_cooperative(feed.sensors)):
        return plain, DEFAULT_GATE
    from codedtrack.common.models.cooperative.planning import cooperative_model

    model = cooperative_model(plain, filtering, sensing, feed, _gnss_bias(filtering, feed))
    return model, model.gate


def choose_scheme(coding: Coding, model: AnyModel, feed: Feed, default: str) -> str:
    """The scheme that the user named, or else the default if it suits the problem."""
    scheme = coding.scheme or default
    dense = traits(scheme).dense
    vehicles, values = model.size(feed)
    if vehicles > MAX_VEHICLES:
        raise InputError(f"{vehicles} vehicles at once is past the limit of {MAX_VEHICLES}")
    if model.needs_gain and not traits(scheme).steady:
        raise InputError(GAIN_ONLY)
    big = values > 2 * _MDS_COMFORTABLE_ROWS or vehicles > _MDS_COMFORTABLE_VEHICLES
    if coding.scheme is None and dense and (big or not model.codable):
        return "replication"
    if dense and not (model.codable or model.linear_form):
        raise InputError(f"--scheme {scheme} {PLAIN_ONLY}")
    if dense and (vehicles > MAX_DENSE_VEHICLES or values > MAX_DENSE_VALUES):
        raise InputError(
            f"--scheme {scheme} takes at most {MAX_DENSE_VEHICLES} vehicles and {MAX_DENSE_VALUES // 2} rows "
            f"per step, and this has {vehicles} and {values // 2}. Use --scheme replication."
        )
    if coding.paper and scheme == "replication" and vehicles > MAX_JOINT_VEHICLES:
        raise InputError(f"--paper has no shards, so it takes at most {MAX_JOINT_VEHICLES} vehicles")
    return scheme


def plan_run(
    filtering: Filtering,
    coding: Coding,
    feed: Feed,
    *,
    id: str = "run",
    live: bool = True,
    workers: int = 1,
    seed: int = 0,
    made: float = 0.0,
    default_scheme: str = "mds",
    safety: Safety | None = None,
    sensing: Sensing | None = None,
) -> Run:
    """Settle every default. `filtering.model` and `sensing.anchors`, if any, must have been loaded."""
    sensing = sensing or Sensing()
    if sensing.anchors is not None:
        feed = sensing.anchors.framing(feed)
    model, gate = _choose_model(filtering, sensing, feed)
    if live and model.dt < MIN_LIVE_DT:
        raise InputError(f"--dt is {model.dt:g} s, and a live cluster needs at least {MIN_LIVE_DT:g} s")
    scheme = choose_scheme(coding, model, feed, default_scheme)
    if traits(scheme).steady:
        if (fixed := model.fixed_form(feed, _first(filtering.gate, gate) < GATE_OFF)) is None:
            raise InputError(FIXED_ONLY)
        model = fixed
    if coding.paper and (coding.decoder == "optimal" or filtering.lag):
        raise InputError("--paper means --decoder paper --lag 0; leave it out to set them yourself")
    decoder = "paper" if coding.paper else coding.decoder or "optimal"
    lag = math.ceil(_first(filtering.lag, max(5.0, 3 * model.dt)) / model.dt - 1e-6)
    if lag > MAX_OPEN_STEPS and filtering.lag:
        raise InputError(f"--lag is {lag} steps, and the limit is {MAX_OPEN_STEPS}")
    if coding.paper or decoder in traits(scheme).closes_with:
        lag = 0
    return Run(
        id=id,
        model=model,
        scheme=scheme,
        decoder=decoder,
        rate=_first(coding.rate, 1 / 3),
        lag=min(lag, MAX_OPEN_STEPS),
        gate=_first(filtering.gate, gate),
        shard_size=coding.shard_size,
        seed=seed,
        live=live,
        workers=workers,
        seal=coding.seal,
        made=made,
        feed=feed,
        safety=safety or Safety(horizon=0.0),
        gnss_bias=_gnss_bias(filtering, feed),
        gauging=sensing.over(HeightYawSettings()),
    )


def choice_of_model(run: Run) -> str | None:
    """In words, if the columns or the anchors had a say in it."""
    return run.model.choice(run.feed.sensors, run.gauging)
