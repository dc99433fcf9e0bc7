"""Listen to a running monitor. A subscriber can never delay it: what it is too slow for, it misses."""

import time
from typing import Any

from codedtrack.common.estimate import Health
from codedtrack.common.net.transport import Transport, wait
from codedtrack.common.options import Network


class Subscriber:
    def __init__(self, network: Network, *kinds: type) -> None:
        self._transport = Transport(network, "subscriber")
        self._kinds = kinds
        # Health keeps a quiet subscription from being taken for a dead one.
        self._inbox = self._transport.subscribe(*dict.fromkeys([*kinds, Health]))
        self.dropped = self._transport.dropped

    def __enter__(self) -> "Subscriber":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._transport.close()

    def receive(self, timeout: float) -> Any:
        """The next message, or None after this many seconds."""
        end = time.monotonic() + timeout
        while True:
            for message, _ in self._inbox.drain():
                if isinstance(message, self._kinds):
                    return message
            if (left := end - time.monotonic()) <= 0:
                return None
            wait([self._inbox], [], min(left, 0.5))
