"""What a scheme is: three pure functions, encode, work and decode. docs/guides/schemes.md has an example.

Whatever they pass each other must be plain values, lists, dicts with text keys, NumPy arrays or
records, because it crosses the network. Arrays that have crossed it are read-only.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from codedtrack.common.arrays import Bools, Ints, no_ints
from codedtrack.common.counts import Tally
from codedtrack.common.models.base import AnyModel
from codedtrack.common.rows import Rows
from codedtrack.common.run import Run
from codedtrack.common.tracking.belief import Belief
from codedtrack.common.tracking.gate import Batch

if TYPE_CHECKING:
    from codedtrack.common.pipeline.coder import Coder
    from codedtrack.common.pipeline.ledger import Ledger
    from codedtrack.common.pipeline.runner import Runner


class NeedsPrior(Exception):
    """Raised by a stateful scheme's `encode` to be called again with the previous step's estimate."""


@dataclass(frozen=True)
class Step:
    """What `encode` gets."""

    number: int
    workers: int
    # Stateless: one step's rows, past the gate, and the prediction that judged them.
    # Stateful: this step's rows and any late ones, not yet judged; `batch` is None, and so is
    # `prior` unless the scheme asked for it or is taking over a run.
    rows: Rows
    batch: Batch | None = None
    prior: Belief | None = None
    prior_is_complete: bool = False
    memory: Any = None  # what the last `encode` returned


@dataclass(frozen=True)
class Encoded:
    tasks: dict[int, Any]  # by share number
    notes: Any = None  # for `decode`
    copies: int = 1  # how many workers get each task
    memory: Any = None
    costs: dict[int, float] = field(default_factory=dict)  # relative work per share, for balancing
    left_out: dict[str, int] = field(default_factory=dict)  # rows that no task holds, by reason
    operations: float = 0.0  # the paper's count: the cubes of the sizes of the S that workers invert
    # Streams with small snapshots and a quick `follow`. Their spare copies may rest until they are needed.
    restful: frozenset[int] = frozenset()


@dataclass(frozen=True)
class Worked:
    result: Any
    state: Any = None
    tally: Tally = field(default_factory=dict)  # stateful: what the gate left out of this task
    rejected: Ints = field(default_factory=no_ints)  # stateful: which of `Step.rows` it rejected


@dataclass(frozen=True)
class Decoded:
    belief: Belief
    memory: Any = None
    exact: bool = True  # False if, even when complete, this differs from the central filter
    # The measurements themselves, if the results gave them away; replays then skip the decoder.
    recovered: Batch | None = None
    events: dict[str, int] = field(default_factory=dict)  # anything worth counting in the summary
    informed: bool = True  # False if the results were too few to use, so that the belief is the prediction


@dataclass(frozen=True)
class Stages:
    coder: "type[Coder]"
    runner: "type[Runner]"
    ledger: "type[Ledger]"
    dispatcher: Literal["tasks", "streams", "slices"]  # which of the encoder's gives the tasks to workers


Stage = TypeVar("Stage")


def stage_class(wanted: type[Stage], schemes_own: type[Stage]) -> type[Stage]:
    """What to make when a stage's class is called with a scheme. A subclass keeps its own methods too."""
    if issubclass(schemes_own, wanted):
        return schemes_own
    return wanted if issubclass(wanted, schemes_own) else type(wanted.__name__, (wanted, schemes_own), {})


class Scheme(ABC):
    # A stateful scheme's shares are streams. Each worker that holds one gets all of its tasks in order
    # and keeps a state, and a result stands for all tasks so far. A stream ends at the first step
    # without a task for it, and its number is not used again.
    stateful = False
    # Whether a complete estimate equals the central filter's.
    exact = True
    # If False, a stateful scheme's `decode` gets an older estimate, unpredicted, once all results are in.
    decodes_from_prior = True

    def __init__(self, run: Run) -> None:
        self.run = run
        self.model: AnyModel = run.model

    def stages(self) -> Stages:
        """What runs it at the encoder, the workers and the monitor."""
        from codedtrack.common.pipeline import stages  # They import this module.

        return stages.STREAMS if self.stateful else stages.TASKS

    @property
    def placement(self) -> str:
        return self.stages().dispatcher

    @abstractmethod
    def encode(self, step: Step) -> Encoded:
        """At the encoder: cut a step into tasks."""

    def prepare(self, memory: Any) -> Any:
        """At a live encoder before a step: the memory, with whatever of the next `encode` needs no rows.

        It may not be called, so the next `encode` must give the same tasks from either memory.
        """
        return memory

    def dispensable(self, memory: Any, rows: Rows) -> Bools | None:
        """At an overloaded encoder: which of a step's rows to leave out, so that the step can be skipped.

        The others come to a later `encode` as late rows. None if skipping would save nothing.
        """
        return None

    def warm_up(self) -> None:  # noqa: B027  Most schemes have nothing to load.
        """At a worker that has joined the run: load what would delay the first task."""

    @abstractmethod
    def work(self, state: Any, task: Any, prior: Belief | None) -> Worked:
        """At a worker. Stateless schemes get the broadcast estimate, predicted to the task's step."""

    def follow(self, state: Any, task: Any) -> Worked:
        """At a spare copy whose result is no longer needed: as `work`, but it may leave the result out."""
        return self.work(state, task, None)

    @abstractmethod
    def decode(self, prior: Belief, notes: Any, results: Mapping[int, Any], memory: Any) -> Decoded:
        """At the monitor: the best belief from the prediction and the results so far, by share.

        It is called again as late results come, and only with at least one result unless the step
        has no tasks.
        """

    def enough(self, notes: Any, planned: Collection[int], arrived: Collection[int]) -> bool:
        """Whether these shares make the step complete."""
        return len(arrived) == len(planned)

    def can_postpone(self, notes: Any) -> bool:
        """Whether a job that has enough shares can be decoded at a later step than its own."""
        return False

    def save(self, state: Any) -> Any:
        """A state as small as it can be made, to rebuild its stream elsewhere."""
        return state


def batch_of(step: Step) -> Batch:
    if step.batch is None:
        raise TypeError("only a stateless scheme gets a batch")
    return step.batch


def prior_of(prior: Belief | None) -> Belief:
    if prior is None:
        raise TypeError("only a stateless scheme's workers get a prior")
    return prior
