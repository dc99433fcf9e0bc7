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
    r"(?i)^\s*(?P<day>.*?)(?:(?:^|[\sT_,]+)(?P<h>\d\d?):(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?"
    r"[\s\x{202f}]*(?P<half>[ap]\.?m\.?)?\s*(?P<zone>[a-z+-].*?)?)?\s*$"
)
_COMPACT = r"^\s*(\d{8})[T _-]?(\d\d)(\d\d)(\d\d)"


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


def split(column: Cells) -> Parts:
    found = pc.extract_regex(pc.replace_substring_regex(column, _COMPACT, r"\1 \2:\3:\4"), _PARTS)
    day, *numbers, half, zone_name = found.flatten()
    hours, minutes, seconds = (
        cells.to_floats(pc.replace_substring(pc.if_else(pc.equal(part, ""), None, part), ",", "."))
        for part in numbers
    )
    has_clock = ~np.isnan(hours)
    hours, minutes, seconds = (np.nan_to_num(part) for part in (hours, minutes, seconds))
    afternoon, twelve = cells.matches(half, "(?i)p"), cells.matches(half, ".")
    possible = (hours <= np.where(twelve, 12, 24)) & (minutes < 60) & (seconds < 61)
    hours = np.where(twelve, hours % 12 + 12 * afternoon, hours)
    clock = np.where(possible, hours * 3600 + minutes * 60 + seconds, np.nan)
    zones, zone_of = cells.distinct(zone_name)
    offset = np.array([_offset(name) for name in zones])[zone_of]
    return Parts(*cells.distinct(day), clock, has_clock, offset, cells.matches(zone_name, "."))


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
    words = re.findall(r"[0-9]+|[a-zA-Z]+", text)
    if len(words) != 3:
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
    if len(orders) > 1 and ("-" not in text or re.search("[a-zA-Z]", text)):
        orders.discard("ymd")
    if "." in text and "dmy" in orders:
        orders.discard("mdy")
    return orders


def is_plain(text: str) -> bool:
    """A leading year or a month's name leaves no doubt, whatever the other rows are like."""
    return text[:4].isdecimal() or (bool(re.search(r"\b\d{4}\b", text)) and any(map(str.isalpha, text)))


class Zone:
    """Turns local times into UTC. In the hour that repeats in autumn, the order of the rows tells which."""

    def __init__(self, place: tzinfo) -> None:
        self._place = place
        self._previous = -np.inf  # the last row's time, if it was in a repeated hour
        self._second_pass = False
        self.met_repeated_hour = False

    def to_utc(self, local: Floats) -> Floats:
        known = np.abs(local) < 6e10
        # Clocks change on a quarter of an hour.
        quarters, which = np.unique(np.where(known, local, 0.0) // 900, return_inverse=True)
        moments = [_EPOCH + timedelta(seconds=900 * quarter) for quarter in quarters]
        first, second = (
            np.array([self._at(m.replace(fold=fold)) for m in moments])[which] for fold in (0, 1)
        )
        repeated = first > second
        for row in np.flatnonzero(repeated):
            self.met_repeated_hour = True
            if row and not repeated[row - 1] and known[row - 1]:
                self._previous, self._second_pass = -np.inf, False
            self._second_pass |= bool(local[row] < self._previous - 900)
            self._previous = local[row]
            if self._second_pass:
                first[row] = second[row]
        if len(local) and not repeated[-1]:
            self._previous, self._second_pass = -np.inf, False
        utc: Floats = local - first
        return utc

    def _at(self, moment: datetime) -> float:
        return (self._place.utcoffset(moment) or timedelta()).total_seconds()
