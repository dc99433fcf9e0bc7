"""The sending end of a link: a bounded queue in front of a socket that never blocks."""

import time
from collections import Counter, deque
from collections.abc import Callable
from typing import TypeAlias

import zmq

from codedtrack.common.net.line import Line

Socket: TypeAlias = "zmq.Socket[bytes]"

_OUTBOX_MESSAGES, _OUTBOX_BYTES = 4096, 256 * 2**20
_REPEATED_SECONDS = 10.0  # longer than it takes to notice a cut
_REPEATED_BYTES = 8 * 2**20
_PROMPT = 0.02  # seconds of waiting that are not worth telling
_NOBLOCK = int(zmq.NOBLOCK)


def send(socket: Socket, frame: bytes) -> None:
    """Raises zmq.Again rather than wait. Sparing a copy wakes a thread, which pays only for megabytes."""
    socket.send(frame, _NOBLOCK, copy=len(frame) < 2**20)


class Outbox:
    """A PUSH socket with a bounded queue for when its peer is away or slow. The oldest gives way."""

    def __init__(self, socket: Socket, dropped: Counter[str], line: Line | None = None) -> None:
        self.socket = socket
        self._dropped = dropped
        self._line = line
        self._queue: deque[bytes] = deque()
        self._bytes = 0

    @property
    def waiting(self) -> int:
        return len(self._queue)

    def mend(self) -> bool:
        """Dial again if need be. True if the connection broke since the last call."""
        return self._line is not None and self._line.mend()

    def offer(self, frame: bytes) -> bool:
        """Send now or not at all."""
        self.mend()
        return self._hand_over(frame)

    def _hand_over(self, frame: bytes) -> bool:
        try:
            send(self.socket, frame)
        except zmq.Again:
            return False
        return True

    def send(self, frame: bytes) -> None:
        self._queue.append(frame)
        self._bytes += len(frame)
        self.flush()
        while len(self._queue) > _OUTBOX_MESSAGES or (self._bytes > _OUTBOX_BYTES and len(self._queue) > 1):
            self._bytes -= len(self._queue.popleft())
            self._dropped["unsent"] += 1

    def flush(self) -> None:
        if self._line is not None and self._line.is_due:  # Also with nothing to send, so as to be ready.
            self.mend()
        while self._queue and self.offer(self._queue[0]):
            self._bytes -= len(self._queue.popleft())

    def close(self, linger: int | None = None) -> None:
        """`linger` is how many milliseconds ZeroMQ may go on sending what it has taken."""
        if self._queue:
            self._dropped["unsent"] += len(self._queue)
        if self._line is not None:
            self._line.close()
        self.socket.close(linger)


class RepeatingOutbox(Outbox):
    """Sends its last few seconds again after a broken connection, for a peer that can tell repeats.

    `delayed` rewrites a frame to say for how many seconds it has waited here.
    """

    def __init__(
        self, socket: Socket, dropped: Counter[str], line: Line, delayed: Callable[[bytes, float], bytes]
    ) -> None:
        super().__init__(socket, dropped, line)
        self._delayed = delayed
        self._made: deque[float] = deque()  # for each queued frame
        self._recent: deque[tuple[float, bytes]] = deque()
        self._recent_bytes = 0

    def mend(self) -> bool:
        if broke := super().mend():
            self._made.extendleft(made for made, _ in reversed(self._recent))
            self._queue.extendleft(frame for _, frame in reversed(self._recent))
            self._bytes += self._recent_bytes
            self._recent.clear()
            self._recent_bytes = 0
        return broke

    def send(self, frame: bytes) -> None:
        self._made.append(time.monotonic())
        super().send(frame)
        while len(self._made) > len(self._queue):
            self._made.popleft()

    def flush(self) -> None:
        self.mend()
        while self._queue and self.socket.poll(0, zmq.POLLOUT):
            frame = self._queue[0]
            waited = time.monotonic() - self._made[0]
            if not self._hand_over(self._delayed(frame, waited) if waited > _PROMPT else frame):
                return
            self._bytes -= len(self._queue.popleft())
            self._remember(self._made.popleft(), frame)

    def _remember(self, made: float, frame: bytes) -> None:
        recent = self._recent
        recent.append((made, frame))
        self._recent_bytes += len(frame)
        while recent and (
            recent[0][0] < made - _REPEATED_SECONDS
            or len(recent) > _OUTBOX_MESSAGES // 4
            or self._recent_bytes > _REPEATED_BYTES
        ):
            self._recent_bytes -= len(recent.popleft()[1])
