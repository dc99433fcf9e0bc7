"""The files that a monitor writes: estimates, raw fixes and collision warnings."""

import csv
import io
import sys
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from codedtrack.common.errors import CodedTrackError
from codedtrack.common.estimate import Estimate, Warnings
from codedtrack.common.io import writers
from codedtrack.common.io.destinations import open_destination
from codedtrack.common.io.writers.table import written_times
from codedtrack.common.io.writers.text import escape
from codedtrack.common.settings import setting, text
from codedtrack.common.trajectory import Trajectory

_FIXES = ("time", "id", "x", "y", "rejected")
_WARNINGS = ("time", "first", "second", "time_to_closest", "distance", "probability")


@dataclass(frozen=True)
class Files:
    """Output"""

    output: str | None = setting(
        None, text, "estimates: .csv, .tsv, .jsonl, .parquet, .geojson, .sqlite or -", "FILE"
    )
    output_format: str | None = setting(None, text, "in place of the output's extension", "NAME")
    fixes: str | None = setting(None, text, "CSV of the raw fixes, and which the gate rejected", "FILE")
    warnings: str | None = setting(None, text, "CSV of collision warnings", "FILE")


class _TableWriter:
    """CSV with a fixed header."""

    def __init__(self, file: BinaryIO, header: Sequence[str]) -> None:
        self._file = file
        self._put([header])

    def _put(self, rows: Iterable[Sequence[object]]) -> None:
        lines = io.StringIO()
        csv.writer(lines, lineterminator="\n").writerows(rows)
        self._file.write(lines.getvalue().encode())

    def flush(self) -> None:
        self._file.flush()

    def close(self) -> None:
        """The file stays open."""
        self.flush()


class FixesWriter(_TableWriter):
    def __init__(self, file: BinaryIO) -> None:
        super().__init__(file, _FIXES)

    def write(self, steps: Estimate | Trajectory) -> None:
        if (fixes := steps.fixes) is not None and len(fixes.ids):
            times = written_times(fixes.time, steps.time_format, steps.dt)
            columns = (*fixes.xy.round(6).T.tolist(), fixes.rejected.astype(int).tolist())
            self._put(zip(times, map(escape, fixes.ids.tolist()), *columns, strict=True))


class WarningsWriter(_TableWriter):
    def __init__(self, file: BinaryIO) -> None:
        super().__init__(file, _WARNINGS)

    def write(self, estimate: Estimate) -> None:
        self._write(estimate, estimate.time, estimate.warnings)

    def write_trajectory(self, trajectory: Trajectory) -> None:
        for time, found in zip(trajectory.times.tolist(), trajectory.warnings or (), strict=False):
            self._write(trajectory, time, found)

    def _write(self, steps: Estimate | Trajectory, seconds: float, found: Warnings | None) -> None:
        if found is not None and len(found.first):
            (time,) = written_times(np.array([seconds]), steps.time_format, steps.dt)
            names = (map(escape, ids.tolist()) for ids in (found.first, found.second))
            numbers = (
                a.round(6).tolist() for a in (found.time_to_closest, found.distance, found.probability)
            )
            self._put((time, *row) for row in zip(*names, *numbers, strict=True))


class Recorder:
    """Writes one run's files afresh, in the caller's thread. A live run has an `Archive` instead."""

    def __init__(self, files: Files) -> None:
        self._stack = ExitStack()
        self._writer: writers.Writer | None = None
        try:
            if files.output is not None:
                format = writers.output_format(files.output, files.output_format)
                file = sys.stdout.buffer if files.output == "-" else self._open(files.output)
                self._writer = writers.open_writer(file, format)
            self._fixes = None if files.fixes is None else FixesWriter(self._open(files.fixes))
            self._warnings = None if files.warnings is None else WarningsWriter(self._open(files.warnings))
        except OSError as error:
            raise CodedTrackError(f"{error.filename}: {error.strerror}") from None

    def _open(self, path: str) -> BinaryIO:
        return self._stack.enter_context(open_destination(path))

    @property
    def unstored(self) -> dict[str, int]:
        """Nothing: a write that fails raises."""
        return {}

    def write(self, estimate: Estimate) -> None:
        for writer in (self._writer, self._fixes, self._warnings):
            if writer is not None:
                writer.write(estimate)

    def write_trajectory(self, trajectory: Trajectory) -> None:
        if self._writer is not None:
            self._writer.write_trajectory(trajectory)
        if self._fixes is not None:
            self._fixes.write(trajectory)
        if self._warnings is not None:
            self._warnings.write_trajectory(trajectory)

    def finish_run(self) -> None:
        self.close()

    def close(self) -> None:
        writer = self._writer
        self._writer = self._fixes = self._warnings = None
        with self._stack:
            if writer is not None:
                writer.close()
