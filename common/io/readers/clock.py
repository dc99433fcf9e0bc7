"""The times of one source's rows, in seconds."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from codedtrack.common.arrays import Bools, Floats
from codedtrack.common.io.readers import cells, dates, numbers, units
from codedtrack.common.io.readers.cells import Cells, RawRows, Reader
from codedtrack.common.io.readers.columns import Column
from codedtrack.common.io.readers.notes import Notes, quoted
from codedtrack.common.io.readers.settings import InputSettings, zone
from codedtrack.common.rows import TimeFormat

_TICKS = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_KEPT_UNITS: dict[str, TimeFormat] = {
    "milliseconds": "milliseconds",
    "microseconds": "microseconds",
    "nanoseconds": "nanoseconds",
    "excel": "date",
}
_COMPACT_DATE = r"^(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d[0-2]\d[0-5]\d[0-5]\d(\.\d+)?$"
_EXCEL_1970 = 25569.0
_FIRST, _LAST = -6.2e10, 2.5e11  # the years that ISO 8601 writes with four digits


class Clock:
    """Decides from the first times it can read whether a source has numbers or dates, and which."""

    def __init__(
        self, settings: InputSettings, reader: numbers.Numbers, notes: Notes, again: Reader | None
    ) -> None:
        self.format: TimeFormat = "seconds"
        self.description: str | None = None
        self._settings, self._numbers, self._notes, self._again = settings, reader, notes, again
        self._unit: str | None = None  # of numbers
        self._kind: str | None = None  # "date" or "clock", for text
        self._order = settings.date_order
        self._zone = dates.Zone(zone(settings.time_zone)) if settings.time_zone else None
        self._last_clock, self._days = math.nan, 0.0

    def read(self, batch: RawRows, roles: Mapping[str, Column], numeric: Sequence[int]) -> Floats:
        """NaN where a row's time is missing or unreadable."""
        if not len(batch):
            return np.empty(0)
        column = self._column(batch, roles)
        if pa.types.is_timestamp(column.type) or pa.types.is_duration(column.type):
            time = cells.to_floats(column.cast(pa.int64())) / _TICKS[column.type.unit]
            if pa.types.is_timestamp(column.type):
                time = self._in_utc(time, np.full(len(time), column.type.tz is not None))
        elif self._kind or (not self._unit and self._holds_dates(column, roles["time"])):
            is_first = self._kind is None
            time = self._dates(column.cast(pa.string()), batch, roles)
            if is_first and np.isnan(time).all():
                self._kind, self.format, self.description = None, "seconds", None
        else:
            time = self._counted(batch, roles["time"], numeric)
            if "date" in roles and (time < 3 * dates.DAY).all():
                self._notes.warn(f"{roles['date'].name!r} is not used, as the times are not written hh:mm:ss")
        return np.where((time > _FIRST) & (time < _LAST), time, np.nan)

    def _column(self, batch: RawRows, roles: Mapping[str, Column]) -> Cells:
        """The time, joined to the date where that has a column of its own."""
        column = batch.columns[roles["time"].index]
        if "date" not in roles or not cells.is_text(column):
            return column
        alone = cells.matches(column, r"^\s*\d\d?:\d\d")
        if not alone.any():
            return column
        # A workbook's dates come with a time of midnight.
        day = pc.replace_substring_regex(
            batch.columns[roles["date"].index].cast(pa.string()), r"[ T]00:00.*", ""
        )
        return pc.if_else(pa.array(alone), pc.binary_join_element_wise(day, column, " "), column)

    def _holds_dates(self, column: Cells, role: Column) -> bool:
        sample = column.slice(int(np.argmax(cells.present(column))), 200).cast(pa.string())
        if self._settings.time_unit or role.unit:
            dated = cells.matches(sample, r"\d:\d")
        else:
            dated = cells.matches(sample, rf"\d:\d|\d[-/]\w+[-/]\d|\.\d\d?\.|\d{{8}}[T _]\d|{_COMPACT_DATE}")
            dated |= cells.matches(sample, r"\d.*[a-zA-Z]{3}.*\d|^[a-zA-Z]{3,9} \d\d?,? \d{4}")
        return bool(dated.sum() > (cells.matches(sample, r"\d") & ~dated).sum())

    def _counted(self, batch: RawRows, role: Column, numeric: Sequence[int]) -> Floats:
        named = self._settings.time_unit or role.unit
        values, _ = self._numbers.read(batch, role.index, [*numeric, role.index], named or "seconds")
        if self._unit is None:
            # Zeros are clocks that are not set, which say nothing of the unit.
            sizes = np.abs(values[np.isfinite(values) & (values != 0)])
            if not len(sizes) and not named:
                return values
            size = float(np.quantile(sizes, 0.75, method="lower")) if len(sizes) else 0.0
            # From 1973 on, the counts of these units since 1970 do not overlap.
            by_size = ("seconds", "milliseconds", "microseconds", "nanoseconds")
            self._unit = named or by_size[sum(size >= limit for limit in (1e11, 1e14, 1e17))]
            self.format = _KEPT_UNITS.get(self._unit, "seconds")
            self.description = "spreadsheet day numbers" if self._unit == "excel" else self._unit
            if not named and self._unit != "seconds":
                self.description += " since 1970, by their size (--time-unit overrides)"
            if not named and _are_day_numbers(sizes):
                self._unit = None
                raise self._notes.error(
                    f"times such as {size:.15g} may be seconds or a spreadsheet's day numbers. "
                    "Pass --time-unit s or --time-unit excel."
                )
        if self._unit == "excel":
            local = np.round((values - _EXCEL_1970) * dates.DAY, 3)
            return self._in_utc(local, np.zeros(len(local), bool))
        size = units.SIZE[self._unit]
        with np.errstate(over="ignore"):
            return values * size if size >= 1 else values / round(1 / size)

    def _dates(self, column: Cells, batch: RawRows, roles: Mapping[str, Column]) -> Floats:
        if self._kind != "clock" and (quick := dates.iso(column)):
            self._kind = "date"
            return self._in_utc(quick[0], np.full(len(column), quick[1]))
        parts = dates.split(column)
        no_day = np.array([not text for text in parts.days])[parts.day_of]
        if self._kind is None:
            self._kind = "clock" if (no_day & parts.has_clock).sum() > (~no_day).sum() else "date"
        if self._kind == "clock":
            self.description = "times of day, as seconds since the first midnight"
            return self._past_midnight(np.where(no_day & parts.has_clock, parts.clock - parts.offset, np.nan))
        local = self._midnights(parts, batch, roles)[parts.day_of] + parts.clock
        unknown = np.isnan(parts.offset) & ~np.isnan(local)
        if self._zone is None and unknown.sum() > len(local) / 2:
            row = int(np.argmax(unknown))
            cause = f"the zone of {quoted(column[row].as_py())} is not an offset from UTC"
            raise self._notes.error(
                f"{cause}. Name it with --time-zone, such as Europe/Berlin.", batch.lines[row]
            )
        if self._zone is None:
            return self._in_utc(local - parts.offset, parts.has_zone)
        return self._in_utc(local - np.nan_to_num(parts.offset), parts.has_zone & ~unknown)

    def _in_utc(self, time: Floats, has_zone: Bools) -> Floats:
        self.format = "date"
        local = ~has_zone & ~np.isnan(time)
        if self.description is None:
            self.description = "dates" + (f" in {self._settings.time_zone or 'UTC'}" if local.any() else "")
            self.description += f", in the order {self._order}" if self._order else ""
        if self._zone is None or not local.any():
            return time
        time = np.where(local, self._zone.to_utc(time), time)
        if self._zone.met_repeated_hour:
            self._notes.warn(
                "some times fall in the hour that repeats when clocks go back; row order decides"
            )
        return time

    def _past_midnight(self, clock: Floats) -> Floats:
        known = ~np.isnan(clock)
        if known.any():
            jumps = np.diff(clock[known], prepend=self._last_clock)
            days = self._days + np.cumsum((jumps < -22 * 3600).astype(int) - (jumps > 22 * 3600))
            self._last_clock, self._days = clock[known][-1], days[-1]
            clock[known] += days * dates.DAY
        return clock

    def _midnights(self, parts: dates.Parts, batch: RawRows, roles: Mapping[str, Column]) -> Floats:
        midnights = np.full(len(parts.days), np.nan)
        for index, text in enumerate(parts.days):
            if not text or not (orders := dates.usual_orders(text)):
                continue
            found = dates.readings(text)
            if dates.is_plain(text):
                midnights[index] = found[min(orders)]
                continue
            self._order = self._order or self._vote(parts, roles)
            if self._order is None and len({found[order] for order in orders}) > 1:
                flags = " or ".join(f"--date-order {order}" for order in sorted(orders))
                cause = f"the day and month of {quoted(text)} are ambiguous. Pass {flags}."
                raise self._notes.error(cause, batch.lines[np.argmax(parts.day_of == index)])
            midnights[index] = found.get(self._order or min(orders), np.nan)
        return midnights

    def _vote(self, parts: dates.Parts, roles: Mapping[str, Column]) -> str | None:
        """The one order that fits the dates that can be read only one way, looking ahead if need be."""
        for days in self._all_days(parts, roles):
            sure = [dates.usual_orders(text) for text in days if text and not dates.is_plain(text)]
            if orders := {order for found in sure if len(found) == 1 for order in found}:
                if len(orders) > 1:
                    raise self._notes.error(
                        f"its dates mix the orders {' and '.join(sorted(orders))}. Choose with --date-order."
                    )
                return orders.pop()
        return None

    def _all_days(self, parts: dates.Parts, roles: Mapping[str, Column]) -> Iterator[list[str | None]]:
        yield parts.days
        again, self._again = self._again, None  # a second look would find no more
        for batch in again() if again else ():
            if max(column.index for column in roles.values()) < len(batch.names):
                yield dates.split(self._column(batch, roles).cast(pa.string())).days


def _are_day_numbers(values: Floats) -> bool:
    """Numbers of the years 1982 to 2064 whose long fractions are whole milliseconds of a day."""
    fractions = values[np.abs(values * 1e5 - np.round(values * 1e5)) > 1e-3] % 1 * dates.DAY * 1e3
    if not len(fractions) or not 3e4 < np.median(values) < 6e4:
        return False
    return bool((np.abs(fractions - np.round(fractions)) < 0.05).all() and len(np.unique(fractions)) > 2)
