"""File formats. Each module turns one into RawRows, and loads only when it is needed."""

import importlib
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import BinaryIO

from codedtrack.common.io.readers import columns, geometry, timeparts
from codedtrack.common.io.readers.catalogue import CATALOGUE
from codedtrack.common.io.readers.cells import RawRows
from codedtrack.common.io.readers.formats import lines
from codedtrack.common.io.readers.notes import NoRows, Notes
from codedtrack.common.io.readers.settings import InputSettings, overrides
from codedtrack.common.text import marked_encoding

_NMEA = re.compile(r"\$[A-Z]{5},")
_GPSD = re.compile(r'(?m)^.{0,40}\{\s*"class"\s*:.*\n?')
_GREETING = re.compile(r'(?m)^.{0,40}\{\s*"class"\s*:\s*"(VERSION|DEVICES?|WATCH)".*\n')
MOST_LINES_ABOVE_HEADER = 100


@dataclass(frozen=True)
class Context:
    """What a format needs to know of the run and of its source."""

    settings: InputSettings
    notes: Notes
    model_columns: Sequence[str] | None  # None for a fleet
    vehicle: str  # the id of rows that have none
    is_alone: bool  # whether this is the run's only source

    @property
    def format_settings(self) -> InputSettings:
        """The settings that apply once the format is known."""
        known = CATALOGUE.get(self.notes.understood.get("format", ""))
        return self.settings.without_units() if known and known.fixes_units else self.settings

    @property
    def numbered(self) -> dict[str, int]:
        """Each role's place from 0, if --columns gives only numbers, as it must for a log with no header."""
        chosen = {role: name for role, name in overrides(self.settings.columns).items() if name}
        if not all(re.fullmatch("[0-9]{1,5}", name) for name in chosen.values()):
            return {}
        return {role: int(name) - 1 for role, name in chosen.items()}

    def is_first_report(self, fields: Sequence[str]) -> bool:
        """Whether this row, with no header above it, holds the values that --columns numbers."""
        places = self.numbered
        if not places or max(places.values()) >= len(fields):
            return False
        # pandas calls the columns 0, 1, 2 and so on if they have no names.
        labels = [field.strip() for field in fields if field.strip()]
        is_counting = any(labels == [str(first + i) for i in range(len(labels))] for first in (0, 1))
        if is_counting and all(str(place + 1) in labels for place in places.values()):
            return False
        values = [fields[place] for role, place in places.items() if role in ("time", *columns.MEASUREMENTS)]
        return any(re.match(r"\W*[NSEW]?\d", value) for value in values)

    def refuse_headless(self, names: Sequence[str]) -> None:
        numbers = [bool(re.match(r"\s*[-+.]?\d", name)) for name in names if name.strip()]
        if 2 * sum(numbers) >= len(numbers) and not self.is_header(names):
            raise self.notes.error(
                "has no header. Add a first line that names the columns, such as time,id,x,y, "
                "or count them from 1, as in --columns time=1,id=2,lat=3,lon=4."
            )

    def header_score(self, names: Sequence[str]) -> int:
        """How many useful columns a row would name if it were the header."""
        if self.model_columns is None:
            return columns.header_score(names, overrides(self.settings.columns))
        return len({*map(columns.simplified, names)} & {*map(columns.simplified, self.model_columns)})

    def is_header(self, names: Sequence[str]) -> bool:
        return self.header_score(names) >= (2 if self.model_columns is None else 1)


def _reader(name: str, source: BinaryIO | Iterator[bytes], context: Context) -> Iterator[RawRows]:
    context.notes.understood["format"] = name
    module, _, function = CATALOGUE[name].reader.partition(":")
    batches: Iterator[RawRows] = getattr(importlib.import_module(f"{__name__}.{module}"), function)(
        source, context
    )
    return with_derived(batches, context)


def with_derived(batches: Iterator[RawRows], context: Context) -> Iterator[RawRows]:
    """With the columns that must be put together from others, or taken out of one."""
    return map(
        geometry.PointReader(context.settings.crs, context.notes).added_to, map(timeparts.joined, batches)
    )


def read(file: BinaryIO, context: Context) -> Iterator[RawRows]:
    head = file.read(65536)
    file.seek(0)
    name = context.settings.input_format or _detect(head, context)
    if not CATALOGUE[name].by_line:
        return _reader(name, file, context)
    return _reader(name, lines.blocks(file, context.settings.encoding, context.notes), context)


def _detect(head: bytes, context: Context) -> str:
    notes = context.notes
    for name, known in CATALOGUE.items():
        if known.magic and re.match(known.magic, head):
            return name
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise notes.error("is an old or encrypted Excel workbook. Save it as xlsx or CSV.")
    text = head.decode(context.settings.encoding or marked_encoding(head) or "utf-8", "replace")
    text = re.sub(r"\A(```\w*|(//.*\s+)+)", "", text.lstrip("\ufeff \t\r\n")).strip()
    text = re.sub(r"\r\n?", "\n", text)
    if not text:
        raise NoRows(f"{notes.name}: is empty")
    roots = {known.root: name for name, known in CATALOGUE.items() if known.root}
    if re.match(rf"<[?!]|<\w+[\s:][^>]*=|<({'|'.join(roots)})", text):
        if root := re.search(rf"<(?:\w+:)?({'|'.join(roots)})[\s>/]", text):
            return roots[root[1]]
        raise notes.error("is XML, but not GPX, KML, TCX or SUMO floating-car data")
    if re.match(
        r'\[\s*[{\]]|\{\s*[\r\n]|\{[^\r\n]*?"(FeatureCollection"|\w+"\s*:\s*\[\s*\{[^\r\n]*\Z)', text
    ):
        return "json"
    name = _detect_lines(text)
    if name == "csv" and re.search(r"!AIVD[MO],", text):
        raise notes.error("holds raw AIS sentences. Decode them to CSV or JSON Lines first.")
    # Some loggers pad their cells with zero bytes.
    start = re.sub(r"\0+(?=[,;\r\n]|\Z)", "", text[:2000]) if "\n" in text[:2000] else text[:2000]
    if name == "csv" and len(re.findall(r"[\x00-\x08\x0e-\x19]", start)) > len(start) / 25 + 1:
        raise notes.error("is not text, Parquet or xlsx. If it is text, name its --encoding.")
    return name


def _detect_lines(text: str) -> str:
    for name, known in CATALOGUE.items():
        if known.sign and re.search(known.sign, text[:10_000]):
            return name
    if _GPSD.search(text[:1000]) and _NMEA.search(_GPSD.sub("", text)):
        return "nmea"
    if re.search(r'(?m)^\s*\{\s*["}]', text[:1000]) or text.startswith("{"):
        return "jsonl"
    return "nmea" if _NMEA.search(text) else "csv"


def read_live(file: BinaryIO, context: Context) -> Iterator[RawRows]:
    name = context.settings.input_format
    if name and not CATALOGUE[name].by_line:
        raise context.notes.error(f"{name} cannot be read live. Send CSV, JSON Lines or NMEA.")
    blocks = lines.blocks(file, context.settings.encoding, context.notes)
    head = b""
    # A pipe may open in the middle of a line, so wait for one that shows the format.
    while name is None:
        block = next(blocks, None)
        head += block or b""
        text = head.decode()
        if block and len(head) <= 65536 and not _GREETING.sub("", text).strip():
            continue  # gpsd greets in JSON, whatever follows
        found = _detect_lines(text)
        rows = [re.split(r"[,;\t| ]", line) for line in text.split("\n") if "}" not in line]
        has_header = any(context.is_header(row) or context.is_first_report(row) for row in rows)
        if found != "csv" or has_header or block is None or text.count("\n") > 3 or len(head) > 65536:
            name = found
    return _reader(name, itertools.chain([head] if head else [], blocks), context)
