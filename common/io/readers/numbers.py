"""Numbers from cells, however they are spelled."""

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from codedtrack.common.arrays import Bools, Floats
from codedtrack.common.io.readers import cells, units
from codedtrack.common.io.readers.cells import Cells, RawRows
from codedtrack.common.io.readers.notes import Notes, quoted

MISSING = frozenset(
    ("", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "nil", "\\n", "-", "--", ".")
)
_PLAIN = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_EITHER = r"^\D*[1-9]\d{0,2}[.,]\d{3}\D*$"  # 1,234 or 1.234
_SPACED = r"\d[\d '\x{a0}\x{202f}]*"
_END = r"\d+([eE][+-]?\d+)?[^\d.,]*$"
_SURE = {
    ",": rf"^[^\d.,]*({_SPACED}|\d{{1,3}}(\.\d{{3}})+)?,{_END}|^-?\d{{1,3}}(\.\d{{3}}){{2,}}$",
    ".": rf"^[^\d.,]*({_SPACED}|\d{{1,3}}(,\d{{3}})+)?\.{_END}|^-?\d{{1,3}}(,\d{{3}}){{2,}}$",
}
_ANGLE = re.compile(
    r"([NSEW+-]?)\s*([\d.]+)\s*[°o]?\s*"  # NFKC turns the ordinal º into o
    r"(?:(?<=[°O ])([\d.]+)\s*['′’]?\s*(?:(?<=['′’ ])([\d.]+)\s*[\"”'′]*)?)?\s*([NSEW]?)",
    re.IGNORECASE,
)


def is_missing(value: object) -> bool:
    return value is None or str(value).strip().lower() in MISSING


def parse(text: str, mark: str = ".", unit: str | None = None) -> float | None:
    """One cell: NaN if it is missing, None if it is not a number. It may repeat its column's unit."""
    text = unicodedata.normalize("NFKC", text).strip().replace("−", "-").replace("–", "-")
    if is_missing(text):
        return math.nan
    if len(text) > 400 or "_" in text:
        return None
    if negative := re.fullmatch(r"\(([\d.,' ]+)\)|([\d.,' ]+)-", text):
        text = "-" + (negative[1] or negative[2])
    group = "." if mark == "," else ","
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{group}'’ ]\d{{3}})+([{mark}]\d*)?", text):
        text = re.sub(rf"[{group}'’ ]", "", text)
    text = text.replace(mark, ".").replace("∞", "inf")
    try:
        return float(text)
    except ValueError:
        pass
    try:
        if unit in ("degrees", "ddmm") and (angle := _ANGLE.fullmatch(text.upper())):
            degrees, minutes, seconds = (float(part or 0) for part in angle.group(2, 3, 4))
            sign = -1 if {angle[1], angle[5]} & {"S", "W", "-"} else 1
            return sign * (degrees + minutes / 60 + seconds / 3600) if max(minutes, seconds) < 60 else None
        if unit and (tail := re.fullmatch(r"([\d.+-]+)\s*(\D+)", text)):
            spelled = units.key(tail[2])
            if any(table.get(spelled) == unit for table in (units.LENGTH, units.SPEED, units.TIME)):
                return float(tail[1])
    except ValueError:
        pass
    return None


def _evidence(column: Cells) -> str | None:
    """The decimal mark that most of the cells that can be read only one way have."""
    if not cells.is_text(column):
        return None
    sure = ~cells.matches(column, _EITHER)
    commas, points = (int((cells.matches(column, _SURE[mark]) & sure).sum()) for mark in ",.")
    return None if commas == points else "," if commas > points else "."


class Numbers:
    """Reads one source's numbers. A column's own cells tell its decimal mark; failing that, the others'."""

    def __init__(self, decimal: str | None, notes: Notes) -> None:
        self._given = decimal
        self._notes = notes
        self._marks: dict[str, str] = {}

    def read(
        self, batch: RawRows, index: int, numeric: Sequence[int], unit: str | None
    ) -> tuple[Floats, Bools]:
        """The values of one of the `numeric` columns, and which cells hold something else."""
        column = batch.columns[index]
        bad = np.zeros(len(batch), bool)
        if pa.types.is_temporal(column.type):
            return np.full(len(batch), np.nan), cells.present(column)
        # Where commas may be decimal marks, a point may group thousands.
        suspect = self._given == "," or (
            self._notes.understood.get("separator", ",") != "," and not self._given
        )
        if not (suspect and cells.is_text(column) and self._mark(batch, index, numeric) == ","):
            with suppress(pa.ArrowInvalid):
                return cells.to_floats(column), bad
        column = pc.utf8_trim_whitespace(column)
        mark = self._mark(batch, index, numeric)
        usual = pc.replace_substring(column, ",", ".") if mark == "," else column
        has_other_mark = cells.to_bools(pc.match_substring(column, "." if mark == "," else ","))
        if not has_other_mark.any():
            with suppress(pa.ArrowInvalid):
                return cells.to_floats(usual), bad
        easy = cells.matches(usual, _PLAIN) & ~has_other_mark
        values = np.full(len(batch), np.nan)
        values[easy] = cells.to_floats(usual.filter(pa.array(easy)))
        words, which = cells.distinct(column.filter(pa.array(~easy)))
        parsed = [parse(word or "", mark, unit) for word in words]
        values[~easy] = np.array(parsed, float)[which]
        bad[~easy] = np.array([value is None for value in parsed])[which]
        return values, bad

    def _mark(self, batch: RawRows, index: int, numeric: Sequence[int]) -> str:
        name, column = batch.names[index], batch.columns[index]
        if mark := self._given or self._marks.get(name):
            return mark
        if not cells.matches(column, "[.,]").any():
            return "."
        mark = _evidence(column)
        others = (
            self._marks.get(batch.names[i]) or _evidence(batch.columns[i]) for i in numeric if i != index
        )
        mark = mark or next(filter(None, others), None) or self._guess(batch, index, numeric)
        if len(self._marks) < 10_000:
            self._marks[name] = mark
        if mark == ",":
            self._notes.understood["decimal"] = ","
        return mark

    def _guess(self, batch: RawRows, index: int, numeric: Sequence[int]) -> str:
        column = batch.columns[index]
        unsure = cells.matches(column, _EITHER) & cells.matches(column, ",")
        if not unsure.any():
            return "."
        row = int(np.argmax(unsure))
        cause = f"the comma in {quoted(column[row].as_py())} may be a decimal mark or group thousands"
        if self._notes.understood.get("separator") != ";":
            raise self._notes.error(f"{cause}. Pass --decimal comma or --decimal point.", batch.lines[row])
        self._notes.warn(f"{cause}. It is read as a decimal mark; if it is not, pass --decimal point.")
        return ","
