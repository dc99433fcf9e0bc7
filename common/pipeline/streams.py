"""The three stages for a stateful scheme, whose shares are streams: a result stands for all tasks so far."""

from dataclasses import replace

import numpy as np

from codedtrack.common import wire
from codedtrack.common.counts import Tally, add
from codedtrack.common.net.messages import Job, Plan, Prior, Result, Task
from codedtrack.common.pipeline.coder import Coded, Coder
from codedtrack.common.pipeline.ledger import Entry, Ledger, Link, rows_after
from codedtrack.common.pipeline.priors import Priors
from codedtrack.common.pipeline.runner import Runner, Stream
from codedtrack.common.pipeline.scheme import NeedsPrior, Scheme, Step
from codedtrack.common.rows import Rows
from codedtrack.common.tracking.belief import Belief


class StreamCoder(Coder):
    """The workers judge the rows, and it needs an estimate only when the scheme asks for one."""

    judges = False

    def __init__(self, scheme: Scheme, epoch: int = 0, inherited: Belief | None = None) -> None:
        super().__init__(scheme, epoch)
        self.priors = Priors(self.run, 1)
        self._inherited = inherited
        self._streams: set[int] = set()
        if inherited is not None:
            self.priors.add(inherited, True)

    def _after(self, share: int, after: int) -> int:
        return after if share in self._streams else -1

    def _encode(self, step: int, rows: Rows, workers: int, wait: bool) -> Coded:
        inherited = self._inherited if self.previous < 0 else None
        try:
            first = Step(step, workers, rows, None, inherited, inherited is not None, self._memory)
            encoded = self.scheme.encode(first)
        except NeedsPrior:
            ready = self.previous < 0 or self.priors.is_complete(self.previous)
            if wait and not ready:
                raise
            prior = self.priors.latest(step - 1)
            encoded = self.scheme.encode(Step(step, workers, rows, None, prior, ready, self._memory))
        job = Job(step, len(rows) - sum(encoded.left_out.values()), [*encoded.tasks], encoded.notes)
        tasks = self._tasks(step, 0, job, encoded, self.previous)
        self._memory = encoded.memory
        self._streams = set(encoded.tasks)
        tally: Tally = {"planned": job.rows, **encoded.left_out}
        return Coded(self.previous, [job], [encoded], tasks, tally, np.zeros(len(rows), bool))


class StreamRunner(Runner):
    stateful = True

    def hear(self, prior: Prior) -> None:
        """Its streams hold their own filters."""

    def can_run(self, task: Task) -> bool:
        return self.streams.get(task.share, Stream()).step == task.after

    def run(self, task: Task) -> Result:
        stream = self.streams.get(task.share, Stream())
        worked = self.scheme.work(wire.opened(stream.state), wire.opened(task.payload), None)
        tally = add(stream.tally, worked.tally)
        self.streams[task.share] = Stream(task.step, worked.state, tally)
        return self._result(task, worked, tally)


class StreamLedger(Ledger):
    feeds_back = False

    @property
    def _whole_jobs(self) -> bool:
        return False

    def _check(self, plan: Plan) -> None:
        if [job.target for job in plan.jobs] != [plan.step]:
            raise ValueError("a stateful scheme's plan has one job, for its own step")

    def _hole(self, step: int) -> int | None:
        return None if (entry := self.entries.get(step)) is not None and entry.done else step

    def _is_lacking(self, entry: Entry, number: int) -> bool:
        return False  # A later result makes up for it.

    def _steps(self, last: int) -> list[int]:
        """Decoding results that later ones stand for would slow the monitor just when workers are behind."""
        steps = super()._steps(last)
        finished = [step for step in steps if self.entries[step].done][-1:]
        later = steps[steps.index(finished[0]) + 1 :] if finished else steps
        newest = {share: step for step in later for share in self.entries[step].results.get(0, {})}
        return finished + sorted(set(newest.values()))

    def _count(self, link: Link, step: int, entry: Entry) -> Link:
        """A finished step means that its encoder's streams hold all that it planned."""
        assert entry.plan is not None
        if not entry.done:
            return link
        judged = link.judged
        streams = {}
        for share, result in entry.results.get(0, {}).items():
            before = link.streams.get(str(share), {})
            judged = add(judged, {key: value - before.get(key, 0.0) for key, value in result.tally.items()})
            streams[str(share)] = result.tally
        planned, used = rows_after(link, entry.plan)
        return replace(link, planned=planned, used=used, judged=judged, streams=streams)

    @property
    def progress_is_news(self) -> bool:
        return True  # It releases the spare copies.

    def is_behind(self, published: int) -> bool:
        oldest_lacking = self.settled(published) + 1
        return oldest_lacking < published and oldest_lacking <= self.last_planned

    def _give_up(self, first: int, last: int) -> None:
        self._fold(last)

    def close_settled(self, published: int) -> Prior | None:
        if (settled := self.settled(published)) <= self.closed:
            return None
        self.close(settled)
        return Prior(self.run.id, self.base.belief, True)
