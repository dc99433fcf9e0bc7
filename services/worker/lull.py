"""When a worker that shares its cores may do what no deadline is waiting for."""

from codedtrack.common.run import Run


class Lull:
    """In each live step, it begins once the step is complete or the share `wait` of it is over."""

    def __init__(self, wait: float) -> None:
        self.wait = wait
        self.complete = -1  # the newest step for which the monitor needs no more
        self.took = 0.0  # seconds for the last task

    def opening(self, run: Run, now: float) -> float:
        """The first moment from now at which to start such work."""
        if not (self.wait and run.live):
            return now
        step = run.step_at(now)
        start = now if self.complete >= step else max(now, run.wall(step + self.wait))
        # A task cannot be put down for the next step's. The cap lets even a long one start some time.
        if start + min(self.took, (1 - self.wait) * run.dt / 2) <= run.wall(step + 1):
            return start
        return run.wall(step + 1 + self.wait)
