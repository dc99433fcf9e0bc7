"""The files that a monitor writes: estimates, raw fixes and collision warnings."""

import csv
import sys
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from codedtrack.common.errors import CodedTrackError
from codedtrack.common.estimate import Estimate, Points
from codedtrack.common.io import writers
from codedtrack.common.io.writers.table import written_times
from codedtrack.common.io.writers.text import escape
from codedtrack.common.rows import TimeFormat
from codedtrack.common.settings import setting, text
from codedtrack.common.trajectory import Trajectory

_FIXES = ("time", "id", "x", "y", "rejected")
_WARNINGS = ("time", "first", "second", "time_to_closest", "distance", "probability")


@dataclass(frozen=True)
class Files:
    """Output"""

    output: str | None = setting(None, text, "estimates: .csv, .tsv, .jsonl, .parquet, .geojson or -", "FILE")
    output_format: str | None = setting(None, text, "in place of the output's extension", "NAME")
    fixes: str | None = setting(None, text, "CSV of the raw fixes, and which the gate rejected", "FILE")
    warnings: str | None = setting(None, text, "CSV of collision warnings", "FILE")


class Recorder:
    def __init__(self, files: Files) -> None:
        self._stack = ExitStack()
        self._writer: writers.Writer | None = None
        try:
            if files.output is not None:
                format = writers.output_format(files.output, files.output_format)
                file = sys.stdout.buffer if files.output == "-" else self._open(files.output, "wb")
                self._writer = writers.open_writer(file, format)
            self._fixes, self._warnings = (
                self._table(files.fixes, _FIXES),
                self._table(files.warnings, _WARNINGS),
            )
        except OSError as error:
            raise CodedTrackError(f"{error.filename}: {error.strerror}") from None

    def _open(self, path: str, mode: str, **options: Any) -> Any:
        return self._stack.enter_context(open(path, mode, **options))

    def _table(self, path: str | None, header: tuple[str, ...]) -> Any:
        if path is None:
            return None
        table = csv.writer(self._open(path, "w", newline="", encoding="utf-8"), lineterminator="\n")
        table.writerow(header)
        return table

    def write(self, estimate: Estimate) -> None:
        if self._writer is not None:
            self._writer.write(estimate)
        self._write_fixes(estimate.fixes, estimate.time_format, estimate.dt)
        if self._warnings is not None and (found := estimate.warnings) is not None and len(found.first):
            (time,) = written_times(np.array([estimate.time]), estimate.time_format, estimate.dt)
            names = (map(escape, ids.tolist()) for ids in (found.first, found.second))
            numbers = (
                a.round(6).tolist() for a in (found.time_to_closest, found.distance, found.probability)
            )
            self._warnings.writerows((time, *row) for row in zip(*names, *numbers, strict=True))

    def write_trajectory(self, trajectory: Trajectory) -> None:
        if self._writer is not None:
            self._writer.write_trajectory(trajectory)
        self._write_fixes(trajectory.fixes, trajectory.time_format, trajectory.dt)

    def _write_fixes(self, fixes: Points | None, time_format: TimeFormat, dt: float) -> None:
        if self._fixes is not None and fixes is not None and len(fixes.ids):
            times = written_times(fixes.time, time_format, dt)
            columns = (*fixes.xy.round(6).T.tolist(), fixes.rejected.astype(int).tolist())
            self._fixes.writerows(zip(times, map(escape, fixes.ids.tolist()), *columns, strict=True))

    def close(self) -> None:
        writer, self._writer, self._fixes, self._warnings = self._writer, None, None, None
        with self._stack:
            if writer is not None:
                writer.close()
