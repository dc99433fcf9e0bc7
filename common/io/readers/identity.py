"""Columns whose name promises an id or a time, and whose cells do not keep the promise."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from codedtrack.common.arrays import Ints
from codedtrack.common.io.readers import cells, columns
from codedtrack.common.io.readers.cells import Cells, RawRows, Reader
from codedtrack.common.io.readers.notes import Notes

# What databases and GIS tools call the number of a row.
_GENERIC = re.compile(r"(?i)(.*\.)?[\W_]*(id|uid|object[\W_]?id)[\W_]*")
_MACHINE_MADE = re.compile(r"(?i)\s*(\d+(\.0)?|[\da-f-]{20,})\s*")
_DAY_ALONE = r"^\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})\s*$"
_FEWEST_ROWS = 5
# Ten times the most vehicles at once, so a real id has come round again by then.
_LOOKAHEAD_ROWS = 200_000
FEATURE_ID = "feature.id"


class Screening:
    """Hides such columns from the choice of roles. A verdict on an id holds for the whole source."""

    def __init__(self, notes: Notes, again: Reader | None) -> None:
        self._notes = notes
        self._again = again
        self._numbers_rows: dict[str, bool] = {}

    def names(self, batch: RawRows, chosen: Mapping[str, str]) -> list[str]:
        """The batch's names, with the unfit ones blank."""
        named = {role: columns.locate(batch.names, name)[:1] for role, name in chosen.items()}
        taken = {index for found in named.values() for index in found}
        times, ids = (
            [] if role in chosen else [index for index in _candidates(batch, role) if index not in taken]
            for role in ("time", "id")
        )
        telling = [index for index in times if _tells_moments(batch.columns[index])]
        unfit = set(times).difference(telling) if telling else set()
        clock = named.get("time") or telling[:1]
        for index in ids:
            name = batch.names[index]
            if name not in self._numbers_rows and _GENERIC.fullmatch(name) and len(self._numbers_rows) < 100:
                rivals = [other for other in ids if other != index]
                self._numbers_rows[name] = self._judge(batch, index, rivals, clock)
            if self._numbers_rows.get(name):
                unfit.add(index)
        return ["" if index in unfit else name for index, name in enumerate(batch.names)]

    def _judge(self, batch: RawRows, index: int, rivals: Sequence[int], clock: Sequence[int]) -> bool:
        name, column = batch.names[index], batch.columns[index]
        values = cells.distinct(column)[0][:-1]
        if len(values) < len(column) - column.null_count:
            return False
        time = cells.distinct(batch.columns[clock[0]])[1] if clock else np.arange(len(batch))
        is_machine_made = all(_MACHINE_MADE.fullmatch(str(value)) for value in values[:100])
        if self._again is None:
            # One report cannot show that its id never returns, and a more telling name is the safer.
            is_row_number = is_machine_made and bool(rivals)
        elif name == FEATURE_ID:
            is_row_number = bool(time.any()) and not self._returns(name, self._again)
        else:
            is_counting = is_machine_made and len(values) >= _FEWEST_ROWS and len(np.unique(time)) > 2
            has_better = any(_follows_vehicles(batch.columns[rival], time) for rival in rivals)
            is_row_number = (is_counting or has_better) and not self._returns(name, self._again)
        if is_row_number and name != FEATURE_ID:
            say = self._notes.info if rivals and len(values) >= _FEWEST_ROWS else self._notes.warn
            say(f"{name!r} seems to number the rows. If it is the vehicle, pass {columns.flag(id=name)}.")
        return is_row_number

    @staticmethod
    def _returns(name: str, again: Reader) -> bool:
        seen: set[object] = set()
        count = 0
        for batch in again():
            if name in batch.names:
                column = batch.columns[batch.names.index(name)]
                seen.update(cells.distinct(column)[0][:-1])
                count += len(column) - column.null_count
            if len(seen) < count or count > _LOOKAHEAD_ROWS:
                break
        return len(seen) < count


def _candidates(batch: RawRows, role: str) -> list[int]:
    """The columns that have values and a name of this role, the likeliest first."""
    found = [
        (known[1].rank, index)
        for index, name in enumerate(batch.names)
        if (known := columns.meaning(name)) and known[0] == role
    ]
    return [index for _, index in sorted(found) if batch.columns[index].null_count < len(batch)]


def _tells_moments(column: Cells) -> bool:
    """Rather than words, or only days."""
    if not cells.is_text(column):
        return True
    sample = cells.sample(column)
    return bool((cells.matches(sample, r"\d") & ~cells.matches(sample, _DAY_ALONE)).any())


def _mostly_distinct(codes: Ints) -> bool:
    return len(np.unique(codes)) >= 0.75 * len(codes)


def _follows_vehicles(column: Cells, time: Ints) -> bool:
    """Whether its values come back, and at other times."""
    values, which = cells.distinct(column)
    repeats = len(values) - 1 < len(column) - column.null_count
    return repeats and _mostly_distinct(which * len(time) + time)
