"""XML, read element by element without building a tree."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO
from xml.sax import SAXParseException
from xml.sax.handler import ContentHandler

from defusedxml import DefusedXmlException
from defusedxml.expatreader import DefusedExpatParser

from codedtrack.common.io.readers import cells
from codedtrack.common.io.readers.cells import BATCH_ROWS, RawRows
from codedtrack.common.io.readers.formats import Context, lines
from codedtrack.common.io.readers.notes import NoRows, Notes
from codedtrack.common.limits import MAX_ID_LENGTH
from codedtrack.common.text import marked_encoding

MAX_DEPTH = 100
MAX_TAG_CHARACTERS = 2**20
_LONGEST_TEXT = 1_000
_PIECE = 2**18


class Trackpoints(ContentHandler):
    """Collects rows while the parser runs. Element names come without their prefix."""

    names: tuple[str, ...] = ()
    absence = ""  # what to say of a file without rows

    def __init__(self, context: Context) -> None:
        super().__init__()
        self.context = context
        self.parser = DefusedExpatParser()
        self.parser.setContentHandler(self)
        self.path: list[str] = []  # of the elements around the present one
        self.rows: list[Any] = []
        self.lines: list[int] = []
        self.has_advanced = False
        self._text = ""
        self._tracks: Counter[str] = Counter()

    def opened(self, name: str, attributes: Mapping[str, str]) -> None:
        """An element begins."""

    def closed(self, name: str, text: str) -> None:
        """An element ends. `text` is its own, if it holds no others."""

    def startElement(self, name: str, attrs: Any) -> None:
        name = name.rpartition(":")[2]
        if len(self.path) >= MAX_DEPTH:
            raise self.context.notes.error(f"nests elements past the limit of {MAX_DEPTH} levels", self.line)
        self.opened(name, attrs)
        self.path.append(name)
        self.has_advanced = True
        self._text = ""

    def characters(self, content: str) -> None:
        self.has_advanced = True
        self._text = (self._text + content).lstrip()[:_LONGEST_TEXT]

    def endElement(self, name: str) -> None:
        self.closed(self.path.pop(), self._text.rstrip())

    @property
    def line(self) -> int:
        return self.parser.getLineNumber() or 0

    def add(self, row: object) -> None:
        self.rows.append(row)
        self.lines.append(self.line)

    def batches(self) -> Iterator[RawRows]:
        yield cells.from_rows(self.names, self.rows, self.lines)

    def vehicle_of_track(self, title: str) -> str:
        """Call it once for each track."""
        context = self.context
        if context.settings.vehicle_id:
            return context.vehicle
        # Apps give many tracks the same name, so among several files the file's name is the safer.
        name = ((context.is_alone and " ".join(title.split())) or context.vehicle)[: MAX_ID_LENGTH - 8]
        self._tracks[name] += 1
        return name if self._tracks[name] == 1 else f"{name} #{self._tracks[name]}"


def texts(file: BinaryIO, context: Context, notes: Notes) -> Iterator[str]:
    """The whole text, in pieces."""
    file.seek(0)
    head = file.read(400)
    file.seek(0)
    declared = re.search(rb"""<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""", head)
    # A declaration of UTF-8 or UTF-16 often outlives a change of encoding, so go by the bytes then.
    legacy = declared[1].decode() if declared and not declared[1].lower().startswith(b"utf") else None
    encoding = context.settings.encoding or marked_encoding(head) or legacy
    try:
        for text in lines.texts(file, encoding, notes):
            yield from (text[first : first + _PIECE] for first in range(0, len(text), _PIECE))
    except LookupError:
        raise notes.error(f"declares the unknown encoding {encoding!r}. Pass --encoding.") from None


def parse(file: BinaryIO, points: Trackpoints) -> Iterator[RawRows]:
    notes = points.context.notes
    has_rows = has_begun = False
    unfinished = 0  # characters of a tag that has not ended, which expat reads again with every piece
    try:
        for text in texts(file, points.context, notes):
            points.has_advanced = False
            # Given text, expat ignores the declared encoding.
            points.parser.feed(text if has_begun else text.lstrip())
            has_begun = True
            unfinished = 0 if points.has_advanced else unfinished + len(text)
            if unfinished > MAX_TAG_CHARACTERS:
                cause = f"has a tag or comment past the limit of {MAX_TAG_CHARACTERS:,} characters"
                raise notes.error(cause, points.line)
            if len(points.rows) >= BATCH_ROWS:
                has_rows = True
                yield from points.batches()
                points.rows.clear()
                points.lines.clear()
    except SAXParseException as error:
        raise notes.error(f"is not well-formed XML: {error.getMessage()}", error.getLineNumber()) from None
    except DefusedXmlException:
        raise notes.error("declares XML entities, which are not read") from None
    try:
        points.parser.close()
    except SAXParseException as error:
        # A logger or a simulation that was stopped leaves its file open-ended.
        notes.leave_out("damaged", "the end of the file, which is cut short", error.getLineNumber() or 0)
    if points.rows:
        yield from points.batches()
    elif not has_rows:
        raise NoRows(f"{notes.name}: {points.absence}")
