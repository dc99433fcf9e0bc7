"""The coded gain in virtual time. Times are in steps, and slices take none to load."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

from codedtrack.common import schemes
from codedtrack.common.counts import Counts, Tally, add
from codedtrack.common.net.messages import Piece, Plan, Task
from codedtrack.common.rows import Rows
from codedtrack.common.run import Run
from codedtrack.common.schemes.gain import code
from codedtrack.common.schemes.gain.coder import ChainCoder
from codedtrack.common.schemes.gain.deal import Slicing
from codedtrack.common.schemes.gain.stages import ChainLedger, SliceRunner
from codedtrack.experiments.cluster import Published
from codedtrack.experiments.experiment import Experiment
from codedtrack.experiments.meter import Meter, Unmetered
from codedtrack.experiments.timing import back_at, deaths, pauses_of


@dataclass(eq=False)
class _SliceHolder:
    runner: SliceRunner
    pauses: Iterator[float]  # seconds
    dies: float
    free: float = 0.0
    task: Task | None = None  # a newer one replaces one that it has not begun
    given: float = 0.0
    last: tuple[int, int] | None = None  # the step and share of the last that it was given

    @property
    def begins(self) -> float:
        return math.inf if self.task is None else max(self.free, self.given)


class SlicedCluster:
    """A step waits for the one before. As in a real cluster, a worker pauses only once it has caught up."""

    def __init__(self, experiment: Experiment, run: Run, steps: int, meter: Meter | None = None) -> None:
        self.run = run
        self.scheme = schemes.load(run)
        self.ledger = ChainLedger(self.scheme)
        self.slicing = Slicing(run)
        self._meter = meter or Unmetered()
        self._timing = timing = experiment.timing
        self._coder = ChainCoder(self.scheme, 0, None, experiment.coding, None)
        self._crew = {
            str(number): _SliceHolder(
                SliceRunner(self.scheme, str(number)),
                pauses_of(timing, experiment.stragglers, experiment.trace, run.seed, number),
                dies / run.dt,
            )
            for number, dies in enumerate(deaths(timing, experiment.workers, steps * run.dt, run.seed))
        }
        self._waiting: deque[tuple[int, Rows]] = deque()
        self._open: Task | None = None
        self._counts: Tally = {}
        self._answered: list[_SliceHolder] = []

    def _deal(self, step: int) -> None:
        unnoticed = self._timing.reassign / self.run.dt - 1e-9
        live = {name: worker.runner for name, worker in self._crew.items() if step - worker.dies < unnoticed}
        self.slicing.follow(
            {name: dict(runner.holdings()) for name, runner in live.items()}, step * self.run.dt
        )
        if (gain := self._coder.chain.gain) is None:
            return
        for name, runner in live.items():
            runner.keep(shares := self.slicing.shares(name))
            for share in shares - dict(runner.holdings()).keys():
                height = code.height(len(gain.matrix), code.blocks_of(share))
                runner.hold(
                    Piece(self.run.id, 0, share, height, 0, code.slice_rows(gain.matrix, share, 0, height))
                )

    def _hand_out(self, now: float) -> None:
        for name, share in self.slicing.working.items():
            worker = self._crew[name]
            if self._open is not None and worker.last != (self._open.step, share):
                if worker.begins < now:
                    self._finish(worker)
                worker.task = replace(self._open, share=share)
                worker.given = now
                worker.last = (self._open.step, share)

    def _finish(self, worker: _SliceHolder) -> None:
        meter = self._meter
        task = worker.task
        assert task is not None
        worker.free = worker.begins + self._timing.charge / self.run.dt
        worker.task = None
        if worker.free >= worker.dies or not worker.runner.can_run(task):
            return
        self._answered.append(worker)
        if worker.free < task.step + 1:
            worker.free = back_at(self._timing.availability, worker.free, next(worker.pauses) / self.run.dt)
        if isinstance(meter, Meter) or task.step > self._coder.priors.newest:
            task = meter.carry(task, "encoder", "workers")
            with meter.doing("workers"):
                result = worker.runner.run(task)
            result = meter.carry(result, "workers", "monitor")
            with meter.doing("monitor"):
                self.ledger.add_result(result)
            self._announce()

    def _announce(self) -> None:
        with self._meter.doing("monitor"):
            prior = self.ledger.announcement(repeat=False)
        if prior is not None:
            self._coder.priors.add(self._meter.carry(prior, "monitor", "encoder").belief, True)

    def _encode(self, step: int, rows: Rows) -> None:
        with self._meter.doing("encoder"):
            cleaned, unusable = self.run.model.clean(rows)
            coded = self._coder.encode(step, cleaned.compact(), len(self._crew))
        self._counts = add(add(self._counts, unusable), coded.tally)
        plan = Plan(self.run.id, 0, step, coded.previous, coded.jobs, self._counts)
        plan = self._meter.carry(plan, "encoder", "monitor")
        with self._meter.doing("monitor"):
            self.ledger.add_plan(plan)
        self._open = coded.tasks[0] if coded.tasks else None
        self._announce()

    def _work(self, step: int) -> None:
        """All that happens before the step's deadline."""
        now = float(step)
        overdue = step - 1 - self.run.lag
        charge = self._timing.charge / self.run.dt
        while self._waiting and self._waiting[0][0] <= overdue:
            self._waiting.popleft()
        while True:
            if self._waiting and not self._coder.waits(overdue):
                self._encode(*self._waiting.popleft())
                continue
            self._hand_out(now)
            first = min(worker.begins for worker in self._crew.values())
            if first + charge >= step + 1:
                return
            now = max(now, first + charge)
            for worker in [worker for worker in self._crew.values() if worker.begins == first]:
                self._finish(worker)

    def step(self, step: int, rows: Rows) -> Published:
        """Take in a step's rows, whose times are in steps, and run on to its deadline."""
        self._counts = add(self._counts, {"read": len(rows)})
        self._waiting.append((step, rows))
        self._answered = []
        self._deal(step)
        self._work(step)
        with self._meter.doing("monitor"):
            outcome = self.ledger.estimate(step)
            self.ledger.close(max(step - self.run.lag, self.ledger.settled(step)))
        # The paper counts inversions, and there are none.
        return Published(outcome, len(set(self._answered)), len(self._answered), 0.0, 0.0)

    def observations(self, last: int) -> dict[str, int]:
        """End the run, and count what became of its rows. `read` is the sum of the others."""
        self.ledger.close(last)
        counts = Counts.of(add(self._counts, self.ledger.counts(last))).observations()
        if lost := counts.pop("lost", 0) + counts.pop("pending", 0):
            counts["lost"] = lost
        return counts
