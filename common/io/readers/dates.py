"""Dates and times of day from text."""

import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta, tzinfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from codedtrack.common.arrays import Bools, Floats
from codedtrack.common.io.readers import cells
from codedtrack.common.io.readers.cells import Cells
from codedtrack.common.io.readers.settings import zone

DAY = 86400.0
_EPOCH = datetime(1970, 1, 1)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_PARTS = (
    r"(?i)^\s*(?P<day>.*?)(?:(?:^|[\sT_,]+)(?P<h>\d{1,6}):(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?"
    r"[\s\x{202f}]*(?P<half>[ap]\.?m\.?)?\s*(?P<zone>[a-z+-].*?)?)?\s*$"
)
# Other spellings, each with the usual one: yyyymmddhhmmss, yyyymmddhhmm, yymmddhhmmss and hh:mm:ss:fff.
_RESPELT = (
    (r"^(\d{8})[T _-]?(\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4"),
    (r"^(20(?:1[3-9]|[2-9]\d)\d{4})(\d\d)(\d\d)$", r"\1 \2:\3"),
    (r"^(\d{6})[T _-]?(\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4"),
    (r"(\d:\d\d:\d\d):(\d{3})$", r"\1.\2"),
)
# With days, as SUMO, Python, pandas and .NET write them; and ISO 8601's.
_DURATIONS = (
    r"^(?P<d>\d{1,5})(?:[:.]| ?days?,? +|d ?)(?P<h>\d\d?):(?P<m>\d\d):(?P<s>\d\d(?:[.,]\d+)?)$",
    r"^P(?:(?P<d>\d+)D)?T(?:(?P<h>\d+)H)?(?:(?P<m>\d+)M)?(?:(?P<s>\d+(?:\.\d+)?)S)?$",
)


@dataclass(frozen=True)
class Parts:
    """Each cell's date, as one of the distinct texts `days`, and the rest of it in seconds."""

    days: list[str | None]
    day_of: np.ndarray
    clock: Floats  # since midnight; NaN if impossible
    has_clock: Bools
    offset: Floats  # east of UTC; NaN if the zone is unknown
    has_zone: Bools


def iso(column: Cells) -> tuple[Floats, bool] | None:
    """Seconds from 1970 and whether they have a zone, if all cells are ISO 8601 of one kind."""
    for kind in (pa.timestamp("us", "UTC"), pa.timestamp("us")):
        try:
            # A failed cast is slow, so try one cell first.
            column.slice(int(np.argmax(cells.present(column))), 1).cast(kind)
            return cells.to_floats(column.cast(kind).cast(pa.int64())) / 1e6, kind.tz is not None
        except pa.ArrowInvalid:
            continue
    return None


def _number(part: Cells) -> Floats:
    return cells.to_floats(pc.replace_substring(pc.if_else(pc.equal(part, ""), None, part), ",", "."))


def _durations(column: Cells) -> Floats:
    """NaN for other cells."""
    found = np.full(len(column), np.nan)
    for pattern in _DURATIONS:
        if (fits := cells.matches(column, pattern)).any():
            days, hours, minutes, seconds = map(_number, pc.extract_regex(column, pattern).flatten())
            # 10:15:20:75 has hundredths, so 10:15:20:25 beside it is not ten days.
            if pattern.startswith("^P") or not ((hours > 23) | (minutes > 59) | (seconds >= 60)).any():
                found[fits] = (np.nan_to_num([days, hours, minutes, seconds]).T @ (DAY, 3600, 60, 1))[fits]
    return found


def split(column: Cells) -> Parts:
    column = pc.utf8_trim_whitespace(column)
    elapsed = np.full(len(column), np.nan)
    if cells.matches(column, r"^\d{6}|^P|d|\d[:.]\d\d?:\d\d:\d").any():
        for spelling, usual in _RESPELT:
            column = pc.replace_substring_regex(column, spelling, usual)
        elapsed = _durations(column)
        column = pc.if_else(pa.array(np.isnan(elapsed)), column, "00:00")
    day, *numbers, half, zone_name = pc.extract_regex(column, _PARTS).flatten()
    hours, minutes, seconds = map(_number, numbers)
    has_clock = ~np.isnan(hours)
    hours, minutes, seconds = (np.nan_to_num(part) for part in (hours, minutes, seconds))
    afternoon = cells.matches(half, "(?i)p")
    twelve = cells.matches(half, ".")
    # A timetable's day runs on past 24:00, and a stopwatch has no end.
    most_hours = np.where(twelve, 12, np.where(cells.matches(day, "."), 47, np.inf))
    possible = (hours <= most_hours) & (minutes < 60) & (seconds < 61)
    hours = np.where(twelve, hours % 12 + 12 * afternoon, hours)
    clock = np.where(possible, hours * 3600 + minutes * 60 + seconds + np.nan_to_num(elapsed), np.nan)
    zones, zone_of = cells.distinct(zone_name)
    offset = np.array([_offset(name) for name in zones])[zone_of]
    days, day_of = cells.distinct(day)
    return Parts(
        [text and _as_date(text) for text in days],
        day_of,
        clock,
        has_clock,
        offset,
        cells.matches(zone_name, "."),
    )


def _as_date(text: str) -> str:
    """A date that was saved as a number: 250617.0, 250,617, or a spreadsheet's day 45825."""
    if not (number := re.fullmatch(r"(\d{5,8}|\d{2,3}[,. \u00a0]\d{3})([.,]0+)?", text)):
        return text
    digits = re.sub(r"\D", "", number[1])
    # From 2017 on, its middle digits are no month.
    is_day_number = len(digits) == 5 and 43_000 <= int(digits) < 50_000
    return str(_EPOCH.date() + timedelta(days=int(digits) - 25_569)) if is_day_number else digits


def _offset(name: str | None) -> float:
    # Abbreviations such as CST or IST stand for several zones, so only an offset counts.
    found = re.fullmatch(
        r"(?i)(?:z|utc|gmt)|(?:utc|gmt)?\s*([+-]\d\d?:?(?:\d\d)?)(?:\s*[\[(a-z].*)?", name or "z"
    )
    try:
        span = zone(found[1] or "UTC").utcoffset(None) if found else None
    except (KeyError, ValueError):
        span = None
    return np.nan if span is None else span.total_seconds()


def readings(text: str) -> dict[str, float]:
    """The seconds from 1970 to a date, for each order of day, month and year in which it is valid."""
    text = re.sub(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b", "", text[:60])
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        text = "-".join(compact.groups())
    words = re.findall("..", text.zfill(6)) if is_compact(text) else re.findall(r"[0-9]+|[a-zA-Z]+", text)
    if len(words) != 3 or ":" in text:
        return {}
    found = {}
    for order in ("dmy", "mdy", "ymd"):
        day, month, year = (words[order.index(part)] for part in "dmy")
        if month[:3].lower() in _MONTHS:
            month = str(_MONTHS.index(month[:3].lower()) + 1)
        if (day + month + year).isdecimal() and len(year) in (2, 4) and max(len(day), len(month)) <= 2:
            century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
            try:
                found[order] = (date(century + int(year), int(month), int(day)) - _EPOCH.date()).days * DAY
            except ValueError:
                continue
    return found


def usual_orders(text: str) -> set[str]:
    """The orders in which people write a date like this one."""
    orders = set(readings(text))
    if is_compact(text):
        return orders - {"mdy"} or orders
    if len(orders) > 1 and ("-" not in text or re.search("[a-zA-Z]", text)):
        orders.discard("ymd")
    if "." in text and "dmy" in orders:
        orders.discard("mdy")
    return orders


def is_compact(text: str) -> bool:
    """yymmdd or ddmmyy, perhaps saved as a number without its leading zero."""
    return len(text) in (5, 6) and text.isascii() and text.isdecimal()


def is_plain(text: str) -> bool:
    """A leading year or a month's name leaves no doubt, whatever the other rows are like."""
    if is_compact(text):
        return False
    return text[:4].isdecimal() or (bool(re.search(r"\b\d{4}\b", text)) and any(map(str.isalpha, text)))


class Zone:
    """A place's offsets from UTC."""

    def __init__(self, place: tzinfo) -> None:
        self._place = place

    def offsets(self, local: Floats) -> tuple[Floats, Floats]:
        """Before and after a change of clocks. They fall in a repeated hour, and rise in a skipped one."""
        # Clocks change on a quarter of an hour.
        quarters, which = np.unique(np.where(np.abs(local) < 6e10, local, 0.0) // 900, return_inverse=True)
        moments = [_EPOCH + timedelta(seconds=900 * quarter) for quarter in quarters]
        before, after = (np.array([self._at(m.replace(fold=fold)) for m in moments]) for fold in (0, 1))
        return before[which], after[which]

    def to_utc(self, local: Floats) -> Floats:
        """For one vehicle's times, of which the order is all that is known."""
        from codedtrack.common.io.readers.daylight import Passes, Sightings

        rows = Sightings(np.arange(len(local)), np.full(len(local), ""), local, np.zeros(len(local), complex))
        return Passes(self, [rows]).to_utc(rows, np.nan)

    def _at(self, moment: datetime) -> float:
        return (self._place.utcoffset(moment) or timedelta()).total_seconds()
