"""The encoder, the workers and the monitor in one process, a step at a time."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

from codedtrack.common import schemes
from codedtrack.common.counts import Tally, add
from codedtrack.common.net.messages import Plan, Prior, Result, Task
from codedtrack.common.pipeline.coder import Coder
from codedtrack.common.pipeline.ledger import Ledger, Outcome
from codedtrack.common.pipeline.runner import Runner, Stream
from codedtrack.common.rows import Rows
from codedtrack.common.run import Run
from codedtrack.experiments.crew import Crew, Order
from codedtrack.experiments.experiment import Experiment
from codedtrack.experiments.hold import ThresholdMds
from codedtrack.experiments.meter import Meter, Unmetered


@dataclass(frozen=True)
class Published:
    outcome: Outcome
    answering: int  # workers that finished a task during the step
    tasks: int  # how many they finished
    operations: float  # the paper's count for the step, if every worker did its part
    operations_done: float


class VirtualCluster:
    """Work is a pure function, so one runner stands for all workers and does each task once."""

    def __init__(self, experiment: Experiment, run: Run, steps: int, meter: Meter | None = None) -> None:
        # One instance per role, as in a real cluster, unless sharing what it remembers only saves time.
        scheme = schemes.load(run, trusted=run.scheme)
        if experiment.assumptions.holds and run.scheme == "mds":
            scheme = ThresholdMds(run)
        shared = meter is None and run.scheme in schemes.BUILT_IN
        self.run, self.scheme = run, scheme
        self._meter = meter or Unmetered()
        self._metered = meter is not None
        self._coder = Coder(scheme)
        self._runner = Runner(
            scheme if shared else type(scheme)(run), "virtual", self._coder.priors if shared else None
        )
        self.ledger = Ledger(scheme if shared else type(scheme)(run))
        self._crew = Crew(experiment, run.seed, steps, run.dt, scheme.stateful)
        self._before: WeakKeyDictionary[Order, Stream] = WeakKeyDictionary()
        self._counts: Tally = {}

    def _is_needed(self, task: Task) -> bool:
        if self.scheme.stateful:
            return True
        entry = self.ledger.entries.get(task.step)
        return task.step > self.ledger.closed and entry is not None and task.job not in entry.finished

    def _run_metered(self, order: Order) -> Result:
        """Do the task in full, as each worker that holds it would."""
        task = self._meter.carry(order.task, "encoder", "workers")
        streams = self._runner.streams
        newest = streams.get(task.share, Stream())
        if self.scheme.stateful:
            streams[task.share] = self._before.setdefault(order, newest)
        with self._meter.doing("workers"):
            result = self._runner.run(task)
        if self.scheme.stateful and order.answered:
            streams[task.share] = newest
        carried: Result = self._meter.carry(result, "workers", "monitor")
        return carried

    def _finish(self, order: Order) -> None:
        if self._metered:
            result = self._run_metered(order)
        elif order.answered or (self.scheme.exact and not self._is_needed(order.task)):
            return  # The ledger would not look at the result.
        else:
            result = self._runner.run(order.task)
        with self._meter.doing("monitor"):
            self.ledger.add_result(result)

    def _broadcast(self, step: int, outcome: Outcome) -> None:
        prior = Prior(self.run.id, outcome.belief, outcome.status == "complete")
        self._coder.priors.add(self._meter.carry(prior, "monitor", "encoder").belief, prior.complete)
        priors = self._runner.priors
        listening = len(self._crew.live)
        if listening and not self.scheme.stateful and priors is not self._coder.priors:
            belief = self._meter.carry(prior, "monitor", "workers", listening).belief
            with self._meter.doing("workers", listening):
                priors.add(belief, prior.complete)
                priors.predicted(step + 1)

    def step(self, step: int, rows: Rows) -> Published:
        """Take in a step's rows, whose times are in steps, and run on to its deadline."""
        meter = self._meter
        crew = self._crew
        ledger = self.ledger
        crew.reassign(step, self._is_needed)
        with meter.doing("encoder"):
            cleaned, unusable = self.run.model.clean(rows)
            coded = self._coder.encode(step, cleaned.compact(), max(1, len(crew.live)))
        self._counts = add(self._counts, {"read": len(rows), **unusable, **coded.tally})
        plan = Plan(
            self.run.id, 0, step, coded.previous, coded.jobs, {"planned": self._counts.get("planned", 0)}
        )
        plan = meter.carry(plan, "encoder", "monitor")
        with meter.doing("monitor"):
            ledger.add_plan(plan)
        crew.hand_out(coded, step)
        answering = set()
        tasks = 0
        done = 0.0
        for worker, order in crew.results(step, step - 1 - self.run.lag):
            self._finish(order)
            answering.add(worker)
            tasks = tasks + 1
            done = done + order.operations
        with meter.doing("monitor"):
            outcome = ledger.estimate(step)
            ledger.close(max(step - self.run.lag, ledger.settled(step)))
        self._broadcast(step, outcome)
        return Published(outcome, len(answering), tasks, sum(e.operations for e in coded.encoded), done)

    def observations(self, last: int) -> dict[str, int]:
        """End the run, and count what became of its rows. `read` is the sum of the others."""
        self.ledger.close(last)
        tally = add(self._counts, self.ledger.counts(last))
        counts = {
            key: round(n) for key, n in tally.items() if ":" not in key and key not in ("planned", "lost")
        }
        counts["lost"] = 2 * counts["read"] - sum(counts.values())
        return {key: count for key, count in counts.items() if count or key in ("read", "used")}
