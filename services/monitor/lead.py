"""How long before a step's deadline the monitor stops waiting for results, so as to publish on time."""

import statistics
from collections import deque

from codedtrack.services.monitor.timetable import ON_TIME

_WARY_STEPS = 10  # after the workers were last behind
_REMEMBERED = 30  # delays
_QUICK = ON_TIME / 4  # seconds for an estimate
_COLD, _COLD_STEPS = 0.03, 4  # seconds of lead, and for how many steps


class Lead:
    def __init__(self, dt: float, is_large: bool = False) -> None:
        """A large fleet's first estimates are slow, and come before anything has been learnt."""
        self._first = min(_COLD, dt / 2) if is_large else 0.0
        self.seconds = self._first
        self._dt = dt
        self._decodes: deque[float] = deque([0.0] * 9, 9)  # seconds that the latest estimates took to make
        self._usual = 0.0  # their median
        self._delays: deque[float] = deque(maxlen=_REMEMBERED)  # those times, with the wait for a core
        self._wary = 0  # for this many more steps

    def is_too_late(self, lateness: float) -> bool:
        """Whether an estimate that is begun this long after its time would miss the deadline."""
        return lateness + self._usual > self.seconds + ON_TIME

    def note(self, decoding: float, lateness: float, workers_are_behind: bool) -> None:
        """After each estimate. `lateness` is how long after its time the monitor began on it."""
        self._decodes.append(decoding)
        self._usual = statistics.median(self._decodes)
        # A longer wait means that the monitor was stopped, which no lead makes up for.
        self._delays.append(decoding + (lateness if 0 < lateness < self._dt else 0.0))
        # A slow estimate may be put off its core as it goes. One stall says nothing, but two do.
        slow = sorted(self._delays)[-2:][0] if self._usual > _QUICK else 0.0
        # Partial steps take up to twice as long as complete ones.
        self.seconds = min(max(2 * max(self._usual, slow) - ON_TIME, 0.0), self._dt / 4)
        if len(self._delays) < _COLD_STEPS:
            self.seconds = max(self.seconds, self._first)
        self._wary = _WARY_STEPS if workers_are_behind else max(self._wary - 1, 0)
        if self._wary:
            # The cores may be crowded, and waiting would bring no complete step anyway.
            needed = 2 * max(self._delays) - ON_TIME
            if workers_are_behind and len(self._delays) < _REMEMBERED:
                needed = max(needed, self._dt / 2)  # A run's first estimates are its slowest.
            self.seconds = max(self.seconds, min(needed, 0.75 * self._dt))
