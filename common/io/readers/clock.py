"""The times of one source's rows, in seconds."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from codedtrack.common.arrays import Bools, Floats, Ints
from codedtrack.common.io.readers import cells, columns, compact, dates, daylight, numbers, units
from codedtrack.common.io.readers.cells import Cells, RawRows, Reader
from codedtrack.common.io.readers.columns import Column
from codedtrack.common.io.readers.midnights import Midnights
from codedtrack.common.io.readers.notes import Notes, quoted
from codedtrack.common.io.readers.orders import DateOrder
from codedtrack.common.io.readers.settings import InputSettings, zone
from codedtrack.common.limits import MAX_ID_LENGTH
from codedtrack.common.rows import TimeFormat

_TICKS = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_KEPT_UNITS: dict[str, TimeFormat] = {
    "milliseconds": "milliseconds",
    "microseconds": "microseconds",
    "nanoseconds": "nanoseconds",
    "excel": "date",
}
_DESCRIPTIONS = {"excel": "spreadsheet day numbers", "hhmmss": None, "frames": "frames, at --frame-rate"}
_MONTH_TO_MINUTE = r"(0[1-9]|1[0-2])[0-3]\d[0-2]\d[0-5]\d"
_DATED = (
    r"\d:\d|\d[-/]\w+[-/]\d|\.\d\d?\.|\d{6}[T _]\d{4}|^\s*P(\d+D)?T\d|\d.*[a-zA-Z]{3}.*\d"
    rf"|^\s*[a-zA-Z]{{3,9}} \d\d?,? \d{{4}}|^\s*(19|20)\d\d{_MONTH_TO_MINUTE}[0-5]\d(\.\d+)?\s*$"
)
# As Unix milliseconds, these twelve digits would be from before 1983.
_SHORT_DATE = rf"^\s*([0-3]\d{_MONTH_TO_MINUTE}[0-5]\d(\.\d+)?|20\d\d{_MONTH_TO_MINUTE})\s*$"
_EXCEL_1970 = {1900: 25569.0, 1904: 24107.0}  # by the workbook's date system
_FIRST, _LAST = -6.2e10, 2.5e11  # the years that ISO 8601 writes with four digits


def _named_offset(roles: Mapping[str, Column]) -> str | None:
    """Of a column such as "Time (UTC+2)"."""
    names = " ".join(roles[role].name for role in ("time", "date") if role in roles)
    found = re.search(r"(?i)(?:UTC|GMT) ?([+-](?:0?\d|1[0-4])(?::?[0-5]\d)?)(?![\d.,:])", names)
    return f"UTC{found[1]}" if found else None


class Clock:
    """Decides from the first times it can read whether a source has numbers or dates, and which."""

    def __init__(
        self, settings: InputSettings, reader: numbers.Numbers, notes: Notes, again: Reader | None
    ) -> None:
        self.format: TimeFormat = "seconds"
        self.description: str | None = None
        self.assumed_unit: str | None = None  # of numbers, if nothing names it
        self._settings = settings
        self._numbers = reader
        self._notes = notes
        self._again = again
        self._unit: str | None = None  # of numbers
        self._kind: str | None = None  # "date" or "clock", for text
        self._counts_from: str | None = None  # "midnight" or "start" of the date column, or "nothing"
        self._date_order = DateOrder(settings.date_order, notes)
        self._zone = dates.Zone(zone(settings.time_zone)) if settings.time_zone else None
        self._passes: daylight.Passes | None = None
        self._midnights = Midnights(disorder=2 * 3600)
        self._maybe_clock: Floats | None = np.empty(0)  # the last numbers, while all could be hhmmss

    def read(self, batch: RawRows, roles: Mapping[str, Column], numeric: Sequence[int]) -> Floats:
        """NaN where a row's time is missing or unreadable."""
        if not len(batch):
            return np.empty(0)
        table = _TimeCells(batch, roles, numeric)
        column = table.column("time")
        if self._zone is None and (offset := _named_offset(roles)):
            self._settings = replace(self._settings, time_zone=offset)
            self._zone = dates.Zone(zone(offset))
        if pa.types.is_timestamp(column.type):
            time = self._in_utc(_ticks(column), np.full(len(batch), column.type.tz is not None), table)
        elif pa.types.is_duration(column.type):
            time = self._on_dates(_ticks(column), table)
        elif self._kind or (not self._unit and self._holds_dates(column, roles["time"])):
            is_first = self._kind is None
            time = self._dates(column.cast(pa.string()), table)
            if is_first and np.isnan(time).all():
                self._kind = None
                self.format = "seconds"
                self.description = None
        else:
            time = self._counted(table)
        if not self._notes.supply.is_whole and len(unread := np.flatnonzero(np.isnan(time))):
            # The first device need not write its times as the rest do.
            time = time.copy()
            texts = column.cast(pa.string()).to_pylist()
            time[unread] = [self._unmistakable(texts[row] or "") for row in unread.tolist()]
        return np.where((time > _FIRST) & (time < _LAST), time, np.nan)

    def _unmistakable(self, text: str) -> float:
        """An ISO 8601 date, or a Unix time of the years 2001 to 2096 in any unit. Otherwise NaN."""
        try:
            if ":" not in text:
                seconds = (float(text) / ticks for ticks in _TICKS.values())
                return next((each for each in seconds if 1e9 <= each < 4e9), np.nan)
            moment = datetime.fromisoformat(text.strip())
            place = moment.tzinfo or zone(self._settings.time_zone or "UTC")
            # The two differ in the hours that daylight saving skips or repeats.
            first, second = (moment.replace(tzinfo=place, fold=fold).timestamp() for fold in (0, 1))
            return first if first == second else np.nan
        except (ValueError, OverflowError):
            return np.nan

    def _holds_dates(self, column: Cells, role: Column) -> bool:
        sample = cells.sample(column)
        if self._settings.time_unit or self._settings.frame_rate or role.unit:
            dated = cells.matches(sample, r"\d:\d")
        else:
            dated = cells.matches(sample, _DATED) | cells.matches(sample, _SHORT_DATE).all()
        return bool(dated.sum() > (cells.matches(sample, r"\d") & ~dated).sum())

    def _counted(self, table: "_TimeCells") -> Floats:
        role = table.roles["time"]
        named = "frames" if self._settings.frame_rate else self._settings.time_unit or role.unit
        values, _ = self._numbers.read(
            table.batch, role.index, [*table.numeric, role.index], named or "seconds"
        )
        if self._unit is None:
            # Zeros are clocks that are not set, which say nothing of the unit.
            sizes = np.abs(values[np.isfinite(values) & (values != 0)])
            if not len(sizes) and not named:
                return self._on_dates(values, table)
            self._unit = named or self._guess_unit(sizes, table)
            self.format = _KEPT_UNITS.get(self._unit, "seconds")
            self.description = _DESCRIPTIONS.get(self._unit, self._unit)
            if self.assumed_unit not in (None, "seconds"):
                self.description = f"{self._unit} since 1970, by their size (--time-unit overrides)"
        if self._unit == "excel":
            return self._day_numbers(values, table)
        if self._unit == "hhmmss":
            return self._times_of_day(compact.seconds(values), table)
        if self.assumed_unit:
            self._doubt_seconds(values, role)
        size = 1 / self._settings.frame_rate if self._settings.frame_rate else units.SIZE[self._unit]
        with np.errstate(over="ignore"):
            seconds = values * size if size >= 1 else values / (self._settings.frame_rate or round(1 / size))
        if self.assumed_unit and not self._notes.supply.is_whole:
            # The first device may have had no clock, or count in another unit than the rest.
            for ticks in _TICKS.values():
                seconds = np.where((values >= 1e9 * ticks) & (values < 4e9 * ticks), values / ticks, seconds)
        return self._on_dates(seconds, table)

    def _guess_unit(self, sizes: Floats, table: "_TimeCells") -> str:
        name = table.roles["time"].name
        size = float(np.quantile(sizes, 0.75, method="lower"))
        if _are_day_numbers(sizes):
            raise self._notes.error(
                f"times such as {size:.15g} may be seconds or a spreadsheet's day numbers. "
                "Pass --time-unit s or --time-unit excel."
            )
        if columns.counts_frames(name):
            self._notes.doubt(f"{name!r} is read as seconds. If it counts frames, pass --frame-rate HZ.")
        elif compact.is_possible(sizes):
            # Six digits are too many for the seconds of a day.
            is_of_day = size >= 100_000 and ("date" in table.roles or "utc" in name.lower())
            if is_of_day or compact.is_padded(table.column("time")) or compact.rolls_over(sizes):
                return "hhmmss"
        # From 1973 on, the counts of these units since 1970 do not overlap.
        by_size = ("seconds", "milliseconds", "microseconds", "nanoseconds")
        self.assumed_unit = by_size[sum(size >= limit for limit in (1e11, 1e14, 1e17))]
        return self.assumed_unit

    def _doubt_seconds(self, values: Floats, role: Column) -> None:
        """The first times may all lie within one minute, which leaves hhmmss looking like seconds."""
        if self._maybe_clock is None or not compact.is_possible(values):
            self._maybe_clock = None
            return
        values = np.concatenate([self._maybe_clock, values])
        self._maybe_clock = values[-1000:]
        is_dated = len(values) > 1 and np.nanmin(values) >= 100_000 and np.nanmax(values) % 10_000 > 100
        if is_dated or compact.rolls_over(values):
            self._maybe_clock = None
            self._notes.doubt(
                f"{role.name!r} is read as seconds, but may be times of day. "
                "Pass --time-unit hhmmss or --time-unit s."
            )

    def _day_numbers(self, values: Floats, table: "_TimeCells") -> Floats:
        if "date" in table.roles and not (values >= 3).any():
            return self._on_dates(np.round(values * dates.DAY, 3), table)
        first_of_1970 = _EXCEL_1970[self._notes.understood.get("date_system", 1900)]
        local = np.round((values - first_of_1970) * dates.DAY, 3)
        return self._in_utc(local, np.zeros(len(local), bool), table)

    def _dates(self, column: Cells, table: "_TimeCells") -> Floats:
        if self._kind != "clock" and (
            quick := dates.iso(column) or dates.iso(pc.utf8_trim_whitespace(column))
        ):
            self._kind = "date"
            return self._in_utc(quick[0], np.full(len(column), quick[1]), table)
        parts = dates.split(column)
        no_day = np.array([not text for text in parts.days])[parts.day_of]
        is_clock = no_day & parts.has_clock
        if self._kind is None:
            self._kind = "clock" if is_clock.sum() > (~no_day).sum() and "date" not in table.roles else "date"
        if self._kind == "clock":
            return self._times_of_day(np.where(is_clock, parts.clock - parts.offset, np.nan), table)
        local = self._midnights_of(parts, "time", table) + parts.clock
        if "date" in table.roles and is_clock.any():
            start = self._starts(np.where(is_clock, parts.clock, np.nan), table, is_counter=False)
            local = np.where(is_clock, start.clock + parts.clock, local)
            is_inherited = is_clock & ~parts.has_zone
            offset = np.where(is_inherited, start.offset, parts.offset)
            parts = replace(
                parts, offset=offset, has_zone=np.where(is_inherited, start.has_zone, parts.has_zone)
            )
        return self._zoned(replace(parts, clock=local), column, table)

    def _zoned(self, parts: dates.Parts, column: Cells, table: "_TimeCells") -> Floats:
        """From local times that count from 1970, in `parts.clock`."""
        unknown = np.isnan(parts.offset) & ~np.isnan(parts.clock)
        if self._zone is None and unknown.sum() > len(unknown) / 2:
            row = int(np.argmax(unknown))
            cause = f"the zone of {quoted(column[row].as_py())} is not an offset from UTC"
            raise self._notes.error(
                f"{cause}. Name it with --time-zone, such as Europe/Berlin.", table.batch.lines[row]
            )
        if self._zone is None:
            return self._in_utc(parts.clock - parts.offset, parts.has_zone, table)
        return self._in_utc(parts.clock - np.nan_to_num(parts.offset), parts.has_zone & ~unknown, table)

    def _times_of_day(self, clock: Floats, table: "_TimeCells") -> Floats:
        if "date" in table.roles:
            start = self._starts(clock, table, is_counter=False)
            return self._zoned(replace(start, clock=start.clock + clock), table.column("date"), table)
        self.description = "times of day, as seconds since the first midnight"
        time = self._midnights.unwrap(clock, *table.vehicles())
        if self._midnights.nights:
            self._notes.warn(
                "has no dates, so a time that is hours before the last is taken for the next day"
            )
        return time

    def _on_dates(self, elapsed: Floats, table: "_TimeCells") -> Floats:
        """Durations, added to the date column if they count from it."""
        if "date" not in table.roles or self._counts_from == "nothing":
            return elapsed
        if self._counts_from is None and not (elapsed < 3 * dates.DAY).any():
            return elapsed  # dates by themselves
        start = self._starts(elapsed, table, is_counter=True)
        if self._counts_from == "nothing":
            name = table.roles["date"].name
            self._notes.warn(
                f"{name!r} is not used, as the times do not count from it. "
                f"If it is the time, pass {columns.flag(time=name)}."
            )
            return elapsed
        if self.format != "date":
            self.description = None
        return self._zoned(replace(start, clock=start.clock + elapsed), table.column("date"), table)

    def _starts(self, elapsed: Floats, table: "_TimeCells", is_counter: bool) -> dates.Parts:
        """The date column, with `clock` as the local time from 1970 at which each row's `elapsed` is 0."""
        parts = dates.split(table.column("date").cast(pa.string()))
        midnight = self._midnights_of(parts, "date", table)
        if self._counts_from is None:
            self._counts_from = _counts_from(midnight, parts.clock, elapsed, is_counter)
        # A typed date is midnight in UTC only because it must be some moment.
        has_zone = parts.has_zone & ((parts.clock != 0) | (parts.offset != 0))
        start = midnight + parts.clock if self._counts_from == "start" else midnight
        return replace(parts, clock=start, has_zone=has_zone)

    def _midnights_of(self, parts: dates.Parts, role: str, table: "_TimeCells") -> Floats:
        index = table.roles[role].index

        def later_days() -> Iterator[list[str | None]]:
            for batch in self._again() if self._again else ():
                if index < len(batch.names):
                    yield dates.split(batch.columns[index].cast(pa.string())).days

        return self._date_order.midnights(parts, table.roles[role].name, table.batch.lines, later_days)

    def _in_utc(self, time: Floats, has_zone: Bools, table: "_TimeCells") -> Floats:
        self.format = "date"
        local = np.where(has_zone, np.nan, time)
        is_local = ~np.isnan(local)
        if self.description is None:
            place = self._settings.time_zone or "UTC (--time-zone overrides)"
            self.description = "dates" + (f" in {place}" if is_local.any() else "")
            self.description += f", in the order {self._date_order.order}" if self._date_order.order else ""
        if not is_local.any():
            return time
        if self._zone is None:
            if daylight.has_clock_change(local[is_local]):
                self._notes.doubt(
                    "times leap by an hour on a night when clocks change, so they are probably local. "
                    "Name the place with --time-zone, such as Europe/Berlin."
                )
            return time
        before, after = self._zone.offsets(local)
        utc = self._in_repeated_hour(self._zone, local, table) if (before > after).any() else local - before
        if (is_skipped := before < after).any():
            self._refuse_skipped_hour(is_skipped, before, table)
        return np.where(is_local, np.where(is_skipped, np.nan, utc), time)

    def _in_repeated_hour(self, place: dates.Zone, local: Floats, table: "_TimeCells") -> Floats:
        self._notes.warn(
            f"some times fall in the hour that repeats in --time-zone {self._settings.time_zone}; "
            "each vehicle's order of rows and its track decide"
        )
        rows = table.sightings(local, self._numbers)
        if self._passes is None:
            self._passes = daylight.Passes(place, self._all_sightings(table) if self._again else [rows])
        return self._passes.to_utc(rows, datetime.now(UTC).timestamp())

    def _all_sightings(self, first: "_TimeCells") -> Iterator[daylight.Sightings]:
        settings = replace(self._settings, time_zone="UTC", date_order=self._date_order.order)
        notes = Notes(self._notes.name, quiet=True)
        notes.understood = self._notes.understood.copy()
        reader = numbers.Numbers(settings.decimal, notes)
        wall = Clock(settings, reader, notes, None)
        for batch in self._again() if self._again else ():
            if len(batch) and max(column.index for column in first.roles.values()) < len(batch.names):
                local = wall.read(batch, first.roles, first.numeric)
                yield replace(first, batch=batch).sightings(local, reader)

    def _refuse_skipped_hour(self, is_skipped: Bools, before: Floats, table: "_TimeCells") -> None:
        row = int(np.argmax(is_skipped))
        hours, minutes = divmod(round(abs(before[row]) / 60), 60)
        offset = f"UTC{'-' if before[row] < 0 else '+'}{hours:02}:{minutes:02}"
        cause = (
            f"has times in the hour that {self._settings.time_zone} skips in spring. If the logger's clock "
            f"ignores daylight saving, pass --time-zone {offset}, or UTC if that is what it shows."
        )
        # A clock that changes a moment late loses a row or two, and is right from then on.
        if is_skipped.sum() > 2:
            raise self._notes.error(cause, table.batch.lines[row])
        self._notes.doubt(cause)


@dataclass(frozen=True)
class _TimeCells:
    batch: RawRows
    roles: Mapping[str, Column]
    numeric: Sequence[int]

    def column(self, role: str) -> Cells:
        return self.batch.columns[self.roles[role].index]

    def vehicles(self) -> tuple[list[str], Ints]:
        if "id" not in self.roles:
            return [""], np.zeros(len(self.batch), np.int64)
        values, which = cells.distinct(self.column("id"))
        return [str(value).strip() for value in values], which

    def sightings(self, local: Floats, reader: numbers.Numbers) -> daylight.Sightings:
        names, which = self.vehicles()
        place = np.zeros(len(local), complex)
        for role, axis in (("x", 1), ("lon", 1), ("y", 1j), ("lat", 1j)):
            if role in self.roles:
                values, _ = reader.read(self.batch, self.roles[role].index, self.numeric, "degrees")
                place += axis * np.where(np.abs(values) < 1e12, values, np.nan)
        ids = np.array([name[:MAX_ID_LENGTH] for name in names])[which]
        return daylight.Sightings(self.batch.lines, ids, local, place)


def _ticks(column: Cells) -> Floats:
    """In seconds. A count of nanoseconds has more digits than a float, so it is divided first."""
    per_second = round(_TICKS[column.type.unit])
    whole, rest = np.divmod(cells.to_ints(column, 0), per_second)
    return np.where(cells.present(column), whole + rest / per_second, np.nan)


def _counts_from(midnight: Floats, clock: Floats, elapsed: Floats, is_counter: bool) -> str | None:
    """What times count from, beside dates that may have a `clock` too. A counter may have its own zero."""
    known = ~np.isnan(midnight + clock + elapsed)
    if not known.any():
        return "nothing" if is_counter and not np.isnan(elapsed).all() else None
    midnight = midnight[known]
    clock = clock[known]
    elapsed = elapsed[known]
    if clock.any() and np.median(np.abs(clock - elapsed)) < 60:
        return "midnight"
    changes = np.diff(midnight + clock) > 0
    steps = np.diff(elapsed)
    runs_on = changes.any() and (steps[changes] > 0).all() and steps[changes].max() < dates.DAY / 2
    if is_counter and (runs_on or (clock.any() and 2 * len(np.unique(midnight + clock)) > len(clock))):
        return "nothing"
    return "start" if clock.any() and elapsed.min() < clock.min() and not runs_on else "midnight"


def _are_day_numbers(values: Floats) -> bool:
    """Numbers of the years 1982 to 2064 whose long fractions are whole milliseconds of a day."""
    if not 3e4 < np.median(values) < 6e4:
        return False
    values = values[values < 1e6]
    fractions = values[np.abs(values * 1e5 - np.round(values * 1e5)) > 1e-3] % 1 * dates.DAY * 1e3
    if not len(fractions):
        return False
    return bool((np.abs(fractions - np.round(fractions)) < 0.05).all() and len(np.unique(fractions)) > 2)
