"""One vehicle on one axis, in a loop's flat tables. The equations are those of `estimation.two_state`."""

import math

from codedtrack.common.estimation import two_state
from codedtrack.common.estimation.two_state import information
from codedtrack.common.estimation.two_state import update as corrected
from codedtrack.common.native.compiled import Reals
from codedtrack.common.tracking.fleet_belief import START_VELOCITY_VARIANCE, UNPLACED_VARIANCE

# A belief is x's axis, then y's.
Axis = two_state.Axis[float]
AXIS, BELIEF = 5, 10

# A row: seconds before its step, its values, and the variances of a position and of a velocity.
TAU, X, Y, VX, VY, POSITION_NOISE, VELOCITY_NOISE, ROW = range(8)


def load(table: Reals, at: int) -> Axis:
    return table[at], table[at + 1], table[at + 2], table[at + 3], table[at + 4]


def store(table: Reals, at: int, axis: Axis) -> None:
    table[at], table[at + 1], table[at + 2], table[at + 3], table[at + 4] = axis


def first_position(rows: Reals, start: int, stop: int, column: int) -> int:
    """The first of these rows that has this coordinate, or -1."""
    for row in range(start, stop):
        if not math.isnan(rows[row * ROW + column]):
            return row
    return -1


def fresh(rows: Reals, start: int, stop: int, column: int, variance: float) -> Axis:
    """At rest where these rows first place it."""
    row = first_position(rows, start, stop, column)
    if row < 0:
        return 0.0, 0.0, UNPLACED_VARIANCE, 0.0, START_VELOCITY_VARIANCE
    return rows[row * ROW + column], 0.0, variance, 0.0, START_VELOCITY_VARIANCE


def innovations(axis: Axis, rows: Reals, at: int, column: int) -> tuple[float, float]:
    """A row's position and velocity less those expected; NaN where it has none."""
    return rows[at + column] - (axis[0] - rows[at + TAU] * axis[1]), rows[at + column + 2] - axis[1]


def update(axis: Axis, rows: Reals, start: int, stop: int, column: int, weights: Reals) -> Axis:
    """Take in some rows. Each has two `weights`, which multiply the R⁻¹ of its position and its velocity."""
    g_p = g_v = J_pp = J_pv = J_vv = 0.0
    for row in range(start, stop):
        at = row * ROW
        y_p, y_v = innovations(axis, rows, at, column)
        weight_p = weights[2 * row] / rows[at + POSITION_NOISE]
        weight_v = weights[2 * row + 1] / rows[at + VELOCITY_NOISE]
        if math.isnan(y_p):
            y_p = weight_p = 0.0
        if math.isnan(y_v):
            y_v = weight_v = 0.0
        more = information(y_p, y_v, weight_p, weight_v, rows[at + TAU])
        g_p += more[0]
        g_v += more[1]
        J_pp += more[2]
        J_pv += more[3]
        J_vv += more[4]
    return corrected(axis, (g_p, g_v, J_pp, J_pv, J_vv))
