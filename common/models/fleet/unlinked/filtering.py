"""One step of one vehicle's track, for whole logs and late fixes. A test holds it equal to `FleetModel`."""

import math

from codedtrack.common.estimation.two_state import predict, propagate, squared_distance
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
    innovations,
    load,
    store,
    update,
)
from codedtrack.common.native.compiled import Reals, Wholes
from codedtrack.common.tracking.fleet_belief import START_POSITION_VARIANCE, START_VELOCITY_VARIANCE
from codedtrack.common.tracking.gate import MAX_COUNTED_NIS
from codedtrack.common.tracking.management import (
    COASTED,
    JUMPED,
    Fix,
    Track,
    after_hit,
    after_miss,
    confirmed,
    initiated,
    length,
)

# A vehicle's state: its belief; the last step that measured it; the step of the first in a row of rejected
# fixes; how far it last jumped; the step and the event with which it last started; and its `Track`.
SEEN, SINCE, JUMP, STARTED, STARTED_BY, FIXES, COUNT, THEN, LAST_X, LAST_Y, STATE = range(BELIEF, BELIEF + 11)
# A cell's result is the state up to the `Track`, but with the start before this cell.
CELL = FIXES
# What happened in a cell.
ABSENT, GOES_ON, ARRIVES, JUMPS, STARTS_OVER = range(5)
# The innovations' sums.
POSITION_SQUARES, POSITIONS, VELOCITY_SQUARES, VELOCITIES, SUMS = range(5)


def _placed(rows: Reals, sigmas: Reals, start: int, stop: int, column: int) -> Axis:
    """What a newcomer is judged by: its other rows must agree with the one that placed it."""
    row = first_position(rows, start, stop, column)
    if row < 0:
        return fresh(rows, start, stop, column, 0.0)
    at_fix = sigmas[row] * sigmas[row], 0.0, START_VELOCITY_VARIANCE
    pp, pv, vv = propagate(at_fix, rows[row * ROW + TAU])
    return rows[row * ROW + column], 0.0, pp, pv, vv


def _distance(
    axis: Axis, rows: Reals, at: int, column: int, sums: Reals, counted: float
) -> tuple[float, int]:
    """A row's yᵀS⁻¹y on one axis, and how many values it has there."""
    y_p, y_v = innovations(axis, rows, at, column)
    pp, pv, vv = propagate((axis[2], axis[3], axis[4]), -rows[at + TAU])
    pp = max(pp, 0.0) + rows[at + POSITION_NOISE]
    vv = max(vv, 0.0) + rows[at + VELOCITY_NOISE]
    values = 0
    if math.isnan(y_p):
        y_p = pv = 0.0
    else:
        values += 1
        sums[POSITION_SQUARES] += counted * min(y_p * y_p / pp, MAX_COUNTED_NIS)
        sums[POSITIONS] += counted
    if math.isnan(y_v):
        y_v = pv = 0.0
    else:
        values += 1
        sums[VELOCITY_SQUARES] += counted * min(y_v * y_v / vv, MAX_COUNTED_NIS)
        sums[VELOCITIES] += counted
    return squared_distance(y_p, y_v, (pp, pv, vv), rows[at + VELOCITY_NOISE]), values


def _gate(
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


def _fix(step: int, rows: Reals, sigmas: Reals, row: int) -> Fix:
    x, y = rows[row * ROW + X], rows[row * ROW + Y]
    return Fix(1.0 * step, 0.0 if math.isnan(x) else x, 0.0 if math.isnan(y) else y, sigmas[row])


def load_track(state: Reals, at: int) -> Track:
    return Track(
        state[at + FIXES], state[at + COUNT], state[at + THEN], state[at + LAST_X], state[at + LAST_Y]
    )


def store_track(state: Reals, at: int, track: Track) -> None:
    store(state, at + FIXES, (track.fixes, track.rejections, track.step, track.x, track.y))


def _missed(state: Reals, at: int, x: Axis, y: Axis, fix: Fix, dt: float) -> int:
    """The event of a step whose fixes were all rejected."""
    silence = (fix.step - state[at + SEEN]) * dt
    track, outcome = after_miss(load_track(state, at), fix, dt, (x[0], y[0], x[1], y[1]), silence)
    store_track(state, at, track)
    if track.rejections == 1:
        state[at + SINCE] = fix.step
    return GOES_ON if outcome == COASTED else JUMPS if outcome == JUMPED else STARTS_OVER


def step_track(
    state: Reals,
    at: int,
    step: int,
    x: Axis,
    y: Axis,
    rows: Reals,
    sigmas: Reals,
    start: int,
    stop: int,
    dt: float,
    memory: float,
    limits: Reals,
    weights: Reals,
    sums: Reals,
) -> int:
    """From the prediction `x`, `y` and a step's rows to the vehicle's `state`. Returns the event."""
    event = GOES_ON if state[at + SEEN] >= step - memory else ABSENT
    measured = False
    if event == GOES_ON and stop > start:
        measured, passed, suspect = _gate(x, y, rows, start, stop, limits, weights, sums, 1.0)
        if passed >= 0:
            store_track(state, at, after_hit(load_track(state, at)))
        elif suspect >= 0:
            event = _missed(state, at, x, y, _fix(step, rows, sigmas, suspect), dt)
    if event != GOES_ON and stop > start:  # A track begins, if these rows can place it.
        if max(first_position(rows, start, stop, X), first_position(rows, start, stop, Y)) < 0:
            for each in range(2 * start, 2 * stop):
                weights[each] = math.nan
        else:
            placed_x, placed_y = _placed(rows, sigmas, start, stop, X), _placed(rows, sigmas, start, stop, Y)
            measured, passed, _ = _gate(placed_x, placed_y, rows, start, stop, limits, weights, sums, 0.0)
            if event == ABSENT:
                track = initiated(_fix(step, rows, sigmas, passed)) if passed >= 0 else confirmed(0.0)
                store_track(state, at, track)
        if measured:
            state[at + JUMP] = length(state[at + LAST_X] - x[0], state[at + LAST_Y] - y[0])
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
    return event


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
        at = vehicles[cell] * STATE
        x = predict(load(state, at), dt, Q)
        y = predict(load(state, at + AXIS), dt, Q)
        start, stop = first[cell], first[cell + 1]
        event = step_track(
            state, at, steps[cell], x, y, rows, sigmas, start, stop, dt, memory, limits, weights, sums
        )
        for column in range(CELL):
            results[cell * CELL + column] = state[at + column]
        if event > GOES_ON:
            state[at + STARTED] = steps[cell]
            state[at + STARTED_BY] = event
        events[cell] = event
