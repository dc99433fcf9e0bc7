"""The buffer that lets writers format many small steps at once."""

import time
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from codedtrack.common.estimate import Estimate
from codedtrack.common.trajectory import Trajectory


class Writer(ABC):
    most_steps = 2_000
    most_values = 400_000  # of the covariances held
    most_seconds = 0.5  # so that a reader can follow a live run

    def __init__(self) -> None:
        self._held: list[Estimate] = []
        self._values = 0
        self._further: list[str] | None = None
        self._flushed = time.monotonic()

    def write(self, estimate: Estimate) -> None:
        self._held.append(estimate)
        self._values += estimate.cov.size
        is_full = len(self._held) >= self.most_steps or self._values >= self.most_values
        if is_full or time.monotonic() - self._flushed >= self.most_seconds:
            self.flush()

    def write_trajectory(self, trajectory: Trajectory) -> None:
        """Many steps at once, after any that are held."""
        self.flush()
        if len(trajectory.steps):
            self._emit(trajectory)

    def flush(self) -> None:
        held = self._held
        self._held = []
        self._values = 0
        if held:
            self._emit(Trajectory.of(held))
        self._flushed = time.monotonic()

    def _as_first(self, trajectory: Trajectory) -> Trajectory:
        """For a format with one header: the first rows' columns. A live run may gain height or yaw later."""
        if self._further is None:
            self._further = list(trajectory.further)
        if self._further == list(trajectory.further):
            return trajectory
        blank = np.full(len(trajectory.mean), np.nan)
        return replace(
            trajectory, further={name: trajectory.further.get(name, blank) for name in self._further}
        )

    def close(self) -> None:
        """Write what is held and finish the format. The file stays open."""
        self.flush()
        self._finish()

    @abstractmethod
    def _emit(self, trajectory: Trajectory) -> None: ...

    @abstractmethod
    def _finish(self) -> None: ...
