"""What a smoother makes of the filter's restarts, knowing what came after them.

The filter restarts a vehicle at any three fixes that agree with each other and not with the track. If it
restarts it again soon, the fixes between were a burst of outliers, and the track runs on through them.
Otherwise, if they are far off, the vehicle did jump, and a new track begins at the first of the three.
"""

import math

from codedtrack.common.models.fleet.unlinked.axis import POSITION_NOISE, ROW
from codedtrack.common.models.fleet.unlinked.filtering import (
    ARRIVES,
    CELL,
    JUMP,
    JUMPS,
    SINCE,
    STARTED,
    STARTED_BY,
)
from codedtrack.common.native.compiled import Reals, Wholes

# Reflections and mixed-up ids last for up to this many seconds, or steps if those are longer. A track's
# first fixes have nothing before them to tell against them, so they are doubted for less long.
_BURST, _FIRST_BURST, _BURST_STEPS = 30.0, 5.0, 5
# Within both, in metres and in a fix's sigmas, a jump is more likely a reflection that came or went.
_FAR, _FAR_SIGMAS = 100.0, 30.0

# Going backward, a vehicle's state is about its next restart: whether a new track begins for it, and at
# which step; and the square of how far off the fixes before it are, if they are a burst.
IS_LASTING, BEGINS, BURST, NEXT = range(4)


def review(
    cells: int,
    steps: Wholes,
    vehicles: Wholes,
    first: Wholes,
    rows: Reals,
    events: Wholes,
    results: Reals,
    dt: float,
    state: Reals,
    starts: Wholes,
    doubts: Reals,
) -> None:
    """Mark the cells in which a track `starts`.

    `doubts` holds each row's squared distance from the filter's track if it was rejected, and else 0. They
    are raised within bursts, and cleared where the rejected fixes were right.
    """
    for cell in range(cells - 1, -1, -1):
        at = vehicles[cell] * NEXT
        was_right = state[at + IS_LASTING] and steps[cell] >= state[at + BEGINS]
        for row in range(first[cell], first[cell + 1]):
            doubts[row] = 0.0 if was_right else max(doubts[row], state[at + BURST])
        starts[cell] = (
            1 if events[cell] == ARRIVES or (was_right and steps[cell] == state[at + BEGINS]) else 0
        )
        if events[cell] == ARRIVES:
            state[at + IS_LASTING] = state[at + BURST] = 0.0
        elif events[cell] > ARRIVES:
            lasted = results[cell * CELL + SINCE] - results[cell * CELL + STARTED]
            longest = _BURST if results[cell * CELL + STARTED_BY] == JUMPS else _FIRST_BURST
            ends_burst = events[cell] != JUMPS or lasted < max(longest / dt, _BURST_STEPS)
            jump = results[cell * CELL + JUMP]
            is_far = jump > min(_FAR, _FAR_SIGMAS * math.sqrt(rows[first[cell] * ROW + POSITION_NOISE]))
            state[at + IS_LASTING] = 1.0 if is_far and not (ends_burst or state[at + BURST]) else 0.0
            state[at + BEGINS] = results[cell * CELL + SINCE]
            state[at + BURST] = jump * jump if ends_burst else 0.0
