"""Makes the files beside it, but for the two models. Run it with 0cba988 and no later version:

PYTHONPATH=<where 0cba988 is installed>:tests python tests/released/stored/0cba988/make.py
"""

import gzip
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import msgpack
import numpy as np
import pandas as pd
from released import scenes

from codedtrack.common.net import wire
from codedtrack.common.net.messages import Plan, Prior, Result, Snapshot, Start, Task
from codedtrack.common.roles.core import BROADCAST, MONITOR
from codedtrack.services.monitor.checkpoint import Store


def store(name, value):
    Path(f"{name}.msgpack.gz").write_bytes(gzip.compress(msgpack.packb(value), mtime=0))


def checkpoints():
    for scene in scenes.CHECKPOINTS:
        shutil.rmtree(scene, ignore_errors=True)
        cluster = scenes.Cluster(scene).run(scenes.SAVED_AT)
        with closing(Store(Path(scene))) as folder:
            folder.save(cluster.monitor.publisher.checkpoint())
            folder.save(cluster.monitor.publisher.cursor())
        if scene == "heights":
            Path("history.sqlite").unlink(missing_ok=True)
            scenes.keep(cluster.estimates, "history.sqlite")
        with tempfile.TemporaryDirectory() as copy:
            store(f"resumed-{scene}", scenes.shown(scenes.resume(scene, Path(copy))))


def _sent(cluster, destinations, kinds):
    """With the time at which each was first sent."""
    first = {}
    for now, destination, frame in cluster.sent:
        if destination in destinations and isinstance(wire.unpack(frame), kinds):
            first.setdefault(frame, now)
    return [(now, frame) for frame, now in first.items()]


def _conversation(scene, scheme, last):
    cluster = scenes.Cluster(scene, scheme).run(last)
    to_monitor = _sent(cluster, [MONITOR], Start | Plan | Result)
    to_worker = [frame for _, frame in _sent(cluster, ["w0", BROADCAST], Start | Snapshot | Task | Prior)]
    estimates = scenes.shown(scenes.publish(to_monitor))
    answers = scenes.work(to_worker)
    return {"to_monitor": to_monitor, "estimates": estimates, "to_worker": to_worker, "answers": answers}


def conversations():
    for scheme in ("replication", "central", "mds"):
        store(f"wire-digest-{scheme}", _conversation("overdue", scheme, 15))
    store("wire-gauges", _conversation("heights", "replication", 6))
    # A stream that is rebuilt elsewhere after step 8.
    whole = _conversation("strikes", "replication", 11)
    (snapshot,) = (frame for frame in whole["answers"][1::2] if wire.unpack(frame).step == 8)
    later = [frame for frame in whole["to_worker"][1:] if getattr(wire.unpack(frame), "step", 0) > 8]
    to_worker = [whole["to_worker"][0], snapshot, *later]
    store("wire-strikes", whole | {"to_worker": to_worker, "answers": scenes.work(to_worker)})


def outputs():
    noise, time = np.random.default_rng(0).normal(size=(5, 24)), np.arange(24) // 2
    fleet = {"time": time, "id": ["bus", "van"] * 12, "x": 8 * time + noise[0], "y": [0, 50] * 12 + noise[1]}
    fleet |= {"z": 100 + time / 2 + noise[2], "yaw": (355 + time + noise[3]) % 360}
    pd.DataFrame(fleet).round(2).to_csv("heights.csv", index=False)
    cart = {"laser": 10 + np.arange(24) ** 2 / 5 + noise[4], "push": [0.5, None, None, 0.4] * 6}
    pd.DataFrame(cart).round(2).to_csv("cart.csv", index=False)
    for arguments in (
        "heights.csv --output tracks.csv --summary summary.json",
        "heights.csv --output tracks.parquet",
        "heights.csv --output smoothed.csv --smooth",
        "cart.csv --model cart.toml --output states.csv",
    ):
        subprocess.run([sys.executable, "-m", "codedtrack", "track", *arguments.split()], check=True)


if __name__ == "__main__":
    os.chdir(scenes.STORED)
    with tempfile.TemporaryDirectory() as cache:
        os.environ["XDG_CACHE_HOME"] = cache
        checkpoints()
        conversations()
        outputs()
        for gain in Path(cache).rglob("*.gain"):
            shutil.copy(gain, ".")
