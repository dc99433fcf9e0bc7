"""Finished runs on disk, so that `reproduce` resumes where it stopped."""

import hashlib
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from codedtrack import common
from codedtrack.experiments.experiment import Experiment
from codedtrack.experiments.trial import SERIES, Trial

VERSION = 1

_SIMULATOR = ("cluster", "crew", "experiment", "hold", "timing", "trial")


def write_whole(path: Path, write: Callable[[Path], object]) -> None:
    """Write under another name first, so that an interruption leaves no half of a file."""
    partial = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        write(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _code_digest() -> str:
    """Someone who edits a scheme must not be shown the old one's results."""
    files = sorted(Path(common.__file__).parent.rglob("*.py"))
    files += [Path(__file__).with_name(f"{name}.py") for name in _SIMULATOR]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


class Cache:
    """Without failures a run does not depend on its length, so a long one also serves as any shorter."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder = folder
        self._code = _code_digest()

    def _path(self, experiment: Experiment, number: int) -> Path:
        key = hashlib.sha256(f"{self._code} {experiment!r}".encode()).hexdigest()[:20]
        return self._folder / f"{key}-{number}.npz"

    def get(self, experiment: Experiment, number: int, steps: int) -> Trial | None:
        """None if it is missing, too short, damaged or of another version."""
        try:
            with self._path(experiment, number).open("rb") as file, np.load(file) as stored:
                version = stored["version"].tolist()
                table = stored["table"]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
            return None
        usable = version == VERSION and table.shape[1:] == (len(SERIES),) and len(table) >= steps
        return Trial(table[:steps]) if usable else None

    def put(self, experiment: Experiment, number: int, trial: Trial) -> None:
        write_whole(
            self._path(experiment, number),
            lambda path: np.savez_compressed(path, version=VERSION, table=trial.table),
        )
