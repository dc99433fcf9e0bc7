"""The gate: a row passes if its innovation is as small as that of all but a few sound rows."""

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Self

import numpy as np
import scipy

from codedtrack.common.arrays import Bools, Floats, Ints, expect
from codedtrack.common.counts import Tally, statistic
from codedtrack.common.rows import TRACKLET, Rows, unsigning
from codedtrack.common.tracking.management import Tracks
from codedtrack.common.wire import record

# One wild value would otherwise decide the innovation statistics.
MAX_COUNTED_NIS = 100.0


@record("batch")
@dataclass(frozen=True)
class Batch:
    """Rows of one step that passed the gate."""

    step: int
    rows: Rows
    anchors: Floats  # (len(rows.ids), 2) where a vehicle starts if the filter lacks it
    restart: Bools  # (len(rows.ids),) start it afresh even if the filter has it
    # (c,) once controls and offsets have been taken out of the rows: the controls, or NaN where they hold.
    controls: Floats | None = None

    def check(self) -> None:
        expect("anchors", self.anchors, len(self.rows.ids), 2)
        expect("restart", self.restart, len(self.rows.ids))

    from_wire = staticmethod(unsigning("rows", TRACKLET))

    def take(self, which: Bools | Ints) -> "Batch":
        return replace(self, rows=self.rows.take(which))

    def with_values(self, values: Floats) -> "Batch":
        return replace(self, rows=replace(self.rows, values=values))

    def blanked(self) -> "Batch":
        """Who measured what, and how well, without the measurements."""
        return self.with_values(self.rows.values * 0.0)


@dataclass(frozen=True)
class Verdict:
    batch: Batch
    strikes: Tracks  # track management's entries after these rows
    left_out: dict[str, Bools]  # masks over the judged rows: "rejected", "unanchored"
    # By kind of sensor: each judged row's sum of squared normalised innovations, and their number.
    innovations: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)

    @property
    def passed(self) -> int:
        """How many rows are now the batch's to account for."""
        return len(self.batch.rows)

    def without(self, columns: Bools) -> Self:
        return replace(self, batch=self.batch.with_values(np.where(columns, np.nan, self.batch.rows.values)))

    def tally(self, counted: Bools | None = None) -> Tally:
        tally = {
            reason: float(np.count_nonzero(mask if counted is None else mask & counted))
            for reason, mask in self.left_out.items()
        }
        weights = np.ones(len(self.left_out["rejected"])) if counted is None else counted.astype(float)
        for kind, (squares, count) in self.innovations.items():
            tally[statistic("nis", kind)] = float(squares.dot(weights))
            tally[statistic("dof", kind)] = float(count.dot(weights))
        return tally


def _beyond(x: float, values: int) -> float:
    """P(χ² > x), for one to four degrees of freedom."""
    if values % 2:
        return math.erfc(math.sqrt(x / 2)) + (values == 3) * math.sqrt(2 * x / math.pi) * math.exp(-x / 2)
    return (1 + (values == 4) * x / 2) * math.exp(-x / 2)


def _quantile(probability: float, values: int) -> float:
    low = 0.0
    high = 128.0
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if _beyond(middle, values) > 1 - probability else (low, middle)
    return low


@lru_cache(maxsize=64)
def gate_limits(probability: float, most: int) -> Floats:
    """The χ² quantile for 0 to `most` degrees of freedom, so that one probability suits any row."""
    if probability >= 1:
        return np.full(most + 1, np.inf)
    if most <= 4:  # Loading SciPy's special functions would take longer than a small log.
        return np.array([np.inf, *(_quantile(probability, values) for values in range(1, most + 1))])
    return np.append(np.inf, scipy.special.chdtri(np.arange(1, most + 1), 1 - probability))
