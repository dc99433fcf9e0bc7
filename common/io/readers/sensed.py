"""The columns of height, yaw, range, azimuth and odometry, in the units and senses that `Rows.sensed` has."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from codedtrack.common.arrays import Bools, Floats
from codedtrack.common.io.readers import columns
from codedtrack.common.io.readers.columns import Column
from codedtrack.common.io.readers.notes import Notes
from codedtrack.common.rows import BESIDE, OF_TARGET, SENSED, Angles

_RADIANS = {"yaw": "radians", "azimuth": "radians", "turn_rate": "rad/s"}
_ENOUGH_ANGLES = 50


def settle(roles: dict[str, Column], notes: Notes) -> None:
    """Drop the roles that the other columns belie."""
    if "target" not in roles:
        # Without one, a range is how far the battery will go.
        for role in roles.keys() & OF_TARGET:
            if roles.pop(role).rank < 0 or not roles.keys() & {"x", "y", "lat"}:
                notes.warn(f"the {role} is left out: it needs a target. Name one with --columns target=NAME.")
    if "azimuth" in roles and "z" in roles and columns.simplified(roles["z"].name).startswith("ele"):
        del roles["z"]  # A radar's elevation is an angle.
    course = roles.get("course")
    if course and "range" in roles and not roles.keys() & {"azimuth", "speed"}:
        notes.warn(
            f"{course.name!r} means a course over the ground, and is left out. If it is the direction of the "
            f"target from the nose, pass {columns.flag(azimuth=course.name)}; if the nose's own, yaw=."
        )


def hides_position(roles: dict[str, Column], names: Sequence[str]) -> bool:
    """Whether a height or a yaw is all that was recognised, beside two columns that may be the position."""
    measured = roles.keys() & columns.MEASUREMENTS
    return measured <= set(SENSED[:BESIDE]) and len(names) >= len(roles) + 2


def settle_units(roles: dict[str, Column], angles: Angles) -> None:
    if angles == "ros":
        for role in roles.keys() & _RADIANS:
            roles[role] = replace(roles[role], unit=roles[role].unit or _RADIANS[role])


def read(
    measure: Callable[[str], Floats], roles: dict[str, Column], angles: Angles, unfixed: Bools
) -> Floats | None:
    """A column for each of `SENSED`, or for its first two if the log has no other. None if it has none.

    In the `unfixed` rows the receiver's position was left out, and its height goes with it.
    """
    if not (present := roles.keys() & SENSED):
        return None
    wanted = SENSED[:BESIDE] if present <= set(SENSED[:BESIDE]) else SENSED
    values = {role: measure(role) for role in wanted}
    if angles == "ros":
        values |= {role: -values[role] for role in values.keys() & _RADIANS}
        values["yaw"] += 90.0
    sensed = np.column_stack(list(values.values()))
    sensed[unfixed, : BESIDE if len(wanted) == BESIDE else 1] = np.nan
    return sensed


def apart(sensed: Floats) -> tuple[Floats, Floats]:
    """What belongs in the reporter's own row, and what in the row about its target."""
    of_target = np.isin(SENSED[: sensed.shape[1]], OF_TARGET)
    return np.where(of_target, np.nan, sensed), np.where(of_target, sensed, np.nan)


def doubt_degrees(sensed: Floats, roles: dict[str, Column], notes: Notes) -> None:
    for role in ("yaw", "azimuth"):
        if role in roles and roles[role].unit is None:
            known = sensed[:, SENSED.index(role)]
            known = known[~np.isnan(known)]
            if len(known) >= _ENOUGH_ANGLES and np.abs(known).max() < 6.3 and np.ptp(known) > 0.5:
                notes.warn(
                    f"{roles[role].name!r} is read as degrees clockwise, yet stays within ±6.3. "
                    "If it is radians anticlockwise, pass --angles ros."
                )
