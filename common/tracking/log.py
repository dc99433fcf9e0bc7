"""What a model needs to track a whole log at once, and the one way in which logs are smoothed."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np

from codedtrack.common.arrays import Ints
from codedtrack.common.counts import Tally
from codedtrack.common.options import Filtering
from codedtrack.common.rows import Rows
from codedtrack.common.spill import reverse
from codedtrack.common.tracking.output import Output, OutputSettings
from codedtrack.common.tracking.scoring import Truth
from codedtrack.common.trajectory import Trajectory

Piece = TypeVar("Piece")
Smoothed = TypeVar("Smoothed")


class Log(Protocol):
    """Rows that can be read any number of times: clean, compact, in the plane, and with times in steps."""

    folder: Path  # for whatever would not fit in memory
    filtering: Filtering  # as the user gave them, before any default
    last: int  # step
    progress: Callable[[str, float], None]

    @property
    def gate(self) -> float: ...
    @property
    def output_settings(self) -> OutputSettings: ...
    @property
    def sources(self) -> int: ...
    @property
    def has_links(self) -> bool: ...
    @property
    def cells(self) -> int: ...

    def read_truth(self) -> Truth | None: ...
    def chunks(self) -> Iterator[Rows]: ...
    def steps(self, doing: str = ...) -> Iterator[tuple[int, Rows]]: ...
    def pieces(self, most_cells: int, doing: str = ...) -> Iterator[tuple[Ints, Rows]]: ...
    def report(self, doing: str, step: int) -> None: ...


class BatchEstimator(ABC):
    """A model's filter and smoother for one log. Either gives every step, in order, in bounded pieces."""

    output: Output[Any, Any]
    exact = True  # whether the whole model was solved, and not shards of it
    is_quickest = True  # whether `filtered` is sooner than a cluster would be

    @abstractmethod
    def filtered(self) -> Iterator[Trajectory]:
        """What `replication` would give."""

    @abstractmethod
    def smoothed(self) -> Iterator[Trajectory]:
        """The same rows and columns, each estimated from the whole log."""

    @property
    @abstractmethod
    def tally(self) -> Tally:
        """Afterwards: the sum of the gate's `Verdict.tally`. The rows that it lacks were used."""


def forward_backward(
    forward: Iterable[Piece], backward: Callable[[Piece], Smoothed], folder: Path
) -> Iterator[Smoothed]:
    """The smoothing driver: run the filter, take its pieces last first, and give the results in order."""
    return reverse(map(backward, reverse(forward, folder)), folder)


def steps_of(rows: Rows) -> Ints:
    """The step in which each row counts."""
    return np.ceil(rows.time).astype(np.int64)
