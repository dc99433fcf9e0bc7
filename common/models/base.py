"""What the schemes need from a model.

Past the encoder's door a row's `time` is in steps: 6.75 is a quarter of a step before step 7,
in which it counts.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeAlias, TypeVar

from codedtrack.common.arrays import Bools, Floats, Ints, Texts
from codedtrack.common.errors import InputError
from codedtrack.common.estimation.kalman import Gaussian
from codedtrack.common.limits import MAX_MODEL_VALUES, MAX_STATES
from codedtrack.common.models.height_yaw import HeightYawSettings, RateFilter
from codedtrack.common.models.linear_form import LinearForm, Problem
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
FIXED_ONLY = (
    "--scheme gain needs a linear model, whose F, Q, H and R never change. "
    "Use --scheme replication or central."
)
PLAIN_ONLY = "runs only fleets with fixes, dx and dy, and linear models. Use --scheme replication or central."


class Model(ABC, Generic[B]):
    """A filter as the pipeline drives it. For a sensor or a motion of your own, see `composed`."""

    wire_name: ClassVar[str] = "model"
    needs_gain: ClassVar[bool] = False  # whether it is too large for any other scheme
    # Advice if the gate rejects too much, where {suspects} is what may have been misread; and why a log
    # of which nothing was used is refused, if it is.
    if_gated: ClassVar[str] = "check the model's Q and R"
    if_unused: ClassVar[str | None] = None
    dt: float = 1.0  # seconds per step

    @property
    def memory(self) -> int | None:
        """Steps of silence after which nothing is left to track; None if the state is always there."""
        return None

    def step(
        self, belief: B, step: int, rows: Rows, gate: float, tracks: Tracks, unused: Bools | None = None
    ) -> tuple[B, Verdict | None]:
        """One step of tracking, with clean and compact rows. There is a verdict if there are any.

        The gate judges whole rows, but the filter does without the `unused` columns of their values.
        """
        predicted = self.predict(belief, step)
        if not len(rows):
            return predicted, None
        verdict = self.judge(predicted, rows, gate, tracks)  # The gate, then track management
        verdict = verdict if unused is None else verdict.without(unused)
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

    # Its parts. None means that it has no such part, and whatever needs one refuses the model.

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

    @property
    def linear_form(self) -> LinearForm[B] | None:
        """For `mds` and `uncoded`."""
        return None

    @property
    def codable(self) -> bool:
        """Whether such a scheme may be its default. Controls are lost with a step that is given up."""
        return self.linear_form is not None and not self.linear_form.has_known_terms

    def fixed_form(self, feed: Feed, is_gated: bool) -> "AnyModel | None":
        """For `gain`: itself with matrices that never change, as every role holds it. It may refuse."""
        return None

    # A scheme may call `linear_form`'s methods on the model itself, and is refused if there is none.

    def reduced(self, batch: Batch) -> Batch:
        return batch if self.linear_form is None else self.linear_form.reduced(batch)

    def expected(self, admitted: B, batch: Batch) -> tuple[Floats, Floats]:
        return self._linear().expected(admitted, batch)

    def words(self, batch: Batch, joint: bool = False) -> list[Ints]:
        return self._linear().words(batch, joint)

    def problems(self, admitted: B, batch: Batch, joint: bool = False) -> list[Problem]:
        return self._linear().problems(admitted, batch, joint)

    def rebuild(self, admitted: B, posteriors: Sequence[Gaussian]) -> B:
        return self._linear().rebuild(admitted, posteriors)

    def average(self, beliefs: Sequence[B]) -> B:
        return self._linear().average(beliefs)

    def _linear(self) -> LinearForm[B]:
        if (form := self.linear_form) is None:
            raise InputError(f"the scheme {PLAIN_ONLY}")
        return form


AnyModel: TypeAlias = Model[Any]
Part = TypeVar("Part")


def needed(part: Part | None) -> Part:
    """A model's part, for code that is chosen only for models that have it."""
    if part is None:
        raise TypeError("the model lacks a part that this needs")
    return part
