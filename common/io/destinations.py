"""Files that name themselves when a write fails, and terminals that users' text cannot steer."""

import io
import os
import re
import sys
from contextlib import suppress
from typing import TYPE_CHECKING, BinaryIO

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

# In UTF-8: control characters but tab and line feed, and the marks that reverse the direction of text.
_CONTROLS = re.compile(rb"[\x00-\x08\x0b-\x1f\x7f]|\xc2[\x80-\x9f]|\xe2\x80[\xaa-\xae]|\xe2\x81[\xa6-\xa9]")


def without_controls(text: bytes) -> bytes:
    """With JSON's escapes, so that JSON keeps its meaning."""
    return _CONTROLS.sub(lambda found: b"\\u%04x" % ord(found[0].decode()), text)


class _Destination(io.FileIO):
    def write(self, data: "ReadableBuffer", /) -> int:
        try:
            if not self.isatty():
                return super().write(data)
            rest = without_controls(bytes(data))
            while rest:
                rest = rest[super().write(rest) :]
            return memoryview(data).nbytes
        except OSError as error:
            error.filename = "standard output" if self.name == 1 else os.fspath(self.name)
            raise


def start_storing(file: BinaryIO) -> None:
    """Have the disk begin on what is written, without waiting, so that a later sync has little left."""
    if sys.platform == "linux":
        with suppress(OSError):  # A pipe, or a file in memory.
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def open_destination(name: str | os.PathLike[str], mode: str = "w") -> BinaryIO:
    """A file to write or append to. "-" is standard output, which closing leaves open."""
    return io.BufferedWriter(_Destination(1, "w", closefd=False) if name == "-" else _Destination(name, mode))
