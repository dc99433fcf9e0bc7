"""Refuses a workbook that would take minutes or gigabytes, before openpyxl sees it."""

import re
import zipfile
from collections.abc import Iterator
from typing import IO, BinaryIO

from codedtrack.common.io.readers.notes import Notes

# Excel's own limits
MAX_ROWS = 1_048_576
MAX_COLUMNS = 16_384
MAX_CELLS = 20_000_000
MAX_STRINGS = 3_000_000
# openpyxl makes an object of each, at some 30,000 a second.
MAX_STYLE_ELEMENTS = 150_000
_MOST_PARTS = 10_000
_MOST_BYTES = 2**30
_MOST_RATIO = 100
_ROOT = re.compile(rb"<(?:\w+:)?([A-Za-z]\w*)")
_ROW = re.compile(rb"""<(?:\w+:)?row(?=[\s>/])(?:[^<>]*?\sr\s*=\s*["']([^"'<]*))?""")
_CELL = re.compile(rb"<\w+:c[\s>/]")
_LOADED_WHOLE = (b"styleSheet", b"workbook", b"Types", b"Relationships", b"chartsheet", b"Properties")
_ADVICE = "Save the log's sheet as CSV."


def check(file: BinaryIO, notes: Notes) -> dict[str, int]:
    """Returns the number of the last row in each part."""
    with zipfile.ZipFile(file) as archive:
        parts = archive.infolist()
        size = sum(part.file_size for part in parts)
        packed = sum(part.compress_size for part in parts)
        if len(parts) > _MOST_PARTS:
            raise notes.error(f"has {len(parts):,} parts, and the limit is {_MOST_PARTS:,}. {_ADVICE}")
        if size > min(max(_MOST_RATIO * packed, 2**23), _MOST_BYTES):
            raise notes.error(
                f"unpacks to {size // 2**20:,} MiB of cells and styles, and the limit is {_MOST_RATIO} times "
                f"its size, up to {_MOST_BYTES // 2**20:,} MiB. {_ADVICE}"
            )
        tally = _Tally(notes)
        last_rows = {}
        for part in parts:
            with archive.open(part) as content:
                last_rows[part.filename] = tally.add(content)
    file.seek(0)
    return last_rows


def check_area(rows: int, width: int, notes: Notes) -> None:
    """Empty cells are not stored, but each must be read."""
    if rows * width > 2 * MAX_CELLS:
        area = f"{rows:,} rows of {width:,} columns"
        raise notes.error(f"spans {area}, and the limit is {2 * MAX_CELLS:,} cells, empty or not. {_ADVICE}")


def _pieces(content: IO[bytes]) -> Iterator[bytes]:
    """Each ends before a tag, so that none is cut in two."""
    rest = b""
    while data := content.read(2**18):
        data = rest + data.replace(b"\0", b"")  # UTF-16 is allowed too
        end = data.rfind(b"<") if b"<" in data[-4096:] else len(data)
        rest = data[end:]
        yield data[:end]
    yield rest


class _Tally:
    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        self._counts = dict.fromkeys(("cells", "strings", "styles and names"), 0)

    def _count(self, what: str, count: int, limit: int) -> None:
        self._counts[what] += count
        self._refuse(self._counts[what], what, limit)

    def _refuse(self, count: float, what: str, limit: int) -> None:
        if count > limit:
            raise self._notes.error(f"has more than the limit of {limit:,} {what}. {_ADVICE}")

    def add(self, content: IO[bytes]) -> int:
        root = None
        in_row = 0  # elements since the last row began
        rows = last_row = 0
        for piece in _pieces(content):
            root = root or ((found := _ROOT.search(piece)) and found[1])
            elements = piece.count(b"<") - piece.count(b"</")
            if root == b"worksheet":
                prefixed = len(_CELL.findall(piece)) if b":c" in piece else 0
                self._count("cells", piece.count(b"<c") + prefixed, MAX_CELLS)
                begun = _ROW.findall(piece)
                in_row = 0 if begun else in_row + elements
                self._refuse(in_row / 5, "cells in a row", MAX_COLUMNS)
                rows += len(begun)
                last_row = max(last_row, rows, *map(_row_number, begun))
                self._refuse(last_row, "rows", MAX_ROWS)
            elif root == b"sst":
                self._count("strings", elements // 2, MAX_STRINGS)
            elif root in _LOADED_WHOLE:
                self._count("styles and names", elements, MAX_STYLE_ELEMENTS)
            elif root:
                break
        return last_row


def _row_number(text: bytes) -> int:
    """openpyxl takes 2e9 as well."""
    try:
        return int(min(float(text or 0), 1e18))
    except ValueError:
        return MAX_ROWS + 1
