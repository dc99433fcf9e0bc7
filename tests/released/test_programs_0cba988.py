"""The programs that 0cba988 added or changed, kept in `programs/0cba988` as they were printed, still run."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import cli

import codedtrack

PROGRAMS = Path(__file__).parent / "programs" / "0cba988"
# What they gave with 0cba988.
SMOOTHED = [0.0839996, 10.0347652, 19.9812352]
PLACED = [-0.0027397, -0.0014856, 0.0294334]
RADAR = [-889.852119, 81.458835, 1.900144, -5.736791]
PLATE = [0.130455, 0.308433]


def run(name):
    """The program's variables once it has run."""
    variables = {}
    exec((PROGRAMS / f"{name}.txt").read_text(), variables)
    return variables


def test_a_data_frame_is_smoothed():
    assert run("python-2")["tracks"]["x"].tolist() == pytest.approx(SMOOTHED, abs=1e-6)


def test_a_cart_is_placed_by_its_sightings():
    estimate = run("python-5")["estimate"]
    assert estimate.names.tolist() == ["cart"]
    assert [*estimate.mean[0, :2], *estimate.yaw] == pytest.approx(PLACED, abs=1e-4)


def test_a_history_is_queried(tmp_path, monkeypatch):
    # The query is for latitudes and longitudes.
    log = {"time": [0, 1, 2], "id": "van", "lat": [48.0, 48.0001, 48.0002], "lon": 11.0}
    codedtrack.track(pd.DataFrame(log), output=tmp_path / "history.sqlite")
    monkeypatch.chdir(tmp_path)
    program = (PROGRAMS / "history-1.txt").read_text()
    exec(program.replace("history.execute", "rows = history.execute"), variables := {})
    rows = variables["rows"].fetchall()
    variables["history"].close()
    assert np.array(rows) == pytest.approx(np.array([[t, 48 + t / 1e4, 11] for t in (2, 1, 0)]), abs=1e-5)


def test_the_radar_is_a_model_for_track(tmp_path):
    shutil.copy(PROGRAMS / "radar.txt", tmp_path / "radar.py")
    (tmp_path / "radar.csv").write_text("range,bearing\n902,3.03\n897,3.04\n,\n894,3.05\n")
    cli("track", "radar.csv", "--model=radar:MODEL", "--dt=1", "--output=states.csv", cwd=tmp_path)
    last = pd.read_csv(tmp_path / "states.csv").iloc[-1]
    assert last[["x", "y", "vx", "vy"]].tolist() == pytest.approx(RADAR, abs=1e-5)


@pytest.mark.parametrize("name", ["Squeeze", "Systematic"])
def test_the_example_schemes_give_the_central_filters_estimates(name, tmp_path, monkeypatch):
    shutil.copy(PROGRAMS / "my_scheme.txt", tmp_path / "my_scheme_0cba988.py")
    monkeypatch.syspath_prepend(tmp_path)
    means = []
    for scheme in ("central", f"my_scheme_0cba988:{name}"):
        with codedtrack.Tracker(scheme=scheme) as tracker:
            for k in range(5):
                estimate = tracker.step(codedtrack.fixes(["a", "b"], [[k, 0], [k * k, 20]]))
        means.append(estimate.mean)
    assert means[1] == pytest.approx(means[0], abs=1e-6)


def test_the_heat_plate_is_tracked_and_drawn(tmp_path):
    command = [sys.executable, PROGRAMS / "heat_plate.txt", "--side=6", "--folder", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=150)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "heat_plate.png").read_bytes().startswith(b"\x89PNG")
    estimates = pd.read_parquet(tmp_path / "estimates.parquet")
    assert len(estimates) == 300
    # Its readings are NumPy's random numbers, which may change. The sigmas do not depend on their values.
    assert estimates.iloc[-1][["sigma_x0", "sigma_x35"]].tolist() == pytest.approx(PLATE, rel=1e-3)
