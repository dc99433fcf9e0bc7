"""GPX tracks and SUMO floating-car data, read without building a tree."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, BinaryIO
from xml.sax import SAXParseException
from xml.sax.handler import ContentHandler

from defusedxml import DefusedXmlException
from defusedxml.expatreader import DefusedExpatParser

from codedtrack.common.io.readers import cells
from codedtrack.common.io.readers.cells import BATCH_ROWS, RawRows
from codedtrack.common.io.readers.formats import Context, lines
from codedtrack.common.io.readers.notes import NoRows
from codedtrack.common.io.text import marked_encoding
from codedtrack.common.limits import MAX_ID_LENGTH

_LONGEST_TEXT = 1_000
_MOST_DEPTH = 100


class _Trackpoints(ContentHandler):
    """Collects rows while the parser runs."""

    names: tuple[str, ...] = ()
    absence = ""  # what to say of a file without rows

    def __init__(self) -> None:
        super().__init__()
        self.parser = DefusedExpatParser()
        self.parser.setContentHandler(self)
        self.rows: list[list[str | None]] = []
        self.lines: list[int] = []

    def add(self, row: list[str | None]) -> None:
        self.rows.append(row)
        self.lines.append(self.parser.getLineNumber() or 0)

    def take(self) -> RawRows:
        batch = cells.from_rows(self.names, self.rows, self.lines)
        self.rows, self.lines = [], []
        return batch


def _parse(file: BinaryIO, points: _Trackpoints, context: Context) -> Iterator[RawRows]:
    notes, has_rows, has_begun = context.notes, False, False
    head = file.read(400)
    file.seek(0)
    declared = re.search(rb"""<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""", head)
    # A declaration of UTF-8 or UTF-16 often outlives a change of encoding, so go by the bytes then.
    legacy = declared[1].decode() if declared and not declared[1].lower().startswith(b"utf") else None
    encoding = context.settings.encoding or marked_encoding(head) or legacy
    try:
        for text in lines.texts(file, encoding, notes):
            # Given text, expat ignores the declared encoding.
            points.parser.feed(text if has_begun else text.lstrip())
            has_begun = True
            if len(points.rows) >= BATCH_ROWS:
                has_rows = True
                yield points.take()
    except SAXParseException as error:
        raise notes.error(f"is not well-formed XML: {error.getMessage()}", error.getLineNumber()) from None
    except DefusedXmlException:
        raise notes.error("declares XML entities, which are not read") from None
    except LookupError:
        raise notes.error(f"declares the unknown encoding {encoding!r}. Pass --encoding.") from None
    try:
        points.parser.close()
    except SAXParseException as error:
        # A logger or a simulation that was stopped leaves its file open-ended.
        notes.leave_out("damaged", "the end of the file, which is cut short", error.getLineNumber() or 0)
    if points.rows:
        yield points.take()
    elif not has_rows:
        raise NoRows(f"{notes.name}: {points.absence}")


class _Gpx(_Trackpoints):
    """Each track is a vehicle. Speed and course are GPX 1.0's, or an extension's."""

    names = ("time", "id", "lat", "lon", "speed (m/s)", "course", "hdop", "ele")
    absence = "has no track points (trkpt); routes and waypoints are not tracked"

    def __init__(self, context: Context) -> None:
        super().__init__()
        self._context = context
        self._path: list[str] = []
        self._text = self._track = ""
        self._id: str | None = None
        self._seen: Counter[str] = Counter()
        self._point: dict[str, str] | None = None

    def startElement(self, name: str, attrs: Any) -> None:
        name = name.rpartition(":")[2]
        self._path.append(name)
        self._text = ""
        if len(self._path) > _MOST_DEPTH:
            raise self._context.notes.error("nests too deeply to be GPX", self.parser.getLineNumber())
        if name == "trk":
            self._track, self._id = "", None
        elif name == "trkpt":
            self._point = {key: attrs.get(key) for key in ("lat", "lon")}

    def characters(self, content: str) -> None:
        self._text = (self._text + content).lstrip()[:_LONGEST_TEXT]

    def endElement(self, name: str) -> None:
        name = self._path.pop()
        if self._point is None:
            if name == "name" and self._path[-1:] == ["trk"]:
                self._track = " ".join(self._text.split())
        elif name == "trkpt":
            point, self._point = self._point, None
            self._id = self._id or self._vehicle()
            self.add(
                [
                    point.get("time"),
                    self._id,
                    *map(point.get, ("lat", "lon", "speed", "course", "hdop", "ele")),
                ]
            )
        elif name in ("time", "speed", "course", "hdop", "ele") and self._text:
            self._point.setdefault(name, self._text.strip())

    def _vehicle(self) -> str:
        context = self._context
        if context.settings.vehicle_id:
            return context.vehicle
        # Apps give many tracks the same name, so among several files the file's name is the safer.
        name = ((context.is_alone and self._track) or context.vehicle)[: MAX_ID_LENGTH - 8]
        self._seen[name] += 1
        return name if self._seen[name] == 1 else f"{name} #{self._seen[name]}"


class _Sumo(_Trackpoints):
    absence = "has no vehicles"

    def __init__(self, is_geodetic: bool) -> None:
        super().__init__()
        self.names = ("time", "id", *(("lon", "lat") if is_geodetic else ("x", "y")), "speed (m/s)", "course")
        self._time: str | None = None

    def startElement(self, name: str, attrs: Any) -> None:
        if name == "timestep":
            self._time = attrs.get("time")
        elif name in ("vehicle", "person", "container"):
            self.add([self._time, *map(attrs.get, ("id", "x", "y", "speed", "angle"))])


def read_gpx(file: BinaryIO, context: Context) -> Iterator[RawRows]:
    for batch in _parse(file, _Gpx(context), context):
        yield batch.without_empty_columns(keep=4)


def read_sumo(file: BinaryIO, context: Context) -> Iterator[RawRows]:
    # SUMO copies its options into a comment; with this one, x and y are longitude and latitude.
    is_geodetic = re.search(rb'<fcd-output\.geo\s+value="(true|1)"', file.read(65536).replace(b"\0", b""))
    file.seek(0)
    return _parse(file, _Sumo(bool(is_geodetic)), context)
