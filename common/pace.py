"""Live or replay: what moves a run on, and what follows from that. `Run.pace` is one or the other.

A live run follows the clock. Its steps have deadlines, and it goes on past whatever fails.
A replay follows the data. No step ever falls due, so it waits for everything, and stops if something fails.
"""

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from codedtrack.common.run import Run

T = TypeVar("T")


class Pace(ABC):
    patience: float  # seconds to wait for an answer before sending again
    doublings: int  # how often that wait may double
    window: float  # steps by which the encoder may be ahead of the monitor
    survives_failure: bool  # whether the run goes on without work that cannot be done

    def __init__(self, run: "Run") -> None:
        self._run = run

    @abstractmethod
    def pick(self, live: T, replay: T) -> T:
        """The one for this pace. A role calls it once, to choose an object."""

    @abstractmethod
    def moment(self, step: float) -> float:
        """The Unix time at which the clock reaches this step, or infinity if it never will."""

    @abstractmethod
    def overdue(self, now: float) -> int:
        """The last step whose time to stay open has run out."""

    @abstractmethod
    def settled(self, done: int, closed: int) -> int:
        """The last step that need never be done again, given the last done and the monitor's last closed."""

    @abstractmethod
    def trailing(self, steps: float) -> float:
        """How far a copy may fall behind before that costs anything, if it is `steps` under deadlines."""

    @abstractmethod
    def workers(self, alive: int) -> int:
        """How many workers to cut a step for."""

    @abstractmethod
    def before(self, step: int, sealed: int) -> int:
        """The newest step before this one that gets an estimate, given the last one sealed."""


class LivePace(Pace):
    patience = 0.5
    doublings = 1
    window = math.inf
    survives_failure = True

    def pick(self, live: T, replay: T) -> T:
        return live

    def moment(self, step: float) -> float:
        return self._run.wall(step)

    def overdue(self, now: float) -> int:
        return self._run.step_at(now) - 1 - self._run.lag

    def settled(self, done: int, closed: int) -> int:
        return done  # A later result stands for one that was lost.

    def trailing(self, steps: float) -> float:
        return steps

    def workers(self, alive: int) -> int:
        return alive

    def before(self, step: int, sealed: int) -> int:
        return step - 1


class ReplayPace(Pace):
    patience = 2.0
    doublings = 6
    window = 24
    survives_failure = False

    def pick(self, live: T, replay: T) -> T:
        return replay

    def moment(self, step: float) -> float:
        return math.inf

    def overdue(self, now: float) -> int:
        return -1

    def settled(self, done: int, closed: int) -> int:
        return closed  # The monitor needs every step's own result.

    def trailing(self, steps: float) -> float:
        return math.inf

    def workers(self, alive: int) -> int:
        return self._run.workers  # Whoever is alive, so that results repeat.

    def before(self, step: int, sealed: int) -> int:
        return sealed  # Steps in which nothing is tracked are skipped.
