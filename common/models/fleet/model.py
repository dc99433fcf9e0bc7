"""The paper's fleet model, for vehicles that come and go and report at any time."""

import math
from dataclasses import dataclass, replace

import numpy as np

from codedtrack.common.arrays import Floats, Ints, Texts, locate
from codedtrack.common.errors import InputError
from codedtrack.common.estimation.two_state import Covariance, held_acceleration
from codedtrack.common.limits import MAX_GAIN_STATES
from codedtrack.common.models.base import Model
from codedtrack.common.models.fleet.equations import Equations
from codedtrack.common.models.fleet.filter import predict, update
from codedtrack.common.models.fleet.gate import judge
from codedtrack.common.models.fleet.linear_form import FleetForm
from codedtrack.common.models.fleet.output import FleetOutput
from codedtrack.common.models.fleet.tracklets import widened
from codedtrack.common.models.height_yaw import HeightYawSettings, RateFilter, part_off
from codedtrack.common.rows import TRACKLET, Feed, Rows
from codedtrack.common.tracking.fleet_belief import FleetBelief, with_axes
from codedtrack.common.tracking.gate import Batch, Verdict
from codedtrack.common.tracking.log import BatchEstimator, Log
from codedtrack.common.tracking.management import Tracks
from codedtrack.common.tracking.output import OutputSettings
from codedtrack.common.wire import record

# No vehicle is this many metres away, and a sigma this large says nothing.
_MAX_VALUE = 1e12


@record("fleet_model")
@dataclass(frozen=True)
class FleetModel(Model[FleetBelief]):
    """The defaults are the paper's."""

    if_gated = (
        "{suspects}. If the log was read rightly, raise "
        "--sigma-accel or --sigma-drift, or else --sigma-gnss with --gnss-bias auto"
    )
    if_unused = "no vehicle has a position: the logs need x and y, or lat and lon, for at least one"

    dt: float = 0.1
    sigma_accel: float = 0.3
    sigma_gnss: float = 2.0
    sigma_v2v: float = 0.5
    sigma_speed: float = 10.0
    forget: float = 30.0
    sigma_drift: float = 0.0  # metres per step that the step's change of velocity does not explain

    def check(self) -> None:
        if not (self.dt > 0 and all(0 <= value < 1e15 for value in vars(self).values())):
            raise ValueError("a fleet model's settings must be finite and not negative")

    @property
    def memory(self) -> int:
        return math.floor(self.forget / self.dt + 1e-6)

    @property
    def tracks(self) -> "FleetModel":
        return self

    def process_noise(self, steps: float) -> Covariance[float]:
        """Q of one axis over some whole steps."""
        return held_acceleration(steps, self.dt, self.sigma_accel, self.sigma_drift)

    def size(self, feed: Feed) -> tuple[int, int]:
        return feed.vehicles, 2 * feed.rows_per_step

    def settings(self) -> dict[str, float]:
        return dict(vars(self))

    def gauges(self, gauging: HeightYawSettings) -> dict[str, RateFilter]:
        return RateFilter.both(gauging, self.forget, self.dt)

    def part_off(self, rows: Rows, gauging: HeightYawSettings) -> tuple[Rows, Rows | None]:
        return part_off(rows, gauging, self.sigma_gnss)

    def fixes(self, rows: Rows) -> Ints:
        return np.flatnonzero((rows.target < 0) & np.isfinite(rows.values[:, 0] + rows.values[:, 1]))

    def can_postpone(self, batch: Batch) -> bool:
        # As with late fixes, linked vehicles keep their exactness instead. A tracklet is of one step.
        return not np.count_nonzero((batch.rows.target >= 0) | batch.rows.are(TRACKLET))

    def start(self, step: int) -> FleetBelief:
        return FleetBelief.fresh(step - 1)

    def clean(self, rows: Rows) -> tuple[Rows, dict[str, int]]:
        if rows.values.shape[1] != 4 or rows.sigmas.shape[1] != 2:
            return rows.take(slice(0)), {"wrong_model": len(rows)}
        sigmas = rows.sigmas
        own = rows.target < 0
        if np.count_nonzero(unset := np.isnan(sigmas)):
            default = np.array([[self.sigma_v2v, self.sigma_speed], [self.sigma_gnss, self.sigma_speed]])
            sigmas = np.where(unset, default.take(own.view(np.int8), 0), sigmas)
        itself = rows.target == rows.reporter
        # As in most rows: each has an x, and every other value is sound or missing.
        plain = len(rows) and not np.count_nonzero(itself | np.isnan(rows.values[:, 0]))
        plain = plain and np.fmax.reduce(np.abs(rows.values), axis=None) < _MAX_VALUE
        if plain and sigmas.min() >= 0 and sigmas.max() < _MAX_VALUE:
            filled = Rows(rows.ids, rows.time, rows.reporter, rows.target, rows.values, sigmas, rows.geodetic)
            return filled, {"self_target": 0, "empty": 0}
        sound = (sigmas >= 0) & (sigmas < _MAX_VALUE)
        usable = (np.abs(rows.values) < _MAX_VALUE) & np.repeat(sound, 2, axis=1)
        empty = ~(usable @ np.ones(4, bool)) & ~itself
        rows = replace(
            rows, values=np.where(usable, rows.values, np.nan), sigmas=np.where(sound, sigmas, 1.0)
        )
        counts = {"self_target": int(itself.sum()), "empty": int(empty.sum())}
        return (rows.take(~(itself | empty)) if any(counts.values()) else rows), counts

    def predict(self, belief: FleetBelief, step: int) -> FleetBelief:
        if step == belief.step:
            return belief
        remembered = belief.take(belief.seen >= step - self.memory)
        return predict(remembered, step, (self.dt, self.sigma_accel, self.sigma_drift))

    def regroup(self, predicted: FleetBelief, leaving: Texts, joining: FleetBelief | None) -> FleetBelief:
        belief = predicted.take(~predicted.among(leaving)) if len(leaving) else predicted
        if joining is None:
            return belief
        joining = self.predict(joining, belief.step)
        return FleetBelief.join([belief.take(~belief.among(joining.ids)), joining])

    def judge(self, predicted: FleetBelief, rows: Rows, gate: float, strikes: Tracks) -> Verdict:
        return judge(predicted, rows, gate, strikes, self.dt, self.sigma_accel)

    def admit(self, predicted: FleetBelief, batch: Batch) -> FleetBelief:
        belief = predicted
        ids = batch.rows.ids
        if np.count_nonzero(batch.restart):
            belief = belief.take(~belief.among(ids[batch.restart]))
        if belief.has_only(ids):
            return belief.last_seen(np.full(len(ids), belief.step))
        at = locate(belief.ids, ids)
        seen = belief.seen.copy()
        seen[at[at >= 0]] = belief.step
        belief = belief.last_seen(seen)
        if (new := at < 0).any():
            fresh = FleetBelief.fresh(belief.step, ids[new], batch.anchors[new])
            return FleetBelief.join([belief, widened(fresh, batch.rows, self.dt)])
        return belief

    def update(self, admitted: FleetBelief, batch: Batch) -> FleetBelief:
        if not len(batch.rows):
            return admitted
        return update(admitted, Equations.of(admitted, batch.rows, self.dt, self.sigma_accel))

    @property
    def linear_form(self) -> FleetForm:
        return FleetForm(self.dt, self.sigma_accel)

    def fixed_form(self, feed: Feed, is_gated: bool) -> "FleetModel":
        if 2 * feed.vehicles > MAX_GAIN_STATES:
            raise InputError(
                f"--scheme gain takes at most {MAX_GAIN_STATES // 2} vehicles, and this has {feed.vehicles}. "
                "Use --scheme replication."
            )
        return self

    def describe(self, belief: FleetBelief) -> tuple[Texts, Floats, Floats]:
        return belief.ids, belief.mean.reshape(-1, 4), with_axes(*belief.own.transpose(1, 2, 0))

    def output(self, settings: OutputSettings) -> FleetOutput:
        return FleetOutput(settings, self)

    def estimator(self, log: Log) -> BatchEstimator:
        from codedtrack.common.models.fleet.batch import FleetEstimator

        return FleetEstimator(log, self)

    def silent_for(self, belief: FleetBelief) -> Floats:
        """Seconds since the last step that measured each vehicle."""
        return (belief.step - belief.seen).astype(np.float64) * self.dt
