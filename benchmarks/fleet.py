"""The simulated data that every contender gets, and the way to run a scheme on it in one process."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from codedtrack.common import schemes
from codedtrack.common.arrays import Floats
from codedtrack.common.net.messages import Plan
from codedtrack.common.options import Coding, Filtering, Scenario
from codedtrack.common.pipeline.coder import Coder
from codedtrack.common.pipeline.ledger import Ledger
from codedtrack.common.pipeline.runner import Runner
from codedtrack.common.rows import Rows
from codedtrack.common.run import Run, plan_run
from codedtrack.common.simulation.fleet import SimulatedFleet
from codedtrack.common.tracking.fleet_belief import FleetBelief


def planned(scenario: Scenario, coding: Coding, lag: float | None = None) -> Run:
    return plan_run(Filtering(lag=lag), coding, SimulatedFleet(scenario, Filtering()).feed, live=False)


def drive(scenario: Scenario, steps: int) -> Iterator[tuple[Rows, Floats]]:
    """Each step's rows, with times in steps, and its truth. Vehicles move exactly as the model says."""
    fleet = SimulatedFleet(scenario, Filtering(), steering=False)
    for step in range(steps):
        rows = fleet.advance()
        yield replace(rows, time=np.full(len(rows), float(step))), fleet.truth


class Stages:
    """Encode, work and decode in turn, with no sockets. Each share is done once, and none is lost."""

    def __init__(self, run: Run, workers: int = 1) -> None:
        self._run, self._workers, scheme = run, workers, schemes.load(run)
        self._coder, self._runner, self._ledger = Coder(scheme), Runner(scheme, "worker"), Ledger(scheme)
        self.streams = 0
        self.left_out = 0.0

    def step(self, step: int, rows: Rows) -> FleetBelief:
        coded = self._coder.encode(step, self._run.model.clean(rows)[0].compact(), self._workers)
        self._ledger.add_plan(Plan(self._run.id, 0, step, coded.previous, coded.jobs))
        for task in coded.tasks:
            self._ledger.add_result(self._runner.run(task))
        belief: FleetBelief = self._ledger.estimate(step).belief
        self._ledger.close(step)
        self._coder.priors.add(belief, True)
        self._runner.priors.add(belief, True)
        self.streams, self.left_out = len(coded.tasks), coded.tally.get("between_shards", 0.0)
        return belief
