"""What the encoder's, the worker's and the monitor's logic have in common.

A core takes messages and the time and returns messages. It has no socket, clock or signal, so the
same core runs as a service, inside one process, and under a virtual network in tests.
"""

import logging
from abc import ABC, abstractmethod
from collections import Counter
from typing import Any, NamedTuple, TypeAlias

from codedtrack.common.errors import CodedTrackError
from codedtrack.common.roles.timers import Complaints

# Where a message goes: one of these, or a worker's name.
ENCODER, MONITOR, BROADCAST, DISK = ":encoder", ":monitor", ":broadcast", ":disk"
Outgoing: TypeAlias = list[tuple[str, Any]]

HEARTBEAT = 0.1  # seconds


class Awaited(NamedTuple):
    """What makes a tick worth the monitor's while, before its next one is due."""

    results: int = 1  # this many
    after: int = -1  # of steps later than this
    plans_can_wait: bool = False  # whether nothing from the encoder needs an answer before those have come


class Core(ABC):
    def __init__(self, log: logging.Logger) -> None:
        self.dropped: Counter[str] = Counter()
        self.complaints = Complaints(log)

    def receive(self, message: Any, now: float) -> None:
        """Take a message in. One that is well formed yet makes no sense is dropped and counted."""
        try:
            self._receive(message, now)
        except CodedTrackError as error:
            self.dropped["refused"] += 1
            self.complaints.warn("refused", str(error))
        except Exception as error:  # No message may end a process.
            self.dropped["malformed"] += 1
            self.complaints.warn("malformed", f"dropped a {type(message).__name__} message: {error!r}")

    @abstractmethod
    def _receive(self, message: Any, now: float) -> None: ...

    def tick(self, now: float) -> Outgoing:
        """Do what is due."""
        try:
            return self._tick(now)
        except Exception as error:  # What a message left behind must not end a process either.
            self.dropped["internal"] += 1
            cause = f"{type(error).__name__}: {error}"
            if self._recover(cause, now):
                self.complaints.warn("internal", f"starting over, as after a restart, because of {cause}")
            return []

    @abstractmethod
    def _tick(self, now: float) -> Outgoing: ...

    @abstractmethod
    def _recover(self, cause: str, now: float) -> bool:
        """Forget whatever made a tick fail. The other roles mend that as they would a restart.

        False if the run ends instead, with `cause` as its error.
        """

    @abstractmethod
    def wake(self) -> float:
        """When to tick next, if no message comes first."""
