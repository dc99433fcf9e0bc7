"""A step's rows, taken apart: odometry goes to each vehicle's reckoning, and the rest becomes parts."""

import math
from collections.abc import Callable, Container
from typing import NamedTuple

from codedtrack.common.models.cooperative.equipment import Equipment
from codedtrack.common.models.cooperative.odometer import Mark, Reckoning
from codedtrack.common.models.cooperative.sensors import (
    AZIMUTH,
    COMPASS,
    FIX,
    HEIGHT,
    OFFSET,
    RANGE,
    RELATIVE_VELOCITY,
    VELOCITY,
)
from codedtrack.common.models.gauges import GNSS_VERTICAL, SIGMA_Z_ALONE
from codedtrack.common.rows import Rows

_ANTICLOCKWISE = -math.pi / 180  # radians per degree clockwise

Value = tuple[int, float, float]  # its kind, itself, and its sigma or NaN


class Part(NamedTuple):
    """Values that stand or fall together: a fix, a velocity, a sighting, a height or a yaw."""

    row: int
    ends: tuple[str, str]  # the reporter, and the target or ""
    marks: tuple[Mark | None, Mark | None]  # each end's odometer at the time, if it is a vehicle
    time: float
    values: list[Value]

    @property
    def kind(self) -> int:
        return self.values[0][0]

    @property
    def lone(self) -> bool:
        """A range without an azimuth, or the reverse."""
        return self.values[0][0] >= RANGE and len(self.values) == 1


def _pair(kind: int, first: float, second: float, sigma: float) -> list[Value]:
    return [value for value in ((kind, first, sigma), (kind + 1, second, sigma)) if value[1] == value[1]]


def take_apart(
    rows: Rows, dt: float, anchors: Container[str], equipment: Equipment, reckon: Callable[[str], Reckoning]
) -> tuple[list[Part], set[str]]:
    """The parts of clean rows that are in order of time, and the vehicles that reported odometry."""
    names, parts, driving = [*rows.ids.tolist(), ""], list[Part](), set[str]()
    delay, sigma_z = equipment.odometry_delay, equipment.sigma_z
    columns = rows.time, rows.reporter, rows.target, rows.values, rows.sigmas, rows.sensed_columns()
    lines = zip(*(column.tolist() for column in columns), strict=True)
    for row, (step, reporter, target, (x, y, vx, vy), sigmas, sensed) in enumerate(lines):
        time, own, other = step * dt, names[reporter], names[target]
        z, yaw, distance, azimuth, speed, turn_rate = sensed
        found = []
        if speed == speed or turn_rate == turn_rate:
            reckon(own).report(time + delay, speed, turn_rate * _ANTICLOCKWISE)
            driving.add(own)
        if placed := x == x or y == y:
            found.append(_pair(OFFSET if other else FIX, x, y, sigmas[0]))
        if vx == vx or vy == vy:
            found.append(_pair(RELATIVE_VELOCITY if other else VELOCITY, vx, vy, sigmas[1]))
        if distance == distance or azimuth == azimuth:
            both = (RANGE, distance, math.nan), (AZIMUTH, azimuth * _ANTICLOCKWISE, math.nan)
            found.append([value for value in both if value[1] == value[1]])
        if z == z:
            default = GNSS_VERTICAL * sigmas[0] if placed else SIGMA_Z_ALONE
            found.append([(HEIGHT, z, default if sigma_z is None else sigma_z)])
        if yaw == yaw:
            found.append([(COMPASS, math.pi / 2 + yaw * _ANTICLOCKWISE, math.nan)])
        if found:
            first = None if own in anchors else reckon(own).mark(time)
            second = None if not other or other in anchors else reckon(other).mark(time)
            parts += [Part(row, (own, other), (first, second), time, values) for values in found]
    return parts, driving
