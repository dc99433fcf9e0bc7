import json
import signal
import subprocess
import sys

import numpy as np
import pytest

from codedtrack.common import wire
from codedtrack.common.estimate import Estimate, Health, WorkerStatus

HEALTH = Health("r", "mds", 0.1, 0, workers=[WorkerStatus("host-7", "live", 0.0, "aal")])
JSON = {"Content-Type": "application/json"}
KILL = json.dumps({"action": "kill", "worker": "host-7"})


def test_it_is_up_before_the_feed_and_ready_with_it(monitor, start_dashboard, estimate):
    dashboard = start_dashboard()
    status, health = dashboard.ask("/health")
    assert (status, health["feed"], health["fresh"]) == (200, "waiting", False)
    assert dashboard.ask("/ready")[0] == 503
    assert dashboard.ask("/api/state")[1]["vehicles"] == []

    monitor.messages = [wire.topic(Estimate) + b"damaged", HEALTH, estimate(errors={"rmse": np.nan})]
    state = dashboard.until("/api/state", lambda state: state["vehicles"] and state["workers"])
    assert state["vehicles"][1] == {"id": "b", "x": 10, "y": 0, "vx": 10, "vy": 0, "sigma_x": 2, "sigma_y": 2}
    assert state["workers"] == [{"name": "host-7", "state": "live", "last_heard": 0, "answers": "aal"}]
    assert state["errors"] == {"rmse": None}
    assert dashboard.ask("/ready")[0] == 200
    assert dashboard.ask("/api/frame?after=soon")[0] == 400
    assert dashboard.ask("/api/control", KILL, JSON)[0] == 403
    exposition = dashboard.until("/metrics", lambda text: "dashboard_dropped_messages_total{" in text)
    assert "codedtrack_vehicles 2.0" in exposition


def test_only_its_own_page_can_press_a_button(monitor, start_dashboard):
    dashboard = start_dashboard("--allow-hosts=Fleet.example", buttons=True)
    monitor.messages = [HEALTH]
    dashboard.until("/api/state", lambda state: state["workers"])
    for status, body, headers in [
        (405, None, JSON),
        (403, KILL, JSON | {"Origin": "http://other.example"}),
        (403, KILL, JSON | {"Origin": "http://127.0.0.1:1"}),
        (403, KILL, JSON | {"Origin": "null"}),
        (403, KILL, JSON | {"Host": "other.example", "Origin": "http://other.example"}),
        (403, KILL, JSON | {"Host": "fleet.example", "Origin": "http://fleet.example"}),
        (415, KILL, {"Content-Type": "text/plain"}),
        (400, KILL.replace("host-7", "host-1"), JSON),
        (400, KILL.replace("kill", "reboot"), JSON),
        (400, '{"action": "kill", "worker": []}', JSON),
        (400, "[", JSON),
        (400, KILL + " " * 2000, JSON),
    ]:
        assert dashboard.ask("/api/control", body, headers)[0] == status, (body, headers)
    assert dashboard.ask("/api/state", headers={"Host": "other.example"})[0] == 403
    assert dashboard.ask("/api/state", headers={"Host": "fleet.example:443"})[0] == 200
    assert dashboard.ask("/api/control", KILL, JSON | {"Origin": dashboard.url})[0] == 202
    assert dashboard.ask("/api/control", '{"action": "add"}', JSON)[0] == 202
    assert dashboard.presses.read() == b"kill host-7\nadd\n"
    dashboard.presses.close()
    assert dashboard.ask("/api/control", KILL, JSON)[0] == 503


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_it_stops_quietly(start_dashboard, number):
    dashboard = start_dashboard()
    assert "waiting for estimates" in dashboard.process.stderr.readline()
    dashboard.process.send_signal(number)
    assert dashboard.process.wait(20) == 0
    assert dashboard.process.stderr.read() == ""


def test_what_stops_it_starting_is_named(monitor):
    for flag, code, cause in [
        (f"--port={monitor.port}", 1, "is in use"),
        ("--bind=0.0.0.0", 2, "--insecure"),
    ]:
        command = [
            sys.executable,
            "-m",
            "codedtrack",
            "dashboard",
            f"--monitor=127.0.0.1:{monitor.port}",
            flag,
        ]
        done = subprocess.run(command, capture_output=True, text=True, timeout=60)
        assert (done.returncode, done.stderr.count("\n")) == (code, 1)
        assert cause in done.stderr
