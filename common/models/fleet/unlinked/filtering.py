"""The fleet's filter and its gate, for one vehicle at a time. A test holds it equal to `FleetModel`."""

import math

from codedtrack.common.models.fleet.management import ONE_FIX, TOP_SPEED, TWO_FIXES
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
    first_position,
    fresh,
    load,
    predict,
    store,
    update,
)
from codedtrack.common.native.compiled import Reals, Wholes
from codedtrack.common.tracking.fleet_belief import START_POSITION_VARIANCE, START_VELOCITY_VARIANCE
from codedtrack.common.tracking.gate import MAX_COUNTED_NIS, MAX_STRIKES

# A vehicle's state: its belief; the last step that measured it; the step of the first in a row of rejected
# fixes; how far it last jumped; the step and the event with which it last started; and its entry among
# the strikes.
SEEN, SINCE, JUMP, STARTED, STARTED_BY, COUNT, THEN, LAST_X, LAST_Y, STATE = range(BELIEF, BELIEF + 10)
# A cell's result is the state up to COUNT, but with the start before this cell.
CELL = COUNT
# What happened in a cell.
ABSENT, GOES_ON, ARRIVES, JUMPS, STARTS_OVER = range(5)
# The innovations' sums.
POSITION_SQUARES, POSITIONS, VELOCITY_SQUARES, VELOCITIES, SUMS = range(5)


def _placed(rows: Reals, sigmas: Reals, start: int, stop: int, column: int) -> Axis:
    """What a newcomer is judged by: its other rows must agree with the one that placed it."""
    row = first_position(rows, start, stop, column)
    if row < 0:
        return fresh(rows, start, stop, column, 0.0)
    tau = rows[row * ROW + TAU]
    vv = START_VELOCITY_VARIANCE
    return rows[row * ROW + column], 0.0, sigmas[row] * sigmas[row] + tau * tau * vv, tau * vv, vv


def _distance(
    axis: Axis, rows: Reals, at: int, column: int, sums: Reals, counted: float
) -> tuple[float, int]:
    """A row's yᵀS⁻¹y on one axis, as position and then velocity given position; and how many values."""
    p, v, pp, pv, vv = axis
    tau = rows[at + TAU]
    total = explained = shift = 0.0
    values = 0
    y = rows[at + column] - (p - tau * v)
    if not math.isnan(y):
        S = max(pp + tau * (tau * vv - 2 * pv), 0.0) + rows[at + POSITION_NOISE]
        slope = (pv - tau * vv) / S
        explained = slope * (pv - tau * vv)
        shift = slope * y
        total = y * y / S
        values = 1
        sums[POSITION_SQUARES] += counted * min(total, MAX_COUNTED_NIS)
        sums[POSITIONS] += counted
    y = rows[at + column + 2] - v
    if not math.isnan(y):
        noise = rows[at + VELOCITY_NOISE]
        S = max(vv, 0.0) + noise
        total += (y - shift) * (y - shift) / max(S - explained, noise)
        values += 1
        sums[VELOCITY_SQUARES] += counted * min(y * y / S, MAX_COUNTED_NIS)
        sums[VELOCITIES] += counted
    return total, values


def _judge(
    x: Axis,
    y: Axis,
    rows: Reals,
    start: int,
    stop: int,
    limits: Reals,
    weights: Reals,
    sums: Reals,
    counted: float,
) -> tuple[bool, int, int]:
    """Weigh each row 1 or 0. Whether any passed, and the last fix that did and that did not, or -1."""
    any_passed = False
    passed = suspect = -1
    for row in range(start, stop):
        at = row * ROW
        along_x, values_x = _distance(x, rows, at, X, sums, counted)
        along_y, values_y = _distance(y, rows, at, Y, sums, counted)
        passes = along_x + along_y <= limits[values_x + values_y]
        weights[2 * row] = weights[2 * row + 1] = 1.0 if passes else 0.0
        any_passed = any_passed or passes
        if not (math.isnan(rows[at + X]) and math.isnan(rows[at + Y])):
            if passes:
                passed = row
            else:
                suspect = row
    return any_passed, passed, suspect


def _length(x: float, y: float) -> float:
    return math.sqrt(x * x + y * y)


def _note(state: Reals, at: int, count: float, step: int, rows: Reals, row: int) -> None:
    state[at + COUNT] = count
    state[at + THEN] = step
    state[at + LAST_X] = 0.0 if math.isnan(rows[row * ROW + X]) else rows[row * ROW + X]
    state[at + LAST_Y] = 0.0 if math.isnan(rows[row * ROW + Y]) else rows[row * ROW + Y]


def _strike(
    state: Reals, at: int, x: Axis, y: Axis, step: int, dt: float, rows: Reals, row: int, sigma: float
) -> int:
    """What comes of a step whose fixes were all rejected. `strikes` gives the rules."""
    count = state[at + COUNT]
    elapsed = (step - state[at + THEN]) * dt
    last_x = state[at + LAST_X]
    last_y = state[at + LAST_Y]
    _note(state, at, ONE_FIX, step, rows, row)
    moved = _length(state[at + LAST_X] - last_x, state[at + LAST_Y] - last_y)
    if count == ONE_FIX:
        return STARTS_OVER
    if count == TWO_FIXES:
        speed = _length(x[1], y[1])
        silence = (step - state[at + SEEN]) * dt
        since = _length(
            state[at + LAST_X] - (x[0] - silence * x[1]), state[at + LAST_Y] - (y[0] - silence * y[1])
        )
        if moved < speed * elapsed or since < speed * silence:
            return STARTS_OVER
    if count > 0 and moved <= TOP_SPEED * elapsed + 10 * sigma:
        state[at + COUNT] = count + 1
    else:
        state[at + COUNT] = 1.0
        state[at + SINCE] = step
    if state[at + COUNT] < MAX_STRIKES:
        return GOES_ON
    state[at + COUNT] = 0.0
    return JUMPS


def filter_cells(
    cells: int,
    steps: Wholes,
    vehicles: Wholes,
    first: Wholes,
    rows: Reals,
    sigmas: Reals,
    dt: float,
    memory: float,
    noise: Reals,
    limits: Reals,
    state: Reals,
    results: Reals,
    events: Wholes,
    weights: Reals,
    sums: Reals,
) -> None:
    """`sigmas` are the rows' own for position, `noise` is Q, and `limits` the gate's by number of values.

    Fills `results` and `events` by cell and `weights` by row, where NaN means unanchored. Adds to `sums`.
    """
    Q = (noise[0], noise[1], noise[2])
    for cell in range(cells):
        step = steps[cell]
        at = vehicles[cell] * STATE
        start = first[cell]
        stop = first[cell + 1]
        x = predict(load(state, at), dt, Q)
        y = predict(load(state, at + AXIS), dt, Q)
        event = GOES_ON if state[at + SEEN] >= step - memory else ABSENT
        measured = False
        if event == GOES_ON and stop > start:
            measured, passed, suspect = _judge(x, y, rows, start, stop, limits, weights, sums, 1.0)
            if passed >= 0:
                state[at + COUNT] = TWO_FIXES if state[at + COUNT] == ONE_FIX else 0.0
            elif suspect >= 0:
                event = _strike(state, at, x, y, step, dt, rows, suspect, sigmas[suspect])
        if event != GOES_ON and stop > start:
            if max(first_position(rows, start, stop, X), first_position(rows, start, stop, Y)) < 0:
                for each in range(2 * start, 2 * stop):
                    weights[each] = math.nan
            else:
                placed_x = _placed(rows, sigmas, start, stop, X)
                placed_y = _placed(rows, sigmas, start, stop, Y)
                measured, passed, _ = _judge(
                    placed_x, placed_y, rows, start, stop, limits, weights, sums, 0.0
                )
                if event == ABSENT:
                    state[at + COUNT] = 0.0
                    if passed >= 0:
                        _note(state, at, ONE_FIX, step, rows, passed)
            if measured:
                state[at + JUMP] = _length(state[at + LAST_X] - x[0], state[at + LAST_Y] - y[0])
                x = fresh(rows, start, stop, X, START_POSITION_VARIANCE)
                y = fresh(rows, start, stop, Y, START_POSITION_VARIANCE)
                event = ARRIVES if event == ABSENT else event
            elif event != ABSENT:
                event = GOES_ON
        if measured:
            x = update(x, rows, start, stop, X, weights)
            y = update(y, rows, start, stop, Y, weights)
            state[at + SEEN] = step
        store(state, at, x)
        store(state, at + AXIS, y)
        store(results, cell * CELL, x)
        store(results, cell * CELL + AXIS, y)
        for column in range(SEEN, CELL):
            results[cell * CELL + column] = state[at + column]
        if event > GOES_ON:
            state[at + STARTED] = step
            state[at + STARTED_BY] = event
        events[cell] = event
