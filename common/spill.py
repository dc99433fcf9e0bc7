"""A list on disk, for what a pass over a long log leaves for the next."""

import pickle
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Generic, Self, TypeVar

from codedtrack.common.errors import CodedTrackError

T = TypeVar("T")


class Spill(Generic[T]):
    """Use it in a `with` block. Its file has no name, so only this process reads what it unpickles."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._slots: dict[int, tuple[int, int]] = {}  # where each starts, and its size
        self._end = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):  # What a full disk did not take is no longer wanted.
            self._file.close()

    def __len__(self) -> int:
        return len(self._slots)

    def append(self, item: T) -> None:
        self[len(self)] = item

    def __setitem__(self, index: int, item: T) -> None:
        """An item that is no larger than the one it replaces takes no more of the disk."""
        data = pickle.dumps(item, pickle.HIGHEST_PROTOCOL)
        if index not in self._slots or len(data) > self._slots[index][1]:
            self._slots[index] = (self._end, len(data))
            self._end += len(data)
        self._file.seek(self._slots[index][0])
        try:
            self._file.write(data)
            self._file.flush()
        except OSError as error:
            raise CodedTrackError(
                f"{self._folder}: {error.strerror}. The smoother needs room there; set TMPDIR."
            ) from None

    def __getitem__(self, index: int) -> T:
        start, size = self._slots[index]
        self._file.seek(start)
        item: T = pickle.loads(self._file.read(size))
        return item


def reverse(items: Iterable[T], folder: Path) -> Iterator[T]:
    """The items last first, by way of the disk, so that two at most are in memory."""
    with Spill[T](folder) as spill:
        held: list[T] = []
        for item in items:
            if held:
                spill.append(held.pop())
            held.append(item)
            del item
        while held:
            yield held.pop()
        for index in reversed(range(len(spill))):
            yield spill[index]
