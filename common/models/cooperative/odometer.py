"""Dead reckoning from one vehicle's odometry, in a frame of its own."""

import cmath
import math
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from codedtrack.common.wire import record

# Odometry is overdue after this many of its own longest recent intervals, or else one second.
_GRACE = 3.0
_MOST_OVERDUE = 10.0
_INTERVAL_KEPT = 0.98  # by each shorter one
_MOST_COMING = 10_000
_CREEP, _SWERVE = 0.03, 2.0  # the most that a velocity changes per √s: in m/s, and as a share of the speed


class Mark(NamedTuple):
    """An odometer's reading at one moment. Only differences between marks mean anything."""

    time: float
    place: complex
    turned: float
    speed: float
    travelled: float
    swept: float


@record("odometer")
@dataclass
class Odometer:
    """The last report, which holds until the next, and the reckoning up to it. Never changed once made."""

    time: float = 0.0
    speed: float | None = None  # m/s; None if never reported
    turn_rate: float | None = None  # rad/s, anticlockwise
    interval: float = 0.0  # the longest recent one between reports; 0 until there are two
    x: float = 0.0
    y: float = 0.0
    turned: float = 0.0
    travelled: float = 0.0
    swept: float = 0.0
    coming: list[list[float]] = field(default_factory=list)  # reports that --odometry-delay holds back

    def overdue(self, time: float) -> float:
        """A vehicle that reports only changes has long intervals, and so is trusted for long."""
        if not self.interval:
            return 0.0
        return min(max(time - self.time - max(_GRACE * self.interval, 1.0), 0.0), _MOST_OVERDUE)

    def roams(self, time: float, walk: float) -> float:
        """The share of a coasting vehicle's noise that applies: little while its wheels stand."""
        if self.speed is None or self.overdue(time):
            return 1.0
        return min((_CREEP + _SWERVE * abs(self.speed)) / max(walk, 1e-9), 1.0) ** 2


class Reckoning:
    """An odometer while a step's rows go by. Reports and marks must each come in order of time."""

    def __init__(self, odometer: Odometer) -> None:
        self._last = odometer
        self._coming = deque(odometer.coming)
        self._marked: Mark | None = None  # the latest, since a camera sights several things at once

    def report(self, reports: list[list[float]]) -> None:
        """Each is the time when it takes effect, a speed and a turn rate. A NaN leaves a value as it was."""
        self._coming.extend(reports)
        self._marked = None

    def _catch_up(self, until: float) -> None:
        last = self._last
        coming = self._coming
        time, speed, turn_rate, interval = last.time, last.speed, last.turn_rate, last.interval
        place = complex(last.x, last.y)
        turned = last.turned
        travelled = last.travelled
        swept = last.swept
        while coming and coming[0][0] <= until:
            then, new_speed, new_turn_rate = coming.popleft()
            if (span := then - time) > 0 and (speed is not None or turn_rate is not None):
                distance, turn = (speed or 0.0) * span, (turn_rate or 0.0) * span
                place += _arc(distance, turned, turn)
                turned += turn
                travelled += abs(distance)
                swept += abs(turn)
                interval = span if span > interval else interval * _INTERVAL_KEPT
            time = then
            speed = new_speed if new_speed == new_speed else speed
            turn_rate = new_turn_rate if new_turn_rate == new_turn_rate else turn_rate
        self._last = Odometer(
            time, speed, turn_rate, interval, place.real, place.imag, turned, travelled, swept
        )

    def mark(self, time: float) -> Mark:
        if self._marked is not None and self._marked.time == time:
            return self._marked
        if self._coming and self._coming[0][0] <= time:
            self._catch_up(time)
        last = self._last
        speed = last.speed or 0.0
        distance = speed * (time - last.time)
        turn = (last.turn_rate or 0.0) * (time - last.time)
        place = complex(last.x, last.y) + _arc(distance, last.turned, turn)
        travelled, swept = last.travelled + abs(distance), last.swept + abs(turn)
        self._marked = Mark(time, place, last.turned + turn, speed, travelled, swept)
        return self._marked

    def odometer(self) -> Odometer:
        """As of the latest mark."""
        if not (self._coming or self._last.coming):
            return self._last
        return Odometer(**vars(self._last) | {"coming": list(self._coming)[-_MOST_COMING:]})


def _arc(distance: float, direction: float, turn: float) -> complex:
    """The chord of a steady turn."""
    half = turn / 2
    return cmath.rect(distance * math.sin(half) / half if half else distance, direction + half)


def controls(
    start: Mark,
    end: Mark,
    driven: bool,
    steered: bool,
    overdue: float = 0.0,
    climbs: float = 0.0,
    roams: float = 1.0,
) -> tuple[float, ...]:
    """`VehicleMotion`'s controls from one mark to another, which may be the earlier."""
    turned = end.turned - start.turned
    swept = abs(end.swept - start.swept)
    if not driven:
        return 0.0, 0.0, turned, 0.0, 0.0, steered, 0.0, swept, overdue, climbs, roams
    path = (end.place - start.place) * cmath.rect(1.0, -start.turned)
    travelled = abs(end.travelled - start.travelled)
    return path.real, path.imag, turned, end.speed, 1.0, steered, travelled, swept, overdue, climbs, 0.0
