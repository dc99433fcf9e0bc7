"""The encoder's stage: judge a sealed step's rows, and have the scheme cut them into tasks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from codedtrack.common.arrays import Bools
from codedtrack.common.counts import Tally, add
from codedtrack.common.net.messages import Job, Task
from codedtrack.common.pipeline.history import by_step, part_of
from codedtrack.common.pipeline.priors import Priors
from codedtrack.common.pipeline.scheme import Encoded, NeedsPrior, Scheme, Step, stage_class
from codedtrack.common.rows import Rows
from codedtrack.common.tracking.belief import Belief
from codedtrack.common.tracking.management import Tracks


@dataclass(frozen=True)
class Coded:
    previous: int
    jobs: list[Job]
    encoded: list[Encoded]  # one per job
    tasks: list[Task]
    tally: Tally  # rows left out here, and "planned" for the rest
    rejected: Bools


class Coder:
    """For a stateless scheme. Called with any other, it makes that scheme's own, as `pathlib.Path` does."""

    judges = True  # the rows itself, so that it needs every step's estimate

    def __new__(
        cls, scheme: Scheme | None = None, epoch: int = 0, inherited: Belief | None = None, *_: Any, **__: Any
    ) -> "Coder":
        return object.__new__(cls if scheme is None else stage_class(cls, scheme.stages().coder))

    def __init__(self, scheme: Scheme, epoch: int = 0, inherited: Belief | None = None) -> None:
        """`inherited` is the estimate to go on from, when an earlier encoder began the run."""
        self.scheme = scheme
        self.run = scheme.run
        self.epoch = epoch
        self.priors = Priors(self.run, self.run.lag + 2)
        self.previous = -1
        self._memory: Any = None
        self._strikes: Tracks = {}
        if inherited is not None:
            self.priors.add(inherited, True)

    def basis(self, step: int) -> int:
        """The estimate that this step builds on."""
        return self.run.pace.before(step, self.previous)

    def encode(self, step: int, rows: Rows, workers: int, wait: bool = False) -> Coded:
        """Encode clean, compact rows. With `wait`, raises NeedsPrior rather than use an older estimate."""
        coded = self._encode(step, rows, workers, wait)
        self.previous = step
        return coded

    def dispensable(self, rows: Rows) -> Bools | None:
        return self.scheme.dispensable(self._memory, rows)

    def prepare(self) -> None:
        self._memory = self.scheme.prepare(self._memory)

    def _tasks(self, step: int, number: int, job: Job, encoded: Encoded, after: int) -> list[Task]:
        head = (self.run.id, self.epoch, step, number)
        count = len(encoded.tasks)
        # Only the scheme knows which rows each task holds, so each is charged an even part.
        return [
            Task(*head, share, job.target, self._after(share, after), payload, rows=(job.rows + at) // count)
            for at, (share, payload) in enumerate(encoded.tasks.items())
        ]

    def _after(self, share: int, after: int) -> int:
        return after

    def _encode(self, step: int, rows: Rows, workers: int, wait: bool) -> Coded:
        basis = self.basis(step)
        if wait and len(rows) and self.priors.newest < basis:
            raise NeedsPrior
        jobs = list[Job]()
        encodings = []
        tasks = []
        tally = Tally()
        rejected = np.zeros(len(rows), bool)
        strikes = self._strikes
        memory = self._memory
        for target, at in by_step(rows).items():
            prior = self.priors.predicted(target)
            verdict = self.scheme.model.judge(prior, part_of(rows, at), self.run.gate, strikes)
            strikes, rejected[at], batch = verdict.strikes, verdict.left_out["rejected"], verdict.batch
            tally = add(tally, verdict.tally())
            if len(batch.rows):
                encoded = self.scheme.encode(Step(target, workers, batch.rows, batch, prior, memory=memory))
                job = Job(
                    target, verdict.passed - sum(encoded.left_out.values()), [*encoded.tasks], encoded.notes
                )
                tasks += self._tasks(step, len(jobs), job, encoded, basis)
                tally = add(tally, {"planned": job.rows, **encoded.left_out})
                memory = encoded.memory
                jobs.append(job)
                encodings.append(encoded)
        self._strikes, self._memory = strikes, memory
        return Coded(self.previous, jobs, encodings, tasks, tally, rejected)
