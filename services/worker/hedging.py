"""When a worker that shares its cores may do what no deadline is waiting for."""

import math

from codedtrack.common.net.messages import Progress
from codedtrack.common.run import Run


class Hedging:
    """In each live step, it begins once the step is complete or the share `wait` of it is over."""

    def __init__(self, wait: float) -> None:
        self.wait = wait
        self.complete = -1  # the newest step for which the monitor needs no more
        self.took = 0.0  # seconds for the last task
        self._answered: set[tuple[int, int]] = set()  # the step and share of each later result that it has
        self._step, self._arrived = -1, 0.0  # the newest step with a task, and when its first came
        self._benefit = -math.inf

    def applies(self, run: Run) -> bool:
        return bool(self.wait and run.live)

    def hear(self, progress: Progress) -> None:
        self.complete = max([progress.closed, *progress.done])
        self._answered = {(step, share) for step, _, share in progress.received}

    def note_task(self, step: int, now: float) -> None:
        if step > self._step:
            self._step = step
            self._arrived = now

    def note_first_copy(self, now: float) -> None:
        """Others get twice the time that ours took. On busy cores, standing in would only slow them."""
        self._benefit = 2 * now - self._arrived

    def lacks(self, share: int) -> bool:
        """Whether the monitor may still be waiting for this stream in the newest step."""
        return self._step > self.complete and (self._step, share) not in self._answered

    def waking(self, run: Run, now: float) -> float:
        """The first moment from now at which a resting copy may start to stand in."""
        return self.opening(run, max(now, self._benefit))

    def opening(self, run: Run, now: float) -> float:
        """The first moment from now at which to start such work."""
        if not self.applies(run):
            return now
        step = run.step_at(now)
        start = now if self.complete >= step else max(now, run.wall(step + self.wait))
        # A task cannot be put down for the next step's. The cap lets even a long one start some time.
        if start + min(self.took, (1 - self.wait) * run.dt / 2) <= run.wall(step + 1):
            return start
        return run.wall(step + 1 + self.wait)
