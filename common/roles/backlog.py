"""Work that may stall, such as writing to a disk, kept off a role's loop."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Backlog(Generic[T]):
    """Hands items to `consume` in order, on a thread of its own. Past `limit`, the oldest give way.

    `consume` must not raise, and returns the seconds to rest before its next batch, if any.
    With the defaults only the newest item waits.
    """

    def __init__(
        self, consume: Callable[[list[T]], float | None], limit: float = 1.0, batch_size: int = 1
    ) -> None:
        self._consume = consume
        self._limit = limit
        self._batch_size = batch_size
        self._waiting: deque[tuple[T, float]] = deque()
        self._weight = 0.0
        self._in_hand: list[T] = []
        self._taken_at = math.inf
        self._is_urgent = False
        self._is_closed = False
        self._changed = threading.Condition()
        # A daemon, since a write that never returns must not keep the process alive.
        threading.Thread(target=self._work, daemon=True).start()

    @property
    def busy_for(self) -> float:
        """Seconds that the batch in hand has taken so far."""
        return max(time.monotonic() - self._taken_at, 0.0)

    def put(self, item: T, weight: float = 1.0) -> list[T]:
        """Never waits. Returns the items that gave way."""
        dropped = []
        with self._changed:
            while self._waiting and self._weight + weight > self._limit:
                dropped.append(self._take())
            self._waiting.append((item, weight))
            self._weight += weight
            self._changed.notify_all()
        return dropped

    def wait_for_room(self, timeout: float) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: not self._is_filling(), timeout)

    def settle(self, timeout: float) -> bool:
        """Wait until all is consumed. False if the time ran out."""
        with self._changed:
            self._is_urgent = True
            self._changed.notify_all()
            is_settled = self._changed.wait_for(lambda: not (self._waiting or self._in_hand), timeout)
            self._is_urgent = False
        return is_settled

    def close(self, timeout: float) -> list[T]:
        """Returns the items that were not consumed in time."""
        self.settle(timeout)
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
            return [*self._in_hand, *(item for item, _ in self._waiting)]

    def _take(self) -> T:
        item, weight = self._waiting.popleft()
        self._weight -= weight
        return item

    def _is_filling(self) -> bool:
        return self._weight > self._limit / 2

    def _must_hurry(self) -> bool:
        has_batch = len(self._waiting) >= self._batch_size
        return self._is_closed or self._is_urgent or has_batch or self._is_filling()

    def _work(self) -> None:
        rest = 0.0
        while True:
            with self._changed:
                self._in_hand = []
                self._taken_at = math.inf
                self._changed.notify_all()
                self._changed.wait_for(self._must_hurry, rest)
                self._changed.wait_for(lambda: self._waiting or self._is_closed)
                if self._is_closed:
                    return
                self._in_hand = [self._take() for _ in range(min(len(self._waiting), self._batch_size))]
                self._taken_at = time.monotonic()
                self._changed.notify_all()
            rest = self._consume(self._in_hand) or 0.0
