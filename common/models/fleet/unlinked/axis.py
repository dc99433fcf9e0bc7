"""One vehicle on one axis, in plain numbers. These are the equations of `filter` and `equations`."""

import math

from codedtrack.common.native.compiled import Reals
from codedtrack.common.tracking.fleet_belief import START_VELOCITY_VARIANCE, UNPLACED_VARIANCE

# Position, velocity, and their covariance as pp, pv, vv. A belief is x's, then y's.
Axis = tuple[float, float, float, float, float]
AXIS, BELIEF = 5, 10
# A covariance, as pp, pv, vv.
Spread = tuple[float, float, float]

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


def predict(axis: Axis, dt: float, Q: Spread) -> Axis:
    """F·x and F·P·Fᵀ + Q, with F = [[1, dt], [0, 1]]."""
    p, v, pp, pv, vv = axis
    return p + dt * v, v, pp + dt * (2 * pv + dt * vv) + Q[0], pv + dt * vv + Q[1], vv + Q[2]


def update(axis: Axis, rows: Reals, start: int, stop: int, column: int, weights: Reals) -> Axis:
    """Take in rows that measure p − τ·v and v. Each has two `weights`, which multiply their R⁻¹.

    With J = HᵀR⁻¹H and g = HᵀR⁻¹(z − H·x̃): P = (P̃ + |P̃|·adj J) / |I + P̃·J|, and x = x̃ + P·g.
    """
    p, v, pp, pv, vv = axis
    Jpp = Jpv = Jvv = gp = gv = 0.0
    for row in range(start, stop):
        at = row * ROW
        position = rows[at + column]
        if not math.isnan(position):
            tau = rows[at + TAU]
            share = weights[2 * row] / rows[at + POSITION_NOISE]
            pull = share * (position - (p - tau * v))
            Jpp += share
            Jpv -= tau * share
            Jvv += tau * tau * share
            gp += pull
            gv -= tau * pull
        velocity = rows[at + column + 2]
        if not math.isnan(velocity):
            share = weights[2 * row + 1] / rows[at + VELOCITY_NOISE]
            Jvv += share
            gv += share * (velocity - v)
    det = max(pp * vv - pv * pv, 0.0)
    scale = max(1 + pp * Jpp + 2 * pv * Jpv + vv * Jvv + det * max(Jpp * Jvv - Jpv * Jpv, 0.0), 1.0)
    pp = (pp + det * Jvv) / scale
    pv = (pv - det * Jpv) / scale
    vv = (vv + det * Jpp) / scale
    return p + (pp * gp + pv * gv), v + (pv * gp + vv * gv), pp, pv, vv
