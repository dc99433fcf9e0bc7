"""Sharded fleets on the virtual network: spare copies that rest, and an overloaded cluster."""

from dataclasses import replace

import numpy as np
import pytest
from virtual import START, Weather, World

from codedtrack.common.net.messages import Result
from codedtrack.common.options import Coding, Filtering, Safety, Scenario
from codedtrack.common.roles.core import ENCODER, MONITOR
from codedtrack.common.rows import Reference, Rows
from codedtrack.common.run import SPARE_WAIT
from codedtrack.common.simulation.fleet import SimulatedFleet
from codedtrack.services.encoder.settings import EncoderSettings, Pacing
from codedtrack.services.observer.reports import Numbering, Report, simulated

DT, ZERO = 0.2, START + 0.6
VEHICLES = 48
PAIR = np.array(["w-one", "w-two"])


def with_pair(rows, step):
    """Two more vehicles, which measure only each other and so are an exact group."""
    values = np.random.default_rng(step).normal([[0, 0, 0, 0], [9, 0, 0, 0], [9, 0, 0, 0]], 0.5)
    who = np.array([0, 1, 0]), np.array([-1, -1, 1])
    return Rows.join([rows, Rows(PAIR, np.full(3, step * DT), *who, values, np.full((3, 2), np.nan))])


def started(steps, shard_size=32, stragglers=0.0, spare_wait=SPARE_WAIT, rate=1 / 2, workers=3, seed=0):
    filtering = Filtering(dt=DT)
    coding = Coding("replication", rate, shard_size=shard_size)
    world = World(
        EncoderSettings(filtering, coding, Safety(), Pacing()), seed, workers, stragglers, spare_wait
    )
    fleet = SimulatedFleet(Scenario(VEHICLES, layout="streets"), filtering)
    feed, numbering = replace(fleet.feed, wall=ZERO, vehicles=VEHICLES + 2), Numbering("observer")
    world.at(ZERO - 0.5, world.send, "observer", ENCODER, numbering.message(Report(), feed))
    for step, report in enumerate(simulated(fleet, steps)):
        message = numbering.message(replace(report, rows=with_pair(report.rows, step)), feed)
        world.at(ZERO + step * DT, world.send, "observer", ENCODER, message)
    return world


def estimates(world, steps):
    world.run(ZERO + steps * DT + 0.01)
    found = [estimate for _, estimate in world.estimates][:steps]
    assert [estimate.step for estimate in found] == list(range(steps))
    return found


def slow_down(world, seconds):
    for name in world.workers:
        world.nodes[name].task_time = seconds


@pytest.fixture(scope="module")
def undisturbed():
    return estimates(started(60, spare_wait=0.0, rate=1), 60)


def test_spare_copies_of_shards_rest_and_count_as_ready():
    world, results = started(45), []
    world.spies.append(lambda source, destination, message: results.append(message))
    assert {estimate.status for estimate in estimates(world, 45)} == {"complete"}
    last = [result.share for result in results if isinstance(result, Result) and result.step == 40]
    assert len(last) == len(set(last)) > 2
    # Only the exact pair's spare copy keeps up, though it need not answer.
    held = [stream for name in world.workers for stream in world.nodes[name].core.hello().streams]
    assert sum(done == received for _, received, done in held) == len(last) + 1 < len(held)
    assert world.monitor.health(world.now).spare == 1
    queues = [queue for name in world.workers for queue in world.nodes[name].core._queues.values()]
    assert 0 < max(map(len, queues)) <= 17


@pytest.mark.parametrize(("mishap", "step", "victim"), [("kill", 31, 0), ("freeze", 34, 1), ("kill", 38, 2)])
def test_a_resting_copy_stands_in_within_the_step_and_with_the_same_estimate(
    undisturbed, mishap, step, victim
):
    world = started(48)
    world.at(ZERO + (step - 0.1) * DT, getattr(world, mishap), world.workers[victim])
    found = estimates(world, 48)
    assert {(estimate.status, estimate.on_time) for estimate in found} == {("complete", True)}
    assert found[step].latency > SPARE_WAIT * DT > found[step - 1].latency
    for ours, theirs in zip(found, undisturbed, strict=False):
        np.testing.assert_array_equal(ours.mean, theirs.mean)
        np.testing.assert_array_equal(ours.cov, theirs.cov)


@pytest.mark.parametrize("seed", range(2))
def test_resting_copies_come_through_lost_and_repeated_messages(undisturbed, seed):
    world = started(60, seed=seed)
    world.at(ZERO + 3.0, setattr, world, "weather", Weather(0.1, 0.1, 0.02))
    world.at(ZERO + 6.0, world.kill, world.workers[seed])
    world.at(ZERO + 8.0, setattr, world, "weather", Weather())
    # The rows themselves must all arrive, or the estimates would rightly differ.
    world.spies.append(lambda source, _, message: source == "observer" and world.hand(ENCODER, message))
    last = estimates(world, 60)[-1]
    assert last.status == "complete"
    np.testing.assert_allclose(last.mean, undisturbed[-1].mean, rtol=0, atol=1e-9)


def test_an_overloaded_cluster_sheds_relative_rows_says_so_and_recovers(undisturbed, caplog):
    world = started(60)
    world.at(ZERO + 10 * DT, slow_down, world, 1.6 * DT)
    world.at(ZERO + 45 * DT, slow_down, world, 0.001)
    found = estimates(world, 60)
    assert all(estimate.on_time for estimate in found)
    overloaded = found[20:45]
    assert max(estimate.age for estimate in overloaded) < 2.5
    mean = {
        key: np.mean([estimate.errors[key] for estimate in overloaded]) for key in ("rmse", "alone", "nees")
    }
    assert mean["rmse"] < mean["alone"]
    assert 0.6 < mean["nees"] < 1.3
    assert {estimate.status for estimate in found[52:]} == {"complete"}
    assert "overloaded" in caplog.text

    world.run(world.now + 1.0)
    counts = world.monitor.publisher.observations()
    assert 10 * 5 * VEHICLES < counts["shed"] < 35 * 5 * VEHICLES
    assert not counts.keys() & {"lost", "late", "pending"}
    assert counts["read"] == 60 * (6 * VEHICLES + 3)
    # The exact pair has lost nothing.
    np.testing.assert_allclose(found[-1].mean[-2:], undisturbed[-1].mean[-2:], rtol=0, atol=1e-8)


def test_references_that_come_after_their_steps_still_count_in_the_summary():
    prompt, delayed = started(12), started(12)
    delayed.blocked = Reference
    delayed.spies.append(
        lambda source, _, message: (
            isinstance(message, Reference)
            and delayed.at(delayed.now + 3 * DT, delayed.hand, MONITOR, message)
        )
    )
    assert not any(estimate.errors for estimate in estimates(delayed, 16))
    estimates(prompt, 16)
    ours, theirs = (world.monitor.publisher.summary() for world in (delayed, prompt))
    assert ours["rmse_p90"] == theirs["rmse_p90"] > 0


def test_an_exact_fleet_sheds_nothing():
    world = started(25, shard_size=160, rate=1)
    world.at(ZERO + 5 * DT, slow_down, world, 1.6 * DT)
    assert all(estimate.on_time and estimate.exact for estimate in estimates(world, 25))
    assert "shed" not in world.monitor.publisher.observations()


def test_workers_that_only_pause_cause_no_shedding():
    world = started(40, stragglers=0.4, spare_wait=0.0, rate=1)
    assert sum(estimate.status != "complete" for estimate in estimates(world, 40)) > 10
    assert "shed" not in world.monitor.publisher.observations()
