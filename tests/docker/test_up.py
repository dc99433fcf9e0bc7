"""`docker compose up` with no settings. The tests share one stack, and the last one stops it."""

import json
import urllib.request

import pytest
from images import run
from stack import inspect
from support import wait_for

pytestmark = [pytest.mark.docker, pytest.mark.timeout(600)]


@pytest.fixture(scope="module")
def demo(stack):
    with stack.up() as audience:
        yield audience


def test_it_tracks_the_fleet_with_mds_on_six_workers(stack, demo):
    workers = stack.containers("worker")
    assert len(workers) == 6
    demo.sees(workers)
    estimate = demo.estimate(
        lambda each: each.status == "complete" and each.step > 20 and "raw" in each.errors
    )
    assert len(estimate.names) == 10
    assert estimate.errors["rmse"] < estimate.errors["raw"]
    assert demo.health().scheme == "mds"


def test_status_lists_the_workers(stack, demo):
    demo.sees(workers := stack.containers("worker"))
    said = stack.compose("exec", "-T", "monitor", "codedtrack", "status", "--timeout=60")
    assert all(worker in said for worker in workers)
    assert "can lose:" in said


def test_the_dashboard_is_where_its_log_says(stack, demo):
    address = f"http://localhost:{stack.dashboard_port}"
    wait_for(lambda: address in stack.logs("dashboard"))
    browser = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def vehicles():
        with browser.open(f"{address}/api/state", timeout=60) as reply:
            return json.load(reply)["vehicles"]

    assert len(wait_for(vehicles)) == 10


def test_one_image_runs_without_privileges(stack, demo):
    containers = inspect(*stack.containers())
    assert len(containers) == 10
    # Compose may label each service's copy, which changes its id but not its layers.
    images = inspect(*{each["Image"] for each in containers})
    assert len({tuple(image["RootFS"]["Layers"]) for image in images}) == 1
    for each in containers:
        processes = run("docker", "top", each["Id"], "-o", "pid,uid").splitlines()[1:]
        assert {line.split()[1] for line in processes} == {"10001"}
        assert each["HostConfig"]["ReadonlyRootfs"]
        assert each["HostConfig"]["CapDrop"] == ["ALL"]


def test_ports_are_published_on_loopback_only(stack, demo):
    ports = [
        port for each in inspect(*stack.containers()) for port in each["NetworkSettings"]["Ports"].values()
    ]
    assert [binding["HostIp"] for port in ports for binding in port or []] == ["127.0.0.1"] * 3


def test_every_service_becomes_healthy(stack, demo):
    containers = stack.containers()

    def states():
        return [each["State"]["Health"]["Status"] for each in inspect(*containers)]

    wait_for(lambda: "starting" not in states())
    assert states() == ["healthy"] * 10


def test_it_stops_when_asked_and_quietly(stack, demo):
    demo.sees(stack.containers("worker"))
    demo.estimate()
    containers = stack.containers()
    stack.compose("stop")
    # What outlasts the grace period is killed, and exits with 137.
    assert [each["State"]["ExitCode"] for each in inspect(*containers)] == [0] * 10
    said = stack.logs()
    assert "Traceback" not in said
    assert "error:" not in said
