"""Text in any encoding and with any line ends, as blocks of whole lines in UTF-8 with line feeds."""

import codecs
import re
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from codedtrack.common.io.readers.notes import Notes
from codedtrack.common.text import marked_encoding

BLOCK_BYTES = 2**21
MAX_LINE_BYTES = 2**20
_CP1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def count_lines(block: bytes) -> int:
    # Several times faster than bytes.count.
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))


def blocks(file: BinaryIO, encoding: str | None, notes: Notes) -> Iterator[bytes]:
    """Every block ends in a line feed, except the last if the text does not."""
    rest = b""
    line = 1
    skipping = after_return = False
    decoder = _Legacy(notes)
    for data in _chunks(file, encoding, notes):
        if after_return and data.startswith(b"\n"):
            data = data[1:]
        after_return = data.endswith(b"\r")
        if b"\r" in data:
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if skipping:
            if b"\n" not in data:
                continue
            data = data[data.index(b"\n") :]
            skipping = False
        end = data.rfind(b"\n") + 1
        if end:
            block = rest + data[:end]
            rest = data[end:]
            line += count_lines(block)
            yield decoder.to_utf8(block)
        else:
            rest += data
        if len(rest) > MAX_LINE_BYTES:
            notes.leave_out("damaged", f"lines longer than {MAX_LINE_BYTES:,} bytes", line)
            rest = b""
            skipping = True
    # DOS ends a file with ^Z, and a logger that loses power with zeros.
    if rest := rest.rstrip(b"\x1a\0"):
        yield decoder.to_utf8(rest)


def texts(file: BinaryIO, encoding: str | None, notes: Notes) -> Iterator[str]:
    """The text in pieces, for formats in which a line may be of any length."""
    legacy = _Legacy(notes)
    rest = b""
    for data in _chunks(file, encoding, notes):
        # Cut after a byte that is part of no longer character, in any code page.
        data = rest + data
        end = max(map(data.rfind, (b"\n", b">", b","))) + 1 or len(data)
        rest = data[end:]
        yield legacy.to_utf8(data[:end]).decode()
    yield legacy.to_utf8(rest).decode().rstrip("\x1a\0")


def _chunks(file: BinaryIO, encoding: str | None, notes: Notes) -> Iterator[bytes]:
    """The bytes as they arrive, in UTF-8 if the encoding is given or marked."""
    read = notes.supply.reader(file)
    data = read(BLOCK_BYTES)
    while 0 < len(data) < 4 and b"\n" not in data and (more := read(BLOCK_BYTES)):
        data += more
    marked = marked_encoding(data)
    encoding = marked if marked in ("utf-8-sig", "utf-16", "utf-32") else encoding or marked
    if encoding:
        notes.understood["encoding"] = encoding
    decoder = codecs.getincrementaldecoder(encoding)("replace") if encoding else None
    while data:
        try:
            text = decoder.decode(data).encode(errors="replace") if decoder else data
        except UnicodeError as error:
            raise notes.error(f"is not {encoding} text: {error}") from None
        if decoder and "\ufffd".encode() in text:
            notes.warn(f"has bytes that are not {encoding}. Name the right --encoding.")
        if text:
            yield text
        data = read(BLOCK_BYTES)


class _Legacy:
    """Text without a mark is UTF-8 until it proves not to be; then its code page is guessed, aloud."""

    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        self._encoding: str | None = None

    def to_utf8(self, block: bytes) -> bytes:
        if block.isascii():
            return block
        if self._encoding is None:
            try:
                block.decode()
            except UnicodeDecodeError:
                self._encoding = self._guess(block)
            else:
                return block.replace(codecs.BOM_UTF8, b"")  # left by joining files
        if self._encoding and self._encoding != "cp1252":
            return block.decode(self._encoding, "replace").encode()
        # Files that were joined or edited mix the two, and cp1252 is hardly ever valid UTF-8.
        return block.decode(errors="surrogateescape").translate(_CP1252).encode()

    def _guess(self, block: bytes) -> str | None:
        """None for UTF-8 with some damage, or the noise of a serial line."""
        text = block.decode(errors="replace")
        broken = text.count("\ufffd")
        is_mostly_utf8 = len(re.findall(r"[^\x00-\x7f]", text)) > 3 * broken
        most_lines = self._notes.supply.lines_to_guess_a_code_page
        if is_mostly_utf8 or not most_lines or self._notes.understood.get("format") == "nmea":
            if self._notes.understood.get("format") != "nmea":
                self._notes.warn("has bytes that are not UTF-8. If names look wrong, pass --encoding.")
            return None
        sample = b"\n".join([line for line in block.split(b"\n") if not line.isascii()][:most_lines])
        # Western text has single accented letters among plain ones, too few for statistics to go by.
        encoding = "cp1252"
        if (
            len(b"".join(re.findall(rb"[\x80-\xff]{3,}", sample)))
            > len(re.findall(rb"[\x80-\xff]", sample)) / 3
        ):
            from charset_normalizer import from_bytes

            words = b" ".join(re.findall(rb"[^,;\t\n]*[\x80-\xff][^,;\t\n]*", sample))
            usual = ["cp1251", "cp932", "gb18030", "cp949", "big5", "cp1253", "cp1255", "cp1256", "cp874"]
            best = from_bytes(words, cp_isolation=usual).best()
            encoding = best.encoding if best else encoding
        self._notes.understood["encoding"] = encoding
        self._notes.warn(f"is not UTF-8, and is read as {encoding}. If names look wrong, pass --encoding.")
        return encoding
