"""A time that is spread over columns of hours, minutes and seconds, and perhaps year, month and day."""

from dataclasses import replace
from functools import lru_cache

import pyarrow as pa
import pyarrow.compute as pc

from codedtrack.common.io.readers import cells, columns
from codedtrack.common.io.readers.cells import Cells, RawRows

_NAMES = {
    "year": ("year", "yr", "yyyy"),
    "month": ("month", "mon"),
    "day": ("day", "dd"),
    "hour": ("hour", "hours", "hr", "hh"),
    "minute": ("minute", "minutes", "min", "mins"),
    "second": ("second", "seconds", "sec", "secs", "ss"),
}


@lru_cache(maxsize=256)
def _places(names: tuple[str, ...]) -> dict[str, int]:
    """Empty if there are no such columns, or another is the time."""
    simple = [columns.last_name(name) for name in names]
    found = {
        part: simple.index(name) for part, spellings in _NAMES.items() for name in spellings if name in simple
    }
    others = (columns.meaning(name) for index, name in enumerate(names) if index not in found.values())
    has_time = any(known and known[0] == "time" for known in others)
    return found if found.keys() >= {"hour", "minute"} and not has_time else {}


def _two_digits(column: Cells) -> Cells:
    whole = pc.replace_substring_regex(pc.utf8_trim_whitespace(column.cast(pa.string())), r"[.,]0*$", "")
    return pc.replace_substring_regex(whole, r"^(\d)\b", r"0\1")


def joined(batch: RawRows) -> RawRows:
    """With a column `time` that holds them all. Otherwise the seconds alone would be taken for it."""
    if not (places := _places(batch.names)):
        return batch
    for name, column in zip(batch.names, batch.columns, strict=True):
        is_date = (known := columns.meaning(name)) and known[0] == "date"
        if is_date and cells.matches(cells.sample(column), r"[1-9]\d?:\d|:\d?[1-9]").any():
            return batch  # it has the time too, and the others were derived from it
    parts = {part: _two_digits(batch.columns[index]) for part, index in places.items()}
    time = pc.binary_join_element_wise(parts["hour"], parts["minute"], parts.get("second", "00"), ":")
    if parts.keys() >= {"year", "month", "day"}:
        day = pc.binary_join_element_wise(parts["year"], parts["month"], parts["day"], "-")
        time = pc.binary_join_element_wise(day, time, " ")
    return replace(batch, names=(*batch.names, "time"), columns=[*batch.columns, time])
