"""Which worker answered which step, for the dashboard's strip and for `status`."""

from itertools import repeat

from codedtrack.common.estimate import WorkerStatus
from codedtrack.common.limits import MAX_WORKERS

STEPS = 100


class Answers:
    def __init__(self) -> None:
        self._marks: dict[int, dict[str, str]] = {}

    def _of(self, step: int) -> dict[str, str]:
        return self._marks.setdefault(step, {})

    def asked(self, step: int, workers: list[str]) -> None:
        self._marks[step] = dict.fromkeys(workers[:MAX_WORKERS], "m") | self._of(step)

    def answered(self, step: int, worker: str, in_time: bool) -> None:
        marks = self._of(step)
        if marks.get(worker) != "a" and len(marks) < 2 * MAX_WORKERS:
            marks[worker] = "a" if in_time else "l"

    def published(self, step: int, workers: list[WorkerStatus]) -> None:
        for worker in workers:
            if worker.state != "live":
                self._of(step).setdefault(worker.name, worker.state[0])
        if len(self._marks) > 2 * STEPS:
            self._marks = {at: marks for at, marks in self._marks.items() if at > step - STEPS}

    def fill(self, workers: list[WorkerStatus], step: int, silence: float = 0.0) -> list[WorkerStatus]:
        """`silence` is how old the statuses are."""
        marks = list(map(self._marks.get, range(max(0, step - STEPS + 1), step + 1), repeat({})))
        strips = ("".join(map(dict.get, marks, repeat(worker.name), repeat("-"))) for worker in workers)
        return [
            WorkerStatus(worker.name, worker.state, worker.last_heard + silence, strip)
            for worker, strip in zip(workers, strips, strict=True)
        ]
