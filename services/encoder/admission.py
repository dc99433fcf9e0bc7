"""Which rows the encoder lets in. A recorded log was checked when it was read; live rows are checked here."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from codedtrack.common.arrays import Bools
from codedtrack.common.catalogue import traits
from codedtrack.common.last_seen import LastSeen
from codedtrack.common.limits import MAX_OPEN_STEPS, MAX_VEHICLES
from codedtrack.common.rows import Rows
from codedtrack.common.run import MAX_DENSE_VEHICLES, Run

# Gives the rows without the unwanted ones, which it counts under a reason.
Without = Callable[[Rows, Bools, str], Rows]

_EARLY = 60.0  # seconds by which a row may be ahead of the clock


class Admission:
    """A replay's. Rows' times are in steps, and `coming` is the next step to be sealed."""

    def __init__(self, run: Run, without: Without, first: int = 0) -> None:
        """`first` is this encoder's first step. No earlier one can be opened again."""
        self._run = run
        self._first = first
        self._without = without

    def present(self, now: float, coming: int) -> float:
        """The step, with its fraction, of a row that has no time."""
        return coming

    def timely(self, rows: Rows, now: float, coming: int) -> Rows:
        """Those whose step is open, or will be."""
        return self._without(rows, rows.time <= max(coming - self._run.lag, self._first) - 1, "late")

    def latest(self, now: float) -> float:
        """The step past which a row is too early."""
        return math.inf

    def distinct(self, rows: Rows, step: int) -> Rows:
        """Those of one step that have not come before."""
        return rows

    def within_limits(self, rows: Rows, step: int) -> Rows:
        """Those of a sealed step for whose vehicles there is room."""
        return rows

    def close(self, step: int) -> None:
        """No more rows come for the steps before this one."""


def _fingerprints(rows: Rows) -> NDArray[np.uint64]:
    """A 64-bit hash of each row."""
    letters = np.ascontiguousarray(rows.ids).view(np.uint32).reshape(len(rows.ids), -1).astype(np.uint64)
    names = np.append(letters @ np.cumprod(np.full(letters.shape[1], 0x100000001B3, np.uint64)), np.uint64(0))
    sensed = () if rows.sensed is None else (rows.sensed,)
    numbers = np.column_stack([rows.time, rows.values, rows.sigmas, *sensed]).view(np.uint64)
    mixed = np.zeros(len(rows), np.uint64)
    for column in (names[rows.reporter], names[rows.target], *numbers.T):
        mixed = (mixed ^ column) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return mixed


class LiveAdmission(Admission):
    def __init__(self, run: Run, without: Without, first: int = 0) -> None:
        super().__init__(run, without, first)
        self._seen: dict[int, NDArray[np.uint64]] = {}  # fingerprints, by step
        self._vehicles = LastSeen()  # in steps
        self._most_vehicles = MAX_DENSE_VEHICLES if traits(run.scheme).dense else MAX_VEHICLES

    def present(self, now: float, coming: int) -> float:
        return (now - self._run.wall(0)) / self._run.dt

    def timely(self, rows: Rows, now: float, coming: int) -> Rows:
        rows = self._without(rows, rows.time > self.latest(now), "early")
        return super().timely(rows, now, max(coming, self._run.step_at(now)))

    def latest(self, now: float) -> float:
        return self._run.step_at(now) + min(max(_EARLY / self._run.dt, 3), MAX_OPEN_STEPS)

    def distinct(self, rows: Rows, step: int) -> Rows:
        seen = self._seen.get(step, np.empty(0, np.uint64))
        prints = np.append(seen, _fingerprints(rows))
        self._seen[step] = ordered = np.sort(prints)
        if not np.count_nonzero(ordered[1:] == ordered[:-1]):  # Far quicker than finding where they are.
            return rows
        self._seen[step], first = np.unique(prints, return_index=True)
        repeats = np.ones(len(seen) + len(rows), bool)
        repeats[first] = False
        return self._without(rows, repeats[len(seen) :], "duplicate")

    def within_limits(self, rows: Rows, step: int) -> Rows:
        if (memory := self._run.model.memory) is None:
            return rows
        names = rows.ids
        if len(self._vehicles) + len(names) > self._most_vehicles and not self._vehicles.holds_all(names):
            self._vehicles.forget_before(step - memory)
            new = np.array([name not in self._vehicles for name in names.tolist()], bool)
            room = self._most_vehicles - len(self._vehicles)
            refused = np.append(new & (np.cumsum(new) > room), False)
            rows = self._without(rows, refused[rows.reporter] | refused[rows.target], "over_limit")
            names = names[~refused[:-1]]
        self._vehicles.note(names, step)
        return rows

    def close(self, step: int) -> None:
        for old in [old for old in self._seen if old < step]:
            del self._seen[old]
