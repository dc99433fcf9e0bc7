"""Where a live observer's rows come from."""

from collections.abc import Iterator
from typing import Protocol

from codedtrack.common.rows import Rows, TimeFormat


class LiveSource(Protocol):
    """A pipe, a broker, or anything else that `relay` can read.

    It passes on the devices' stamps as they are: the relay and the encoder judge the clocks.
    """

    def __iter__(self) -> Iterator[Rows]:
        """Rows as soon as they arrive, and empty ones when only `counts` changed.

        This runs on a thread of its own, so it may block. An error that it raises ends the observer.
        """

    @property
    def counts(self) -> dict[str, int]:
        """Observations left out so far, by reason: a copy, with at most 32 reasons."""

    @property
    def time_format(self) -> TimeFormat:
        """How the source writes times. Read once the first row has come."""
