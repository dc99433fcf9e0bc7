"""The roles and units of a fleet log's columns, from their names, their first cells and the flags."""

import re
from dataclasses import replace

import numpy as np

from codedtrack.common.io.readers import cells, columns, coordinates, dialects, sensed, units, validity
from codedtrack.common.io.readers.cells import RawRows, Reader
from codedtrack.common.io.readers.columns import Column
from codedtrack.common.io.readers.identity import Screening
from codedtrack.common.io.readers.notes import Notes
from codedtrack.common.io.readers.settings import InputSettings, overrides

_LENGTHS = ("x", "y", "z", "dx", "dy", "range")
_TIMELIKE = re.compile(r"(?i)time|date|stamp|utc|epoch|zeit")


class Layout:
    """Follows one source, whose columns may change from batch to batch."""

    def __init__(self, settings: InputSettings, notes: Notes, vehicle: str, again: Reader | None) -> None:
        self.names: tuple[str, ...] | None = None
        self.roles: dict[str, Column] = {}
        self.geodetic: bool | None = None  # None until there is a position
        self.has_ids = False
        self.dialect = dialects.Dialect()
        self.unused: list[str] = []
        self._settings = settings
        self._notes = notes
        self._vehicle = vehicle
        self._awaits_a_fix = False  # whose numbers tell how the tool scales them
        self._awaits_sides = False
        self._row_units: dict[str, str] = {}  # by name, from a row below the header
        self._screening = Screening(notes, again)

    @property
    def is_ais(self) -> bool:
        return self.dialect is dialects.AIS

    @property
    def other_times(self) -> list[str]:
        """Unused columns that might be the time."""
        return list(filter(_TIMELIKE.search, self.unused))

    def understand(self, batch: RawRows) -> RawRows:
        """The batch without a row of units."""
        if batch.names != self.names or self._awaits_a_fix:
            batch = self._assign(batch)
            self._awaits_sides = "lat" in self.roles
        if self._awaits_sides:
            self._find_sides(batch)
        return batch

    def _find_sides(self, batch: RawRows) -> None:
        chosen = overrides(self._settings.columns)
        sides = coordinates.find_sides(batch, self.roles)
        self.roles |= {role: column for role, column in sides.items() if role not in chosen}
        missing = set(coordinates.SIDES.values()) - {*self.roles, *chosen}
        if len(sides) == len(missing) == 1:
            self._notes.warn(
                "has a column of hemispheres for only one coordinate. "
                f"If another says it for the other, pass --columns {min(missing)}=NAME."
            )
        # A receiver leaves them empty until it has a fix, so the first rows may not show them.
        self._awaits_sides = bool(missing) and any(
            column.null_count == len(batch) for column in batch.columns
        )

    def _assign(self, batch: RawRows) -> RawRows:
        notes = self._notes
        chosen = overrides(self._settings.columns)
        if self._settings.frame_rate and (frames := next(filter(columns.counts_frames, batch.names), None)):
            chosen.setdefault("time", frames)
        has_values = [column.null_count < len(column) for column in batch.columns]
        roles, other_ids = columns.assign(self._screening.names(batch, chosen), chosen, has_values, notes)
        self.dialect = dialects.recognise(batch)
        self.dialect.apply(batch.names, chosen, roles)
        used = {column.name for column in roles.values()}
        self.unused = [name for name in batch.names if name.strip() and name not in used]
        sensed.settle(roles, notes)
        self._require(batch, roles)
        if "lat" in roles or "x" in roles or "y" in roles:
            if self.geodetic not in (None, "lat" in roles):
                raise notes.error("has both x, y and lat, lon. Choose with --columns lat=,lon= or x=,y=")
            self.geodetic = "lat" in roles
        if self.names is None and (found := _units_in_first_row(batch, roles)):
            self._row_units = found
            batch = batch.take(np.arange(len(batch)) > 0)
        roles = {role: replace(c, unit=c.unit or self._row_units.get(c.name)) for role, c in roles.items()}
        self._awaits_a_fix = "lat" in roles and not cells.present(batch.columns[roles["lat"].index]).any()
        if "id" in roles:
            self.has_ids = True
            self._doubt_id(batch, roles["id"], other_ids)
        if "fix" not in chosen and (fix := validity.named_column(batch)):
            roles["fix"] = fix
        accuracy = None if "sigma_gnss" in chosen else roles.get("sigma_gnss")
        if accuracy and dialects.is_accuracy_flag(batch, accuracy, self.dialect):
            del roles["sigma_gnss"]
        self._settle_units(roles)
        sensed.settle_units(roles, self._settings.angles)
        self._settle_speed(roles)
        self.names = batch.names
        self.roles = roles
        return batch

    def _require(self, batch: RawRows, roles: dict[str, Column]) -> None:
        found = f"The columns are {columns.listing(batch.names)}."
        # A file or a message may hold heights alone, if others hold the positions.
        if not any(role in roles for role in columns.MEASUREMENTS) or sensed.hides_position(
            roles, batch.names
        ):
            raise self._notes.error(
                f"no column is a position or a velocity. {found} "
                "Name them, as in --columns lat=NAME,lon=NAME or x=NAME,y=NAME, or pass --model."
            )
        if "time" in roles:
            return
        flag = "--columns time=NAME"
        if self.other_times:
            flag += f", as in {columns.flag(time=self.other_times[0])}"
        elif frames := next(filter(columns.counts_frames, batch.names), None):
            flag += f", as in {columns.flag(time=frames)} --frame-rate HZ"
        cause = f"no column is the time. {found} Name it with {flag}. {self._length_advice()}"
        self._notes.supply.refuse(self._notes.error(cause.strip()))

    def _length_advice(self) -> str:
        usual = self.dialect.length_unit
        if not usual or self._settings.length_unit:
            return ""
        return f"Logs with these columns are usually in {usual}: pass --length-unit {usual}, or m."

    def _doubt_id(self, batch: RawRows, chosen: Column, others: list[Column]) -> None:
        if chosen.rank != 0 or not others:
            return
        other = min(others, key=lambda column: column.rank)
        mine, theirs = (len(cells.distinct(batch.columns[c.index])[0]) for c in (chosen, other))
        if mine != theirs:
            advice = columns.flag(id=other.name)
            self._notes.warn(f"{chosen.name!r} is read as the vehicle. For {other.name!r}, pass {advice}.")

    def _settle_units(self, roles: dict[str, Column]) -> None:
        for role in roles.keys() & _LENGTHS:
            roles[role] = replace(roles[role], unit=roles[role].unit or self._settings.length_unit)
        for role in roles.keys() & coordinates.SIDES:
            roles[role] = replace(roles[role], unit=self._settings.coordinates or roles[role].unit)
        if "x" in roles and not roles["x"].unit and (advice := self._length_advice()):
            self._notes.doubt(f"{roles['x'].name!r} is read as metres. {advice}")

    def _settle_speed(self, roles: dict[str, Column]) -> None:
        if course := roles.get("course"):
            roles["course"] = replace(course, unit=self._settings.course_unit or course.unit)
        if speed := roles.get("speed"):
            unit = self._settings.speed_unit or speed.unit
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

    def describe(self, times: str | None) -> None:
        """Say how the source is read, whenever that changes."""
        used = {role: column.name for role, column in self.roles.items()}
        understood = self._notes.understood
        if understood.get("columns") == used and understood.get("times") == times:
            return
        named = {role: c.unit for role, c in self.roles.items() if c.unit and role != "time"}
        ignored = [name for name in self.names or () if name.strip() and name not in used.values()]
        understood.update(columns=used, units=named, ignored=ignored, times=times)
        parts = [
            role + ("" if name == role else f" = {name!r}") + (f" in {named[role]}" if role in named else "")
            for role, name in used.items()
        ]
        message = f"read {', '.join(parts)}"
        if not self.has_ids:
            understood["vehicle"] = self._vehicle
            message += f"; one vehicle, {self._vehicle!r}"
        message += f"; times are {times}" if times else ""
        self._notes.info(message + (f"; ignored {columns.listing(ignored)}" if ignored else ""))


def _units_in_first_row(batch: RawRows, roles: dict[str, Column]) -> dict[str, str]:
    """By the name of their column, or nothing if that row holds values."""
    if not len(batch):
        return {}
    first = {role: str(batch.cell(c.index)(0) or "") for role, c in roles.items() if role in columns.UNITS}
    found = {role: columns.UNITS[role].get(units.key(text)) for role, text in first.items()}
    if any(re.match(r"\s*[-+.]?\d", text) for text in first.values()):
        return {}
    return {roles[role].name: unit for role, unit in found.items() if unit}
