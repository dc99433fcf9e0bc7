"""Output files that appear whole or not at all."""

import errno
import json
import os
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from codedtrack.common.errors import CodedTrackError, InputError, cause_of
from codedtrack.common.io.destinations import open_destination
from codedtrack.common.io.writers.sqlite import MAGIC as SQLITE_MAGIC

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Drafts:
    """Hands out a draft for each destination, and puts them all in place if the block succeeds."""

    def __init__(self, inputs: Iterable[Any] = ()) -> None:
        self._inputs = [
            Path(path) for path in inputs if isinstance(path, str | Path) and Path(path).is_file()
        ]
        self._drafts: dict[str, tuple[Path, Path | None]] = {}
        self._are_finished = False

    def of(self, destination: str) -> Path:
        """Made at once, so that a bad destination is refused before any work."""
        given = Path(destination)
        if given.is_dir() and destination != "-":
            raise InputError(f"{destination} is a folder; name a file")
        # Standard output, a pipe or a device cannot be replaced, only written to.
        stream = (
            destination == "-" or destination.startswith("/dev/") or (given.exists() and not given.is_file())
        )
        final = None if stream else given.resolve()
        if final is not None and final.exists() and any(final.samefile(path) for path in self._inputs):
            raise InputError(f"{destination} is also an input; name another file, so that it is not lost")
        if destination in self._drafts or (
            final is not None and final in [f for _, f in self._drafts.values()]
        ):
            raise InputError(f"{destination} is named for two outputs")
        folder = Path(tempfile.gettempdir()) if final is None else final.parent
        draft = folder / f".draft-{secrets.token_hex(4)}{''.join(given.suffixes[-2:])}"
        try:
            draft.touch(0o600 if stream else 0o666, exist_ok=False)
        except OSError as error:
            raise InputError(f"cannot write {destination}: {error.strerror}") from None
        self._drafts[destination] = (draft, final)
        return draft

    @contextmanager
    def last(self, destination: str) -> Iterator[None]:
        """For making one more file from the finished ones, which are kept whatever becomes of it."""
        self._are_finished = True
        try:
            yield
        except BaseException as error:
            draft, _ = self._drafts.pop(destination)
            draft.unlink(missing_ok=True)
            if not isinstance(error, Exception):
                raise
            cause = (getattr(error, "strerror", None) or cause_of(error)).replace(str(draft), destination)
            kept = ", ".join("standard output" if name == "-" else name for name in self._drafts)
            raise CodedTrackError(f"cannot make {destination}: {cause.rstrip('.')}. Kept: {kept}.") from error

    def __enter__(self) -> "Drafts":
        return self

    def _deliver(self, destination: str, draft: Path, final: Path | None) -> None:
        with draft.open("rb") as file:
            if final is not None:
                os.fsync(file.fileno())
                if final.exists():
                    shutil.copymode(final, draft)
                # SQLite would apply a killed writer's log to the database that replaces its own.
                for ending in ("-wal", "-shm") if file.read(len(SQLITE_MAGIC)) == SQLITE_MAGIC else ():
                    final.with_name(final.name + ending).unlink(missing_ok=True)
                draft.replace(final)
            elif destination == "-" and not sys.stdout.isatty():
                shutil.copyfileobj(file, sys.stdout.buffer)
                sys.stdout.buffer.flush()
            else:
                with open_destination(destination, "a") as stream:
                    # Whole lines, so that no character is cut in two.
                    while lines := file.readlines(2**16):
                        stream.write(b"".join(lines))

    def _deliver_all(self) -> None:
        failures = []
        # Files first: a reader that closes the pipe early must not cost them.
        for destination, (draft, final) in sorted(self._drafts.items(), key=lambda item: not item[1][1]):
            try:
                self._deliver(destination, draft, final)
            except BrokenPipeError:
                raise
            except OSError as error:
                name = "standard output" if destination == "-" else destination
                failures.append(f"cannot write {name}: {error.strerror}")
        if failures:
            raise CodedTrackError("\n".join(failures))

    def _in_users_terms(self, error: BaseException) -> BaseException:
        """A draft's name means nothing to a user, and a failed write names no file unless we opened it."""
        message = str(error)
        if isinstance(error, OSError) and error.errno in _NO_ROOM:
            message = f"cannot write {error.filename or 'to the temporary folder'}: {error.strerror}"
            if error.filename is None:
                message += f". It is {tempfile.gettempdir()}, and TMPDIR names another."
        elif not isinstance(error, CodedTrackError):
            return error
        for destination, (draft, final) in self._drafts.items():
            # A stream's draft is in the temporary folder, so that is the disk to name.
            message = message.replace(str(draft), destination) if final else message
        if message == str(error):
            return error
        return type(error)(message) if isinstance(error, InputError) else CodedTrackError(message)

    def __exit__(self, _: object, failure: BaseException | None, __: object) -> None:
        try:
            if failure is None or self._are_finished:
                self._deliver_all()
        finally:
            for draft, _final in self._drafts.values():
                draft.unlink(missing_ok=True)
        if failure is not None and (clearer := self._in_users_terms(failure)) is not failure:
            raise clearer from None


def write_json(path: Path, value: Any) -> None:
    with open_destination(path) as file:
        file.write(json.dumps(value, indent=2).encode() + b"\n")
