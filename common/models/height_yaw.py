"""Height and yaw beside a plain fleet's filter. Neither says anything of x and y, so each vehicle's is a
small filter of its own, a value and its rate, which leaves the fleet's result and speed as they are."""

import math
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from codedtrack.common.arrays import Floats, Ints, Texts, expect, locate, no_texts
from codedtrack.common.limits import MAX_VEHICLES
from codedtrack.common.native.compiled import Loop, Reals, Wholes
from codedtrack.common.rows import BESIDE, SENSED, Rows
from codedtrack.common.wire import record

GNSS_VERTICAL = 2.0  # a receiver's height is about this much worse than its x and y
SIGMA_Z_ALONE = 0.3  # of a height that comes without a fix
LASTING_SHARE = 0.6  # of a sensor's sigma: the error that averaging cannot remove
FULL_GAIN = 0.01  # A value that moves the estimate by less than this share of the way hardly counts.

# A filter's state: its time, the value, its rate, their covariance, the sigma of the last value that moved
# it, and rejections in a row.
# The sigma of a GNSS height is negative, here and in its row: that marks it as sharing the fix's bias.
TIME, VALUE, RATE, PP, PV, VV, SIGMA, STRIKES = range(8)
WIDTH = 8
_GATE = 25.0  # squared sigmas
_MOST_STRIKES = 3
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
            raise ValueError("a gauge's settings must be finite and not negative")


def part_off(rows: Rows, gauging: HeightYawSettings, sigma_gnss: float) -> tuple[Rows, Rows | None]:
    """Rows with nothing `sensed`, and the heights and yaws as the `values` of rows of their own."""
    if rows.sensed is None or not (rows.values.shape[1] and rows.sigmas.shape[1]):
        return rows, None
    sensed = np.where(np.abs(rows.sensed[:, :BESIDE]) < 1e9, rows.sensed[:, :BESIDE], np.nan)
    gauged = (rows.target < 0) & ~(np.isnan(sensed[:, 0]) & np.isnan(sensed[:, 1]))
    sigmas = np.full((len(rows), BESIDE), float(gauging.sigma_yaw))
    if gauging.sigma_z is None:
        of_fix = np.where((rows.sigmas[:, 0] >= 0) & (rows.sigmas[:, 0] < 1e9), rows.sigmas[:, 0], sigma_gnss)
        sigmas[:, 0] = np.where(np.isnan(rows.values[:, 0]), SIGMA_Z_ALONE, -GNSS_VERTICAL * np.abs(of_fix))
    else:
        sigmas[:, 0] = gauging.sigma_z
    plain = replace(rows, sensed=None)
    gauges = Rows(rows.ids, rows.time, rows.reporter, rows.target, sensed, sigmas)
    if np.count_nonzero(alone := gauged & plain.empty):
        plain = plain.take(~alone)
    return plain, (gauges if gauged.all() else gauges.take(gauged)) or None


def _forward(
    count: int,
    who: Wholes,
    measured: Reals,
    states: Reals,
    after: Reals,
    walk: float,
    period: float,
    forget: float,
) -> None:
    """`measured` is time, value and sigma by row, and `after` gets the vehicle's state after each.

    A row older than the state is taken as z = value − age·rate. A negative PP means that there is no state.
    """
    for row in range(count):
        at = who[row] * WIDTH
        time = measured[3 * row]
        z = measured[3 * row + 1]
        variance = measured[3 * row + 2] ** 2 + 1e-12
        x, v, pp, pv, vv = (
            states[at + VALUE],
            states[at + RATE],
            states[at + PP],
            states[at + PV],
            states[at + VV],
        )
        span = time - states[at + TIME]
        strikes = states[at + STRIKES]
        fresh = pp < 0 or span > forget
        age = max(-span, 0.0)
        if not fresh:
            span = max(span, 0.0)
            x += v * span
            pp += span * (2 * pv + span * (vv + walk * span / 3))
            pv += span * (vv + walk * span / 2)
            vv += walk * span
            y = z - x + age * v
            if period:
                y -= period * math.floor(y / period + 0.5)
            hp = pp - age * pv
            hv = pv - age * vv
            spread = abs(hp - age * hv) + variance + walk * age * age * age / 3
            strikes = strikes + 1 if y * y > _GATE * spread else 0.0
            fresh = strikes >= _MOST_STRIKES
            if not strikes:
                x += hp / spread * y
                v += hv / spread * y
                pp -= hp * hp / spread
                pv -= hp * hv / spread
                vv -= hv * hv / spread
        if fresh:
            x = z
            v = 0.0
            pp = variance
            pv = 0.0
            vv = _UNKNOWN_RATE
            strikes = age = 0.0
        states[at + TIME], states[at + VALUE], states[at + RATE] = time + age, x, v
        states[at + PP], states[at + PV], states[at + VV] = max(pp, 0.0), pv, vv
        states[at + STRIKES] = strikes
        # A far coarser value hardly moves the estimate, so it leaves none of its own error there.
        if fresh or pp >= FULL_GAIN * variance or variance < states[at + SIGMA] ** 2:
            states[at + SIGMA] = measured[3 * row + 2]
        for column in range(WIDTH):
            after[row * WIDTH + column] = states[at + column]
        after[row * WIDTH + STRIKES] = -1.0 if fresh else strikes


def _backward(count: int, who: Wholes, after: Reals, later: Reals, hindsight: Reals, walk: float) -> None:
    """For each row of `_forward`'s, the smoothed state at the vehicle's next row, as `hindsight`.

    `later` holds that by vehicle, with a negative PP if nothing follows or the next row starts afresh.
    """
    for back in range(count):
        row = (count - 1 - back) * WIDTH
        at = who[count - 1 - back] * WIDTH
        for column in range(WIDTH):
            hindsight[row + column] = later[at + column]
        x, v, pp, pv, vv = (
            after[row + VALUE],
            after[row + RATE],
            after[row + PP],
            after[row + PV],
            after[row + VV],
        )
        if later[at + PP] >= 0:
            span = later[at + TIME] - after[row + TIME]
            smoothed = later[at + VALUE], later[at + RATE], later[at + PP], later[at + PV], later[at + VV]
            x, v, pp, pv, vv = _rts((x, v, pp, pv, vv), smoothed, span, walk)
        later[at + TIME], later[at + VALUE], later[at + RATE] = after[row + TIME], x, v
        later[at + PP], later[at + PV], later[at + VV] = max(pp, 0.0), pv, vv
        if after[row + STRIKES] < 0:
            later[at + PP] = -1.0


N = TypeVar("N", float, Floats)


def _rts(
    now: tuple[N, N, N, N, N], later: tuple[N, N, N, N, N], span: N, walk: float
) -> tuple[N, N, N, N, N]:
    """x̂ₛ = x̂ + G·(x̂ₛ′ − F·x̂) and Pₛ = P + G·(Pₛ′ − P′)·Gᵀ, where G = P·Fᵀ·P′⁻¹."""
    x, v, pp, pv, vv = now
    next_pp = pp + span * (2 * pv + span * (vv + walk * span / 3)) + 1e-12
    next_pv = pv + span * (vv + walk * span / 2)
    next_vv = vv + walk * span + 1e-12
    size = abs(next_pp * next_vv - next_pv * next_pv) + 1e-300
    a = pp + span * pv
    c = pv + span * vv
    g11, g12 = (a * next_vv - pv * next_pv) / size, (pv * next_pp - a * next_pv) / size
    g21, g22 = (c * next_vv - vv * next_pv) / size, (vv * next_pp - c * next_pv) / size
    dx = later[0] - x - span * v
    dv = later[1] - v
    dpp = later[2] - next_pp
    dpv = later[3] - next_pv
    dvv = later[4] - next_vv
    return (
        x + g11 * dx + g12 * dv,
        v + g21 * dx + g22 * dv,
        pp + g11 * (g11 * dpp + g12 * dpv) + g12 * (g11 * dpv + g12 * dvv),
        pv + g21 * (g11 * dpp + g12 * dpv) + g22 * (g11 * dpv + g12 * dvv),
        vv + g21 * (g21 * dpp + g22 * dpv) + g22 * (g21 * dpv + g22 * dvv),
    )


FORWARD, BACKWARD = Loop(_forward), Loop(_backward)


def no_states(count: int) -> Floats:
    states = np.zeros((count, WIDTH))
    states[:, PP] = -1.0
    return states


@dataclass(frozen=True)
class RateFilter:
    """The filter of one of the columns. Its rate is a random walk."""

    column: int
    walk: float  # the variance that a second adds to the rate
    period: float  # of an angle, or 0
    forget: float
    dt: float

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
        after = np.empty((len(used), WIDTH))
        if len(used):
            measured = np.column_stack(columns).take(used, 0)
            FORWARD(
                len(used),
                slots[rows.reporter[used]],
                measured,
                states,
                after,
                self.walk,
                self.period,
                self.forget,
            )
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
        then, x, v, pp, pv, vv, sigma, _ = states.T
        span = np.maximum(time - then, 0.0)
        known = (pp >= 0) & (span <= self.forget)
        x = x + v * span
        pp = pp + span * (2 * pv + span * (vv + self.walk * span / 3))
        if hindsight is not None:
            now = x, v, pp, pv + span * (vv + self.walk * span / 2), vv + self.walk * span
            later = hindsight.T
            with np.errstate(all="ignore"):
                smoothed = _rts(
                    now, (later[1], later[2], later[3], later[4], later[5]), later[TIME] - time, self.walk
                )
            x, v, pp = np.where(later[PP] >= 0, smoothed[:3], now[:3])
        of_gnss = np.where(np.signbit(sigma), GNSS_VERTICAL**2 * gnss_variance, 0.0)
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
