"""Text files that grow, and are whole after each write: CSV, TSV, JSON Lines and GeoJSON, gzipped or not."""

import fcntl
import gzip
import logging
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from io import FileIO
from pathlib import Path

from codedtrack.common.estimate import Estimate
from codedtrack.common.io.sinks.base import INTERVAL, OpenFormatter, Series, document

log = logging.getLogger(__name__)

_TAIL_BYTES = 2**17  # more than any row


class Framing:
    """A document is head + body + foot, and two bodies join with `joint`. This one is JSON Lines."""

    joint = b""
    foot = b""

    def head(self, content: bytes) -> bytes:
        return b""

    def mark(self, content: bytes) -> bytes:
        """How a file begins if this document's body can go into it."""
        return content[: content.index(b":")]

    def end_of_rows(self, tail: bytes) -> int | None:
        """Where the last whole row ends in the last bytes of a file, if that is certain."""
        return tail.rfind(b"\n") + 1 or None


class Delimited(Framing):
    def head(self, content: bytes) -> bytes:
        header = re.match(rb'(?:[^"\n]|"[^"]*")*\n', content)
        return header[0] if header else b""

    def mark(self, content: bytes) -> bytes:
        return self.head(content)

    def end_of_rows(self, tail: bytes) -> int | None:
        end = super().end_of_rows(tail)
        last_line = tail[: (end or 1) - 1].rpartition(b"\n")[2]
        # A lone quote may open an id with a line feed in it, which would swallow the rows after it.
        return None if last_line.count(b'"') % 2 else end


class FeatureCollection(Framing):
    joint = b",\n"
    foot = b"\n]}\n"

    def head(self, content: bytes) -> bytes:
        return content[: content.index(b"\n") + 1]

    def mark(self, content: bytes) -> bytes:
        return self.head(content)

    def end_of_rows(self, tail: bytes) -> int | None:
        return max((found.end() for found in re.finditer(rb"\}\}(?=,?(\n|\Z))", tail)), default=None)


FRAMINGS = {"csv": Delimited(), "tsv": Delimited(), "jsonl": Framing(), "geojson": FeatureCollection()}


class TextSink:
    """Opens its file for each write, so that one which is moved away or deleted is simply begun again."""

    def __init__(self, path: Path, open_formatter: OpenFormatter, framing: Framing) -> None:
        self._series = Series(path)
        self._open_formatter = open_formatter
        self._framing = framing
        self._current = path
        self._blank = self._pack(document(open_formatter, []))

    def _pack(self, content: bytes) -> bytes:
        return content

    def _resume_at(self, file: FileIO, size: int, mark: bytes) -> int | None:
        """Where to write in a file that has rows, or None if ours cannot go into it."""
        if os.pread(file.fileno(), len(mark), 0) != mark:
            return None
        start = max(size - _TAIL_BYTES, 0)
        tail = os.pread(file.fileno(), _TAIL_BYTES, start)
        if (end := self._framing.end_of_rows(tail)) is None:
            return None
        if (rest := tail[end:]) and rest != self._framing.foot:
            log.warning("%s: removed the %d bytes of a last row that was cut short", file.name, len(rest))
        return start + end

    def _candidates(self) -> Iterator[Path]:
        yield self._current
        yield self._series.last()
        yield self._series.further()

    def store(self, estimates: Sequence[Estimate]) -> float:
        content = document(self._open_formatter, estimates)
        for path in self._candidates():
            with FileIO(
                path, "r+", opener=lambda name, flags: os.open(name, flags | os.O_CREAT, 0o666)
            ) as file:
                fcntl.flock(file, fcntl.LOCK_EX)  # A second writer takes its turn.
                if self._add(file, content):
                    break
        else:
            raise FileExistsError(f"another program has just made {path}")
        if path != self._current:
            log.warning("%s cannot take these rows, and is kept as it is: writing %s", self._current, path)
            self._current = path
        return INTERVAL

    def _add(self, file: FileIO, content: bytes) -> bool:
        framing = self._framing
        size = file.seek(0, os.SEEK_END)
        is_blank = size <= len(self._blank) and self._blank.startswith(os.pread(file.fileno(), size, 0))
        at = 0 if is_blank else self._resume_at(file, size, framing.mark(content))
        if at is None:
            return False
        head = framing.head(content)
        body = content[len(head) : len(content) - len(framing.foot)]
        foot = self._pack(framing.foot)
        try:
            _write_from(file, at, self._pack((framing.joint if at else head) + body) + foot)
        except OSError:
            with suppress(OSError):
                _write_from(file, at, foot if at else b"")  # A full disk took only part of it.
            raise
        return True

    def close(self) -> None:
        """A run without rows still leaves a valid file."""
        first = self._series.first
        if first.exists() and not first.stat().st_size:
            first.write_bytes(self._blank)


class GzipSink(TextSink):
    """Each write is a gzip member, and so is the foot. Readers take members in a row for one stream."""

    _left: tuple[object, int, bytes] | None = None  # the last write's file, its size then, and its mark

    def _pack(self, content: bytes) -> bytes:
        return content and gzip.compress(content, 3, mtime=0)

    def _resume_at(self, file: FileIO, size: int, mark: bytes) -> int | None:
        # Only reading all of it could show that an earlier life's last member is whole.
        return size - len(self._pack(self._framing.foot)) if self._left == (file.name, size, mark) else None

    def _add(self, file: FileIO, content: bytes) -> bool:
        if is_added := super()._add(file, content):
            self._left = (file.name, file.tell(), self._framing.mark(content))
        return is_added


def _write_from(file: FileIO, at: int, content: bytes) -> None:
    file.seek(at)
    rest = memoryview(content)
    while rest:
        rest = rest[file.write(rest) :]
    file.truncate()
