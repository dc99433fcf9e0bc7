"""Height and yaw beside a plain fleet's filter. Neither says anything of x and y, so each vehicle's is a
small filter of its own, a value and its rate, which leaves the fleet's result and speed as they are."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from codedtrack.common.arrays import Floats, Ints, Texts, expect, locate, no_texts
from codedtrack.common.estimation.two_state import (
    MIN_VARIANCE,
    Axis,
    information,
    predict,
    propagate,
    smooth,
    update,
    white_acceleration,
)
from codedtrack.common.limits import MAX_VEHICLES
from codedtrack.common.native.compiled import Loop, Reals, Wholes
from codedtrack.common.rows import BESIDE, GNSS_HEIGHT, MEASURED, SENSED, Rows
from codedtrack.common.tracking.management import COASTED, CONFIRMED, Fix, Track, after_miss
from codedtrack.common.wire import record

GNSS_VERTICAL = 2.0  # a receiver's height is about this much worse than its x and y
SIGMA_Z_ALONE = 0.3  # of a height that comes without a fix
LASTING_SHARE = 0.6  # of a sensor's sigma: the error that averaging cannot remove
FULL_GAIN = 0.01  # A value that moves the estimate by less than this share of the way hardly counts.

# A filter's state: its time, or minus infinity if there is none; the value, its rate and their covariance;
# the sigma of the last value that moved it; rejections in a row, and the last value rejected; whether that
# sigma is a GNSS height's, which shares its fix's bias; and whether the last row started the filter afresh.
TIME, VALUE, RATE, PP, PV, VV, SIGMA, REJECTIONS, REJECTED, IS_GNSS, IS_FRESH, WIDTH = range(12)
# A smoother's knowledge of what follows: the time, or infinity if nothing does, and the belief then.
HINDSIGHT = SIGMA
_STORED_WIDTH = REJECTED  # checkpoint 1 and protocol 1 have the columns before it
_GATE = 25.0  # squared sigmas
_UNKNOWN_RATE = 30.0**2


@record("gauging")
@dataclass(frozen=True)
class HeightYawSettings:
    """The settings of those names. Without a `sigma_z`, a height's follows from its fix's."""

    sigma_z: float | None = None
    sigma_yaw: float = 3.0
    walk_climb: float = 0.3
    walk_turn: float = 20.0

    def check(self) -> None:
        if not all(value is None or 0 <= value < 1e15 for value in vars(self).values()):
            raise ValueError("the settings of height and yaw must be finite and not negative")


def part_off(rows: Rows, gauging: HeightYawSettings, sigma_gnss: float) -> tuple[Rows, Rows | None]:
    """Rows with nothing `sensed`, and the heights and yaws as the `values` of rows of their own."""
    if rows.sensed is None or not (rows.values.shape[1] and rows.sigmas.shape[1]):
        return rows, None
    sensed = np.where(np.abs(rows.sensed[:, :BESIDE]) < 1e9, rows.sensed[:, :BESIDE], np.nan)
    gauged = (rows.target < 0) & ~(np.isnan(sensed[:, 0]) & np.isnan(sensed[:, 1]))
    sigmas = np.full((len(rows), BESIDE), float(gauging.sigma_yaw))
    kind = None
    if gauging.sigma_z is None:
        of_fix = np.where((rows.sigmas[:, 0] >= 0) & (rows.sigmas[:, 0] < 1e9), rows.sigmas[:, 0], sigma_gnss)
        sigmas[:, 0] = np.where(np.isnan(rows.values[:, 0]), SIGMA_Z_ALONE, GNSS_VERTICAL * of_fix)
        kind = np.where(np.isnan(rows.values[:, 0]), MEASURED, GNSS_HEIGHT)
    else:
        sigmas[:, 0] = gauging.sigma_z
    plain = replace(rows, sensed=None)
    gauges = Rows(rows.ids, rows.time, rows.reporter, rows.target, sensed, sigmas, kind=kind)
    if np.count_nonzero(alone := gauged & plain.empty):
        plain = plain.take(~alone)
    return plain, (gauges if gauged.all() else gauges.take(gauged)) or None


def _belief(table: Reals, at: int) -> Axis[float]:
    return table[at + VALUE], table[at + RATE], table[at + PP], table[at + PV], table[at + VV]


def _keep(table: Reals, at: int, time: float, belief: Axis[float]) -> None:
    table[at + TIME], table[at + VALUE], table[at + RATE] = time, belief[0], belief[1]
    table[at + PP], table[at + PV], table[at + VV] = max(belief[2], 0.0), belief[3], belief[4]


def _has_jumped(states: Reals, at: int, time: float, z: float, sigma: float) -> bool:
    """Count a rejected value, by the rule for fixes. Its steps are seconds here."""
    track = Track(CONFIRMED, states[at + REJECTIONS], states[at + TIME], states[at + REJECTED], 0.0)
    track, outcome = after_miss(track, Fix(time, z, 0.0, sigma), 1.0, (0.0, 0.0, 0.0, 0.0), 0.0)
    states[at + REJECTIONS], states[at + REJECTED] = track.rejections, z
    return outcome != COASTED


def _forward(
    count: int,
    who: Wholes,
    measured: Reals,
    states: Reals,
    after: Reals,
    walk: float,
    period: float,
    forget: float,
    limit: float,
) -> None:
    """`measured` is time, value, sigma and IS_GNSS by row, and `after` gets the vehicle's state after each.

    A row older than the state is taken as z = value − age·rate.
    """
    for row in range(count):
        at = who[row] * WIDTH
        time, z, sigma = measured[4 * row], measured[4 * row + 1], measured[4 * row + 2]
        variance = sigma * sigma + MIN_VARIANCE
        span = time - states[at + TIME]
        age = max(-span, 0.0)
        fresh = span > forget
        belief = _belief(states, at)
        if not fresh:
            span = max(span, 0.0)
            belief = predict(belief, span, white_acceleration(span, walk))
            y = z - belief[0] + age * belief[1]
            if period:
                y -= period * math.floor(y / period + 0.5)
            noise = variance + white_acceleration(age, walk)[0]
            if y * y > limit * (abs(propagate((belief[2], belief[3], belief[4]), -age)[0]) + noise):
                # An angle can turn from any value to any other, so all of its rejected values agree.
                fresh = _has_jumped(states, at, time, 0.0 if period else z, sigma)
            else:
                belief = update(belief, information(y, 0.0, 1 / noise, 0.0, age))
                states[at + REJECTIONS] = 0.0
        if fresh:
            belief = z, 0.0, variance, 0.0, _UNKNOWN_RATE
            states[at + REJECTIONS] = age = 0.0
        _keep(states, at, time + age, belief)
        states[at + IS_FRESH] = 1.0 if fresh else 0.0
        # A far coarser value hardly moves the estimate, so it leaves none of its own error there.
        if fresh or belief[2] >= FULL_GAIN * variance or variance < states[at + SIGMA] ** 2:
            states[at + SIGMA], states[at + IS_GNSS] = sigma, measured[4 * row + 3]
        for column in range(WIDTH):
            after[row * WIDTH + column] = states[at + column]


def _backward(count: int, who: Wholes, after: Reals, later: Reals, hindsight: Reals, walk: float) -> None:
    """For each row of `_forward`'s, the smoothed belief at its vehicle's next. `later` has it by vehicle."""
    for row in range(count - 1, -1, -1):
        at = who[row] * HINDSIGHT
        for column in range(HINDSIGHT):
            hindsight[row * HINDSIGHT + column] = later[at + column]
        time = after[row * WIDTH + TIME]
        belief = _belief(after, row * WIDTH)
        if later[at + TIME] < math.inf:
            span = later[at + TIME] - time
            belief = smooth(belief, _belief(later, at), span, white_acceleration(span, walk))
        _keep(later, at, math.inf if after[row * WIDTH + IS_FRESH] else time, belief)


FORWARD, BACKWARD = Loop(_forward), Loop(_backward)


def no_states(count: int) -> Floats:
    states = np.zeros((count, WIDTH))
    states[:, TIME] = -np.inf
    return states


def no_hindsight(count: int) -> Floats:
    later = np.zeros((count, HINDSIGHT))
    later[:, TIME] = np.inf
    return later


@dataclass(frozen=True)
class RateFilter:
    """The filter of one of the columns. Its rate is a random walk."""

    column: int
    walk: float  # the variance that a second adds to the rate
    period: float  # of an angle, or 0
    forget: float
    dt: float
    limit: float = _GATE

    @staticmethod
    def both(gauging: HeightYawSettings, forget: float, dt: float) -> dict[str, "RateFilter"]:
        return {
            "z": RateFilter(SENSED.index("z"), gauging.walk_climb**2, 0.0, forget + dt, dt),
            "yaw": RateFilter(SENSED.index("yaw"), gauging.walk_turn**2, 360.0, forget + dt, dt),
        }

    def filter(self, states: Floats, rows: Rows, slots: Ints) -> tuple[Ints, Floats]:
        """Update `states`, where `rows.ids` have these slots. Returns the rows used, and their results."""
        used = np.flatnonzero(~np.isnan(rows.values[:, self.column]))
        columns = rows.time * self.dt, rows.values[:, self.column], rows.sigmas[:, self.column]
        is_gnss = rows.are(GNSS_HEIGHT) & (SENSED[self.column] == "z")
        after = np.empty((len(used), WIDTH))
        if len(used):
            measured = np.column_stack([*columns, is_gnss]).take(used, 0)
            settings = self.walk, self.period, self.forget, self.limit
            FORWARD(len(used), slots[rows.reporter[used]], measured, states, after, *settings)
        return used, after

    def at(
        self,
        time: Floats | float,
        states: Floats,
        gnss_variance: Floats | float,
        hindsight: Floats | None = None,
    ) -> Floats:
        """The value, its rate and its published sigma at a time no earlier than each state's, or NaN.

        `gnss_variance` is what the GNSS bias adds to each of x and y.
        """
        then, x, v, pp, pv, vv, sigma = states.T[:REJECTIONS]
        known = time - then <= self.forget
        span = np.where(known, np.maximum(time - then, 0.0), 0.0)
        x, v, pp, _, _ = now = predict((x, v, pp, pv, vv), span, white_acceleration(span, self.walk))
        if hindsight is not None:
            until, *later = hindsight.T
            span = np.where(until < np.inf, until - time, 0.0)
            with np.errstate(all="ignore"):
                smoothed = smooth(now, tuple(later), span, white_acceleration(span, self.walk))
            x, v, pp = np.where(until < np.inf, smoothed[:3], now[:3])
        of_gnss = states[:, IS_GNSS] * GNSS_VERTICAL**2 * gnss_variance
        lasting = np.maximum((LASTING_SHARE * sigma) ** 2, of_gnss)
        found = np.column_stack([x % self.period if self.period else x, v, np.sqrt(np.abs(pp) + lasting)])
        found[~known] = np.nan
        return found


@record("gauge_states")
@dataclass(frozen=True)
class HeightYawStates:
    """Step by step: the heights and yaws of the vehicles heard lately."""

    ids: Texts = field(default_factory=no_texts)  # sorted
    states: Floats = field(default_factory=lambda: np.empty((BESIDE, 0, WIDTH)))

    def check(self) -> None:
        expect("states", self.states, BESIDE, len(self.ids), WIDTH)

    def to_wire(self) -> dict[str, Any]:
        """Checkpoint 1 marks a GNSS height by the sign of its sigma, and no state by that of its variance."""
        stored = self.states[..., :_STORED_WIDTH].copy()
        stored[..., SIGMA] *= 1 - 2 * self.states[..., IS_GNSS]
        is_absent = np.isinf(stored[..., TIME])
        stored[is_absent, TIME], stored[is_absent, PP] = 0.0, -1.0
        return {"states": stored}

    @staticmethod
    def from_wire(fields: dict[str, Any]) -> None:
        stored = fields.get("states")
        if isinstance(stored, np.ndarray) and stored.shape[2:] == (_STORED_WIDTH,):
            fields["states"] = states = np.zeros((*stored.shape[:2], WIDTH))
            states[..., :_STORED_WIDTH] = stored
            states[..., SIGMA], states[..., IS_GNSS] = (
                np.abs(stored[..., SIGMA]),
                np.signbit(stored[..., SIGMA]),
            )
            states[..., REJECTED] = np.nan  # It is not stored, and so agrees with whatever comes next.
            states[stored[..., PP] < 0] = no_states(1)

    def has_any(self, column: int) -> bool:
        return bool(np.isfinite(self.states[column, :, TIME]).any())

    def of(self, gauge: RateFilter, ids: Texts) -> Floats:
        return np.concatenate([self.states[gauge.column], no_states(1)]).take(locate(self.ids, ids), 0)

    def updated(self, gauges: list[RateFilter], rows: Rows) -> "HeightYawStates":
        """With compact rows."""
        ids = self.ids
        states = self.states.copy()
        if (locate(ids, rows.ids) < 0).any():
            heard = self.states[..., TIME].max(axis=0)
            recent = np.argsort(heard)[-MAX_VEHICLES:]
            ids = np.union1d(
                ids[recent[heard[recent] >= rows.time.min() * gauges[0].dt - gauges[0].forget]], rows.ids
            )
            states = np.array([self.of(gauge, ids) for gauge in gauges])
        for gauge in gauges:
            gauge.filter(states[gauge.column], rows, locate(ids, rows.ids))
        return HeightYawStates(ids, states)
