"""The true states of a trajectory's rows, read in step with it."""

from typing import TYPE_CHECKING

import numpy as np

from codedtrack.common.arrays import Floats, Ints, Texts, locate
from codedtrack.common.rows import Rows, in_steps

if TYPE_CHECKING:
    from codedtrack.offline.log import WholeLog


class Truth:
    """Ask for steps in order."""

    def __init__(self, log: "WholeLog") -> None:
        self._run = log.run
        self._plane = log.plane()
        self._chunks = log.truth.chunks() if log.truth else iter(())
        self._held: list[Rows] = []
        self._read = -np.inf  # the latest step read

    def _read_past(self, first: int, last: int) -> None:
        while self._read <= last and (rows := next(self._chunks, None)) is not None:
            time = in_steps(rows.time, self._run.time(0), self._run.dt)
            self._read = time[-1]
            rows = Rows(rows.ids, time, rows.reporter, rows.target, rows.values, rows.sigmas, rows.geodetic)
            # A true position from between two steps says little about either.
            rows = rows.take((time == np.ceil(time)) & (time >= first) & (rows.target < 0))
            rows = rows if self._plane is None else self._plane.project(rows)
            self._held.append(rows.take(np.isfinite(rows.values[:, 0] + rows.values[:, 1])))

    def states(self, steps: Ints, names: Texts, vehicle: Ints) -> Floats:
        """x, y, vx, vy of `names[vehicle]` at these steps, or NaN."""
        found = np.full((len(steps), 4), np.nan)
        if len(steps):
            self._read_past(int(steps[0]), int(steps[-1]))
        if not (len(steps) and self._held):
            return found
        held = self._held[0] if len(self._held) == 1 else Rows.join(self._held)
        self._held = [held.take(slice(np.searchsorted(held.time, steps[-1]), None))]
        rows = held.take(slice(np.searchsorted(held.time, steps[-1], "right")))
        size = len(rows.ids) + 1
        keys, first = np.unique(rows.time.astype(np.int64) * size + rows.reporter, return_index=True)
        at = locate(keys, steps * size + locate(rows.ids, names)[vehicle])
        found[at >= 0] = rows.values[first[at[at >= 0]], :4]
        return found
