"""Rows of observations from the cells of a fleet log."""

import re
import unicodedata
from functools import lru_cache

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Ints
from codedtrack.common.io.readers import (
    cells,
    columns,
    coordinates,
    dialects,
    numbers,
    plausibility,
    sensed,
    units,
)
from codedtrack.common.io.readers.cells import RawRows, Reader
from codedtrack.common.io.readers.clock import Clock
from codedtrack.common.io.readers.columns import Column
from codedtrack.common.io.readers.layout import Layout
from codedtrack.common.io.readers.notes import Notes, quoted
from codedtrack.common.io.readers.settings import InputSettings, overrides
from codedtrack.common.io.readers.validity import Validity
from codedtrack.common.limits import MAX_ID_LENGTH, MAX_MAGNITUDE, UNUSED_VARIANCE
from codedtrack.common.rows import SENSED, Rows, TimeFormat, any_finite

_NOT_NUMBERS = ("time", "date", "id", "target", "fix", "north_south", "east_west")
_OF_THE_RECEIVER = ("x", "y", "z", "lat", "lon", "vx", "vy", "speed", "course")
# Our CSV output puts an apostrophe before an id that a spreadsheet would run as a formula.
_ESCAPED = re.compile(r"'+[=+\-@\t\r]")
_RELATIVE = ("dx", "dy", "dvx", "dvy")
_AIS_NO_SPEED = 102.3
_NO_HEIGHT = np.array([-777.0, -999.0, -9999.0, -32768.0, -99999.0])  # what loggers write for unknown


class FleetConverter:
    """Converts one source, batch by batch."""

    most_rows = 100_000

    def __init__(
        self, settings: InputSettings, notes: Notes, vehicle: str, again: Reader | None = None
    ) -> None:
        self._notes = notes
        self._vehicle = vehicle
        self._angles = settings.angles
        self._numbers = numbers.Numbers(settings.decimal, notes)
        self._clock = Clock(settings, self._numbers, notes, again)
        self._layout = Layout(settings, notes, vehicle, again)
        self._coordinates = coordinates.Coordinates(notes)
        self._validity = Validity(overrides(settings.columns))
        self._plausibility = plausibility.Plausibility(notes)

    @property
    def geodetic(self) -> bool | None:
        """None until there is a position."""
        return self._layout.geodetic

    @property
    def _roles(self) -> dict[str, Column]:
        return self._layout.roles

    @property
    def time_format(self) -> TimeFormat:
        return self._clock.format

    @property
    def has_layout(self) -> bool:
        return self._layout.names is not None

    def convert(self, batch: RawRows) -> Rows:
        is_first = not self.has_layout
        batch = self._layout.understand(batch)
        roles = self._roles
        lines = batch.lines
        time, timed = self._times(batch)
        ids, reporter, target = self._ids(batch)
        self._layout.describe(self._clock.description)

        usable = timed & (reporter >= 0)
        if not usable.all():
            faulty = ~usable & ~batch.blank(~usable)
            cell = batch.cell(roles["time"].index) if "time" in roles else None
            self._notes.leave_out_rows(
                "bad_time",
                "rows without a readable time; see --columns and --time-unit",
                faulty & ~timed,
                lines,
                cell,
            )
            self._notes.leave_out_rows("no_id", "rows without an id", faulty & timed, lines)
        read = _Values(batch, roles, usable, self._numbers, self._notes)
        for index, is_void in self._validity.voids(batch, self._layout.dialect.dimensions):
            read.void(index, is_void)
        own = np.stack([*self._position(read, batch), *self._velocity(read)], axis=1)
        if is_first:
            self._doubt_ids(batch, reporter, time, own[:, :2])
        self._plausibility.see(ids, reporter, time, own, self._reading())
        has_own = _any_value(own) & usable
        if has_own.all() and not roles.keys() & {"target", *_RELATIVE, *SENSED}:
            # As in most logs, each row is one vehicle's own measurement, and nothing need be moved.
            sigmas = np.stack([self._sigma_gnss(read), read.sigma("sigma_speed")], axis=1)
            return Rows(np.array(ids, str), time, reporter, target, own, sigmas, bool(self.geodetic))
        relative = np.stack([read.measure(role) for role in _RELATIVE], axis=1)
        has_relative = _any_value(relative) & usable
        further = self._sensed(read, batch, is_first)
        if further is not None:
            has_own |= any_finite(further[0]) & usable
            has_relative |= any_finite(further[1]) & usable
        read.leave_out("no_target", "relative values without a target", has_relative & (target < 0))
        read.leave_out(
            "self_target", "rows whose target is the reporter", has_relative & (target == reporter)
        )
        has_relative &= (target >= 0) & (target != reporter)
        nothing = usable & ~has_own & ~has_relative & ~read.counted
        read.leave_out("damaged", "rows without a usable value", nothing & read.spoilt)
        nothing &= ~read.spoilt
        read.leave_out("empty", "rows without a measurement", nothing & ~batch.blank(nothing))

        # A row's own measurement comes just before its relative one.
        row, is_relative = np.divmod(np.flatnonzero(np.stack([has_own, has_relative], axis=1)), 2)
        stacked = row + is_relative * len(batch)
        sigmas = np.concatenate([self._sigma_gnss(read), read.sigma("sigma_v2v")])
        return Rows(
            np.array(ids, str),
            time[row],
            reporter[row],
            np.where(is_relative, target[row], -1),
            np.concatenate([own, relative]).take(stacked, axis=0),
            np.stack([sigmas[stacked], read.sigma("sigma_speed")[row]], axis=1),
            bool(self.geodetic),
            None if further is None else np.concatenate(further).take(stacked, axis=0),
        )

    def _sensed(self, read: "_Values", batch: RawRows, is_first: bool) -> tuple[Floats, Floats] | None:
        values = sensed.read(read.measure, self._roles, self._angles, read.counted)
        if values is None:
            return None
        if is_first:
            sensed.doubt_degrees(values, self._roles, self._notes)
        if "range" in self._roles:
            ranges = values[:, SENSED.index("range")]
            read.leave_out(None, "negative ranges", ranges < 0, "range")
            ranges[ranges < 0] = np.nan
        if "z" in self._roles:
            self._drop_false_heights(values[:, SENSED.index("z")], read, batch)
        return sensed.apart(values)

    def _drop_false_heights(self, z: Floats, read: "_Values", batch: RawRows) -> None:
        column = self._roles["z"]
        is_false = np.isin(z, _NO_HEIGHT * units.SIZE[column.unit or "m"])
        read.leave_out(None, f"values of {column.name!r} that mean unknown", is_false, "z")
        for index, is_flat in self._validity.flats(batch, self._layout.dialect.dimensions):
            what = f"heights of fixes that {batch.names[index]!r} calls 2D; --columns fix= keeps them"
            read.leave_out(None, what, is_flat & ~np.isnan(z), "z")
            is_false |= is_flat
        z[is_false] = np.nan

    def finish(self) -> None:
        self._plausibility.finish(self._reading())

    def _reading(self) -> plausibility.Understanding:
        layout = self._layout
        return plausibility.Understanding(
            layout.roles, layout.unused, layout.other_times, self._clock.assumed_unit
        )

    def _doubt_ids(self, batch: RawRows, reporter: Ints, time: Floats, positions: Floats) -> None:
        known = time[~np.isnan(time)]
        if name := plausibility.better_id(batch, self._roles, reporter, time, positions):
            self._notes.doubt(
                f"positions zigzag between vehicles that {name!r} tells apart. Pass {columns.flag(id=name)}."
            )
        elif "id" not in self._roles and len(np.unique(known)) < 0.75 * len(known):
            self._notes.doubt(
                "has no id column, so it is one vehicle, yet many rows share a time. "
                "If a column tells vehicles apart, name it with --columns id=NAME."
                + "".join(
                    f" For another time, pass {columns.flag(time=n)}." for n in self._layout.other_times[:1]
                )
            )

    def _times(self, batch: RawRows) -> tuple[Floats, Bools]:
        if "time" not in self._roles:
            return np.full(len(batch), np.nan), np.ones(len(batch), bool)
        time = self._clock.read(batch, self._roles, _numeric(self._roles))
        timed = ~np.isnan(time)
        # A live record without a time is of now.
        if not self._notes.supply.is_whole and not batch.saved_as_text:
            timed |= ~cells.present(batch.columns[self._roles["time"].index])
        return time, timed

    def _ids(self, batch: RawRows) -> tuple[list[str], Ints, Ints]:
        """The batch's names, and each row's reporter and target among them, or -1."""
        known: dict[str, int] = {}
        found = {role: np.full(len(batch), -1) for role in ("id", "target")}
        if not self._layout.has_ids:
            found["id"][:] = known[self._vehicle] = 0
        for role in found:
            if role not in self._roles:
                continue
            values, which = cells.distinct(batch.columns[self._roles[role].index])
            names = [_name(value, batch.saved_as_text) for value in values]
            if self._layout.is_ais or (role == "target" and all(name.isdecimal() for name in known)):
                # pandas saves whole numbers as 2.0 in a column that has empty cells.
                names = [re.sub(r"^(\d+)\.0$", r"\1", name) for name in names]
            for index, name in enumerate(names):
                if len(name) > MAX_ID_LENGTH:
                    cause = f"the {role} {quoted(name)} is longer than {MAX_ID_LENGTH} characters"
                    raise self._notes.error(cause, batch.lines[np.argmax(which == index)])
            found[role] = np.array([known.setdefault(n, len(known)) if n else -1 for n in names])[which]
        return list(known), found["id"], found["target"]

    def _position(self, read: "_Values", batch: RawRows) -> tuple[Floats, Floats]:
        if not self.geodetic:
            return read.measure("x"), read.measure("y")
        lat, bad_lat = read.raw("lat")
        lon, bad_lon = read.raw("lon")
        lat, lon = self._coordinates.in_degrees(batch, self._roles, lat, lon)
        broken = bad_lat | bad_lon | (np.isnan(lat) != np.isnan(lon))
        outside = ~broken & (
            (np.abs(lat) > 90) | (lon < -180) | (lon > 360) | (self._layout.is_ais & (lon == 181))
        )
        zero = (np.abs(lat) < 1e-7) & (np.abs(lon) < 1e-7)
        read.leave_out("damaged", "fixes with an unreadable latitude", broken & np.isnan(lat), "lat")
        read.leave_out("damaged", "fixes with an unreadable longitude", broken & ~np.isnan(lat), "lon")
        if outside.any():
            what = "fixes beyond latitude ±90 or longitude ±180" + coordinates.advice(self._roles, lat, lon)
            read.leave_out("out_of_range", what, outside, "lat" if (np.abs(lat) > 90).any() else "lon")
        read.leave_out("null_island", "fixes at latitude and longitude 0", zero)
        lost = broken | outside | zero
        return np.where(lost, np.nan, np.where(lon > 180, lon - 360, lon)), np.where(lost, np.nan, lat)

    def _velocity(self, read: "_Values") -> tuple[Floats, Floats]:
        vx, vy = read.measure("vx"), read.measure("vy")
        if "speed" not in self._roles:
            return vx, vy
        speed = read.measure("speed")
        course = read.measure("course")
        is_cog = columns.simplified(self._roles["course"].name).startswith("cog")
        if self._layout.is_ais or (is_cog and ((course < -180) & (course >= -204.8)).any()):
            course = dialects.ais_course(course)
        # AIS writes 102.3 knots and 360 degrees for "not available"; phones write -1.
        is_ais = self._layout.is_ais or is_cog
        no_speed = (speed < 0) | (is_ais & np.isclose(speed, _AIS_NO_SPEED * units.SIZE["knots"]))
        no_course = (course < -180) | (course > 360) | (course == -1) | (is_ais & (course == 360))
        no_course &= speed != 0
        for role, which in (("speed", no_speed), ("course", no_course)):
            what = f"values of {self._roles[role].name!r} that are out of range or mean unknown"
            read.leave_out(None, f"{what}; --columns {role}=NAME picks another column", which, role)
        speed = np.where(no_speed | no_course, np.nan, speed)
        angle = np.radians(np.where(speed == 0, 0.0, course))
        given = ~np.isnan(vx) | ~np.isnan(vy)
        return np.where(given, vx, speed * np.sin(angle)), np.where(given, vy, speed * np.cos(angle))

    def _sigma_gnss(self, read: "_Values") -> Floats:
        sigma = read.sigma("sigma_gnss")
        if "hdop" in self._roles:
            sigma = np.where(np.isnan(sigma), read.sigma("hdop") * units.METRES_PER_HDOP, sigma)
        return sigma


class _Values:
    """One batch's numbers by role, in metres, seconds and degrees, with a record of what was left out."""

    def __init__(
        self, batch: RawRows, roles: dict[str, Column], usable: Bools, reader: numbers.Numbers, notes: Notes
    ) -> None:
        self._batch = batch
        self._roles = roles
        self._usable = usable
        self._reader = reader
        self._notes = notes
        self._void = np.zeros(len(batch), bool)
        self.counted = np.zeros(len(batch), bool)  # rows with an observation that is counted as left out
        self.spoilt = np.zeros(len(batch), bool)  # rows that lost a value

    def leave_out(self, reason: str | None, what: str, which: Bools, role: str | None = None) -> None:
        which = which & self._usable
        (self.counted if reason else self.spoilt)[which] = True
        cell = self._batch.cell(self._roles[role].index) if role in self._roles else None
        self._notes.leave_out_rows(reason, what, which, self._batch.lines, cell)

    def void(self, index: int, which: Bools) -> None:
        """Believe a column that says "no fix": what the receiver gives in those rows is stale."""
        which = which & self._usable & ~self._void
        self._void |= which
        # A row that only measures a neighbour has no fix to lose.
        fixes, others = (self._filled(roles) for roles in (_OF_THE_RECEIVER, columns.MEASUREMENTS))
        which &= fixes | ~others
        self.counted |= which
        what = (
            f"rows in which {self._batch.names[index]!r} says that there is no fix; --columns fix= keeps them"
        )
        self._notes.leave_out_rows("no_fix", what, which, self._batch.lines, self._batch.cell(index))

    def _filled(self, roles: tuple[str, ...]) -> Bools:
        filled = np.zeros(len(self._batch), bool)
        for role in self._roles.keys() & roles:
            filled |= cells.filled(self._batch.columns[self._roles[role].index])
        return filled

    def raw(self, role: str) -> tuple[Floats, Bools]:
        if (column := self._roles.get(role)) is None:
            return np.full(len(self._batch), np.nan), np.zeros(len(self._batch), bool)
        unit = column.unit or next(iter(columns.UNITS.get(role, {}).values()), None)
        values, bad = self._reader.read(self._batch, column.index, _numeric(self._roles), unit)
        if unit and units.SIZE[unit] != 1:
            with np.errstate(over="ignore"):
                values = values * units.SIZE[unit]
        if role in _OF_THE_RECEIVER and self._void.any():
            return np.where(self._void, np.nan, values), bad & ~self._void
        return values, bad

    def measure(self, role: str) -> Floats:
        values, bad = self.raw(role)
        if role not in self._roles:
            return values
        return self._without(role, values, bad | (np.abs(values) > MAX_MAGNITUDE), "a finite number")

    def sigma(self, role: str) -> Floats:
        values, bad = self.raw(role)
        if role not in self._roles:
            return values
        if role == "hdop" or self._roles[role].rank >= columns.RECEIVERS_RANK:
            values[values == 0] = np.nan  # a receiver's way to say that it does not know
        values[values >= UNUSED_VARIANCE**0.5] = np.inf
        flag = "--sigma-gnss" if role == "hdop" else "--" + role.replace("_", "-")
        return self._without(role, values, bad | (values < 0), f"a number from 0 up, so {flag} applies")

    def _without(self, role: str, values: Floats, bad: Bools, due: str) -> Floats:
        if bad.any():
            self.leave_out(None, f"values of {self._roles[role].name!r} that are not {due}", bad, role)
            values[bad] = np.nan
        return values


def _numeric(roles: dict[str, Column]) -> list[int]:
    return [column.index for role, column in roles.items() if role not in _NOT_NUMBERS]


def _any_value(values: Floats) -> Bools:
    # Four flags of one byte each, compared as one number: far quicker than all(axis=1).
    found: Bools = np.isnan(values).view(np.uint32)[:, 0] != 0x01010101
    return found


@lru_cache(maxsize=2**15, typed=True)  # Each batch has the same ids again.
def _name(value: object, saved_as_text: bool) -> str:
    if value is None or value != value:
        return ""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    # Ids that look the same are the same, however they were typed or pasted.
    name = unicodedata.normalize("NFC", str(value)).replace("\u00a0", " ").replace("\0", "").strip()
    return name[1:] if saved_as_text and _ESCAPED.match(name) else name
