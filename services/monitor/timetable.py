"""When the monitor publishes and closes a step: by its deadline in a live run, once done in a replay."""

from abc import ABC, abstractmethod
from dataclasses import replace

from codedtrack.common.estimate import Estimate
from codedtrack.common.limits import MAX_OPEN_STEPS
from codedtrack.common.pipeline.ledger import Ledger
from codedtrack.services.monitor.answers import STEPS

ON_TIME = 0.020  # seconds after the deadline
# A monitor this many steps behind its clock, as after a suspend, skips them and counts the gap.
_MAX_BACKLOG = 10_000


class Timetable(ABC):
    """Throughout, `coming` is the first step that is neither published nor skipped."""

    # Whether the run outlives the roles: it is checkpointed, and handed to a new encoder.
    lasting: bool

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._run = ledger.run

    @abstractmethod
    def resumption(self, now: float, maybe_published: bool) -> int:
        """The step with which a monitor that has just started goes on."""

    @abstractmethod
    def earliest(self, now: float, coming: int) -> int:
        """The first step that is still worth publishing."""

    @abstractmethod
    def due(self, coming: int, deadline_has_come: bool) -> int | None:
        """The step to publish now, if any."""

    @abstractmethod
    def expects(self, step: int, now: float) -> bool:
        """Whether to begin keeping plans and results for this step."""

    @abstractmethod
    def can_fence(self, coming: int) -> bool:
        """Whether a new encoder can take over. That moves the filter past every planned step."""

    @abstractmethod
    def stamp(self, estimate: Estimate, now: float) -> Estimate:
        """The estimate as published at this moment."""

    @abstractmethod
    def punctual(self, count: int) -> int | None:
        """The number of estimates that were on time, if that means anything."""

    @property
    @abstractmethod
    def stays_open(self) -> bool:
        """Whether a published step still takes results."""


class LiveTimetable(Timetable):
    lasting = True

    def resumption(self, now: float, maybe_published: bool) -> int:
        return self._run.step_at(now) + maybe_published

    def earliest(self, now: float, coming: int) -> int:
        present = self._run.step_at(now)
        return present if present - coming > _MAX_BACKLOG else coming

    def due(self, coming: int, deadline_has_come: bool) -> int | None:
        return coming if deadline_has_come or self._ledger.is_complete(coming) else None

    def expects(self, step: int, now: float) -> bool:
        return step <= self._run.step_at(now) + STEPS

    def can_fence(self, coming: int) -> bool:
        return self._ledger.last_planned < coming

    def stamp(self, estimate: Estimate, now: float) -> Estimate:
        latency = now - self._run.wall(estimate.step)
        age = None if estimate.age is None else estimate.age + max(latency, 0.0)
        return replace(estimate, latency=latency, age=age, on_time=latency <= self._run.dt + ON_TIME)

    def punctual(self, count: int) -> int | None:
        return count

    @property
    def stays_open(self) -> bool:
        return self._run.lag > 0


class ReplayTimetable(Timetable):
    lasting = False

    def resumption(self, now: float, maybe_published: bool) -> int:
        return 0

    def earliest(self, now: float, coming: int) -> int:
        return coming

    def due(self, coming: int, deadline_has_come: bool) -> int | None:
        return self._ledger.done_after(coming - 1)

    def expects(self, step: int, now: float) -> bool:
        return len(self._ledger.entries) < 2 * MAX_OPEN_STEPS

    def can_fence(self, coming: int) -> bool:
        return True

    def stamp(self, estimate: Estimate, now: float) -> Estimate:
        return estimate

    def punctual(self, count: int) -> int | None:
        return None

    @property
    def stays_open(self) -> bool:
        return False
