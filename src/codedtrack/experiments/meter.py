"""Measure each role's processor time and bytes, by sending every message through its wire form."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from codedtrack.common import wire

ROLES = ("encoder", "workers", "monitor")


class Unmetered:
    """Messages pass as they are, which is several times faster."""

    def doing(self, role: str, times: int = 1) -> AbstractContextManager[None]:
        return nullcontext()

    def carry(self, message: Any, sender: str, receiver: str, copies: int = 1) -> Any:
        return message


class Meter(Unmetered):
    def __init__(self) -> None:
        self.totals = Counter[tuple[str, str]]()  # by role and quantity

    @contextmanager
    def doing(self, role: str, times: int = 1) -> Iterator[None]:
        """Count this work `times` over, for as many processes as would each do it."""
        start = time.thread_time_ns()
        yield
        self.totals[role, "nanoseconds"] += (time.thread_time_ns() - start) * times

    def carry(self, message: Any, sender: str, receiver: str, copies: int = 1) -> Any:
        with self.doing(sender):
            data = wire.pack(message)
        self.totals[sender, "bytes_out"] += len(data) * copies
        self.totals[receiver, "bytes_in"] += len(data) * copies
        with self.doing(receiver, copies):
            return wire.unpack(data)

    def per_step(self, steps: int) -> dict[str, dict[str, float]]:
        return {
            role: {
                "cpu_ms": self.totals[role, "nanoseconds"] / 1e6 / steps,
                "bytes_in": self.totals[role, "bytes_in"] / steps,
                "bytes_out": self.totals[role, "bytes_out"] / steps,
            }
            for role in ROLES
        }
