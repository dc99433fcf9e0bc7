"""Paths, standard input and tables in memory, each as a source of RawRows."""

import bz2
import gzip
import io
import lzma
import os
import re
import shutil
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, BinaryIO, cast

from codedtrack.common.errors import InputError
from codedtrack.common.io.readers import formats
from codedtrack.common.io.readers.cells import RawRows
from codedtrack.common.io.readers.formats import Context
from codedtrack.common.io.readers.notes import Notes
from codedtrack.common.io.readers.settings import InputSettings
from codedtrack.common.limits import MAX_ID_LENGTH

MAX_UNPACKING_RATIO = 200
_ALWAYS_UNPACKED = 2**24
_COMPRESSIONS: dict[bytes, Callable[[BinaryIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


@dataclass(frozen=True)
class Source:
    name: str
    content: Any  # a Path, or a table in memory
    size: int  # its weight in the progress bar
    vehicle: str  # the id of its rows if they have none
    is_alone: bool

    def batches(self, context: Context, progress: Callable[[float], None] | None = None) -> Iterator[RawRows]:
        if not isinstance(self.content, Path):
            from codedtrack.common.io.readers.formats import tables

            yield from tables.in_memory(self.content, context)
            return
        try:
            with ExitStack() as stack:
                raw = stack.enter_context(self.content.open("rb"))
                for batch in formats.read(_unpacked(raw, context, stack), context):
                    yield batch
                    if progress:
                        progress(min(raw.tell() / self.size, 1.0))
        except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, gzip.BadGzipFile) as error:
            raise context.notes.error(f"is damaged or cut short: {error}") from None
        except OSError as error:
            raise context.notes.error(error.strerror or str(error)) from None


class _Unpacking(io.RawIOBase):
    """Refuses a small archive that would keep a reader busy for hours."""

    def __init__(self, content: IO[bytes], packed: int, notes: Notes) -> None:
        self._content = content
        self._limit = max(MAX_UNPACKING_RATIO * packed, _ALWAYS_UNPACKED)
        self._notes = notes

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._content.seek(offset, whence)

    def read(self, size: int = -1) -> bytes:
        data = self._content.read(size if size >= 0 else self._limit + 1)
        if self._content.tell() > self._limit:
            raise self._notes.error(
                f"unpacks to more than the limit of {MAX_UNPACKING_RATIO} times its size. Unpack it first."
            )
        return data


def _bounded(content: IO[bytes], raw: BinaryIO, notes: Notes) -> BinaryIO:
    return cast(BinaryIO, _Unpacking(content, os.fstat(raw.fileno()).st_size, notes))


def _unpacked(raw: BinaryIO, context: Context, stack: ExitStack) -> BinaryIO:
    head = raw.read(8)
    raw.seek(0)
    for mark, opener in _COMPRESSIONS.items():
        if head.startswith(mark):
            return _bounded(stack.enter_context(opener(raw)), raw, context.notes)
    if head.startswith(b"PK\x03\x04"):
        archive = stack.enter_context(zipfile.ZipFile(raw))
        members = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        # A KMZ holds its pictures too.
        members = [name for name in members if name == "doc.kml"] or members
        if "[Content_Types].xml" not in members:
            if len(members) != 1:
                raise context.notes.error(
                    f"is an archive of {len(members)} files. Unpack it, or save as xlsx."
                )
            try:
                return _bounded(stack.enter_context(archive.open(members[0])), raw, context.notes)
            except RuntimeError as error:
                raise context.notes.error(f"cannot be unpacked: {error}") from None
        raw.seek(0)
    return raw


def list_sources(given: Sequence[Any], folder: Path, settings: InputSettings) -> list[Source]:
    if not isinstance(given, list | tuple):
        given = [given]
    names = []
    contents = []
    for number, item in enumerate(given, 1):
        if isinstance(item, str | os.PathLike):
            path = os.fspath(item)
            names.append("standard input" if path == "-" else path)
            contents.append(_seekable(path, folder / f"input-{number}"))
        else:
            names.append("table" if len(given) == 1 else f"table {number}")
            contents.append(item)
    sizes = [max(content.stat().st_size, 1) if isinstance(content, Path) else 1 for content in contents]
    vehicles = [settings.vehicle_id or vehicle for vehicle in _vehicles(names)]
    return [Source(*parts, len(given) == 1) for parts in zip(names, contents, sizes, vehicles, strict=True)]


def _seekable(name: str, copy: Path) -> Path:
    """The file itself, or a copy of a pipe: most formats are read more than once or from the end."""
    path = Path(name)
    try:
        if name != "-" and path.is_file():
            return path
        if name != "-" and path.is_dir():
            raise InputError(f"{name}: is a folder. Name the logs in it, as in {path / '*.csv'}")
        with ExitStack() as stack:
            pipe = sys.stdin.buffer if name == "-" else stack.enter_context(path.open("rb"))
            shutil.copyfileobj(pipe, stack.enter_context(copy.open("wb")))
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}") from None
    return copy


def _vehicles(names: Sequence[str]) -> list[str]:
    """For logs without ids: the shortest ends of their paths that tell them apart."""
    if len(names) == 1:
        return ["vehicle"]
    paths = [Path(os.path.abspath(re.sub(r"(?i)\.(gz|bz2|xz|zip)$", "", name))) for name in names]
    for depth in range(max((len(path.parts) for path in paths), default=0)):
        ends = ["/".join((*path.parts[-1 - depth : -1], path.stem)) for path in paths]
        if len(set(ends)) == len(set(paths)):
            return [end[-MAX_ID_LENGTH:] for end in ends]
    return [path.name[-MAX_ID_LENGTH:] for path in paths]
