"""The flags that say how to read a log."""

import codecs
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

from codedtrack.common.io.readers import units
from codedtrack.common.io.readers.catalogue import CATALOGUE
from codedtrack.common.limits import MAX_ID_LENGTH
from codedtrack.common.rows import SENSED, Angles
from codedtrack.common.settings import choice, number, setting, switch, text

FORMATS = tuple(CATALOGUE)
ROLES = (
    *("time", "date", "id", "x", "y", "lat", "lon", "vx", "vy", "speed", "course"),
    *("target", "dx", "dy", "dvx", "dvy", "sigma_gnss", "sigma_v2v", "sigma_speed", "hdop"),
    *("fix", "north_south", "east_west"),
    *SENSED,
)


def overrides(value: str | None) -> dict[str, str]:
    """Role to column name, from "time=Zeit,id=Wagen". An empty name turns the role off."""
    chosen = {}
    for pair in re.split(r",(?=\s*\w+\s*=)", value) if value else ():
        role, equals, name = pair.partition("=")
        role = role.strip().lower()
        if not equals or role not in ROLES:
            raise ValueError(f"must be ROLE=NAME,... with roles from {', '.join(ROLES)}")
        chosen[role] = name.strip()
    return chosen


def zone(name: str) -> tzinfo:
    if name.upper() in ("UTC", "GMT", "Z"):
        return UTC
    if offset := re.fullmatch(r"(?:UTC|GMT)?([+-])(\d\d?):?([0-5]\d)?", name, re.IGNORECASE):
        span = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(span if offset[1] == "+" else -span)
    return ZoneInfo(name)


def _columns(value: Any) -> str:
    if isinstance(value, Mapping):
        value = ",".join(f"{role}={name or ''}" for role, name in value.items())
    overrides(text(value))
    return str(value)


def _encoding(value: Any) -> str:
    try:
        "a".encode(text(value))
    except LookupError:
        raise ValueError("must be a text encoding, such as utf-8, cp1252 or shift_jis") from None
    return codecs.lookup(value).name


def _separator(value: Any) -> str:
    words = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
    mark = words.get(text(value).lower(), str(value))
    if len(mark) != 1 or not mark.isascii() or mark in '"\r\n\0':
        raise ValueError("must be one character, tab or space")
    return mark


def _decimal(value: Any) -> str:
    mark = {"point": ".", "dot": ".", "comma": ","}.get(text(value).lower(), str(value))
    if mark not in (".", ","):
        raise ValueError("must be point or comma")
    return mark


def _zone(value: Any) -> str:
    name = text(value).strip()
    try:
        zone(name)
    except (KeyError, ValueError, OSError):
        raise ValueError("must be a zone such as Europe/Berlin, or an offset such as +01:00") from None
    return name


def _unit(table: Mapping[str, str], examples: str) -> Any:
    def parse(value: Any) -> str:
        if (unit := table.get(units.key(text(value)))) is None:
            raise ValueError(f"must be {examples}")
        return unit

    return parse


def _name(value: Any) -> str:
    if not 0 < len(name := str(value).strip()) <= MAX_ID_LENGTH:
        raise ValueError(f"must have 1 to {MAX_ID_LENGTH} characters")
    return name


_TIME_UNITS = "s, ms, us, ns, min, h, hhmmss or excel"
_COORDINATES = "degrees, e7, ddmm, e6, semicircles or radians"
_LENGTH_UNITS = "m, km, cm, mm or ft"
_SPEED_UNITS = "m/s, km/h, knots, mph, ft/s or cm/s"


@dataclass(frozen=True)
class InputSettings:
    """Reading logs"""

    input_format: str | None = setting(
        None, choice(*FORMATS), f"{', '.join(FORMATS)} (default: told from the content)", "NAME"
    )
    columns: str | None = setting(
        None, _columns, "which column is what, such as time=Zeit,id=2; ROLE= uses none", "ROLE=NAME,..."
    )
    encoding: str | None = setting(None, _encoding, "text encoding (default: detected)", "NAME")
    separator: str | None = setting(None, _separator, "between fields (default: detected)", "CHAR|tab|space")
    decimal: str | None = setting(None, _decimal, "decimal mark (default: detected)", "point|comma")
    sheet: str | None = setting(None, _name, "sheet of a workbook (default: the first with a log)", "NAME")
    time_unit: str | None = setting(
        None, _unit(units.TIME, _TIME_UNITS), f"of numeric times: {_TIME_UNITS} (default: detected)", "UNIT"
    )
    time_zone: str | None = setting(None, _zone, "of dates that name none (default: UTC)", "ZONE")
    date_order: str | None = setting(
        None, choice("dmy", "mdy", "ymd"), "how to read dates such as 01/02/2024", "dmy|mdy|ymd"
    )
    speed_unit: str | None = setting(
        None, _unit(units.SPEED, _SPEED_UNITS), f"of a speed column: {_SPEED_UNITS}", "UNIT"
    )
    course_unit: str | None = setting(
        None, _unit(units.ANGLE, "degrees or radians"), "of a course column (default: degrees)", "UNIT"
    )
    vehicle_id: str | None = setting(None, _name, "the vehicle of logs that have no ids", "ID")
    keep_stray_clocks: bool = setting(False, switch, "keep reports whose time is far from all the rest")
    coordinates: str | None = setting(
        None, _unit(units.ANGLE, _COORDINATES), f"how lat and lon are written: {_COORDINATES}", "FORM"
    )
    length_unit: str | None = setting(
        None,
        _unit(units.LENGTH, _LENGTH_UNITS),
        f"of x, y, z, dx, dy and range, where their names give none: {_LENGTH_UNITS}",
        "UNIT",
    )
    frame_rate: float | None = setting(
        None, number(1e-6, 1e9), "the time column counts frames at this rate", "HZ"
    )
    angles: Angles = setting(
        "compass",
        choice("compass", "ros"),
        "of yaw, azimuth and turn_rate: degrees clockwise with yaw from north (default), "
        "or radians anticlockwise with yaw from east",
        "compass|ros",
    )
    crs: str | None = setting(
        None, text, "of WKT or WKB points, such as EPSG:32632 (default: their own)", "CRS"
    )

    def without_units(self) -> "InputSettings":
        """For a format that fixes its units: these flags must be meant for another log of the run."""
        return replace(
            self,
            speed_unit=None,
            course_unit=None,
            time_unit="seconds",
            decimal=None,
            coordinates=None,
            length_unit=None,
            frame_rate=None,
        )
