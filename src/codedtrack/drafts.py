"""Output files that appear whole or not at all."""

import json
import os
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from codedtrack.common.errors import InputError
from codedtrack.common.io.writers.sqlite import MAGIC as SQLITE_MAGIC


class Drafts:
    """Hands out a draft for each destination, and puts them all in place if the block succeeds."""

    def __init__(self, inputs: Iterable[Any] = ()) -> None:
        self._inputs = [
            Path(path) for path in inputs if isinstance(path, str | Path) and Path(path).is_file()
        ]
        self._drafts: dict[str, tuple[Path, Path | None]] = {}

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
            elif destination == "-":
                shutil.copyfileobj(file, sys.stdout.buffer)
                sys.stdout.buffer.flush()
            else:
                with open(destination, "ab") as stream:
                    shutil.copyfileobj(file, stream)

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        try:
            if failure is None:
                # Files first: a reader that closes the pipe early must not cost them.
                for destination, (draft, final) in sorted(
                    self._drafts.items(), key=lambda item: not item[1][1]
                ):
                    self._deliver(destination, draft, final)
        finally:
            for draft, _final in self._drafts.values():
                draft.unlink(missing_ok=True)


def write_json(path: Path, value: Any) -> None:
    path.write_text(json.dumps(value, indent=2) + "\n")
