"""A cooperative fleet on a cluster: late rows, killed workers and restarts."""

import signal
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from ranging import SQUARE, Circle, Log
from virtual import START, World

from codedtrack.common.net.messages import Observations
from codedtrack.common.options import Coding, Filtering, Scenario
from codedtrack.common.pipeline.history import CentralFilter
from codedtrack.common.roles.core import ENCODER, MONITOR
from codedtrack.common.rows import Feed, Rows
from codedtrack.common.run import Run
from codedtrack.common.sensing import Sensing
from codedtrack.common.simulation.convoy import Convoy
from codedtrack.local.cluster import Cluster
from codedtrack.measurements import fixes, odometry
from codedtrack.services.encoder.settings import EncoderSettings

DT, STEPS, ZERO = 0.5, 20, START + 1.0


def send(world, when, rows, feed):
    world.at(ZERO + when, world.hand, ENCODER, Observations("fleet", rows, feed=feed))


def convoy_in(world, lateness):
    """Sends each step's rows, every fourth one late. Returns the states that they give when on time."""
    convoy = Convoy(Scenario(4, 2, "convoy"), Filtering(dt=DT), Sensing())
    feed, ideal = replace(convoy.feed, wall=ZERO), CentralFilter(Run("ideal", convoy.model))
    for step in range(STEPS):
        rows = convoy.advance()
        late = (np.arange(len(rows)) + step) % 4 == 0
        send(world, step * DT, rows.take(~late), feed)
        send(world, step * DT + (lateness if step < STEPS - 4 else 0), rows.take(late), feed)
        belief = ideal.step(step, replace(rows, time=rows.time / DT))
    return convoy.model.describe(belief)


def last_of(world):
    world.run(ZERO + STEPS * DT + 0.1)
    return next(estimate for _, estimate in world.estimates if estimate.step == STEPS - 1)


@pytest.mark.parametrize("scheme", ["replication", "central"])
def test_late_rows_and_a_killed_worker_end_in_the_timely_result(scheme):
    world = World(EncoderSettings(coding=Coding(scheme, 0.5)), workers=2)
    names, mean, cov = convoy_in(world, lateness=1.2)
    world.at(ZERO + 4.1, world.kill, world.workers[0])
    last = last_of(world)
    assert (last.status, last.names.tolist()) == ("complete", names.tolist())
    assert_allclose(last.mean, mean, atol=1e-9)
    assert_allclose(last.cov, cov, atol=1e-9)
    counts = world.monitor.publisher.observations()
    assert counts["read"] == STEPS * 12
    assert "pending" not in counts


@pytest.mark.parametrize("role", [MONITOR, ENCODER])
def test_a_restarted_role_goes_on_with_the_same_filter(role):
    world = World(EncoderSettings(), workers=1)
    _, mean, cov = convoy_in(world, lateness=0.0)
    world.at(ZERO + 7.3, world.kill, role)
    world.at(ZERO + 7.4, world.start, role)
    last = last_of(world)
    assert len({estimate.run for _, estimate in world.estimates}) == 1
    assert_allclose(last.mean[:, :2], mean[:, :2], atol=0.5)
    assert_allclose(last.sigma[:, :2], np.sqrt(cov.diagonal(0, 1, 2)[:, :2]), rtol=0.3)
    assert np.isfinite(last.yaw).all()


def test_a_live_fleet_gains_height_in_place_and_odometry_in_a_new_run():
    world = World(EncoderSettings(), workers=1)
    for step in range(12):
        rows = [fixes("a", [step, 0], time=step * DT, z=50.0 if step >= 2 else None)]
        rows += [odometry("a", 2.0, 0.0, time=step * DT)] * (step >= 8)
        send(world, step * DT, Rows.join(rows), Feed(DT, 0.0, ZERO))
    world.at(ZERO + 2.3, world.kill, MONITOR)
    world.at(ZERO + 2.4, world.start, MONITOR)
    world.run(ZERO + 6.1)
    by_time = {estimate.time: estimate for _, estimate in world.estimates}
    assert by_time[0.5].height is None
    assert by_time[3.0].run == by_time[0.5].run != by_time[5.5].run
    assert_allclose([by_time[3.0].height[0, 0], by_time[5.5].height[0, 0]], 50.0)
    assert world.monitor.publisher.summary()["model"] == "cooperative"


def test_real_workers_that_are_killed_change_nothing(monkeypatch):
    log = Log(20, r=Circle(), s=Circle(2, 3)).sight(SQUARE).odometry().sight(SQUARE, "s").sight(["r"], "s")
    receive, killed = Cluster.receive, []

    def receive_and_kill(cluster, *arguments):
        if not killed and cluster.health and cluster.health.step > 2:
            killed.append(cluster.workers[0].signal(signal.SIGKILL))
        return receive(cluster, *arguments)

    monkeypatch.setattr(Cluster, "receive", receive_and_kill)
    found, summary = log.track(SQUARE, workers=2, stragglers=0.05)
    expected, alone = log.track(SQUARE)
    assert killed
    assert found.equals(expected)
    assert (summary["observations"], summary["calibration"]) == (alone["observations"], alone["calibration"])
