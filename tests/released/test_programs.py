"""The programs of the release's manual, kept in `programs/` as they were printed, still run."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import cli, hear

from codedtrack.common.estimate import Estimate
from codedtrack.common.subscriber import Subscriber

PROGRAMS = Path(__file__).with_name("programs")
STORED = Path(__file__).with_name("stored")


def run(code, folder):
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=folder, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr


def test_those_that_need_no_cluster(tmp_path):
    cli("generate", "--steps=20", "--output", tmp_path / "fleet.csv")
    shutil.copy(STORED / "tracks.csv", tmp_path)
    names = ("python-1", "python-2", "python-3", "python-4", "filterpy-1", "output-1")
    run("\n".join((PROGRAMS / f"{name}.txt").read_text() for name in names), tmp_path)


@pytest.mark.parametrize("name", ["python-5", "protocol-1"])
def test_a_client_of_a_running_cluster(name, tmp_path, roles):
    for role in ("monitor", "encoder", "worker", "observer"):
        roles.start(role, *["--vehicles=2"] * (role == "observer"))
    with Subscriber(roles.network, Estimate) as subscriber:
        hear(subscriber, lambda estimate: estimate.status == "complete")
    encoder, monitor = roles.network.encoder, roles.network.monitor
    code = (PROGRAMS / f"{name}.txt").read_text()
    code = code.replace("Sender()", f"Sender({encoder!r})").replace("watch(", f"watch({monitor!r}, ")
    run(code.replace("127.0.0.1:5570", encoder).replace("127.0.0.1:5572", monitor), tmp_path)


def test_the_example_schemes_give_the_central_filters_estimates(tmp_path):
    shutil.copy(PROGRAMS / "my_scheme.txt", tmp_path / "my_scheme.py")
    code = """
import codedtrack, numpy
means = []
for scheme in ("central", "my_scheme:Squeeze", "my_scheme:Systematic"):
    with codedtrack.Tracker(scheme=scheme) as tracker:
        for k in range(5):
            estimate = tracker.step(codedtrack.fixes(["a", "b"], [[k, 0], [k * k, 20]]))
    means.append(estimate.mean)
assert abs(numpy.diff(means, axis=0)).max() < 1e-6
"""
    run(code, tmp_path)
