"""What the schemes need from a model.

Past the encoder's door a row's `time` is in steps: 6.75 is a quarter of a step before step 7,
in which it counts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Protocol, TypeAlias

import numpy as np
import scipy

from codedtrack.common.arrays import Bools, Floats, Ints, Texts, expect
from codedtrack.common.estimation.kalman import Gaussian
from codedtrack.common.net.wire import record
from codedtrack.common.rows import Rows

# A model's own immutable record of the state at one `step`: a FleetBelief or a LinearBelief.
Belief: TypeAlias = Any
# Counts of rows left out, by reason; sums named "nis:KIND" and "dof:KIND" of squared innovations; and
# as "unused:KIND", how many of those values a shard did without.
Tally: TypeAlias = dict[str, float]
# The gate's memory of who was rejected lately.
Strikes: TypeAlias = dict[str, list[float]]

# This many rejections in a row mean that the filter is wrong, not the sensor.
MAX_STRIKES = 3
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

    def check(self) -> None:
        expect("anchors", self.anchors, len(self.rows.ids), 2)
        expect("restart", self.restart, len(self.rows.ids))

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
    strikes: Strikes
    left_out: dict[str, Bools]  # masks over the judged rows: "rejected", "unanchored"
    # By kind of sensor: each judged row's sum of squared normalised innovations, and their number.
    innovations: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)

    def tally(self, counted: Bools | None = None) -> Tally:
        tally = {
            reason: float(np.count_nonzero(mask if counted is None else mask & counted))
            for reason, mask in self.left_out.items()
        }
        weights = np.ones(len(self.left_out["rejected"])) if counted is None else counted.astype(float)
        for kind, (squares, count) in self.innovations.items():
            tally[f"nis:{kind}"] = float(squares.dot(weights))
            tally[f"dof:{kind}"] = float(count.dot(weights))
        return tally


@dataclass(frozen=True)
class Problem:
    """A batch as dense matrices: z = H·x + r, with one column of z per column of `prior.mean`."""

    prior: Gaussian
    H: Floats  # (h, d)
    noise: Floats  # (h,) variances or (h, h) covariance
    cells: Ints  # (h, c) where each z is in the flattened `rows.values`
    words: tuple[int, ...]  # which of the model's `words` the columns are


class Model(Protocol):
    @property
    def dt(self) -> float: ...

    @property
    def memory(self) -> int | None:
        """Steps of silence after which nothing is left to track; None if the state is always there."""

    def start(self, step: int) -> Belief:
        """The belief before this step, with nothing observed."""

    def clean(self, rows: Rows) -> tuple[Rows, dict[str, int]]:
        """Fill in default noise, blank unusable values, and count the rows that leaves out."""

    def predict(self, belief: Belief, step: int) -> Belief: ...

    def judge(self, predicted: Belief, rows: Rows, gate: float, strikes: Strikes) -> Verdict: ...

    def admit(self, predicted: Belief, batch: Batch) -> Belief:
        """Make room for whatever the batch measures. Every method below needs this done first."""

    def update(self, admitted: Belief, batch: Batch) -> Belief: ...

    def expected(self, admitted: Belief, batch: Batch) -> tuple[Floats, Floats]:
        """H·x̃ and √diag(H·P̃·Hᵀ + R), shaped as `rows.values`."""

    def words(self, batch: Batch, joint: bool = False) -> list[Ints]:
        """The cells of the values present, in sets that are independent problems (one if `joint`)."""

    def problems(self, admitted: Belief, batch: Batch, joint: bool = False) -> list[Problem]: ...

    def rebuild(self, admitted: Belief, posteriors: Sequence[Gaussian]) -> Belief:
        """The belief made of the solutions to `problems`."""

    def average(self, beliefs: Sequence[Belief]) -> Belief:
        """The mean of the means and of the covariances."""

    def describe(self, belief: Belief) -> tuple[Texts, Floats, Floats]:
        """Names, mean and covariance as an Estimate holds them."""


def add(total: Tally, more: Tally) -> Tally:
    return total | {key: total.get(key, 0.0) + value for key, value in more.items()}


@lru_cache(maxsize=64)
def gate_limits(probability: float, most: int) -> Floats:
    """The χ² quantile for 0 to `most` degrees of freedom, so that one probability suits any row."""
    if probability >= 1:
        return np.full(most + 1, np.inf)
    return np.append(np.inf, scipy.special.chdtri(np.arange(1, most + 1), 1 - probability))
