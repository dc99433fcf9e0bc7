"""File formats. Each module turns one into RawRows, and loads only when it is needed."""

import importlib
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import BinaryIO

from codedtrack.common.io.readers import columns
from codedtrack.common.io.readers.cells import RawRows
from codedtrack.common.io.readers.formats import lines
from codedtrack.common.io.readers.notes import NoRows, Notes
from codedtrack.common.io.readers.settings import InputSettings, overrides
from codedtrack.common.io.text import marked_encoding

# Each format's module and function. The first three read blocks of lines; the others, the file.
_READERS = {
    "csv": ("delimited", "read"),
    "jsonl": ("records", "read_lines"),
    "nmea": ("nmea", "read"),
    "json": ("records", "read_document"),
    "parquet": ("tables", "read_parquet"),
    "xlsx": ("workbook", "read"),
    "gpx": ("markup", "read_gpx"),
    "sumo": ("markup", "read_sumo"),
}
_BY_LINE = ("csv", "jsonl", "nmea")
_NMEA = re.compile(r"\$[A-Z]{5},")
MOST_LINES_ABOVE_HEADER = 100


@dataclass(frozen=True)
class Context:
    """What a format needs to know of the run and of its source."""

    settings: InputSettings
    notes: Notes
    model_columns: Sequence[str] | None  # None for a fleet
    vehicle: str  # the id of rows that have none
    is_alone: bool  # whether this is the run's only source

    def header_score(self, names: Sequence[str]) -> int:
        """How many useful columns a row would name if it were the header."""
        if self.model_columns is None:
            return columns.header_score(names, overrides(self.settings.columns))
        return len({*map(columns.simplified, names)} & {*map(columns.simplified, self.model_columns)})

    def is_header(self, names: Sequence[str]) -> bool:
        return self.header_score(names) >= (2 if self.model_columns is None else 1)


def _reader(name: str, source: BinaryIO | Iterator[bytes], context: Context) -> Iterator[RawRows]:
    context.notes.understood["format"] = name
    module, function = _READERS[name]
    batches: Iterator[RawRows] = getattr(importlib.import_module(f"{__name__}.{module}"), function)(
        source, context
    )
    return batches


def read(file: BinaryIO, context: Context) -> Iterator[RawRows]:
    head = file.read(65536)
    file.seek(0)
    name = context.settings.input_format or _detect(head, context)
    return _reader(
        name,
        lines.blocks(file, context.settings.encoding, context.notes) if name in _BY_LINE else file,
        context,
    )


def _detect(head: bytes, context: Context) -> str:
    notes = context.notes
    if head.startswith(b"PAR1"):
        return "parquet"
    if head.startswith(b"PK\x03\x04"):
        return "xlsx"
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise notes.error("is an old or encrypted Excel workbook. Save it as xlsx or CSV.")
    text = head.decode(context.settings.encoding or marked_encoding(head) or "utf-8", "replace")
    text = re.sub(r"\A(```\w*|(//.*\s+)+)", "", text.lstrip("\ufeff \t\r\n")).strip()
    if not text:
        raise NoRows(f"{notes.name}: is empty")
    if re.match(r"<[?!]|<\w+[\s:][^>]*=|<(gpx|fcd-export)", text):
        if root := re.search(r"<(?:\w+:)?(gpx|fcd-export)[\s>/]", text):
            return "gpx" if root[1] == "gpx" else "sumo"
        raise notes.error("is XML, but neither GPX nor SUMO floating-car data")
    if re.match(
        r'\[\s*[{\]]|\{\s*[\r\n]|\{[^\r\n]*?"(FeatureCollection"|\w+"\s*:\s*\[\s*\{[^\r\n]*\Z)', text
    ):
        return "json"
    name = _detect_lines(text)
    if name == "csv" and re.search(r"!AIVD[MO],", text):
        raise notes.error("holds raw AIS sentences. Decode them to CSV or JSON Lines first.")
    if name == "csv" and len(re.findall(r"[\x00-\x08\x0e-\x19]", text[:2000])) > len(text[:2000]) / 25 + 1:
        raise notes.error("is not text, Parquet or xlsx. If it is text, name its --encoding.")
    return name


def _detect_lines(text: str) -> str:
    if re.search(r'(?m)^\s*\{\s*["}]', text[:1000]) or text.startswith("{"):
        return "jsonl"
    return "nmea" if _NMEA.search(text) else "csv"


def read_live(file: BinaryIO, context: Context) -> Iterator[RawRows]:
    name = context.settings.input_format
    if name not in (None, *_BY_LINE):
        raise context.notes.error(f"{name} cannot be read live. Send CSV, JSON Lines or NMEA.")
    blocks = lines.blocks(file, context.settings.encoding, context.notes)
    head = b""
    # A pipe may open in the middle of a line, so wait for one that shows the format.
    while name is None:
        block = next(blocks, None)
        head += block or b""
        text = head.decode()
        found = _detect_lines(text)
        has_header = any(
            context.is_header(re.split(r"[,;\t| ]", line)) for line in text.split("\n") if "}" not in line
        )
        if found != "csv" or has_header or block is None or text.count("\n") > 3 or len(head) > 65536:
            name = found
    return _reader(name, itertools.chain([head] if head else [], blocks), context)
