"""Rows on disk, and their sorting by time in little memory.

A spooled row is float64s: time, reporter, target, values, sigmas, and whatever is `sensed`. Reporter and
target index one list of names for the whole recording.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Ints, no_ints
from codedtrack.common.errors import InputError
from codedtrack.common.limits import MAX_ROWS_PER_STEP
from codedtrack.common.rows import BESIDE, Rows

TIME, REPORTER, TARGET, VALUES = range(4)
MAX_NAMES = 1_000_000
_RUN_VALUES = 400_000  # numbers sorted or merged at a time
_BLOCKS_PER_RUN = 128
_MIXER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Table:
    """Rows `first` to `stop` of a spool file."""

    path: Path
    width: int
    first: int
    stop: int

    def __len__(self) -> int:
        return self.stop - self.first

    def chunks(self, rows: int) -> Iterator[Floats]:
        with self.path.open("rb") as file:
            for first in range(self.first, self.stop, rows):
                yield _read(file, self.width, first, min(first + rows, self.stop))

    def time(self, row: int) -> float:
        with self.path.open("rb") as file:
            return float(_read(file, self.width, row, row + 1)[0, TIME])


def _read(file: BinaryIO, width: int, first: int, stop: int) -> Floats:
    rows = np.empty((stop - first, width))
    file.seek(first * width * 8)
    if file.readinto(rows.data) != rows.nbytes:  # type: ignore[attr-defined]
        raise OSError(f"{file.name} was cut short")
    return rows


class Sorter:
    """An external merge sort that also drops repeated rows.

    Sorted runs go to one file, in blocks. Blocks are read back in the order of their first times, so all
    rows earlier than the next block's first are final, and at most one block per run waits in memory.
    """

    def __init__(self, folder: Path, width: int) -> None:
        self.names: dict[str, int] = {}
        self.duplicates = 0
        self._folder, self._width = folder, width
        self._plain_width = width
        self._run_rows = max(_RUN_VALUES // width, _BLOCKS_PER_RUN)
        self._runs = folder / "runs.bin"
        self._runs.write_bytes(b"")
        self._pending: list[Floats] = []
        self._waiting = self._written = 0
        self._block_starts: list[Ints] = []
        self._block_times: list[Floats] = []
        # Whether the runs are in order and have no repeats, as in most logs, and so need no copying.
        self._is_final = True
        self._latest = np.empty((0, width))  # while they are: the rows that have the last time

    def add(self, rows: Rows) -> None:
        if not len(rows):
            return
        index = np.array([*(self.names.setdefault(name, len(self.names)) for name in rows.ids.tolist()), -1])
        if len(self.names) > MAX_NAMES:
            raise InputError(
                f"the log has more than {MAX_NAMES:,} different ids. "
                "If its id column numbers the rows, name another with --columns id=NAME."
            )
        if rows.sensed is not None:
            self._widen(self._plain_width + rows.sensed.shape[1])
        sensed = rows.sensed_columns(self._width - self._plain_width)
        table = np.column_stack(
            [rows.time, index[rows.reporter], index[rows.target], rows.values, rows.sigmas, sensed]
        )
        self._pending.append(table)
        self._waiting += len(table)
        if self._waiting >= self._run_rows:
            self._write_run()

    def _widen(self, width: int) -> None:
        """Give the rows so far more columns, all missing, when a later log turns out to have them."""
        if width <= self._width:
            return
        padding = ((0, 0), (0, width - self._width))
        draft = self._runs.with_suffix(".wider")
        with draft.open("wb") as file:
            for rows in Table(self._runs, self._width, 0, self._written).chunks(self._run_rows):
                file.write(np.pad(rows, padding, constant_values=np.nan).data)
        draft.replace(self._runs)
        self._pending = [np.pad(rows, padding, constant_values=np.nan) for rows in self._pending]
        self._latest = np.pad(self._latest, padding, constant_values=np.nan)
        self._width = width

    def _write_run(self) -> None:
        run = _sorted(self._pending)
        starts = np.arange(0, len(run), self._run_rows // _BLOCKS_PER_RUN)
        self._is_final = self._is_final and self._follows(run)
        self._block_starts.append(self._written + starts)
        self._block_times.append(run[starts, TIME])
        with self._runs.open("ab") as file:
            file.write(run.data)
        self._written += len(run)
        self._pending = []
        self._waiting = 0

    def finish(self) -> Table:
        if self._pending:
            self._write_run()
        path = self._folder / "rows.bin"
        count = 0
        if self._written and self._is_final:
            return Table(self._runs.replace(path), self._width, 0, self._written)
        with path.open("wb") as file:
            for rows in self._merged() if self._written else ():
                file.write(rows.data)
                count += len(rows)
        self._runs.unlink()
        return Table(path, self._width, 0, count)

    def _follows(self, run: Floats) -> bool:
        """Whether a sorted run goes on from the last, and holds nothing that merging drops or refuses."""
        if len(self._latest) and run[0, TIME] < self._latest[0, TIME]:
            return False
        time = run[:, TIME]
        # Only rows of one time can repeat each other, so only those are looked at across runs.
        seam = np.concatenate([self._latest, run[: np.searchsorted(time, time[0], "right")]])
        last = seam if time[0] == time[-1] else run
        self._latest = last[np.searchsorted(last[:, TIME], time[-1]) :].copy()
        return not any(_crowded(rows[:, TIME]).any() or len(self._repeats(rows)) for rows in (seam, run))

    def _merged(self) -> Iterator[Floats]:
        starts, times = np.concatenate(self._block_starts), np.concatenate(self._block_times)
        stops = np.append(starts[1:], self._written)
        order = np.argsort(times, kind="stable")
        held = np.empty((0, self._width))
        done = 0
        with self._runs.open("rb") as file:
            while done < len(order):
                # Reading at least as much as is held keeps the work linear.
                count = _BLOCKS_PER_RUN * (1 + len(held) // self._run_rows)
                blocks = np.sort(order[done : done + count])
                done += len(blocks)
                spans = np.split(blocks, np.flatnonzero(np.diff(blocks) > 1) + 1)
                parts = [_read(file, self._width, starts[span[0]], stops[span[-1]]) for span in spans]
                rows = _sorted([held, *parts])
                if len(repeats := self._repeats(rows)):
                    self.duplicates += len(repeats)
                    rows = np.delete(rows, repeats, axis=0)
                time = rows[:, TIME]
                if (crowded := _crowded(time)).any():
                    raise InputError(
                        f"more than {MAX_ROWS_PER_STEP:,} rows, the limit for one step, have the time "
                        f"{time[np.argmax(crowded)]:.15g}. For another column, pass --columns time=NAME."
                    )
                final = np.searchsorted(time, times[order[done]]) if done < len(order) else len(rows)
                held = rows[final:]
                yield rows[:final]

    def _repeats(self, rows: Floats) -> Ints:
        """The places of rows that have occurred before."""
        # The time, the names and one value tell nearly all rows apart. The rest are compared whole.
        hashes = np.zeros(len(rows), np.uint64)
        for column in rows.T[: VALUES + 1]:
            hashes ^= _canonical(column).view(np.uint64)
            hashes ^= hashes >> np.uint64(32)
            hashes *= _MIXER
        ordered = np.sort(hashes)
        shared = ordered[1:][ordered[1:] == ordered[:-1]]
        if not len(shared):
            return no_ints()
        # The table that NumPy 2.0.0 would choose overflows above 2⁶³.
        suspects = np.flatnonzero(np.isin(hashes, shared, kind="sort"))
        keys = _canonical(rows[suspects])
        # A fix that comes again with another height or yaw is still the same fix.
        keys[~np.isnan(keys[:, VALUES]), self._plain_width : self._plain_width + BESIDE] = 0.0
        _, firsts = np.unique(keys.view(f"V{8 * self._width}")[:, 0], return_index=True)
        return np.delete(suspects, firsts)


def _canonical(values: Floats) -> Floats:
    """A copy with one bit pattern each for zero and NaN, so that equal values have equal bytes."""
    copy = values + 0.0
    np.copyto(copy, np.nan, where=np.isnan(copy))
    return copy


def _crowded(time: Floats) -> Bools:
    """Of sorted times: whether each is the first of more equal ones than a step may have."""
    crowded: Bools = time[MAX_ROWS_PER_STEP:] == time[:-MAX_ROWS_PER_STEP]
    return crowded


def _sorted(parts: list[Floats]) -> Floats:
    rows = parts[0] if len(parts) == 1 else np.concatenate(parts)
    time = rows[:, TIME]
    return rows if (time[1:] >= time[:-1]).all() else rows.take(np.argsort(time, kind="stable"), axis=0)
