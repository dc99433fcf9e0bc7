"""The Rauch-Tung-Striebel smoother for one vehicle at a time, with a weight on each row."""

import math

from codedtrack.common.models.fleet.unlinked.axis import (
    AXIS,
    BELIEF,
    POSITION_NOISE,
    ROW,
    TAU,
    VELOCITY_NOISE,
    Axis,
    Spread,
    X,
    Y,
    fresh,
    load,
    predict,
    store,
    update,
)
from codedtrack.common.native.compiled import Reals, Wholes

# Going backward, a vehicle's state is the next cell's belief, and whether that follows from this one's.
FOLLOWS, LATER = BELIEF, BELIEF + 1


def forward(
    cells: int,
    vehicles: Wholes,
    first: Wholes,
    starts: Wholes,
    rows: Reals,
    weights: Reals,
    dt: float,
    noise: Reals,
    start_variance: float,
    state: Reals,
    beliefs: Reals,
) -> None:
    """The filter, with no gate. A track begins afresh in each cell that `starts`."""
    Q = (noise[0], noise[1], noise[2])
    for cell in range(cells):
        start = first[cell]
        stop = first[cell + 1]
        for column in range(X, Y + 1):
            offset = (column - X) * AXIS
            if starts[cell]:
                axis = fresh(rows, start, stop, column, start_variance)
            else:
                axis = predict(load(state, vehicles[cell] * BELIEF + offset), dt, Q)
            if stop > start:
                axis = update(axis, rows, start, stop, column, weights)
            store(state, vehicles[cell] * BELIEF + offset, axis)
            store(beliefs, cell * BELIEF + offset, axis)


def _step_back(filtered: Axis, later: Axis, dt: float, Q: Spread) -> Axis:
    """The smoothed belief, from the next step's.

    The usual P + G·(Pˢ − P̃)·Gᵀ subtracts a newcomer's huge variances. This takes the step's noise w out
    of the next state instead: with A = Q·P̃⁻¹, F·x = xˢ − A·(xˢ − x̃), with covariance
    (I − A)·Pˢ·(I − A)ᵀ + (I − A)·Q.
    """
    p, v, pp, pv, vv = predict(filtered, dt, Q)
    # P̃ = L·diag(pp, rest)·Lᵀ. Where rounding has left nothing of `rest`, it has no say in A.
    pp = max(pp, 1e-300)
    slope = pv / pp
    rest = vv - slope * pv
    inverse = 1 / rest if rest > 1e-15 * vv else 0.0
    a12 = (Q[1] - slope * Q[0]) * inverse
    a22 = (Q[2] - slope * Q[1]) * inverse
    a11 = Q[0] / pp - slope * a12
    a21 = Q[1] / pp - slope * a22
    dp = later[0] - p
    dv = later[1] - v
    p = later[0] - (a11 * dp + a12 * dv)
    v = later[1] - (a21 * dp + a22 * dv)
    # M = (I − A)·Pˢ, and then (M + Q)·(I − A)ᵀ.
    m11 = (1 - a11) * later[2] - a12 * later[3] + Q[0]
    m12 = (1 - a11) * later[3] - a12 * later[4] + Q[1]
    m21 = (1 - a22) * later[3] - a21 * later[2] + Q[1]
    m22 = (1 - a22) * later[4] - a21 * later[3] + Q[2]
    pp = m11 * (1 - a11) - m12 * a12
    pv = m12 * (1 - a22) - m11 * a21
    vv = m22 * (1 - a22) - m21 * a21
    return p - dt * v, v, pp - dt * (2 * pv - dt * vv), pv - dt * vv, vv


def _misses(axis: Axis, rows: Reals, at: int, column: int) -> tuple[float, float]:
    """The expected square of a row's residual over its noise, for position and for velocity, or 0."""
    p, v, pp, pv, vv = axis
    tau = rows[at + TAU]
    off = rows[at + column] - (p - tau * v)
    position = (off * off + max(pp + tau * (tau * vv - 2 * pv), 0.0)) / rows[at + POSITION_NOISE]
    off = rows[at + column + 2] - v
    velocity = (off * off + max(vv, 0.0)) / rows[at + VELOCITY_NOISE]
    return 0.0 if math.isnan(position) else position, 0.0 if math.isnan(velocity) else velocity


def backward(
    cells: int,
    vehicles: Wholes,
    first: Wholes,
    starts: Wholes,
    rows: Reals,
    dt: float,
    noise: Reals,
    state: Reals,
    beliefs: Reals,
    misses: Reals,
) -> None:
    """Smooth `forward`'s beliefs in place. Each row gets two `misses`: d² = (|residual|² + tr P) / R."""
    Q = (noise[0], noise[1], noise[2])
    for cell in range(cells - 1, -1, -1):
        at = vehicles[cell] * LATER
        x = load(beliefs, cell * BELIEF)
        y = load(beliefs, cell * BELIEF + AXIS)
        if state[at + FOLLOWS]:
            x = _step_back(x, load(state, at), dt, Q)
            y = _step_back(y, load(state, at + AXIS), dt, Q)
            store(beliefs, cell * BELIEF, x)
            store(beliefs, cell * BELIEF + AXIS, y)
        store(state, at, x)
        store(state, at + AXIS, y)
        state[at + FOLLOWS] = 0.0 if starts[cell] else 1.0
        for row in range(first[cell], first[cell + 1]):
            along_x = _misses(x, rows, row * ROW, X)
            along_y = _misses(y, rows, row * ROW, Y)
            misses[2 * row] = along_x[0] + along_y[0]
            misses[2 * row + 1] = along_x[1] + along_y[1]
