"""Track management: when rejected fixes mean that the filter is wrong, and a track must start again.

A confirmed track gives way to three rejected fixes in a row that agree with each other. A tentative one
has not stood that test: had its first fix been wild, good ones would be rejected while it sped away. So it
starts again at a second fix that contradicts the first, or at a third that a slower vehicle explains.

This is the only such rule for fleets: prompt fixes, late ones, whole logs, heights and yaws all come here. It
takes one track at a time, in plain floats, so that it also compiles to machine code.
"""

import math
from typing import NamedTuple, TypeAlias

# This many rejections in a row mean that the filter is wrong, not the sensor.
MAX_REJECTIONS = 3
# A track is tentative until it has had a fix in this many steps.
CONFIRMED = 3.0
# Rejected fixes tell of one jump only if a vehicle could have moved from each to the next.
TOP_SPEED = 400.0
_NOISE_SIGMAS = 10.0

# What comes of a rejected fix: the track has coasted on, followed a jump, or given up its first fixes.
COASTED, JUMPED, STARTED_OVER = range(3)


class Track(NamedTuple):
    """What is remembered of a track, beside its state."""

    fixes: float  # the steps in which it has had one, counted up to CONFIRMED
    rejections: float  # in a row
    # The last rejected fix, or a tentative track's first.
    step: float
    x: float
    y: float


class Fix(NamedTuple):
    step: float
    x: float
    y: float
    sigma: float


# By name. A confirmed track whose last fix passed needs no entry.
Tracks: TypeAlias = dict[str, Track]


def confirmed(rejections: float) -> Track:
    return Track(CONFIRMED, rejections, 0.0, 0.0, 0.0)


def initiated(fix: Fix) -> Track:
    return Track(1.0, 0.0, fix.step, fix.x, fix.y)


def needs_entry(track: Track) -> bool:
    return track.fixes < CONFIRMED or track.rejections > 0


def after_hit(track: Track) -> Track:
    """After a step in which a fix passed the gate."""
    return Track(min(track.fixes + 1, CONFIRMED), 0.0, track.step, track.x, track.y)


def length(x: float, y: float) -> float:
    return math.sqrt(x * x + y * y)


def after_miss(
    track: Track, fix: Fix, dt: float, predicted: tuple[float, float, float, float], silence: float
) -> tuple[Track, int]:
    """After a step whose fixes were all rejected, of which `fix` is the last.

    `predicted` is the track's x, y, vx and vy, and `silence` the seconds since it was last measured.
    """
    moved = length(fix.x - track.x, fix.y - track.y)
    elapsed = abs(fix.step - track.step) * dt
    if track.fixes < CONFIRMED:
        x, y, vx, vy = predicted
        speed = length(vx, vy)
        from_second = length(fix.x - (x - silence * vx), fix.y - (y - silence * vy))
        if track.fixes < 2 or moved < speed * elapsed or from_second < speed * silence:
            return initiated(fix), STARTED_OVER
    is_unrelated = moved > TOP_SPEED * elapsed + _NOISE_SIGMAS * fix.sigma
    rejections = 1.0 if is_unrelated else track.rejections + 1
    if rejections >= MAX_REJECTIONS:
        return Track(CONFIRMED, 0.0, fix.step, fix.x, fix.y), JUMPED
    return Track(CONFIRMED, rejections, fix.step, fix.x, fix.y), COASTED


def to_wire(track: Track) -> list[float]:
    """Protocol 1 has one count for both: the rejections, or minus a tentative track's fixes."""
    return [-track.fixes if track.fixes < CONFIRMED else track.rejections, track.step, track.x, track.y]


def from_wire(entry: list[float]) -> Track:
    count, step, x, y = (float(value) for value in [*entry, 0.0, 0.0, 0.0][:4])
    return Track(-count, 0.0, step, x, y) if count < 0 else Track(CONFIRMED, count, step, x, y)
