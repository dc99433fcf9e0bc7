"""A fleet's reports through Mosquitto under Compose, while one part after another is killed.

As a script it plays an AIS log with its times moved to the present, with so many calm seconds in all:

    PYTHONPATH=tests .venv/bin/python tests/docker/outages.py ../shared/logs/solent-ais/solent.csv 120
"""

import csv
import json
import math
import sqlite3
import sys
import tempfile
import threading
import time
from contextlib import closing
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from brokers import device
from images import broker_image, run
from pyproj import Geod
from stack import built
from support import wait_for

ORDER = ("broker", "encoder", "monitor", "worker")


@dataclass
class Aftermath:
    sent: int
    observations: dict
    heard: list  # topics and payloads, as the publisher sent them
    history: list  # the rows of `estimates`
    began: float  # the Unix time of the reports' second 0
    logs: str


def _publish(phone, reports, began, sent, stop):
    for seconds, topic, report in reports:
        if stop.wait(began + seconds - time.time()):
            return
        stamp = datetime.fromtimestamp(began + seconds, UTC).isoformat(timespec="milliseconds")
        sent.append(phone.publish(topic, {"time": stamp} | report))


def _outage(stack, audience, service, seconds):
    """Half the workers stay dead. The others are started again."""
    victims = stack.containers(service)
    run("docker", "kill", *victims[: max(len(victims) // 2, 1)])
    time.sleep(seconds)
    if service != "worker":
        run("docker", "start", *victims)
    used = audience.health().observations.get("used", 0)
    audience.health(lambda now: now.observations.get("used", 0) > used)
    audience.estimate(lambda each: each.status == "complete")


def _history(stack, folder):
    """Read as it is being written."""
    backup = "import sqlite3; sqlite3.connect('/state/history.sqlite').execute(\"VACUUM INTO '/state/copy'\")"
    (monitor,) = stack.containers("monitor")
    run("docker", "exec", monitor, "python", "-c", backup)
    run("docker", "cp", f"{monitor}:/state/copy", folder / "history.sqlite")
    with closing(sqlite3.connect(folder / "history.sqlite")) as connection:
        connection.row_factory = sqlite3.Row
        return list(map(dict, connection.execute("SELECT * FROM estimates ORDER BY rowid")))


def play(stack, folder, reports, *flags, down=1.0, calm=0.0):
    """`reports` are seconds, topics and objects. Each part is dead for `down` s, with `calm` s between."""
    up = stack.up(*flags, override="compose.mqtt.yml", BROKER_IMAGE=broker_image())
    with up as audience, device(stack.broker_port, "tracks/#") as phone:
        audience.sees(stack.containers("worker"))
        wait_for(lambda: "subscribed to" in stack.logs("observer"))
        began, sent, stop = time.time(), [], threading.Event()
        sender = threading.Thread(target=_publish, args=(phone, reports, began, sent, stop))
        sender.start()
        try:
            audience.estimate(lambda each: each.status == "complete" and each.step > 2 and len(each.names))
            for service in ORDER:
                time.sleep(calm)
                _outage(stack, audience, service, down)
            time.sleep(calm)
        finally:
            stop.set()
            sender.join()
        quiet = audience.estimate().step + 3
        now = audience.health(lambda now: now.step >= quiet and "pending" not in now.observations)
        wait_for(lambda: phone.heard and phone.heard[-1][1]["step"] > now.step)
        return Aftermath(
            len(sent), now.observations, phone.heard, _history(stack, folder), began, stack.logs()
        )


def _ais(path):
    with open(path, newline="") as file:
        rows = list(csv.DictReader(file))
    first = datetime.fromisoformat(rows[0]["Time"])
    for row in rows:
        seconds = (datetime.fromisoformat(row.pop("Time")) - first).total_seconds()
        yield seconds, f"fleet/{row['MMSI']}", {name: json.loads(cell) for name, cell in row.items()}


def _misses(after, reports):
    """Metres from each report that was sent to the next step's estimate, moved back to the report's time."""
    rows = {(row["id"], math.floor(_seconds(row))): row for row in after.history}
    for seconds, _, report in reports[: after.sent]:
        stamp = after.began + seconds
        near = (rows.get((str(report["MMSI"]), math.floor(stamp) + ahead)) for ahead in (0, 1))
        if row := next((row for row in near if row and _seconds(row) >= stamp), None):
            place = (report["Longitude_degrees"], report["Latitude_degrees"], row["lon"], row["lat"])
            bearing, _, metres = Geod(ellps="WGS84").inv(*place)
            offset = metres * np.array([np.sin(np.radians(bearing)), np.cos(np.radians(bearing))])
            yield np.linalg.norm(offset - (_seconds(row) - stamp) * np.array([row["vx"], row["vy"]]))


def _seconds(row):
    return datetime.fromisoformat(row["time"]).timestamp()


if __name__ == "__main__":
    log = list(_ais(sys.argv[1]))
    with tempfile.TemporaryDirectory() as scratch, built(Path(scratch)) as project:
        after = play(project, Path(scratch), log, down=10, calm=float(sys.argv[2]) / 5)
    keys = [(row["run"], row["step"], row["id"]) for row in after.history]
    runs, steps, ships = map(set, zip(*keys, strict=True))
    print(f"published {after.sent} reports; observations: {after.observations}")
    print(f"history: {len(keys)} rows, {len(keys) - len(set(keys))} repeated")
    print(f"{len(runs)} runs, {len(ships)} ships, {len(steps)} of {max(steps) - min(steps) + 1} steps")
    print(f"messages from the publisher: {len(after.heard)}")
    print("metres from a report, at 50, 99 and 100%:", np.percentile([*_misses(after, log)], [50, 99, 100]))
    print(after.logs, file=sys.stderr)
