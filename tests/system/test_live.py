"""Live clusters of real processes. A loaded machine may make steps late, so nothing here is timed."""

import json
import re
import signal
import subprocess
from dataclasses import replace

import numpy as np
import psutil
import pytest
from support import COMMAND, cli, hear, wait_for

import codedtrack
from codedtrack.common.estimate import Estimate, Health
from codedtrack.common.net.subscriber import Subscriber
from codedtrack.common.options import Network

SMALL = ["--vehicles=3", "--dt=0.2"]


def complete(message):
    return isinstance(message, Estimate) and message.status == "complete" and len(message.names) > 0


def health(test):
    return lambda message: isinstance(message, Health) and test(message)


def live_workers(count):
    return health(lambda now: sum(worker.state == "live" for worker in now.workers) == count)


def gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def start_demo(*flags):
    """The demo once it tracks, and its cluster's addresses."""
    command = [*COMMAND, "demo", "--headless", *SMALL, *flags]
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
    found = next(
        m for line in process.stderr if (m := re.search(r"encoder at (\S+) .* monitor at (\S+)", line))
    )
    with Subscriber(network := Network(*found.groups()), Estimate) as subscriber:
        hear(subscriber, lambda estimate: estimate.step > 10)
    return process, network


def test_the_demo_with_several_observers_publishes_every_step_and_scores_itself(tmp_path):
    flags = ["--duration=4", "--workers=3", "--observers=2", "--summary", tmp_path / "s.json"]
    done = cli("demo", "--headless", *SMALL, *flags)
    summary = json.loads((tmp_path / "s.json").read_text())
    assert summary["steps"] == 20 == summary["complete"] + summary["partial"] + summary["predicted"]
    assert summary["observations"]["read"] == 20 * 9
    assert (summary["scheme"], summary["exact"]) == ("mds", True)
    assert 0 < summary["ideal_rmse_p90"] < summary["gnss_alone_rmse_p90"]
    assert "the ideal filter" in done.stderr


def test_ctrl_c_is_quiet_and_leaves_no_process_even_a_frozen_one():
    process, _ = start_demo("--workers=2")
    with process:
        everyone = psutil.Process(process.pid).children()
        next(child for child in everyone if "worker" in child.cmdline()).suspend()
        process.send_signal(signal.SIGINT)
        log = process.stderr.read()
    assert process.returncode == 0
    assert "Traceback" not in log
    assert "observations" in log
    assert len(everyone) == 5
    assert all(map(gone, everyone))


def test_children_listen_on_loopback_only_and_end_when_their_parent_is_killed():
    process, _ = start_demo("--workers=2")
    with process:
        everyone = psutil.Process(process.pid).children()
        listening = [
            c.laddr.ip for child in everyone for c in child.net_connections() if c.status == "LISTEN"
        ]
        next(child for child in everyone if "worker" in child.cmdline()).suspend()
        process.kill()
    assert listening == ["127.0.0.1"] * 7
    wait_for(lambda: all(map(gone, everyone)))


def test_chaos_loses_no_observation():
    process, network = start_demo("--workers=3", "--chaos", "--seed=1", "--lag=30")
    with process, Subscriber(network, Estimate, Health) as subscriber:
        hear(subscriber, health(lambda now: any(worker.state != "live" for worker in now.workers)))
        hear(subscriber, complete)
        assert "lost" not in hear(subscriber, health(bool)).observations
        process.terminate()
        assert re.search("(killed|froze) worker", process.stderr.read())


@pytest.mark.parametrize("scheme", ["mds", "replication"])
def test_services_start_in_any_order_and_each_can_be_killed_alone(roles, tmp_path, scheme):
    flags = {
        "worker": [],
        "observer": SMALL,
        "encoder": [f"--scheme={scheme}", "--lag=60"],
        "monitor": [f"--checkpoint={tmp_path / 'state'}"],
    }
    running = {role: roles.start(role, *flags[role]) for role in ("worker", "observer")}
    for process in running.values():
        wait_for(lambda process=process: "waiting for the encoder" in process.log.read_text())
    running["encoder"] = roles.start("encoder", *flags["encoder"])
    wait_for(lambda: "waiting for the monitor" in running["encoder"].log.read_text())
    running["monitor"] = roles.start("monitor", *flags["monitor"])
    seen = []

    def until(wanted):
        def note(message):
            if isinstance(message, Estimate):
                seen.append(message)
            return wanted(message)

        return hear(subscriber, note)

    with Subscriber(roles.network, Estimate, Health) as subscriber:
        until(lambda message: complete(message) and message.step > 10)
        for role, lack in (("worker", "a worker"), ("encoder", "the encoder")):
            running[role].kill()
            until(health(lambda now, lack=lack: now.waiting_for == lack))
            first, second = (until(lambda message: isinstance(message, Estimate)) for _ in range(2))
            assert first.status == second.status == "predicted"
            assert (second.sigma > first.sigma).all()
            assert second.age > first.age
            running[role] = roles.start(role, *flags[role])
            until(complete)
            assert role == "encoder" or "lost" not in until(health(bool)).observations
        assert [e.step for e in seen] == list(range(seen[0].step, seen[-1].step + 1))

        running["monitor"].kill()
        running["monitor"].wait()
        running["monitor"] = roles.start("monitor", *flags["monitor"])
        until(health(lambda now: now.steps.get("gap")))
        until(complete)
        now = until(health(bool))
        assert now.steps["steps"] + now.steps["gap"] == now.step + 1
        assert len({estimate.run for estimate in seen}) == 1
        assert (np.diff([estimate.step for estimate in seen]) > 0).all()

        running["observer"].kill()
        roles.start("observer", *flags["observer"])
        until(lambda message: complete(message) and message.run != seen[0].run)


def test_a_pipe_and_a_program_feed_one_cluster_and_watch_and_status_read_it(roles):
    for role in ("monitor", "encoder", "worker"):
        roles.start(role)
    monitor = f"--monitor={roles.network.monitor}"
    pipe = roles.start("observer", "-", stdin=subprocess.PIPE, text=True)
    pipe.stdin.write('id,x,y\n"<b>",10,20\nnot,a,row\n')
    pipe.stdin.flush()
    estimates = codedtrack.watch(roles.network.monitor, timeout=60)
    next(estimate for estimate in estimates if "<b>" in estimate.names)
    with codedtrack.Sender(roles.network.encoder) as sender:
        sender.send(codedtrack.fixes("007", [-5, 7], velocity=[0, 0]))
    next(estimate for estimate in estimates if "007" in estimate.names)
    estimates.close()
    pipe.stdin.close()
    assert pipe.wait() == 0

    lines = [json.loads(line) for line in cli("watch", monitor, "--count=2").stdout.splitlines()]
    assert lines[1]["step"] == lines[0]["step"] + 1
    positions = {row["id"]: (row["x"], row["y"]) for row in lines[0]["vehicles"]}
    assert positions == {"007": pytest.approx((-5, 7)), "<b>": pytest.approx((10, 20))}
    assert re.search(r"1 live\n.*can lose.*\n.* live +last heard", cli("status", monitor).stdout)
    counts = json.loads(cli("status", monitor, "--json").stdout)["observations"]
    assert (counts["read"], counts["used"]) == (3, 2)


def test_status_says_when_no_monitor_answers(roles):
    done = cli("status", f"--monitor={roles.network.monitor}", "--timeout=0.2", check=False)
    assert (done.returncode, "no monitor answered" in done.stderr) == (1, True)


@pytest.mark.parametrize("role", ["encoder", "worker", "monitor", "dashboard"])
def test_a_bind_beyond_loopback_needs_keys_or_an_opt_out(roles, role):
    process = roles.start(role, "--bind=0.0.0.0")
    assert process.wait() == 2
    assert "--keys" in process.log.read_text()


def test_with_keys_only_known_roles_get_in(roles, tmp_path):
    keys, impostor = tmp_path / "keys", tmp_path / "impostor"
    cli("keys", keys)
    assert cli("keys", keys, check=False).returncode == 2
    assert (keys / "worker.secret").stat().st_mode & 0o077 == 0
    impostor.mkdir()
    for name in ("encoder.key", "monitor.key"):
        (impostor / name).write_bytes((keys / name).read_bytes())
    for suffix in ("key", "secret"):
        (impostor / f"worker.{suffix}").write_bytes((keys / f"observer.{suffix}").read_bytes())
    for role in ("monitor", "encoder", "worker"):
        roles.start(role, "--keys", keys)
    roles.start("observer", *SMALL, "--keys", keys)
    with Subscriber(replace(roles.network, keys=str(keys)), Estimate, Health) as subscriber:
        with Subscriber(roles.network, Estimate, Health) as keyless:
            hear(subscriber, complete)
            intruders = [roles.start("worker", "--keys", impostor), roles.start("worker")]
            for intruder in intruders:
                wait_for(lambda intruder=intruder: "listens on" in intruder.log.read_text())
            step = hear(subscriber, health(lambda now: now.dropped.get("unknown_key"))).step
            assert len(hear(subscriber, health(lambda now: now.step > step + 5)).workers) == 1
            assert keyless.receive(0) is None
        roles.start("worker", "--keys", keys)
        hear(subscriber, live_workers(2))
