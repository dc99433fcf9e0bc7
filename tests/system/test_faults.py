"""Each fault and its cost, as docs/guides/faults.md states them. Times here are virtual."""

import random
from dataclasses import replace

import numpy as np
import pytest
from audit import Auditor, Textbook, check_order, recovered, settle, watch_health
from numpy.testing import assert_allclose
from schedules import (
    DT,
    FEED,
    LAG,
    WORKER_FAULTS,
    ZERO,
    Fault,
    Observers,
    draw_faults,
    draw_weather,
    plant,
    reports,
    seeds,
    settings,
    size,
    storm,
)
from virtual import START, World

from codedtrack.common.net.messages import Observations, Plan, Progress, Snapshot, Summary
from codedtrack.common.options import Filtering, Scenario
from codedtrack.common.roles.core import ENCODER, MONITOR
from codedtrack.common.schemes.mds import Mds
from codedtrack.common.schemes.replication import Replication
from codedtrack.common.simulation.fleet import SimulatedFleet
from codedtrack.services.encoder import streams
from codedtrack.services.observer.reports import Numbering, Report

SCHEMES = pytest.mark.parametrize("scheme", ["mds", "replication"])


class Story:
    """Two vehicles tracked through some faults."""

    def __init__(self, scheme, *faults, steps=40, workers=3, audit=True, expected=(), **options):
        lateness = options.pop("lateness", lambda step: 0.0)
        spare_wait = options.pop("spare_wait", 0.0)
        self.world = World(settings(scheme, **options), 0, workers, spare_wait=spare_wait)
        self.sent = reports(0, steps)
        self.auditor = Auditor(self.world, self.sent) if audit else None
        self.health = watch_health(self.world, expected)
        self.observers = Observers(self.world, self.sent, lateness)
        self._end = ZERO + steps * DT
        plant(self.world, faults)

    def play(self):
        """The final counts."""
        self.world.run(self._end)
        final = settle(self.world, self.health, self.observers)
        check_order(self.world)
        return final

    def between(self, start, end):
        return [estimate for _, estimate in self.world.estimates if start <= estimate.time < end]

    def plans(self):
        """A list that fills with each plan that is sent."""
        found = []
        self.world.spies.append(lambda *sent: isinstance(sent[2], Plan) and found.append(sent[2]))
        return found


@SCHEMES
def test_losing_the_spare_workers_costs_nothing(scheme):
    story = Story(scheme, *[Fault("kill worker", 2.1, 60)] * 2, workers=3, rate=1 / 3, steps=16)
    story.world.run(ZERO + 2.0)
    assert story.health[-1].spare == 2
    assert story.play().observations == {"read": 64, "used": 64}
    assert {estimate.status for estimate in story.between(0, 4)} == {"complete"}


def test_a_new_encoder_keeps_the_run_though_a_setting_is_a_whole_number():
    story = Story("mds", Fault("kill encoder", 1.1, 0.5), rate=1, steps=16)
    story.play()
    assert len({estimate.run for _, estimate in story.world.estimates}) == 1
    assert story.between(3, 4)[-1].status == "complete"


def test_a_spare_copy_that_waits_still_makes_the_deadline():
    story = Story("replication", Fault("kill worker", 2.1, 60), workers=2, steps=16, spare_wait=0.6)
    assert story.play().observations == {"read": 64, "used": 64}
    assert {(estimate.status, estimate.on_time) for estimate in story.between(0, 4)} == {("complete", True)}
    waited = [estimate.time for estimate in story.between(0.5, 4) if estimate.latency >= 0.6 * DT]
    assert waited and all(2 < time < 3 for time in waited)


def test_a_spare_copy_that_fell_behind_skips_to_the_snapshot_once_promoted():
    story = Story("replication", Fault("kill worker", 6.1, 60), workers=2, steps=40, spare_wait=1.0)
    story.world.blocked, given = Progress, []  # So no lull ever comes for the spare copy.
    story.world.spies.append(lambda _, to, m: isinstance(m, Snapshot) and to == "w1" and given.append(m.step))
    story.world.at(ZERO + 9, setattr, story.world, "blocked", ())
    assert story.play().observations == {"read": 160, "used": 160}
    assert given == [-1, 19]
    assert {estimate.status for estimate in story.between(7, 10)} == {"complete"}


@SCHEMES
def test_one_worker_of_six_is_enough_within_a_second(scheme):
    faults = [*[Fault("kill worker", 2.1, 60)] * 4, Fault("freeze worker", 2.1, 60)]
    story = Story(scheme, *faults, workers=6, rate=1 / 3, steps=20)
    plans = story.plans()
    assert story.play().observations == {"read": 80, "used": 80}
    assert {tuple(plan.workers) for plan in plans if 3.1 <= plan.step * DT < 5} == {("w5",)}
    assert {estimate.status for estimate in story.between(3.1 - DT, 5)} == {"complete"}
    assert all(estimate.on_time for estimate in story.between(0, 5))


@SCHEMES
def test_new_workers_get_work_within_a_second(scheme):
    story = Story(scheme, *[Fault("add worker", 1.1, 0)] * 2, workers=1, rate=1 / 3, steps=12)
    plans = story.plans()
    story.play()
    assert {len(plan.workers) for plan in plans if 2.1 - DT <= plan.step * DT < 3} == {3}


@SCHEMES
@pytest.mark.parametrize("verb", ["kill", "freeze", "cut"])
def test_without_workers_it_predicts_says_so_and_catches_up(scheme, verb):
    story = Story(scheme, Fault(f"{verb} workers", 2.1, LAG - 0.5), steps=24)
    assert story.play().observations == {"read": 96, "used": 96}
    meanwhile = story.between(2.1, 4.25)
    assert {(estimate.status, estimate.on_time) for estimate in meanwhile} == {("predicted", True)}
    assert (np.diff([estimate.sigma for estimate in meanwhile], axis=0) > 0).all()
    assert "a worker" in {health.waiting_for for health in story.health}
    assert {estimate.status for estimate in story.between(5, 6)} == {"complete"}
    assert story.auditor.accepted.keys() == story.sent.keys()


@SCHEMES
def test_what_waits_longer_than_the_lag_is_counted_as_lost(scheme):
    story = Story(scheme, Fault("kill workers", 2.1, LAG + 2))
    counts = story.play().observations
    lost = {step for step, _ in story.sent.keys() - story.auditor.accepted.keys()}
    assert counts == {"read": 160, "used": 160 - 4 * len(lost), "lost": 4 * len(lost)}
    assert 0 < len(lost) * DT <= 2
    assert {estimate.status for estimate in story.between(8, 10)} == {"complete"}


@pytest.mark.parametrize("lag", [0.25, 0])
def test_a_step_that_closes_half_decoded_reaches_no_exact_estimate(lag):
    story = Story("mds", Fault("mute worker", 1.1, 0.25), workers=2, rate=1, lag=lag, steps=12, audit=lag > 0)
    assert story.play().observations == {"read": 48, "used": 44, "lost": 4}
    assert story.between(1.25, 1.5)[0].status == "partial"
    assert {(estimate.status, estimate.exact) for estimate in story.between(2, 3)} == {("complete", lag > 0)}


@SCHEMES
def test_late_rows_join_their_own_step_within_the_lag_and_are_counted_past_it(scheme):
    story = Story(scheme, lateness=lambda step: 1.6 if step == 4 else 0.0, lag=1.0, steps=16)
    assert story.play().observations == {"read": 64, "used": 56, "late": 8}
    assert {step for step, _ in story.sent.keys() - story.auditor.accepted.keys()} == {4, 5}


@SCHEMES
@pytest.mark.parametrize("verb", ["kill", "wipe"])
def test_a_restarted_monitor_counts_its_gap_and_loses_nothing_within_the_lag(scheme, verb):
    story = Story(scheme, Fault(f"{verb} monitor", 1.6, 1.0), steps=20)
    final = story.play()
    assert final.observations == {"read": 80, "used": 80}
    steps = [estimate.step for _, estimate in story.world.estimates]
    missing = sorted(set(range(steps[-1])) - set(steps))
    assert missing == ([7, 8, 9] if verb == "kill" else [7, 8, 9, 10])
    assert final.steps["gap"] == (3 if verb == "kill" else 11)  # Without its files, it knows of no step.


@SCHEMES
@pytest.mark.parametrize("skew", [0.0, -3600.0])
def test_a_restarted_encoder_rejoins_even_if_its_clock_was_behind(scheme, skew):
    story = Story(scheme, steps=20)
    story.world.at(ZERO + 1.6, story.world.kill, ENCODER)
    story.world.at(ZERO + 2.6, story.world.start, ENCODER, skew)
    assert story.play().observations == {"read": 80, "used": 80}
    assert {estimate.status for estimate in story.between(3.25, 5)} == {"complete"}
    assert len({estimate.run for _, estimate in story.world.estimates}) == 1


def test_steps_still_owed_when_an_encoder_takes_over_hold_nothing_from_their_future():
    story = Story("replication", Fault("freeze monitor", 1.1, 1.5), Fault("kill encoder", 2.3, 0.1), steps=20)
    story.play()
    assert {estimate.status for estimate in story.between(0, 2.3)} == {"complete"}


def test_an_observer_with_its_own_clock_is_still_shifted_after_the_encoder_restarts():
    story = Story("mds", Fault("kill encoder", 2.1, 0.1), steps=20, audit=False)
    numbering, feed = Numbering("stranger"), replace(FEED, start=1000.0)
    for step in range(20):
        rows = story.sent[step, 0]
        rows = replace(rows, time=rows.time + 1000.0, values=rows.values + 0.1)
        message = numbering.message(Report(rows, 1000.0 + step * DT), feed)
        story.world.at(ZERO + step * DT + 0.01, story.world.send, "observer", ENCODER, message)
    assert story.play().observations == {"read": 120, "used": 120}


def test_an_observer_that_cannot_start_a_run_does_not_spoil_the_next_one():
    story, summaries = Story("mds", steps=8, expected={"refused"}), []
    story.world.spies.append(lambda *sent: isinstance(sent[2], Summary) and summaries.append(sent[2]))
    story.world.at(START + 0.02, story.world.hand, ENCODER, Observations("fast", feed=replace(FEED, dt=1e-4)))
    assert story.world.run(ZERO + 2, lambda: recovered(story.world, 1.0))
    assert story.world.encoder.dropped["refused"] == 1
    assert (summaries[-1].final, summaries[-1].error) == (False, None)


@pytest.mark.parametrize("scheme", [Mds, Replication])
def test_a_task_that_always_fails_costs_only_its_own_rows(scheme, monkeypatch):
    def work(self, state, task, prior, real=scheme.work):
        if (prior or task).step == 4:
            raise ArithmeticError("no good")
        return real(self, state, task, prior)

    monkeypatch.setattr(scheme, "work", work)
    story = Story(scheme.__name__.lower(), steps=16, lag=1.0, audit=False, expected={"failed"})
    assert story.play().observations == {"read": 64, "used": 60, "failed" if scheme.stateful else "lost": 4}
    last = story.between(3.75, 4)[0]
    assert last.status == "complete"
    Textbook(story.sent).check(last, [report for report in story.sent if report[0] != 4])


@SCHEMES
@pytest.mark.parametrize("name", [ENCODER, MONITOR, "w0"])
def test_a_core_whose_tick_fails_starts_over_and_the_run_goes_on(scheme, name):
    story = Story(scheme, steps=20, workers=1, audit=False, expected={"internal"})
    story.world.run(ZERO + 1.6)
    core = story.world.nodes[name].core

    def fail_once(now):
        del core._tick
        raise ArithmeticError("no good")

    core._tick = fail_once
    story.world.run(ZERO + 5)
    assert core.dropped["internal"] == 1
    assert recovered(story.world, 3.0)
    assert (np.diff([estimate.step for _, estimate in story.world.estimates]) > 0).all()


def test_a_stream_whose_snapshots_were_all_lost_goes_on(monkeypatch):
    monkeypatch.setattr(streams, "_SNAPSHOT_EVERY", 1)
    story = Story("replication", steps=70, workers=1, audit=False)
    story.world.at(ZERO + 0.1, setattr, story.world, "blocked", Snapshot)
    story.world.at(ZERO + 13, setattr, story.world, "blocked", ())
    assert story.play().observations == {"read": 280, "used": 280}
    assert "predicted" in {estimate.status for estimate in story.between(11, 13)}


@pytest.mark.parametrize("scheme", ["central", "uncoded", "paper mds", "paper replication"])
@pytest.mark.parametrize("seed", seeds(3), ids="seed{}".format)
def test_the_other_schemes_keep_order_and_heal(scheme, seed):
    rng, options = random.Random(seed), {"paper": True, "lag": 0} if "paper" in scheme else {}
    faults = draw_faults(rng, [*WORKER_FAULTS[:4], "kill encoder", "kill monitor"], 0, 2.5)
    story = Story(scheme.split()[-1], *faults, audit=False, **options)
    storm(story.world, draw_weather(rng), 0.0, 2.5)
    assert story.world.run(ZERO + 9, lambda: recovered(story.world, 2.5))
    check_order(story.world)


def fleet_reports(vehicles, steps):
    fleet = SimulatedFleet(Scenario(vehicles, 2, "streets"), Filtering(dt=DT))
    return fleet.feed, [Report(fleet.advance(), step * DT, final=step == steps - 1) for step in range(steps)]


@pytest.mark.parametrize("seed", seeds(3), ids="seed{}".format)
def test_shards_lose_no_observation_to_workers_faults(seed):
    rng, world = random.Random(seed), World(settings("replication", shard_size=16), seed, 4)
    (feed, sent), numbering, health = fleet_reports(40, 12), Numbering("fleet"), watch_health(world)
    for when, report in [
        (-0.5, Report()),
        *((report.until, replace(report, final=False)) for report in sent),
    ]:
        world.at(
            ZERO + when, world.send, "fleet", ENCODER, numbering.message(report, replace(feed, wall=ZERO))
        )
    plant(world, faults := draw_faults(rng, WORKER_FAULTS, 0.25, 2.0))
    world.run(ZERO + 12 * DT + 1)
    check_order(world)
    # When every worker takes two steps over a task, the cluster is overloaded, and must shed.
    overload = {"shed" for fault in faults if fault.kind == "slow workers"}
    assert health[-1].observations.keys() - {"between_shards"} == {"read", "used"} | overload
    assert health[-1].observations["read"] == 40 * 3 * 12
    assert (world.estimates[-1][1].status, len(world.estimates[-1][1].names)) == ("complete", 40)


def replayed(scheme, vehicles, seed=None):
    world = World(settings(scheme, replay=3, gate=0.99, shard_size=16), seed or 0)
    (feed, sent), numbering = fleet_reports(vehicles, 30 if vehicles < 10 else 8), Numbering("log")
    for report in sent:
        world.hand(ENCODER, numbering.message(report, feed))
    if seed is not None:
        rng = random.Random(seed)
        # A replay takes a fraction of a second, so the faults come at once.
        plant(world, draw_faults(rng, WORKER_FAULTS, START - ZERO + 0.1, START - ZERO + 0.3))
        plant(world, [Fault("kill workers", START - ZERO + rng.uniform(0.11, 0.13), 0.5)])
        storm(world, draw_weather(rng), START - ZERO, 5.0)
    assert world.run(START + 120, lambda: world.monitor.publisher and world.monitor.publisher.finished)
    return [estimate for _, estimate in world.estimates], world.monitor.publisher.observations()


@pytest.mark.parametrize(("scheme", "vehicles"), [("mds", 3), ("replication", 3), ("replication", 40)])
def test_faults_leave_a_replay_the_same(scheme, vehicles):
    calm, counts = replayed(scheme, vehicles)
    for seed in seeds(4):
        print(f"seed {seed}")
        troubled, same_counts = replayed(scheme, vehicles, seed)
        assert same_counts == counts
        for ours, theirs in zip(troubled, calm, strict=True):
            assert (ours.step, ours.status) == (theirs.step, "complete")
            assert_allclose(ours.mean, theirs.mean, rtol=0, atol=1e-6)


@SCHEMES
def test_no_core_grows_while_faults_go_on(scheme):
    kinds = ["freeze worker", "mute worker", "cut worker", "freeze monitor"]
    faults = [Fault(kinds[at % 4], 1.0 + 5 * at, 1.0, at) for at in range(20)]
    story, sizes = Story(scheme, *faults, steps=420, lag=1.0, audit=False), []
    for step in range(420):
        story.world.run(ZERO + step * DT)
        if step % 10 == 0:
            sizes.append([size(story.world.nodes[name].core, set()) for name in (ENCODER, MONITOR, "w0")])
    assert (np.max(sizes[21:], axis=0) <= 1.1 * np.max(sizes[:21], axis=0)).all()
