"""Raw rows in Arrow arrays, and the ways from those to NumPy.

PyArrow's own conversions (`to_numpy`, `pa.array`, Python scalars as arguments) import pandas where it
is installed, which costs a third of a second. The paths that clean files take avoid them.
"""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from codedtrack.common.arrays import Bools, Floats, Ints

Cells: TypeAlias = Any  # a pyarrow.Array, in which an empty cell is null
BATCH_ROWS = 20_000


@dataclass(frozen=True)
class RawRows:
    names: tuple[str, ...]
    columns: Sequence[Cells]
    lines: Ints  # where each row stands in its source
    saved_as_text: bool = False  # CSV, where an empty row may be padding and an id may be escaped

    def __len__(self) -> int:
        return len(self.lines)

    def cell(self, column: int) -> Callable[[int], Any]:
        return lambda row: self.columns[column][row].as_py()

    def take(self, rows: Bools) -> "RawRows":
        which = pa.array(rows)
        return RawRows(
            self.names, [c.filter(which) for c in self.columns], self.lines[rows], self.saved_as_text
        )

    def split(self, most_rows: int) -> Iterator["RawRows"]:
        for first in range(0, len(self), most_rows):
            columns = [column.slice(first, most_rows) for column in self.columns]
            yield RawRows(self.names, columns, self.lines[first : first + most_rows], self.saved_as_text)

    def without_empty_columns(self, keep: int = 0) -> "RawRows":
        kept = [i for i, column in enumerate(self.columns) if i < keep or column.null_count < len(self)]
        return RawRows(tuple(self.names[i] for i in kept), [self.columns[i] for i in kept], self.lines)

    def blank(self, rows: Bools) -> Bools:
        """Which of these rows have nothing in any column."""
        blank = rows.copy()
        for column in self.columns:
            if not blank.any():
                break
            blank &= ~filled(column)
        return blank


# Reads a source from its beginning, each time it is called.
Reader: TypeAlias = Callable[[], Iterator[RawRows]]


def is_text(cells: Cells) -> bool:
    return bool(pa.types.is_string(cells.type))


def _bits(buffer: Any, cells: Cells) -> Bools:
    bits = np.unpackbits(np.frombuffer(buffer, np.uint8), count=cells.offset + len(cells), bitorder="little")
    return bits[cells.offset :].view(bool)


def present(cells: Cells) -> Bools:
    if cells.null_count in (0, len(cells)):
        return np.full(len(cells), cells.null_count == 0)
    return _bits(cells.buffers()[0], cells)


def to_bools(cells: Cells) -> Bools:
    return _bits(cells.buffers()[1], cells) & present(cells) if len(cells) else np.zeros(0, bool)


def to_ints(cells: Cells, missing: int) -> Ints:
    if not len(cells):
        return np.zeros(0, np.int64)
    cells = cells.cast(pa.int64())
    values = np.frombuffer(cells.buffers()[1], np.int64, len(cells), 8 * cells.offset)
    return np.where(present(cells), values, missing)


def to_floats(cells: Cells) -> Floats:
    """Raises ArrowInvalid for text that is not a plain number."""
    if cells.null_count == len(cells):
        return np.full(len(cells), np.nan)
    cells = cells.cast(pa.float64(), safe=False)
    values = np.frombuffer(cells.buffers()[1], np.float64, len(cells), 8 * cells.offset)
    return np.where(present(cells), values, np.nan)


def matches(cells: Cells, pattern: str) -> Bools:
    return to_bools(pc.match_substring_regex(cells, pattern))


def filled(cells: Cells) -> Bools:
    return matches(cells, r"\S") if is_text(cells) else present(cells)


def sample(cells: Cells) -> Cells:
    """The first cells from the first that is filled, as text."""
    return cells.slice(int(np.argmax(present(cells))) if len(cells) else 0, 200).cast(pa.string())


def distinct(cells: Cells) -> tuple[list[Any], Ints]:
    """The distinct values, ending with None, and each cell's place among them."""
    if cells.null_count == len(cells):
        return [None], np.zeros(len(cells), np.int64)
    encoded = cells.dictionary_encode()
    values = encoded.dictionary.to_pylist()
    return [*values, None], to_ints(encoded.indices, len(values))


def plain(cells: Any) -> Cells:
    """One array of a kind that the converters know, from any Arrow column."""
    if isinstance(cells, pa.ChunkedArray):
        cells = cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks()
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    kind = cells.type
    simple = ("string", "integer", "floating", "timestamp", "duration")
    if any(getattr(pa.types, f"is_{name}")(kind) for name in simple):
        return cells.cast(pa.float64()) if pa.types.is_float16(kind) else cells
    try:
        return cells.cast(pa.string())
    except pa.ArrowException:
        return from_values(cells.to_pylist())


def from_values(values: Sequence[Any]) -> Cells:
    """A column of Python values. One of mixed kinds becomes text."""
    kinds = set(map(type, values)) - {type(None)}
    if kinds <= {int, float} or kinds == {str}:
        try:
            return pa.array(values, pa.string() if kinds <= {str} else None)
        except (pa.ArrowException, OverflowError, UnicodeError):
            pass
    return pa.array([_as_text(value) for value in values], pa.string())


def _as_text(value: Any) -> str | None:
    if isinstance(value, float | np.floating):
        return None if np.isnan(value) else str(float(value)).removesuffix(".0")
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, list | dict):
        return json.dumps(value, default=str)
    return None if value is None else str(value).encode(errors="replace").decode()


def from_rows(names: Sequence[str], rows: Sequence[Sequence[Any]], lines: Sequence[int]) -> RawRows:
    """A batch of rows of Python values, each as long as `names`."""
    columns = zip(*rows, strict=True) if rows else [()] * len(names)
    return RawRows(tuple(names), [from_values(c) for c in columns], np.array(lines, np.int64))
