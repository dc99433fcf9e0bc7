"""A plain fleet's heights and yaws, held until their step is sealed. The monitor filters them."""

import heapq
from itertools import count, pairwise

import numpy as np

from codedtrack.common.limits import MAX_BUFFERED_ROWS
from codedtrack.common.rows import Rows


class HeightYawBuffer:
    """Times are in steps. A late row goes with the next step, since its filter needs no step to be open."""

    def __init__(self) -> None:
        self._held: list[tuple[int, int, Rows]] = []  # a heap, by step and then by arrival
        self._arrivals = count()
        self._rows = 0

    def add(self, rows: Rows) -> bool:
        """False if there is no room."""
        if self._rows + len(rows) > MAX_BUFFERED_ROWS:
            return False
        self._rows += len(rows)
        rows = rows.take(np.argsort(rows.time, kind="stable"))
        steps = np.ceil(rows.time)
        for start, end in pairwise(np.flatnonzero(np.diff(steps, prepend=-np.inf, append=np.inf)).tolist()):
            heapq.heappush(
                self._held, (int(steps[start]), next(self._arrivals), rows.take(slice(start, end)))
            )
        return True

    def release(self, step: int) -> Rows | None:
        """Those up to this step."""
        parts = []
        while self._held and self._held[0][0] <= step:
            parts.append(heapq.heappop(self._held)[2])
        self._rows -= sum(map(len, parts))
        return Rows.join(parts) if parts else None
