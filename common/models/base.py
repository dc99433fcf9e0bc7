"""What the schemes need from a model.

Past the encoder's door a row's `time` is in steps: 6.75 is a quarter of a step before step 7,
in which it counts.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, ClassVar, Generic, TypeAlias, TypeVar

import numpy as np
import scipy

from codedtrack.common.arrays import Bools, Floats, Ints, Texts, expect
from codedtrack.common.counts import Tally, statistic
from codedtrack.common.errors import InputError
from codedtrack.common.estimation.kalman import Gaussian
from codedtrack.common.limits import MAX_MODEL_VALUES, MAX_STATES
from codedtrack.common.models.gauges import Gauge, Gauging
from codedtrack.common.net.wire import record
from codedtrack.common.rows import Feed, Rows

GAIN_ONLY = (
    f"a model of over {MAX_STATES} states or {MAX_MODEL_VALUES} values needs --scheme gain, "
    "and has no --smooth"
)
PLAIN_ONLY = (
    "runs only fleets with fixes, dx and dy, and linear models with no controls or offsets. "
    "Use --scheme replication or central."
)
# The gate's memory of who was rejected lately.
Strikes: TypeAlias = dict[str, list[float]]

# This many rejections in a row mean that the filter is wrong, not the sensor.
MAX_STRIKES = 3
# One wild value would otherwise decide the innovation statistics.
MAX_COUNTED_NIS = 100.0


class Belief:
    """A model's own immutable record of the state at one step."""

    wire_name: ClassVar[str] = "belief"
    step: int
    mean: Floats

    def check(self) -> None:
        """Raise ValueError unless it is sound. It may have come over the network."""


B = TypeVar("B", bound=Belief)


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

    @property
    def passed(self) -> int:
        """How many rows are now the batch's to account for."""
        return len(self.batch.rows)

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


@dataclass(frozen=True)
class Problem:
    """A batch as dense matrices: z = H·x + r, with one column of z per column of `prior.mean`."""

    prior: Gaussian
    H: Floats  # (h, d)
    noise: Floats  # (h,) variances or (h, h) covariance
    cells: Ints  # (h, c) where each z is in the flattened `rows.values`
    words: tuple[int, ...]  # which of the model's `words` the columns are


class Model(ABC, Generic[B]):
    """A filter as the pipeline drives it. For a sensor or a motion of your own, see `composed`."""

    wire_name: ClassVar[str] = "model"
    # Whether it has the five methods at the end, which schemes that code the measurements need.
    codable: ClassVar[bool] = False
    needs_gain: ClassVar[bool] = False  # whether it is too large for any other scheme
    dt: float = 1.0  # seconds per step

    @property
    def memory(self) -> int | None:
        """Steps of silence after which nothing is left to track; None if the state is always there."""
        return None

    @abstractmethod
    def size(self, feed: Feed) -> tuple[int, int]:
        """The vehicles, or half the states, and the values per step, as far as is known."""

    def settings(self) -> dict[str, Any]:
        """What the summary says of it."""
        return {"dt": self.dt}

    def import_name(self) -> str | None:
        """The MODULE:NAME that each process must itself be given. None if the record says it all."""
        return None

    def gauges(self, gauging: Gauging) -> dict[str, Gauge]:
        """The filters of whichever of `SENSED` are tracked beside this model, and not by it."""
        return {}

    def choice(self, sensors: Sequence[str], gauging: Gauging) -> str | None:
        """In words, that it was chosen for a source with these sensors, if they had a say in that."""
        beside = [name for name in self.gauges(gauging) if name in sensors]
        return f"using the fleet model, with {' and '.join(beside)} tracked beside it" if beside else None

    def part_off(self, rows: Rows, gauging: Gauging) -> tuple[Rows, Rows | None]:
        """Before `clean`: its own rows, and those of its `gauges`."""
        return rows, None

    def fixes(self, rows: Rows) -> Ints | None:
        """Which rows begin with the reporter's own x and y. None if the model has no map."""
        return None

    def can_postpone(self, batch: Batch) -> bool:
        """Whether these rows should count in a later step, corrected for their age, rather than be lost."""
        return False

    @abstractmethod
    def start(self, step: int) -> B:
        """The belief before this step, with nothing observed."""

    @abstractmethod
    def clean(self, rows: Rows) -> tuple[Rows, dict[str, int]]:
        """Fill in default noise, blank unusable values, and count the rows that leaves out."""

    @abstractmethod
    def predict(self, belief: B, step: int) -> B: ...

    def regroup(self, predicted: B, leaving: Texts, joining: B | None) -> B:
        """The belief without the vehicles that another stream takes over, and with those that it gives up."""
        return predicted

    @abstractmethod
    def judge(self, predicted: B, rows: Rows, gate: float, strikes: Strikes) -> Verdict: ...

    def admit(self, predicted: B, batch: Batch) -> B:
        """Make room for whatever the batch measures. Every method that takes `admitted` needs this first."""
        return predicted

    @abstractmethod
    def update(self, admitted: B, batch: Batch) -> B: ...

    @abstractmethod
    def describe(self, belief: B) -> tuple[Texts, Floats, Floats]:
        """Names, mean and covariance as an Estimate holds them."""

    def expected(self, admitted: B, batch: Batch) -> tuple[Floats, Floats]:
        """H·x̃ and √diag(H·P̃·Hᵀ + R), shaped as `rows.values`."""
        raise self._not_codable()

    def words(self, batch: Batch, joint: bool = False) -> list[Ints]:
        """The cells of the values present, in sets that are independent problems (one if `joint`)."""
        raise self._not_codable()

    def problems(self, admitted: B, batch: Batch, joint: bool = False) -> list[Problem]:
        raise self._not_codable()

    def rebuild(self, admitted: B, posteriors: Sequence[Gaussian]) -> B:
        """The belief made of the solutions to `problems`."""
        raise self._not_codable()

    def average(self, beliefs: Sequence[B]) -> B:
        """The mean of the means and of the covariances."""
        raise self._not_codable()

    @staticmethod
    def _not_codable() -> InputError:
        return InputError(f"the scheme {PLAIN_ONLY}")


AnyModel: TypeAlias = Model[Any]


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
