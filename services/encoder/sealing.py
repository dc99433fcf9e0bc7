"""When the encoder seals a step: by the clock in a live run, by the data in a replay."""

import math
from abc import ABC, abstractmethod

from codedtrack.common.run import Run
from codedtrack.services.encoder.intake import Intake
from codedtrack.services.encoder.observers import Observers

# A replay's observer waits while the encoder holds this much.
_PLENTY_OF_ROWS = 50_000
_PLENTY_OF_STEPS = 2_000


class Sealing(ABC):
    def __init__(self, run: Run, intake: Intake, observers: Observers) -> None:
        self._run = run
        self._intake = intake
        self._observers = observers

    def _is_reported(self, now: float | None) -> bool:
        return self._observers.reported(now) >= self._run.time(self._intake.next - 1e-3)

    @abstractmethod
    def moment(self, now: float, last: int | None) -> float:
        """When to seal the next step, as far as is known now. `last` is the run's last step."""

    @abstractmethod
    def is_full(self) -> bool:
        """Whether observers should wait."""

    @abstractmethod
    def scored(self, now: float) -> int:
        """The last step whose reference the monitor should have by now."""

    @abstractmethod
    def accounted(self, now: float) -> dict[str, int]:
        """Each observer's rows so far, for an encoder that takes over."""


class LiveSealing(Sealing):
    def moment(self, now: float, last: int | None) -> float:
        step = self._intake.next
        if last is not None and step > last:
            return math.inf
        return self._run.wall(step if self._is_reported(now) else step + self._run.seal)

    def is_full(self) -> bool:
        return False

    def scored(self, now: float) -> int:
        return self._run.step_at(now) + 1  # Predictions are scored too, so this waits for no worker.

    def accounted(self, now: float) -> dict[str, int]:
        return self._observers.sent(now)


class ReplaySealing(Sealing):
    def moment(self, now: float, last: int | None) -> float:
        self._intake.skip_silence()
        over = self._observers.finished if last is None else self._intake.next > last
        return now if not over and self._is_reported(None) else math.inf

    def is_full(self) -> bool:
        intake = self._intake
        plenty = intake.buffered > _PLENTY_OF_ROWS or intake.furthest > intake.next + _PLENTY_OF_STEPS
        return plenty and self._is_reported(None)

    def scored(self, now: float) -> int:
        return self._intake.next - 1

    def accounted(self, now: float) -> dict[str, int]:
        return {}  # No encoder takes over a replay.
