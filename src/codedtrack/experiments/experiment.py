"""One experiment: the settings of `simulate`, with every default settled."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from codedtrack.common import schemes
from codedtrack.common.catalogue import traits
from codedtrack.common.errors import InputError
from codedtrack.common.options import GATE_OFF, Coding, Filtering, Scenario, Workers
from codedtrack.common.run import Run, plan_run
from codedtrack.common.simulation.fleet import SimulatedFleet, refuse_changing
from codedtrack.experiments.options import Assumptions
from codedtrack.experiments.timing import Timing, Trace, read_trace

PAPER_RUNS, PAPER_STEPS, PAPER_WORKERS, PAPER_PAUSE = 10, 10_000, 16, 0.1


@dataclass(frozen=True)
class Experiment:
    """Build one with `settle`."""

    filtering: Filtering
    coding: Coding
    scenario: Scenario
    timing: Timing = field(default_factory=Timing)
    workers: int = 0
    stragglers: float = 0.0
    trace: Trace = ()
    assumptions: Assumptions = field(default_factory=Assumptions)

    def seed(self, number: int) -> int:
        """The seed of one run. The first has the fleet that `demo` and `generate` make of the same seed."""
        drawn = int(np.random.SeedSequence([self.scenario.seed, number]).generate_state(1)[0])
        return drawn if number else self.scenario.seed

    def start(self, number: int) -> tuple[SimulatedFleet, Run]:
        seed = self.seed(number)
        fleet = SimulatedFleet(replace(self.scenario, seed=seed), self.filtering)
        if (speed := self.assumptions.start_speed) is not None:
            velocity = fleet.truth[:, 2:]
            velocity *= speed / np.linalg.norm(velocity, axis=1, keepdims=True)
        # Planned as a replay, because virtual time has no shortest step.
        run = plan_run(self.filtering, self.coding, fleet.feed, live=False, seed=seed)
        return fleet, replace(run, live=True, workers=max(1, self.workers))

    def ideal(self) -> "Experiment":
        """The central filter on the same observations."""
        start = Assumptions(start_speed=self.assumptions.start_speed)
        filtering = replace(self.filtering, lag=0.0)
        return Experiment(filtering, Coding("central"), self.scenario, assumptions=start)


def settle(
    filtering: Filtering,
    coding: Coding,
    workers: Workers,
    scenario: Scenario,
    timing: Timing,
    assumptions: Assumptions | None = None,
) -> Experiment:
    """Fill in the defaults of `simulate`, and refuse what cannot be run."""
    if filtering.model is not None:
        raise InputError("simulate has only the simulated fleet; run a --model with `codedtrack track`")
    if scenario.layout == "convoy":
        raise InputError("simulate has only linear fleets; run a convoy with `codedtrack demo` or `generate`")
    assumptions = assumptions or Assumptions()
    if assumptions.holds:
        if not coding.paper or traits(coding.scheme).steady:
            raise InputError(
                "--missed-steps hold is a reading of the paper; it needs --paper, and its schemes"
            )
        assumptions = replace(assumptions, start_speed=assumptions.start_speed or 0.0)
    schemes.check_name(coding.scheme)
    refuse_changing(scenario, coding.scheme)
    filtering = replace(filtering, gate=GATE_OFF if filtering.gate is None else filtering.gate)
    run = Experiment(filtering, coding, scenario).start(0)[1]
    count = workers.workers or (run.copies if run.scheme == "replication" else PAPER_WORKERS)
    rate = run.rate
    if run.scheme == "replication":
        rate = 1 / min(count, count if coding.rate is None else run.copies)
    if timing.failures > count:
        raise InputError(f"--failures is {timing.failures}, and there are only {count} workers")
    if timing.fail_at is not None and not timing.failures:
        raise InputError("--fail-at needs --failures, the number of workers that die")
    if timing.trace is not None and (workers.stragglers is not None or timing.pauses != "exponential"):
        raise InputError("--trace gives the pauses itself; leave out --stragglers and --pauses")
    trace = () if timing.trace is None else read_trace(timing.trace)
    mean = PAPER_PAUSE if workers.stragglers is None else workers.stragglers
    if trace:
        mean = math.fsum(map(math.fsum, trace)) / sum(map(len, trace))
    coding = replace(coding, scheme=run.scheme, rate=rate)
    count = count if traits(run.scheme).needs_workers else 0
    return Experiment(filtering, coding, scenario, timing, count, mean, trace, assumptions)
