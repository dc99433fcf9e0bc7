"""What the schemes need from a model.

Past the encoder's door a row's `time` is in steps: 6.75 is a quarter of a step before step 7,
in which it counts.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeAlias, TypeVar

from codedtrack.common.arrays import Floats, Ints, Texts
from codedtrack.common.errors import InputError
from codedtrack.common.estimation.kalman import Gaussian
from codedtrack.common.limits import MAX_MODEL_VALUES, MAX_STATES
from codedtrack.common.models.height_yaw import HeightYawSettings, RateFilter
from codedtrack.common.models.output import StateOutput
from codedtrack.common.rows import Feed, Rows
from codedtrack.common.tracking.belief import B
from codedtrack.common.tracking.gate import Batch, Verdict
from codedtrack.common.tracking.log import BatchEstimator, Log
from codedtrack.common.tracking.management import Tracks
from codedtrack.common.tracking.output import Output, OutputSettings

if TYPE_CHECKING:
    from codedtrack.common.models.fleet import FleetModel
    from codedtrack.common.models.linear.stepper import Stepper

GAIN_ONLY = (
    f"a model of over {MAX_STATES} states or {MAX_MODEL_VALUES} values needs --scheme gain, "
    "and has no --smooth"
)
PLAIN_ONLY = (
    "runs only fleets with fixes, dx and dy, and linear models with no controls or offsets. "
    "Use --scheme replication or central."
)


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

    def step(self, belief: B, step: int, rows: Rows, gate: float, tracks: Tracks) -> tuple[B, Verdict | None]:
        """One step of tracking, with clean and compact rows. There is a verdict if there are any."""
        predicted = self.predict(belief, step)
        if not len(rows):
            return predicted, None
        verdict = self.judge(predicted, rows, gate, tracks)  # The gate, then track management
        admitted = self.admit(predicted, verdict.batch)  # Track initiation
        return self.update(admitted, verdict.batch), verdict

    @abstractmethod
    def size(self, feed: Feed) -> tuple[int, int]:
        """The vehicles, or half the states, and the values per step, as far as is known."""

    def settings(self) -> dict[str, Any]:
        """What the summary says of it."""
        return {"dt": self.dt}

    def import_name(self) -> str | None:
        """The MODULE:NAME that each process must itself be given. None if the record says it all."""
        return None

    def gauges(self, gauging: HeightYawSettings) -> dict[str, RateFilter]:
        """The filters of whichever of `SENSED` are tracked beside this model, and not by it."""
        return {}

    @property
    def tracks(self) -> "FleetModel | None":
        """The filter of vehicles that can be taken apart: into shards, or one by one for their late fixes."""
        return None

    def output(self, settings: OutputSettings) -> Output[B, Any]:
        """From beliefs to what users get, live or not."""
        return StateOutput(settings, self.describe)

    def estimator(self, log: Log) -> BatchEstimator | None:
        """Its filter and smoother for a whole log."""
        return None

    def stepper(self) -> "Stepper | None":
        """A quicker filter for one vector of values per step, with no rows and no gate."""
        return None

    def choice(self, sensors: Sequence[str], gauging: HeightYawSettings) -> str | None:
        """In words, that it was chosen for a source with these sensors, if they had a say in that."""
        beside = [name for name in self.gauges(gauging) if name in sensors]
        return f"using the fleet model, with {' and '.join(beside)} tracked beside it" if beside else None

    def part_off(self, rows: Rows, gauging: HeightYawSettings) -> tuple[Rows, Rows | None]:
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
    def judge(self, predicted: B, rows: Rows, gate: float, strikes: Tracks) -> Verdict: ...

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
Part = TypeVar("Part")


def needed(part: Part | None) -> Part:
    """A model's part, for code that is chosen only for models that have it."""
    if part is None:
        raise TypeError("the model lacks a part that this needs")
    return part
