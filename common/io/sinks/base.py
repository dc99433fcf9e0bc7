"""What sinks have in common."""

import errno
import io
import os
import re
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import BinaryIO, Protocol, TypeAlias

from codedtrack.common.estimate import Estimate


class Sink(Protocol):
    """Its methods may stall. They raise if they fail, and may then be called again."""

    def store(self, estimates: Sequence[Estimate]) -> float:
        """Keep these steps of one run, all or none. Returns the seconds to wait for more."""

    def close(self) -> None: ...


class DocumentWriter(Protocol):
    """Writes one whole document into a file."""

    def write(self, estimate: Estimate) -> None: ...

    def flush(self) -> None: ...

    def close(self) -> None: ...


OpenFormatter: TypeAlias = Callable[[BinaryIO], DocumentWriter]

# Seconds between writes: about as much as a kill loses.
INTERVAL = 0.25
# These may pass, so they do not keep a role from starting.
DISK_FULL = (errno.ENOSPC, errno.EDQUOT)


def document(open_formatter: OpenFormatter, estimates: Sequence[Estimate]) -> bytes:
    """A whole file with just these steps."""
    file = io.BytesIO()
    with closing(open_formatter(file)) as formatter:
        for estimate in estimates:
            formatter.write(estimate)
    return file.getvalue()


def is_stream(path: Path) -> bool:
    """A pipe or a device, which can only be written to."""
    return str(path).startswith(("/dev/std", "/dev/fd/")) or (path.exists() and not path.is_file())


def replace_file(path: Path, content: bytes) -> None:
    """At every moment the file is either the old one or the new one."""
    final = path.resolve()
    draft = final.with_name(f".{final.name}.draft")
    try:
        with draft.open("wb") as file:
            if final.exists():
                os.fchmod(file.fileno(), final.stat().st_mode & 0o777)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(final)
    finally:
        draft.unlink(missing_ok=True)


class Series:
    """tracks.csv and its further files, tracks_0002.csv and so on, which sort in order of making."""

    def __init__(self, first: Path) -> None:
        self.first = first
        self._extension = "".join(first.suffixes[-2 if first.suffix.lower() == ".gz" else -1 :])
        self._stem = first.name.removesuffix(self._extension)

    def _path(self, number: int) -> Path:
        return (
            self.first.with_name(f"{self._stem}_{number:04}{self._extension}") if number > 1 else self.first
        )

    def _last_number(self) -> int:
        pattern = re.compile(rf"{re.escape(self._stem)}_([0-9]{{4,}}){re.escape(self._extension)}")
        found = filter(None, map(pattern.fullmatch, os.listdir(self.first.parent)))
        return max([1, *(int(match[1]) for match in found)])

    def last(self) -> Path:
        return self._path(self._last_number())

    def further(self) -> Path:
        return self._path(self._last_number() + 1)
