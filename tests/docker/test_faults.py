"""One run goes through every fault. Each test starts from four live workers."""

from itertools import pairwise

import pytest
from images import run
from stack import inspect

pytestmark = [pytest.mark.docker, pytest.mark.timeout(600)]


@pytest.fixture(scope="module")
def running(stack):
    # Docker on a busy machine can take longer than the usual lag to start a container. The longer
    # step leaves such a machine the time to catch up.
    with stack.up("--scale=worker=4", CODEDTRACK_LAG=120, CODEDTRACK_DT=0.2) as audience:
        yield audience


@pytest.fixture
def cluster(stack, running):
    if len(stack.containers("worker")) != 4:
        stack.scale(4)
    running.sees(stack.containers("worker"))
    before = recovers(running)
    yield running
    assert {each.run for each in running.estimates} == {before.run}
    assert all(a.step < b.step for a, b in pairwise(running.estimates))


def recovers(cluster):
    """Wait for a later step to be complete, and as far from the truth as the central filter is."""
    now = cluster.estimate().step
    return cluster.estimate(
        lambda each: (
            each.step > now + 2
            and each.status == "complete"
            and "ideal" in each.errors
            and each.errors["rmse"] == pytest.approx(each.errors["ideal"], rel=1e-6)
        )
    )


def losses(cluster):
    now = cluster.health()
    return {key: now.observations.get(key, 0) for key in ("lost", "lost_in_transit", "late", "failed")} | {
        "unpublished": now.step + 1 - now.steps["steps"]
    }


@pytest.fixture
def nothing_is_lost(cluster):
    before = losses(cluster)
    yield
    assert losses(cluster) == before


def works(cluster, container):
    """Wait until this container's worker answers a task."""
    return cluster.health(
        lambda now: any(
            each.name.startswith(container) and each.state == "live" and {"a", "l"} & set(each.answers[-3:])
            for each in now.workers
        )
    )


def test_scaling_from_4_to_8_to_2(stack, cluster, nothing_is_lost):
    others = sorted({*stack.containers()} - {*stack.containers("worker")})
    started = [each["State"]["StartedAt"] for each in inspect(*others)]
    for count in (8, 2):
        stack.scale(count)
        workers = stack.containers("worker")
        assert len(workers) == count
        cluster.sees(workers)
        for worker in workers:
            works(cluster, worker)
        recovers(cluster)
    assert [(each["State"]["Running"], each["State"]["StartedAt"]) for each in inspect(*others)] == [
        (True, at) for at in started
    ]


def test_killing_half_and_then_all_but_one(stack, cluster, nothing_is_lost):
    workers = stack.containers("worker")
    for killed, left in ((workers[:2], workers[2:]), (workers[2:3], workers[3:])):
        run("docker", "kill", *killed)
        cluster.sees(left)
        recovers(cluster)


def test_pausing_and_unpausing(stack, cluster, nothing_is_lost):
    *frozen, awake = stack.containers("worker")
    run("docker", "pause", *frozen)
    try:
        cluster.sees([awake])
        recovers(cluster)
    finally:
        run("docker", "unpause", *frozen)
    cluster.sees([*frozen, awake])
    for worker in frozen:
        works(cluster, worker)
    recovers(cluster)


def test_disconnecting_from_the_network(stack, cluster, nothing_is_lost):
    cut, *rest = stack.containers("worker")
    network = f"{stack.name}_default"
    run("docker", "network", "disconnect", network, cut)
    try:
        # Until the encoder has given up its connection too.
        cluster.health(lambda now: not any(w.name.startswith(cut) and w.state != "gone" for w in now.workers))
        cluster.sees(rest)
        recovers(cluster)
    finally:
        run("docker", "network", "connect", network, cut)
    works(cluster, cut)
    recovers(cluster)


def test_killing_every_worker(stack, cluster, nothing_is_lost):
    workers = stack.containers("worker")
    run("docker", "kill", *workers)
    cluster.health(lambda now: now.waiting_for == "a worker")
    blind = [cluster.estimate() for _ in range(5)]
    assert [each.status for each in blind] == ["predicted"] * 5
    assert all((b.sigma > a.sigma).all() for a, b in pairwise(blind))
    assert "waiting for a worker; publishing predictions" in stack.logs("monitor")
    run("docker", "start", workers[0])
    assert (recovers(cluster).sigma < blind[-1].sigma).all()


def test_restarting_the_monitor(stack, cluster):
    before = losses(cluster)
    (monitor,) = stack.containers("monitor")
    run("docker", "kill", monitor)
    run("docker", "start", monitor)
    after = recovers(cluster)
    assert f"resumed run {after.run} from its checkpoint" in stack.logs("monitor")
    now = cluster.health()
    assert now.steps["gap"] > 0
    assert now.steps["steps"] + now.steps["gap"] == now.step + 1
    assert losses(cluster)["lost"] == before["lost"]


def test_restarting_the_encoder(stack, cluster):
    before = losses(cluster)
    (encoder,) = stack.containers("encoder")
    run("docker", "kill", encoder)
    cluster.health(lambda now: now.waiting_for == "the encoder")
    assert cluster.estimate().status == "predicted"
    run("docker", "start", encoder)
    cluster.sees(stack.containers("worker"))
    # Rows die with the encoder that holds them, so the central filter may have seen more.
    after = cluster.estimate(lambda each: each.status == "complete" and "raw" in each.errors)
    assert after.errors["rmse"] < after.errors["raw"]
    assert f"rejoined run {after.run}" in stack.logs("encoder")
    assert losses(cluster)["unpublished"] == before["unpublished"]
