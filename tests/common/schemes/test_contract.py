"""What every scheme must do. Each role has its own instance, and every message crosses the wire."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scheme_cases import general_case

from codedtrack.common import schemes, wire
from codedtrack.common.net.messages import Plan, Prior
from codedtrack.common.options import Coding, Filtering, Scenario
from codedtrack.common.pipeline.coder import Coder
from codedtrack.common.pipeline.history import CentralFilter
from codedtrack.common.pipeline.ledger import Ledger
from codedtrack.common.pipeline.runner import Runner
from codedtrack.common.rows import Feed
from codedtrack.common.run import plan_run
from codedtrack.common.simulation.fleet import SimulatedFleet

STEPS, WORKERS = 8, 6
CODINGS = {
    "central": Coding("central"),
    "uncoded": Coding("uncoded"),
    "replication": Coding("replication"),
    "paper replication": Coding("replication", paper=True),
    "shards": Coding("replication", shard_size=16),
    "mds": Coding("mds"),
    "paper mds": Coding("mds", paper=True),
    "squeeze": Coding("my_scheme:Squeeze"),
    "systematic": Coding("my_scheme:Systematic"),
}
FLEET_ONLY = ("shards", "squeeze")
APPROXIMATE = ("uncoded", "shards", "paper mds")


def sent(message):
    return wire.unpack(wire.pack(message))


def fleet_steps(vehicles):
    """Values go missing, and one vehicle joins late while another falls silent."""
    fleet, random, steps = SimulatedFleet(Scenario(vehicles, 2), Filtering()), np.random.default_rng(0), []
    for step in range(STEPS):
        rows = fleet.advance()
        rows.values[(random.random(rows.values.shape) < 0.1) & (step > 2)] = np.nan
        absent = 0 if step < 2 else 1 if step > 5 else -2
        steps.append(rows.take((rows.reporter != absent) & (rows.target != absent)))
    return Filtering(gate=1.0), fleet.feed, steps


def general_steps():
    case = general_case(0)
    rows = case.batch.rows
    steps = [replace(rows, values=general_case(step, missing=0.2).batch.rows.values) for step in range(STEPS)]
    return Filtering(model=case.model), Feed(), steps


class Cluster:
    def __init__(self, name, model):
        filtering, feed, steps = (
            general_steps() if model == "general" else fleet_steps(40 if name == "shards" else 5)
        )
        self.name, self.run = name, plan_run(filtering, CODINGS[name], feed)
        self.steps = [replace(rows, time=np.full(len(rows), float(step))) for step, rows in enumerate(steps)]
        self.coder, self.runner, self.ledger = (
            Coder(self.scheme()),
            Runner(self.scheme(), "w"),
            Ledger(self.scheme()),
        )

    def scheme(self):
        return schemes.load(sent(self.run), trusted=self.run.scheme)

    def tasks(self, step):
        coded = self.coder.encode(step, self.run.model.clean(self.steps[step])[0].compact(), WORKERS)
        assert self.ledger.add_plan(sent(Plan(self.run.id, 0, step, coded.previous, coded.jobs)))
        return [sent(task) for task in coded.tasks]

    def publish(self, step, results):
        for result in results:
            assert self.ledger.add_result(sent(result))
        outcome = self.ledger.estimate(step)
        self.ledger.close(step - self.run.lag)
        for priors in (self.coder.priors, self.runner.priors):
            priors.add(sent(Prior(self.run.id, outcome.belief, True)).belief, outcome.status == "complete")
        return outcome

    def step(self, step):
        return self.publish(step, [self.runner.run(task) for task in self.tasks(step)])

    def moments(self, belief):
        return self.run.model.describe(belief)[1:]


@pytest.fixture(
    params=[(n, m) for n in CODINGS for m in ("fleet", "general") if m == "fleet" or n not in FLEET_ONLY],
    ids=", ".join,
)
def make(request, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "examples")
    return lambda: Cluster(*request.param)


def test_with_every_result_a_step_is_complete_and_exact_if_it_says_so(make):
    cluster = make()
    central = CentralFilter(cluster.run)
    for step, rows in enumerate(cluster.steps):
        outcome, ideal = cluster.step(step), cluster.moments(central.step(step, rows))
        mean, cov = cluster.moments(outcome.belief)
        assert (outcome.status, outcome.informed) == ("complete", step)
        assert outcome.exact or cluster.name in APPROXIMATE
        assert mean.shape == ideal[0].shape and np.linalg.eigvalsh(cov).min() > 0
        if outcome.exact:
            assert_allclose(mean, ideal[0], atol=1e-7)
            assert_allclose(cov, ideal[1], rtol=1e-7, atol=1e-8)


def test_work_is_pure_and_results_may_come_twice_in_any_order(make):
    first, second = make(), make()
    for step in range(STEPS):
        results = [first.runner.run(task) for task in first.tasks(step)]
        again = [second.runner.run(task) for task in second.tasks(step)]
        assert list(map(wire.pack, results)) == list(map(wire.pack, again))
        one, other = first.publish(step, results), second.publish(step, again[::-1] * 2)
        assert_allclose(first.moments(one.belief)[0], second.moments(other.belief)[0], atol=1e-7)
        second.coder.priors, second.runner.priors = first.coder.priors, first.runner.priors


@pytest.mark.parametrize("answered", [0, 1])
def test_missing_results_are_admitted_and_late_ones_make_up_for_them(make, answered):
    cluster, prompt = make(), make()
    for step in range(4):
        cluster.step(step), prompt.step(step)
    results = [cluster.runner.run(task) for task in cluster.tasks(4)]
    short, whole = cluster.publish(4, results[:answered]), prompt.step(4)
    if len(results) > answered:
        assert short.status == ("partial" if answered else "predicted")
        spreads = [np.diagonal(cluster.moments(each.belief)[1], 0, -2, -1).sum() for each in (short, whole)]
        assert spreads[0] > spreads[1] or cluster.name == "uncoded"
    taken = [cluster.ledger.add_result(sent(result)) for result in results[answered:]]
    assert all(each == bool(cluster.run.lag) for each in taken)
    after = cluster.step(5)
    assert after.status == "complete"
    if not all(taken):
        assert not after.exact
    elif cluster.name != "shards":
        assert_allclose(
            cluster.moments(after.belief)[0], cluster.moments(prompt.step(5).belief)[0], atol=1e-7
        )


def test_a_new_worker_goes_on_from_snapshots_and_the_broadcast(make):
    cluster, steady = make(), make()
    for step in range(STEPS):
        tasks, heir = cluster.tasks(step), Runner(cluster.scheme(), "w", cluster.runner.priors)
        results = [cluster.runner.run(task) for task in tasks]
        for task in tasks if heir.scheme.stateful else []:
            heir.restore(sent(cluster.runner.save(task)))
        cluster.runner = heir
        moved, stayed = cluster.publish(step, results), steady.step(step)
        assert_allclose(cluster.moments(moved.belief)[0], cluster.moments(stayed.belief)[0], atol=1e-9)
