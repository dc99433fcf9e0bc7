"""The arithmetic of a held step, as loops to compile. `deferred_update.py` says what they are for.

A vehicle's mean is x, y, vx, vy. Both axes share the covariance P, of all n positions and then all
velocities. Vehicle n is nobody, whom a fix subtracts.
"""

import math

from codedtrack.common.estimation.two_state import MIN_VARIANCE, predict, squared_distance, white_acceleration
from codedtrack.common.native.compiled import Reals, Singles, Wholes
from codedtrack.common.tracking.gate import MAX_COUNTED_NIS

# A line of the table of screened rows: seconds since the base, two weights, and four values.
SINCE, WEIGHT, VALUE, WIDTH = 0, 1, 3, 7
# What screening finds. Each kind of sensor has the sum of its normalised squares, and then their number.
KEPT, LINKS, IS_REFUSED, GNSS, V2V, SPEED, FINDINGS = 0, 1, 2, 3, 5, 7, 9

# A draft holds a vehicle's variance steady while it gets this share of its usual information.
_AS_USUAL = 0.7
_TINY = 1e-300


def _entry(is_single: int, single: Singles, double: Reals, at: int) -> float:
    # The product makes it double in machine code, as it is in Python.
    return 1.0 * single[at] if is_single else double[at]


def _difference(n: int, table: Reals, plus: int, minus: int, width: int, column: int) -> float:
    return table[width * plus + column] - (table[width * minus + column] if minus < n else 0.0)


def _counted(square: float) -> float:
    return square if square < MAX_COUNTED_NIS else MAX_COUNTED_NIS


def screen(
    n: int,
    base_step: int,
    mean: Reals,
    is_single: int,
    single: Singles,
    double: Reals,
    dt: float,
    sigma_accel: float,
    sigma_drift: float,
    limits: Reals,
    count: int,
    places: Wholes,
    time: Reals,
    reporter: Wholes,
    target: Wholes,
    values: Reals,
    sigmas: Reals,
    origin: Wholes,
    ends: Wholes,
    table: Reals,
    spreads: Reals,
    found: Reals,
) -> None:
    """Gate the rows against the base, and list those that have values and whose vehicles it knows.

    With t seconds from the base to a row, S = F(t)·H·P·Hᵀ·F(t)ᵀ + R + Q(t) for each end of the row.
    """
    kept = 0
    links = 0
    for row in range(count):
        is_fix = target[row] < 0
        plus = places[reporter[row]] if is_fix else places[target[row]]
        minus = n if is_fix else places[reporter[row]]
        if plus < 0 or minus < 0:
            continue
        has_position = math.isfinite(values[4 * row])
        has_speed = math.isfinite(values[4 * row + 2])
        if has_position != math.isfinite(values[4 * row + 1]) or has_speed != math.isfinite(
            values[4 * row + 3]
        ):
            found[IS_REFUSED] = 1.0
        if not (has_position or has_speed):
            continue

        # H·P·Hᵀ = P_aa + P_bb − P_ab − P_ba, in each block of P.
        a = 2 * n * plus
        b = 2 * n * minus
        lower = 2 * n * n + n
        pp = _entry(is_single, single, double, a + plus)
        pv = _entry(is_single, single, double, a + n + plus)
        vv = _entry(is_single, single, double, lower + a + plus)
        if not is_fix:
            pp += _entry(is_single, single, double, b + minus)
            pv += _entry(is_single, single, double, b + n + minus)
            vv += _entry(is_single, single, double, lower + b + minus)
            pp -= 2 * _entry(is_single, single, double, a + minus)
            pv -= _entry(is_single, single, double, a + n + minus)
            pv -= _entry(is_single, single, double, b + n + plus)
            vv -= 2 * _entry(is_single, single, double, lower + a + minus)
        pp = max(pp, 0.0)
        vv = max(vv, 0.0)

        # The acceleration is as good as white once t spans whole steps. Before the base, it adds noise too.
        t = (time[row] - base_step) * dt
        vehicles = 1.0 if is_fix else 2.0
        Q = white_acceleration(t, math.copysign(vehicles * sigma_accel * sigma_accel * min(abs(t), dt), t))
        noise_p = max(sigmas[2 * row] * sigmas[2 * row], MIN_VARIANCE)
        noise_v = max(sigmas[2 * row + 1] * sigmas[2 * row + 1], MIN_VARIANCE)
        drift = sigma_drift * sigma_drift / dt * vehicles * abs(t)
        _, _, S_pp, S_pv, S_vv = predict((0.0, 0.0, pp, pv, vv), t, Q)
        S_pp = max(S_pp + drift, 0.0) + noise_p
        S_pv = S_pv if has_position and has_speed else 0.0
        S_vv += noise_v

        sensor = GNSS if is_fix else V2V
        line = WIDTH * kept
        total = 0.0
        for axis in range(2):
            position = values[4 * row + axis] if has_position else 0.0
            speed = values[4 * row + 2 + axis] if has_speed else 0.0
            table[line + VALUE + axis] = position
            table[line + VALUE + 2 + axis] = speed
            velocity = _difference(n, mean, plus, minus, 4, 2 + axis)
            place = _difference(n, mean, plus, minus, 4, axis) + t * velocity
            y_p = position - place if has_position else 0.0
            y_v = speed - velocity if has_speed else 0.0
            total += squared_distance(y_p, y_v, (S_pp, S_pv, S_vv), noise_v)
            if origin[row] >= 0:
                found[sensor] += _counted(y_p * y_p / S_pp)
                found[sensor + 1] += has_position
                found[SPEED] += _counted(y_v * y_v / S_vv)
                found[SPEED + 1] += has_speed
        if not total <= limits[4 if has_position and has_speed else 2]:
            found[IS_REFUSED] = 1.0

        # A fixed gain would overshoot on a fix whose noise is less than its prediction's.
        discount = max(pp / noise_p, vv / noise_v, 1.0) if is_fix else 1.0
        table[line + SINCE] = t
        table[line + WEIGHT] = has_position / (noise_p * discount)
        table[line + WEIGHT + 1] = has_speed / (noise_v * discount)
        ends[2 * kept] = plus
        ends[2 * kept + 1] = minus
        kept += 1
        if not is_fix:
            spreads[2 * links] = pp
            spreads[2 * links + 1] = vv
            links += 1
    found[KEPT] = kept
    found[LINKS] = links


def pull(
    n: int,
    since: float,
    mean: Reals,
    count: int,
    ends: Wholes,
    table: Reals,
    spreads: Reals,
    surprising_p: float,
    surprising_v: float,
    weights: Reals,
    supplied: Reals,
    g: Reals,
) -> None:
    """g = HᵀR⁻¹(z − H·x̃) as (axis, position or velocity, n), for a `mean` that is `since` after the base."""
    link = 0
    for row in range(count):
        plus = ends[2 * row]
        minus = ends[2 * row + 1]
        line = WIDTH * row
        discount = 1.0
        if minus < n:
            # A fixed gain would also overshoot on a row between barely related vehicles.
            excess_p = spreads[2 * link] / (surprising_p + _TINY)
            excess_v = spreads[2 * link + 1] / (surprising_v + _TINY)
            discount = max(excess_p, excess_v, 1.0)
            link += 1
        for kind in range(2):
            weight = table[line + WEIGHT + kind] / discount
            weights[2 * row + kind] = weight
            supplied[kind * (n + 1) + plus] += weight
            supplied[kind * (n + 1) + minus] += weight
        tau = since - table[line + SINCE]
        for axis in range(2):
            velocity = _difference(n, mean, plus, minus, 4, 2 + axis)
            place = _difference(n, mean, plus, minus, 4, axis) - tau * velocity
            on_p = weights[2 * row] * (table[line + VALUE + axis] - place)
            on_v = weights[2 * row + 1] * (table[line + VALUE + 2 + axis] - velocity) - tau * on_p
            g[2 * n * axis + plus] += on_p
            g[2 * n * axis + n + plus] += on_v
            if minus < n:
                g[2 * n * axis + minus] -= on_p
                g[2 * n * axis + n + minus] -= on_v


def _enough(n: int, supplied: Reals, usual: Reals, steps: int, at: int) -> float:
    """A kind of information that a vehicle did without is not missed."""
    of_p = (supplied[at] + _TINY) / (_AS_USUAL * steps * abs(usual[at]) + _TINY)
    of_v = (supplied[n + 1 + at] + _TINY) / (_AS_USUAL * steps * abs(usual[n + 1 + at]) + _TINY)
    return min(of_p, of_v, 1.0)


def settle(
    n: int,
    since: float,
    step: int,
    steps: int,
    count: int,
    ends: Wholes,
    table: Reals,
    weights: Reals,
    supplied: Reals,
    usual: Reals,
    g: Reals,
    change: Reals,
    mean: Reals,
    seen: Wholes,
    fed: Reals,
) -> None:
    """Move the mean by the `change` δ = P·g, shaped as g, and note who was measured.

    The rows are best fitted by the share gᵀδ / δᵀHᵀR⁻¹Hδ of it. Only an unstable gain overshoots.
    """
    curvature = 0.0
    for row in range(count):
        tau = since - table[WIDTH * row + SINCE]
        for axis in range(2):
            velocity = _difference(n, change, ends[2 * row], ends[2 * row + 1], 1, 2 * n * axis + n)
            place = _difference(n, change, ends[2 * row], ends[2 * row + 1], 1, 2 * n * axis) - tau * velocity
            curvature += weights[2 * row] * place * place + weights[2 * row + 1] * velocity * velocity
    slope = 0.0
    for at in range(4 * n):
        slope += g[at] * change[at]
    share = min(slope / max(curvature, _TINY), 1.0)

    of_fixes = _enough(n, supplied, usual, steps, n)
    for at in range(n):
        for axis in range(2):
            mean[4 * at + axis] += share * change[2 * n * axis + at]
            mean[4 * at + 2 + axis] += share * change[2 * n * axis + n + at]
        if supplied[at] + supplied[n + 1 + at] > 0:
            seen[at] = step
            if usual[at] + usual[n + 1 + at] > 0:
                fed[at] += share * steps * min(_enough(n, supplied, usual, steps, at), of_fixes)
