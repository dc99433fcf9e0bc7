"""What a monitor keeps on disk to go on after a restart. docs/reference/formats.md gives the format.

The checkpoint holds the filter, and is replaced atomically about once a second. The cursor holds the
last step published, and is written with each estimate. No estimate waits for either, so both may be behind.
"""

import hashlib
import logging
import os
import struct
import zlib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from codedtrack.common import wire
from codedtrack.common.errors import InputError
from codedtrack.common.io.sinks.base import DISK_FULL, replace_file
from codedtrack.common.models.height_yaw import HeightYawStates
from codedtrack.common.pipeline.ledger import Link
from codedtrack.common.roles.backlog import Backlog
from codedtrack.common.roles.timers import Complaints
from codedtrack.common.run import Run

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_HEADER = struct.Struct(">8sIIQ")  # magic, version, CRC-32 and length of the body
_MAGIC = b"CODEDTRK"
_CLOSING_PATIENCE = 1.5  # seconds


@wire.record("cursor")
@dataclass(frozen=True)
class Cursor:
    run: str
    step: int
    steps: dict[str, int] = field(default_factory=dict)
    may_trail: bool = False  # its monitor had not stopped, and may have published later steps


@wire.record("checkpoint")
@dataclass(frozen=True)
class Checkpoint:
    run: Run
    link: Link
    cursor: Cursor
    counts: dict[str, float] = field(default_factory=dict)
    observers: dict[str, int] = field(default_factory=dict)
    cursor_is_exact: bool = False  # otherwise later steps may have been published too
    gauges: HeightYawStates | None = None

    def check(self) -> None:
        if type(self.link.belief) is not type(self.run.model.start(0)):
            raise ValueError("the filter in it is of another model than its run")


def to_bytes(value: Checkpoint | Cursor) -> bytes:
    body = wire.dumps(value)
    return _HEADER.pack(_MAGIC, FORMAT_VERSION, zlib.crc32(body), len(body)) + body


def from_bytes(data: bytes, kind: type) -> Any:
    """Raises ValueError with the cause."""
    if len(data) < _HEADER.size or not data.startswith(_MAGIC):
        raise ValueError("it is damaged, or not a checkpoint")
    _, version, crc, length = _HEADER.unpack_from(data)
    if version != FORMAT_VERSION:
        raise ValueError(f"it has format version {version}, and this release reads version {FORMAT_VERSION}")
    body = data[_HEADER.size : _HEADER.size + length]
    if len(body) != length or zlib.crc32(body) != crc:
        raise ValueError("it is damaged: its checksum does not match")
    try:
        value = wire.loads(body)
    except wire.WireError as error:
        raise ValueError(f"its contents are not sound ({error})") from None
    if not isinstance(value, kind):
        raise ValueError("it is not a checkpoint")
    return value


def resumed(checkpoint: Checkpoint, cursor: Cursor | None) -> Checkpoint:
    """The checkpoint with the cursor that was written since, if this is one."""
    if cursor is None or cursor.run != checkpoint.run.id or cursor.step < checkpoint.cursor.step:
        return checkpoint
    return replace(checkpoint, cursor=cursor, cursor_is_exact=not cursor.may_trail)


def _file_name(run: Run) -> str:
    # One file per model, so that tracking something else overwrites nothing.
    return hashlib.sha256(wire.dumps(run.model)).hexdigest()[:12] + ".checkpoint"


class Store:
    """A folder of checkpoints. Saving happens in threads, since any write can outlast a deadline."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        try:
            folder.mkdir(parents=True, exist_ok=True)
            (folder / "cursor").open("ab").close()
        except OSError as error:
            if error.errno not in DISK_FULL:
                raise InputError(f"--checkpoint {folder}: {error.strerror}") from None
        self._checkpoints: Backlog[Checkpoint] = Backlog(lambda newest: self._write(*newest))
        self._cursors: Backlog[Cursor] = Backlog(lambda newest: self._write_cursor(*newest))
        self._last_cursor: Cursor | None = None
        self.unstored = 0  # checkpoints that failed, or gave way to a newer one
        self._loaded: str | None = None
        self._complaints = Complaints(log)

    def load(self) -> Checkpoint | None:
        """The newest checkpoint. Any that cannot be read stops the monitor before it could overwrite it."""
        newest: Checkpoint | None = None
        for path in sorted(self._folder.glob("*.checkpoint"), key=lambda path: path.stat().st_mtime):
            try:
                newest = from_bytes(path.read_bytes(), Checkpoint)
            except (ValueError, OSError) as error:
                advice = "The file is untouched; move it away to start afresh."
                raise InputError(f"{path}: cannot resume, since {error}. {advice}") from None
            self._loaded = path.name
        if newest is None:
            return None
        try:
            cursor = from_bytes((self._folder / "cursor").read_bytes(), Cursor)
        except (ValueError, OSError):
            return newest
        self._write_cursor(replace(cursor, may_trail=True))  # Before this life publishes anything.
        return resumed(newest, cursor)

    def _write(self, checkpoint: Checkpoint) -> None:
        name = _file_name(checkpoint.run)
        if self._loaded not in (None, name):
            log.warning(
                "%s is for another model: it is kept, and this run saves to %s",
                self._folder / str(self._loaded),
                name,
            )
        self._loaded = name
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            replace_file(self._folder / name, to_bytes(checkpoint))
        except (OSError, TypeError, ValueError, OverflowError) as error:
            self.unstored += 1
            self._complaints.warn("save", f"cannot save a checkpoint in {self._folder}: {error}")

    def _write_cursor(self, cursor: Cursor) -> None:
        path = self._folder / "cursor"
        try:
            # Written over in place, which needs no room on the disk.
            with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o644), "wb") as file:
                file.write(to_bytes(cursor))
        except OSError as error:
            self._complaints.warn("cursor", f"cannot write {path}: {error}")

    def save(self, value: Checkpoint | Cursor) -> None:
        if isinstance(value, Cursor):
            self._last_cursor = value
            self._cursors.put(replace(value, may_trail=True))
        elif self._checkpoints.put(value) and (seconds := self._checkpoints.busy_for) > 1.0:
            self.unstored += 1
            self._complaints.warn("slow", f"{self._folder} is slow: a checkpoint has taken {seconds:.0f} s")

    def close(self) -> None:
        self._checkpoints.close(_CLOSING_PATIENCE)
        if self._last_cursor is not None:
            self._cursors.put(self._last_cursor)
        self._cursors.close(_CLOSING_PATIENCE)
