"""How the monitor sleeps: until a step's results have all come, rather than until the first has.

A process that wakes finds its caches cold, so one tick for a step costs far less than one for each message.
"""

import math
import time
from collections import deque
from collections.abc import Iterator
from typing import Any

import zmq

from codedtrack.common.net import products
from codedtrack.common.net.messages import Result
from codedtrack.common.net.transport import Inbox
from codedtrack.common.roles.core import Awaited

_POLLIN = int(zmq.POLLIN)
_AT_ONCE = 64  # messages from one socket


class Gathering:
    def __init__(self, plans: Inbox, results: Inbox) -> None:
        self._plans = plans
        self._results = results
        # Each with the time at which it came.
        self._unopened: deque[tuple[zmq.Frame, float]] = deque()
        self._opened: deque[tuple[Result, float]] = deque()

    def _take(self, is_ready: bool = False) -> bool:
        if (frame := self._results.take(is_ready)) is not None:
            self._unopened.append((frame, time.time()))
        return frame is not None

    def _open(self, after: float = math.inf) -> int:
        """Returns how many were of steps later than `after`."""
        later = 0
        while self._unopened:
            frame, came = self._unopened.popleft()
            result = None if frame.more else products.unpack(frame.buffer)
            if result := result or self._results.open(frame):
                self._opened.append((result, came))
                later += result.step > after
        return later

    def wait(self, awaited: Awaited, seconds: float) -> None:
        """Sleep until the awaited results have come, or a plan that cannot wait."""
        end = time.monotonic() + seconds
        lacking = awaited.results
        sockets = [(self._results.socket, _POLLIN)]
        if not awaited.plans_can_wait:
            sockets.insert(0, (self._plans.socket, _POLLIN))
        while lacking > 0 and len(self._opened) < _AT_ONCE and (left := end - time.monotonic()) > 0:
            # Rounded up, since poll counts whole milliseconds and would otherwise spin.
            ready = zmq.zmq_poll(sockets, int(left * 1000) + 1)
            if not ready or ready[0][0] is self._plans.socket:
                return
            self._take(is_ready=True)
            # Shards' results are slow to open, and that must not be left for the deadline.
            if len(self._unopened) >= lacking or not awaited.plans_can_wait:
                lacking -= self._open(awaited.after)

    def messages(self, until: float) -> Iterator[tuple[Any, float]]:
        """The encoder's and then the results, each with the time at which it came.

        Past `until`, each socket is read just once more. What has been gathered is never held back.
        """
        for message, _ in self._plans.drain(_AT_ONCE):
            yield message, time.time()
            if time.time() > until:
                break
        for _ in range(_AT_ONCE):
            has_more = self._take()
            self._open()
            while self._opened:
                yield self._opened.popleft()
            if not has_more or time.time() > until:
                return
