"""The Rauch-Tung-Striebel smoother for one vehicle at a time, with a weight on each row."""

import math

from codedtrack.common.estimation.two_state import predict, propagate, smooth
from codedtrack.common.models.fleet.unlinked.axis import (
    AXIS,
    BELIEF,
    POSITION_NOISE,
    ROW,
    TAU,
    VELOCITY_NOISE,
    Axis,
    X,
    Y,
    fresh,
    innovations,
    load,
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


def _misses(axis: Axis, rows: Reals, at: int, column: int) -> tuple[float, float]:
    """The expected square of a row's residual over its noise, for position and for velocity, or 0."""
    y_p, y_v = innovations(axis, rows, at, column)
    pp, _, vv = propagate((axis[2], axis[3], axis[4]), -rows[at + TAU])
    position = (y_p * y_p + max(pp, 0.0)) / rows[at + POSITION_NOISE]
    velocity = (y_v * y_v + max(vv, 0.0)) / rows[at + VELOCITY_NOISE]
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
            x = smooth(x, load(state, at), dt, Q)
            y = smooth(y, load(state, at + AXIS), dt, Q)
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
