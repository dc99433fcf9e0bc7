"""GeoLife's .plt trajectories: six lines that say nothing, and then one fix per line, in UTC."""

import csv
import re
from collections.abc import Iterator

from codedtrack.common.io.readers import cells
from codedtrack.common.io.readers.cells import RawRows
from codedtrack.common.io.readers.formats import Context
from codedtrack.common.io.readers.notes import quoted

_NAMES = ("lat", "lon", "alt (ft)", "date", "time")
_FIELDS = 7
_NO_ALTITUDE = re.compile(r"-777([.,]0*)?")


def _fields(text: str) -> list[str]:
    separator = next((mark for mark in ";\t|" if mark in text), ",")
    fields = next(csv.reader([text[:1000]], delimiter=separator, skipinitialspace=True), [])
    return [field.strip() for field in fields]


def read(blocks: Iterator[bytes], context: Context) -> Iterator[RawRows]:
    line = 0
    has_begun = False
    for block in blocks:
        rows = []
        lines = []
        for text in block.decode().removesuffix("\n").split("\n"):
            line += 1
            fields = _fields(text)
            if len(fields) >= _FIELDS and re.search(r"\d:\d\d", fields[6]):
                has_begun = True
                altitude = None if _NO_ALTITUDE.fullmatch(fields[3]) else fields[3]
                rows.append([field or None for field in (*fields[:2], altitude, *fields[5:7])])
                lines.append(line)
            # Joined files repeat the six lines, of which none has a fraction.
            elif has_begun and re.search(r"\d\.\d", text):
                context.notes.leave_out("damaged", "lines without GeoLife's seven fields", line, quoted(text))
        yield cells.from_rows(_NAMES, rows, lines)
