"""A broker at one end of real processes, and a broker and files at the other."""

import json
import signal
import sqlite3
import time
from contextlib import closing

from brokers import Mosquitto, device
from support import cli, hear, read_csv, wait_for

from codedtrack.common.estimate import Health
from codedtrack.common.io.writers import read_output
from codedtrack.common.net.subscriber import Subscriber


def test_from_a_phone_to_a_history_that_outlives_its_monitor(roles, tmp_path):
    history, summary, parquet, fixes = (
        tmp_path / name for name in ("history.sqlite", "summary.json", "tracks.parquet", "fixes.csv")
    )
    flags = ("--checkpoint", tmp_path / "state", "--output", history, "--summary", summary)

    def steps():
        with closing(sqlite3.connect(history)) as connection:
            return [step for (step,) in connection.execute("SELECT step FROM estimates ORDER BY rowid")]

    def report_until(condition):
        def report():
            phone.publish("fleet/north/van", {"time": time.time(), "lat": 50.8, "lon": -1.1})
            time.sleep(0.1)
            return condition()

        wait_for(report)

    with Mosquitto(tmp_path) as broker, device(broker.port, "tracks/#") as phone:
        monitor = roles.start("monitor", *flags, "--fixes", fixes)
        roles.start("encoder", "--scheme=central", "--dt=0.2", "--forget=600")
        roles.start("observer", f"{broker.url}/fleet/#")
        publisher = roles.start("watch", "--output", f"{broker.url}/tracks")
        recorder = roles.start("watch", "--output", parquet)
        report_until(lambda: phone.heard and parquet.exists() and summary.exists() and len(steps()) > 5)
        topic, estimate = phone.heard[-1]
        assert (topic, estimate["id"]) == ("tracks/north%2Fvan", "north/van")
        assert (round(estimate["lat"], 4), round(estimate["lon"], 4)) == (50.8, -1.1)

        for process in (monitor, recorder):
            process.kill()
            process.wait()
        before, earlier_fixes = steps(), read_csv(fixes)
        assert set(read_output(parquet)["id"].to_pylist()) == {"north/van"}
        monitor = roles.start("monitor", *flags, "--fixes", fixes)
        report_until(lambda: len(steps()) > len(before) and len(read_csv(fixes)) > len(earlier_fixes))
        wait_for(lambda: phone.heard[-1][1]["silent_for"] >= 0.6)
        for process in (monitor, publisher):
            process.send_signal(signal.SIGTERM)
            assert process.wait(60) == 0

    assert steps()[: len(before)] == before
    assert steps() == sorted(set(steps()))
    assert read_csv(fixes)[: len(earlier_fixes)] == earlier_fixes
    facts = json.loads(summary.read_text())
    assert (facts["run"], facts["steps"] + facts["gap"]) == (estimate["run"], steps()[-1] + 1)
    cli("report", history, "--fixes", fixes, "--summary", summary, "--output", tmp_path / "report.html")
    assert "data:image" in (tmp_path / "report.html").read_text()


def test_a_full_disk_stops_no_estimate_and_is_counted(roles):
    monitor = roles.start("monitor", "--output", "/dev/full", "--summary", "/dev/full")
    roles.start("encoder", "--scheme=central")
    roles.start("observer", "--vehicles=3")
    with Subscriber(roles.network, Health) as subscriber:
        first = hear(subscriber, lambda now: now.dropped.get("unstored_estimates"))
        later = hear(
            subscriber,
            lambda now: now.dropped["unstored_estimates"] > first.dropped["unstored_estimates"] + 9,
        )
    assert later.step > first.step
    assert "cannot write /dev/full: No space left on device" in monitor.log.read_text()
