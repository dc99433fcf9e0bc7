"""Whether the feed has gone quiet. Steps without rows are complete, so nothing else would show it."""

import math
from collections import deque

_SHORTEST = 10.0  # seconds
_PAUSE = 3.0  # a gap between rows that is worth remembering
_LONGEST = 30.0


class Silence:
    def __init__(self) -> None:
        self._rows = -math.inf
        self._heard = math.inf
        self._pauses = deque([0.0, 0.0], 2)

    def note(self, rows: float, now: float) -> None:
        """`rows` is how many usable ones have come so far."""
        if rows > self._rows:
            if now - self._heard > _PAUSE:
                self._pauses.append(now - self._heard)
            self._rows = rows
            self._heard = now

    def seconds(self, now: float) -> float:
        return max(now - self._heard, 0.0)

    def is_unusual(self, now: float, dt: float, forget: float) -> bool:
        """One long pause is an outage, and two are a habit. None is usual in which all is forgotten."""
        usual = min(2 * min(self._pauses), max(forget, _LONGEST))
        return self.seconds(now) > max(_SHORTEST, 3 * dt, usual)
