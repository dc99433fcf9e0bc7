"""The cooperative filter as the pipeline drives it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from codedtrack.common.anchors import Anchors
from codedtrack.common.arrays import Floats, Ints, Texts
from codedtrack.common.estimation.geodesy import Plane
from codedtrack.common.models.base import Model
from codedtrack.common.models.cooperative.belief import CooperativeBelief, Situation
from codedtrack.common.models.cooperative.equipment import Equipment
from codedtrack.common.models.cooperative.joint import Updater
from codedtrack.common.models.cooperative.marginals import Marginals
from codedtrack.common.models.cooperative.motion import VehicleMotion
from codedtrack.common.models.cooperative.output import CooperativeOutput
from codedtrack.common.models.cooperative.scene import World
from codedtrack.common.models.cooperative.sensors import Suite
from codedtrack.common.models.cooperative.step import StepResult, advance
from codedtrack.common.models.height_yaw import HeightYawSettings
from codedtrack.common.rows import OF_TARGET, SENSED, Feed, Rows
from codedtrack.common.tracking.gate import MAX_COUNTED_NIS, Batch, Verdict
from codedtrack.common.tracking.log import BatchEstimator, Log
from codedtrack.common.tracking.management import Tracks
from codedtrack.common.tracking.output import OutputSettings
from codedtrack.common.wire import record

# What the summary calls each of `sensors.KINDS`.
SENSOR_NAMES = (*["gnss"] * 2, *["speed"] * 2, *["v2v"] * 2, *["speed"] * 2, "z", "yaw", "range", "azimuth")
_MAX_VALUE = 1e12
# Each of `SENSED`: whether it belongs in a row with a target, and the least and the most that it can be.
_OF_TARGET = np.array([name in OF_TARGET for name in SENSED])
_LEAST = np.array([-1e9, -1e9, 0.0, -1e9, -1e4, -1e5])
_MOST = np.array([1e9, 1e9, 1e9, 1e9, 1e4, 1e5])
_RANGE, _AZIMUTH = SENSED.index("range"), SENSED.index("azimuth")
_SHALLOWEST = 0.1  # the cosine of an azimuth past which a depth gives no distance


class _WholeVerdict(Verdict):
    """Its batch keeps the rows that were left out too."""

    @property
    def passed(self) -> int:
        return len(self.batch.rows) - sum(int(which.sum()) for which in self.left_out.values())


class Shown(NamedTuple):
    """The fields of an `Estimate` with these names."""

    mean: Floats
    cov: Floats
    lat_lon: Floats | None
    height: Floats | None
    yaw: Floats | None


@record("cooperative_model")
@dataclass(frozen=True)
class CooperativeModel(Model[CooperativeBelief]):
    """Every row stays in its step's batch, and is judged again whenever the step is done again. So the
    result depends on which rows a step has, and not on when they came."""

    if_gated = (
        "check the ids, the anchors' places, the units and --angles; if they are right, raise the sigmas"
    )

    dt: float = 0.1
    forget: float = 30.0
    gate: float = 1.0  # the probability with which a sound value passes
    equipment: Equipment = field(default_factory=Equipment)
    anchors: Anchors = field(default_factory=Anchors)  # in the run's plane
    shows_height: bool = True
    shows_yaw: bool = True
    separate: bool = False  # no vehicle will ever measure another

    def check(self) -> None:
        if not (0 < self.dt < 1e15 and 0 <= self.forget < 1e15 and 0.5 <= self.gate <= 1):
            raise ValueError("a cooperative model's settings are out of range")

    def choice(self, sensors: Sequence[str], gauging: HeightYawSettings) -> str:
        anchors = f", with {count} anchors" if (count := len(self.anchors.ids)) else ""
        if count and "z" in sensors and self.anchors.height is None:
            anchors += ", which have no z, so ranges to them count as level"
        based = f" on {', '.join(sensors)}" if sensors else ""
        return f"using the cooperative model, an extended Kalman filter{based}{anchors}"

    @cached_property
    def world(self) -> World:
        motion = VehicleMotion(self.equipment)
        suite = Suite(self.equipment)
        limit = -NormalDist().inv_cdf((1 - self.gate) / 2) if self.gate < 1 else math.inf
        updater = Updater(motion, suite, self.dt, limit)
        return World(
            self.dt, self.memory, self.equipment, self.anchors, motion, suite, updater, self.separate
        )

    @property
    def memory(self) -> int:
        return math.floor(self.forget / self.dt + 1e-6)

    def size(self, feed: Feed) -> tuple[int, int]:
        return feed.vehicles, 2 * feed.rows_per_step

    def settings(self) -> dict[str, Any]:
        return {
            "dt": self.dt,
            "forget": self.forget,
            **vars(self.equipment),
            "anchors": len(self.anchors.ids),
        }

    def fixes(self, rows: Rows) -> Ints:
        return np.flatnonzero((rows.target < 0) & np.isfinite(rows.values[:, 0] + rows.values[:, 1]))

    def start(self, step: int) -> CooperativeBelief:
        return CooperativeBelief(Situation(step - 2))

    def clean(self, rows: Rows) -> tuple[Rows, dict[str, int]]:
        if rows.values.shape[1] != 4 or rows.sigmas.shape[1] != 2:
            return rows.take(slice(0)), {"wrong_model": len(rows)}
        e = self.equipment
        own = rows.target < 0
        default = np.where(own[:, None], [e.sigma_gnss, e.sigma_speed], [e.sigma_v2v, e.sigma_speed])
        sigmas = np.where(np.isnan(rows.sigmas), default, rows.sigmas)
        sound = (sigmas >= 0) & (sigmas < _MAX_VALUE)
        values = np.where((np.abs(rows.values) < _MAX_VALUE) & sound.repeat(2, axis=1), rows.values, np.nan)
        sensed = rows.sensed_columns()
        sensed = np.where(
            (sensed >= _LEAST) & (sensed <= _MOST) & (own[:, None] != _OF_TARGET), sensed, np.nan
        )
        if e.range_kind == "depth":
            cosine = np.cos(np.radians(np.nan_to_num(sensed[:, _AZIMUTH])))
            sensed[:, _RANGE] /= np.where(cosine > _SHALLOWEST, cosine, np.nan)
        # An anchor may report its range to a vehicle, but it has no nose to take an azimuth from.
        is_anchor = np.append(np.isin(rows.ids, self.anchors.ids), True)
        sensed[is_anchor[rows.reporter], _AZIMUTH] = np.nan
        itself = rows.target == rows.reporter
        fixed = is_anchor[rows.reporter] & is_anchor[rows.target] & ~itself
        rows = replace(rows, values=values, sigmas=np.where(sound, sigmas, 1.0), sensed=sensed)
        unwanted = {"self_target": itself, "about_anchors": fixed, "empty": rows.empty & ~(itself | fixed)}
        counts = {reason: int(which.sum()) for reason, which in unwanted.items()}
        return (rows.take(~np.any(list(unwanted.values()), axis=0)) if any(counts.values()) else rows), counts

    def advance(self, before: Situation, rows: Rows | None) -> tuple[StepResult, Ints]:
        """One step with compact rows, and the order in which it took them."""
        if rows is None or not len(rows):
            return advance(self.world, before, None), np.empty(0, np.int64)
        order = np.lexsort((rows.target, rows.reporter, rows.time))
        with np.errstate(all="ignore"):  # A joint that absurd values wreck is dropped.
            return advance(self.world, before, rows.take(order)), order

    def situation(self, belief: CooperativeBelief, step: int | None = None) -> Situation:
        """At the belief's step, or at a later one if no more rows come."""
        step = belief.step if step is None else step
        # A monitor whose workers are silent asks for one step after another.
        reached: Situation = vars(belief).get("_reached") or belief.after or belief.before
        if reached.step > step:
            reached = belief.after or belief.before
        vars(belief)["_reached"] = reached = self.coasted(reached, step)
        return reached

    def coasted(self, situation: Situation, step: int) -> Situation:
        while situation.step < step:
            situation = self.advance(situation, None)[0].situation if situation.vehicles else Situation(step)
        return situation

    def predict(self, belief: CooperativeBelief, step: int) -> CooperativeBelief:
        return belief if step == belief.step else CooperativeBelief(self.situation(belief, step - 1))

    def _redo(self, belief: CooperativeBelief, rows: Rows) -> tuple[CooperativeBelief, StepResult, Ints]:
        """The step with these rows too, and the place among them of each row of the outcome, or below 0."""
        together = rows if belief.rows is None else Rows.join([belief.rows, rows])
        outcome, order = self.advance(belief.before, together)
        return (
            CooperativeBelief(belief.before, together, outcome.situation),
            outcome,
            order + len(rows) - len(together),
        )

    def judge(self, predicted: CooperativeBelief, rows: Rows, gate: float, strikes: Tracks) -> Verdict:
        after, outcome, place = self._redo(predicted, rows)
        vars(predicted)["_judged"] = rows, after  # which saves `update` from doing it again
        left_out = {reason: np.zeros(len(rows), bool) for reason in ("rejected", "unanchored", "over_limit")}
        for row, reason in outcome.left_out.items():
            if place[row] >= 0:
                left_out[reason][place[row]] = True
        innovations: dict[str, tuple[Floats, Floats]] = {}
        for row, kind, square in outcome.innovations:
            if place[row] >= 0:
                if (name := SENSOR_NAMES[kind]) not in innovations:
                    innovations[name] = np.zeros(len(rows)), np.zeros(len(rows))
                innovations[name][0][place[row]] += min(MAX_COUNTED_NIS, square)
                innovations[name][1][place[row]] += 1
        batch = Batch(predicted.step, rows, np.zeros((len(rows.ids), 2)), np.zeros(len(rows.ids), bool))
        return _WholeVerdict(batch, strikes, left_out, innovations)

    def update(self, admitted: CooperativeBelief, batch: Batch) -> CooperativeBelief:
        judged: tuple[Rows, CooperativeBelief] | None = vars(admitted).pop("_judged", None)
        if judged is not None and judged[0] is batch.rows:
            return judged[1]
        return self._redo(admitted, batch.rows)[0] if len(batch.rows) else admitted

    def describe(self, belief: CooperativeBelief) -> tuple[Texts, Floats, Floats]:
        picture = Marginals.of(self.world, self.situation(belief))
        return picture.ids, *picture.plane()

    def output(self, settings: OutputSettings) -> CooperativeOutput:
        return CooperativeOutput(settings, self)

    def estimator(self, log: Log) -> BatchEstimator:
        from codedtrack.common.models.cooperative.batch import CooperativeEstimator

        return CooperativeEstimator(log, self)

    def shown(self, picture: Marginals, plane: Plane | None) -> Shown:
        mean, cov = picture.plane()
        lat_lon = None
        yaw = picture.yaw if self.shows_yaw else None
        if plane is not None:
            lat_lon, mean, cov = plane.unproject(mean, cov)
            yaw = None if yaw is None else plane.true_yaw(lat_lon, yaw)
        return Shown(mean, cov, lat_lon, picture.height(self.world) if self.shows_height else None, yaw)
