"""A step's rows, taken apart: odometry goes to each vehicle's reckoning, and the rest becomes parts."""

import math
from collections.abc import Callable, Container
from typing import NamedTuple

import numpy as np

from codedtrack.common.models.cooperative.odometer import Mark, Reckoning
from codedtrack.common.models.cooperative.sensors import (
    COMPASS,
    FIX,
    HEIGHT,
    OFFSET,
    RANGE,
    RELATIVE_VELOCITY,
    VELOCITY,
)
from codedtrack.common.models.height_yaw import GNSS_VERTICAL, SIGMA_Z_ALONE
from codedtrack.common.rows import SENSED, Rows, any_finite

_ANTICLOCKWISE = -math.pi / 180  # radians per degree clockwise
_ODOMETRY = SENSED.index("forward_speed")  # and the column after it

Value = tuple[int, float, float]  # its kind, itself, and its sigma or NaN


class Part(NamedTuple):
    """Values that stand or fall together: a fix, a velocity, a sighting, a height or a yaw."""

    row: int
    ends: tuple[str, str]  # the reporter, and the target or ""
    marks: tuple[Mark | None, Mark | None]  # each end's odometer at the time, if it is a vehicle
    time: float
    values: list[Value]
    kind: int  # of the first value

    @property
    def lone(self) -> bool:
        """A range without an azimuth, or the reverse."""
        return self.kind >= RANGE and len(self.values) == 1


def _pair(kind: int, first: float, second: float, sigma: float) -> list[Value]:
    """Those of two kinds in a row that are not NaN."""
    both = [(kind, first, sigma), (kind + 1, second, sigma)]
    return both[first != first : 1 + (second == second)]


def report_odometry(rows: Rows, dt: float, delay: float, reckon: Callable[[str], Reckoning]) -> list[str]:
    """Give the odometry in clean rows, which are in order of time, to its vehicles. Returns those."""
    sensed = rows.sensed_columns()
    at = np.flatnonzero(any_finite(sensed[:, _ODOMETRY:]))
    reports = sensed[at, _ODOMETRY - 1 :] * (0.0, 1.0, _ANTICLOCKWISE)
    reports[:, 0] = rows.time[at] * dt + delay
    by_vehicle: dict[str, list[list[float]]] = {}
    for name, report in zip(rows.ids[rows.reporter[at]].tolist(), reports.tolist(), strict=True):
        by_vehicle.setdefault(name, []).append(report)
    for name, mine in by_vehicle.items():
        reckon(name).report(mine)
    return list(by_vehicle)


def take_apart(
    rows: Rows, dt: float, anchors: Container[str], sigma_z: float | None, reckon: Callable[[str], Reckoning]
) -> list[Part]:
    """The rest of those rows."""
    names = [*rows.ids.tolist(), ""]
    parts = list[Part]()
    table = np.concatenate([rows.values, rows.sensed_columns()[:, :_ODOMETRY], rows.sigmas], axis=1)
    at = np.flatnonzero(any_finite(table[:, :-2]))
    columns = at, rows.time[at] * dt, rows.reporter[at], rows.target[at], table[at]
    for row, time, reporter, target, cells in zip(*(column.tolist() for column in columns), strict=True):
        own, other = names[reporter], names[target]
        x, y, vx, vy, z, yaw, distance, azimuth, sigma_place, sigma_speed = cells
        found = []
        if placed := x == x or y == y:
            found.append(_pair(OFFSET if other else FIX, x, y, sigma_place))
        if vx == vx or vy == vy:
            found.append(_pair(RELATIVE_VELOCITY if other else VELOCITY, vx, vy, sigma_speed))
        if distance == distance or azimuth == azimuth:
            found.append(_pair(RANGE, distance, azimuth * _ANTICLOCKWISE, math.nan))
        if z == z:
            default = GNSS_VERTICAL * sigma_place if placed else SIGMA_Z_ALONE
            found.append([(HEIGHT, z, default if sigma_z is None else sigma_z)])
        if yaw == yaw:
            found.append([(COMPASS, math.pi / 2 + yaw * _ANTICLOCKWISE, math.nan)])
        first = None if own in anchors else reckon(own).mark(time)
        second = None if not other or other in anchors else reckon(other).mark(time)
        for values in found:
            parts.append(Part(row, (own, other), (first, second), time, values, values[0][0]))
    return parts
