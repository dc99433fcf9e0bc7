"""Doing things now and then: heartbeats, and warnings that must not flood the log."""

import logging
import math
import time


class Every:
    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self.next = -math.inf

    def due(self, now: float) -> bool:
        # The second test notices a clock that was set back.
        if now < self.next <= now + self._seconds:
            return False
        self.next = now + self._seconds
        return True

    def hurry(self) -> None:
        self.next = -math.inf


class Complaints:
    """Logs each kind of warning at most every ten seconds. The counts are kept elsewhere."""

    def __init__(self, log: logging.Logger) -> None:
        self._log = log
        self._timers: dict[str, Every] = {}

    def warn(self, kind: str, text: str) -> None:
        if self._timers.setdefault(kind, Every(10.0)).due(time.monotonic()):
            self._log.warning("%s", text)
