"""Rows of observations from the cells of a fleet log."""

import re
import unicodedata
from dataclasses import replace

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Ints
from codedtrack.common.io.readers import cells, columns, numbers, units
from codedtrack.common.io.readers.cells import RawRows, Reader
from codedtrack.common.io.readers.clock import Clock
from codedtrack.common.io.readers.columns import Column
from codedtrack.common.io.readers.notes import Notes, quoted
from codedtrack.common.io.readers.settings import InputSettings, overrides
from codedtrack.common.limits import MAX_ID_LENGTH, MAX_MAGNITUDE, UNUSED_VARIANCE
from codedtrack.common.rows import Rows, TimeFormat

_NOT_NUMBERS = ("time", "date", "id", "target")
# Our CSV output puts an apostrophe before an id that a spreadsheet would run as a formula.
_ESCAPED = re.compile(r"'+[=+\-@\t\r]")
_AIS_NO_SPEED = 102.3


class FleetConverter:
    """Converts one source, batch by batch."""

    most_rows = 100_000

    def __init__(
        self, settings: InputSettings, notes: Notes, vehicle: str, again: Reader | None = None
    ) -> None:
        self.geodetic: bool | None = None  # None until there is a position
        self._settings, self._notes, self._vehicle = settings, notes, vehicle
        self._numbers = numbers.Numbers(settings.decimal, notes)
        self._clock = Clock(settings, self._numbers, notes, again)
        self._names: tuple[str, ...] | None = None
        self._roles: dict[str, Column] = {}
        self._has_ids = self._is_ais = False

    @property
    def time_format(self) -> TimeFormat:
        return self._clock.format

    @property
    def has_layout(self) -> bool:
        return self._names is not None

    def convert(self, batch: RawRows) -> Rows:
        is_first = self._names is None
        if batch.names != self._names:
            batch = self._understand(batch)
        roles, lines = self._roles, batch.lines
        time, timed = self._times(batch)
        ids, reporter, target = self._ids(batch)
        self._describe()
        if is_first and "id" not in roles:
            self._doubt_one_vehicle(time)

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
        own = np.stack([*self._position(read), *self._velocity(read)], axis=1)
        if is_first and self.geodetic is False:
            self._doubt_metres(own[:, :2])
        relative = np.stack([read.measure(role) for role in ("dx", "dy", "dvx", "dvy")], axis=1)
        has_own, has_relative = _any_value(own) & usable, _any_value(relative) & usable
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
        )

    def _understand(self, batch: RawRows) -> RawRows:
        notes = self._notes
        has_values = [column.null_count < len(column) for column in batch.columns]
        roles, other_ids = columns.assign(batch.names, overrides(self._settings.columns), has_values, notes)
        found = f"The columns are {columns.listing(batch.names)}."
        if not any(role in roles for role in columns.MEASUREMENTS):
            raise notes.error(
                f"no column is a position or a velocity. {found} "
                "Name them, as in --columns lat=NAME,lon=NAME or x=NAME,y=NAME, or pass --model."
            )
        if "time" not in roles and not notes.live:
            raise notes.error(f"no column is the time. {found} Name it with --columns time=NAME.")
        if "lat" in roles or "x" in roles or "y" in roles:
            if self.geodetic not in (None, "lat" in roles):
                raise notes.error("has both x, y and lat, lon. Choose with --columns lat=,lon= or x=,y=")
            self.geodetic = "lat" in roles
        if self._names is None:
            batch = _take_units_row(batch, roles)
        elif not notes.live:
            # Keep the units that a row below the header gave.
            roles |= {
                role: c for role, c in self._roles.items() if role in roles and c.name == roles[role].name
            }
        if "id" in roles:
            self._has_ids = True
            self._doubt_id(batch, roles["id"], other_ids)
        self._is_ais = any(columns.simplified(name) == "mmsi" for name in batch.names)
        self._settle_speed(roles)
        self._names, self._roles = batch.names, roles
        return batch

    def _doubt_id(self, batch: RawRows, chosen: Column, others: list[Column]) -> None:
        """An `id` beside a `vehicle_id` is often the database's row number."""
        if chosen.rank != 0 or not others:
            return
        other = min(others, key=lambda column: column.rank)
        mine, theirs = (len(cells.distinct(batch.columns[c.index])[0]) - 1 for c in (chosen, other))
        advice = f"--columns id={other.name}"
        if mine == len(batch) > 2 * theirs:
            raise self._notes.error(
                f"{chosen.name!r} differs in every row, so {other.name!r} may be the vehicle. "
                f"Choose with {advice} or --columns id={chosen.name}."
            )
        if mine != theirs:
            self._notes.warn(f"{chosen.name!r} is read as the vehicle. For {other.name!r}, pass {advice}.")

    def _doubt_one_vehicle(self, time: Floats) -> None:
        known = time[~np.isnan(time)]
        if len(np.unique(known)) < 0.75 * len(known):
            self._notes.warn(
                "has no id column, so it is one vehicle, yet many rows share a time. "
                "If a column tells vehicles apart, name it with --columns id=NAME."
            )

    def _doubt_metres(self, positions: Floats) -> None:
        """GIS tools call longitude and latitude X and Y."""
        known = positions[~np.isnan(positions).any(axis=1)]
        if len(known) < 5 or (np.abs(known) > (180, 90)).any() or np.abs(known).min() < 1:
            return
        if 0 < np.ptp(known, axis=0).max() < 1:
            x, y = (self._roles[role].name for role in "xy")
            self._notes.warn(
                f"{x!r} and {y!r} are read as metres, yet span less than one. "
                f"If they are degrees, pass --columns lon={x},lat={y}."
            )

    def _settle_speed(self, roles: dict[str, Column]) -> None:
        if course := roles.get("course"):
            roles["course"] = replace(course, unit=self._settings.course_unit or course.unit)
        if speed := roles.get("speed"):
            by_convention = "knots" if self._is_ais and columns.simplified(speed.name) == "sog" else None
            unit = self._settings.speed_unit or speed.unit or by_convention
            needs = [
                *([] if unit else ["a unit (--speed-unit)"]),
                *([] if course else ["a course (--columns course=NAME)"]),
            ]
            if not needs:
                roles["speed"] = replace(speed, unit=unit)
                return
            if "vx" not in roles:
                self._notes.warn(f"column {speed.name!r} is left out: it needs {' and '.join(needs)}")
        roles.pop("speed", None)
        roles.pop("course", None)

    def _describe(self) -> None:
        used = {role: column.name for role, column in self._roles.items()}
        understood = self._notes.understood
        if understood.get("columns") == used and understood.get("times") == self._clock.description:
            return
        named = {role: c.unit for role, c in self._roles.items() if c.unit and role != "time"}
        ignored = [name for name in self._names or () if name.strip() and name not in used.values()]
        understood.update(columns=used, units=named, ignored=ignored, times=self._clock.description)
        parts = [
            role + ("" if name == role else f" = {name!r}") + (f" in {named[role]}" if role in named else "")
            for role, name in used.items()
        ]
        message = f"read {', '.join(parts)}"
        if not self._has_ids:
            understood["vehicle"] = self._vehicle
            message += f"; one vehicle, {self._vehicle!r}"
        message += f"; times are {self._clock.description}" if self._clock.description else ""
        self._notes.info(message + (f"; ignored {columns.listing(ignored)}" if ignored else ""))

    def _times(self, batch: RawRows) -> tuple[Floats, Bools]:
        if "time" not in self._roles:
            return np.full(len(batch), np.nan), np.ones(len(batch), bool)
        time = self._clock.read(batch, self._roles, _numeric(self._roles))
        timed = ~np.isnan(time)
        if self._notes.live and not batch.saved_as_text:
            timed |= ~cells.present(batch.columns[self._roles["time"].index])
        return time, timed

    def _ids(self, batch: RawRows) -> tuple[list[str], Ints, Ints]:
        """The batch's names, and each row's reporter and target among them, or -1."""
        known: dict[str, int] = {}
        found = {role: np.full(len(batch), -1) for role in ("id", "target")}
        if not self._has_ids:
            found["id"][:] = known[self._vehicle] = 0
        for role in found:
            if role not in self._roles:
                continue
            values, which = cells.distinct(batch.columns[self._roles[role].index])
            names = [_name(value, batch.saved_as_text) for value in values]
            if self._is_ais or (role == "target" and all(name.isdecimal() for name in known)):
                # pandas saves whole numbers as 2.0 in a column that has empty cells.
                names = [re.sub(r"^(\d+)\.0$", r"\1", name) for name in names]
            for index, name in enumerate(names):
                if len(name) > MAX_ID_LENGTH:
                    cause = f"the {role} {quoted(name)} is longer than {MAX_ID_LENGTH} characters"
                    raise self._notes.error(cause, batch.lines[np.argmax(which == index)])
            found[role] = np.array([known.setdefault(n, len(known)) if n else -1 for n in names])[which]
        return list(known), found["id"], found["target"]

    def _position(self, read: "_Values") -> tuple[Floats, Floats]:
        if not self.geodetic:
            return read.measure("x"), read.measure("y")
        (lat, bad_lat), (lon, bad_lon) = read.raw("lat"), read.raw("lon")
        broken = bad_lat | bad_lon | (np.isnan(lat) != np.isnan(lon))
        outside = ~broken & ((np.abs(lat) > 90) | (lon < -180) | (lon > 360) | (self._is_ais & (lon == 181)))
        zero = (np.abs(lat) < 1e-7) & (np.abs(lon) < 1e-7)
        read.leave_out("damaged", "fixes with an unreadable latitude", broken & np.isnan(lat), "lat")
        read.leave_out("damaged", "fixes with an unreadable longitude", broken & ~np.isnan(lat), "lon")
        what = "fixes beyond latitude ±90 or longitude ±180; they must be degrees, and --columns swaps them"
        read.leave_out("out_of_range", what, outside, "lat" if (np.abs(lat) > 90).any() else "lon")
        read.leave_out("null_island", "fixes at latitude and longitude 0", zero)
        lost = broken | outside | zero
        return np.where(lost, np.nan, np.where(lon > 180, lon - 360, lon)), np.where(lost, np.nan, lat)

    def _velocity(self, read: "_Values") -> tuple[Floats, Floats]:
        vx, vy = read.measure("vx"), read.measure("vy")
        if "speed" not in self._roles:
            return vx, vy
        speed, course = read.measure("speed"), read.measure("course")
        # AIS writes 102.3 knots and 360 degrees for "not available"; phones write -1.
        is_ais = self._is_ais or columns.simplified(self._roles["course"].name).startswith("cog")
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
        self._batch, self._roles, self._usable, self._reader, self._notes = (
            batch,
            roles,
            usable,
            reader,
            notes,
        )
        self.counted = np.zeros(len(batch), bool)  # rows with an observation that is counted as left out
        self.spoilt = np.zeros(len(batch), bool)  # rows that lost a value

    def leave_out(self, reason: str | None, what: str, which: Bools, role: str | None = None) -> None:
        which = which & self._usable
        (self.counted if reason else self.spoilt)[which] = True
        cell = self._batch.cell(self._roles[role].index) if role in self._roles else None
        self._notes.leave_out_rows(reason, what, which, self._batch.lines, cell)

    def raw(self, role: str) -> tuple[Floats, Bools]:
        if (column := self._roles.get(role)) is None:
            return np.full(len(self._batch), np.nan), np.zeros(len(self._batch), bool)
        unit = column.unit or next(iter(columns.UNITS.get(role, {}).values()), None)
        values, bad = self._reader.read(self._batch, column.index, _numeric(self._roles), unit)
        if unit and units.SIZE[unit] != 1:
            with np.errstate(over="ignore"):
                values = values * units.SIZE[unit]
        return values, bad

    def measure(self, role: str) -> Floats:
        values, bad = self.raw(role)
        return self._without(role, values, bad | (np.abs(values) > MAX_MAGNITUDE), "a finite number")

    def sigma(self, role: str) -> Floats:
        values, bad = self.raw(role)
        if role not in self._roles:
            return values
        if role == "hdop" or self._roles[role].rank >= 2:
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


def _name(value: object, saved_as_text: bool) -> str:
    if value is None or value != value:
        return ""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    # Ids that look the same are the same, however they were typed or pasted.
    name = unicodedata.normalize("NFC", str(value)).replace("\u00a0", " ").replace("\0", "").strip()
    return name[1:] if saved_as_text and _ESCAPED.match(name) else name


def _take_units_row(batch: RawRows, roles: dict[str, Column]) -> RawRows:
    """Move the units in a row below the header into `roles`."""
    if not len(batch):
        return batch
    first = {role: str(batch.cell(c.index)(0) or "") for role, c in roles.items() if role in columns.UNITS}
    found = {role: columns.UNITS[role].get(units.key(text)) for role, text in first.items()}
    if not any(found.values()) or any(re.match(r"\s*[-+.]?\d", text) for text in first.values()):
        return batch
    for role, unit in found.items():
        roles[role] = replace(roles[role], unit=roles[role].unit or unit)
    return batch.take(np.arange(len(batch)) > 0)
