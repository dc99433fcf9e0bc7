"""Results that other software computed, and public logs. They skip where ../shared is absent."""

import json
import subprocess

import numpy as np
import pyarrow.csv
import pytest
from pyproj import Geod
from support import cli, read_csv

SCHEMES = ["central", "replication", "mds"]
PLATOON = "--dt 0.1 --sigma-accel 1.5 --sigma-gnss 2 --sigma-v2v 0.5 --sigma-speed 0.5"


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("case", "tolerance"), [("kfas-missing", 1e-6), ("kfas-correlated-r", 1e-6), ("clark1989", 1e-5)]
)
def test_general_models(shared, tmp_path, case, tolerance, scheme):
    folder, output = shared / "cases" / case, tmp_path / "out.csv"
    flags = ["--model", folder / "model.json", "--gate", "off", "--scheme", scheme]
    cli("track", folder / "observations.csv", *flags, "--output", output)
    F, rows = np.array(json.loads((folder / "model.json").read_text())["F"]), read_csv(output)
    assert [row["step"] for row in rows] == [row["step"] for row in read_csv(folder / "observations.csv")]
    for expected in read_csv(folder / "expected.csv"):
        row = rows[int(expected.pop("step"))]
        state = np.array([float(row[f"x{i}"]) for i in range(len(F))])
        for name, value in expected.items():
            ours = (F @ state if name.startswith("next") else state)[int(name.rpartition("x")[2])]
            assert ours == pytest.approx(float(value), abs=tolerance), (row["step"], name)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_platoon(shared, tmp_path, scheme):
    folder, output = shared / "cases/platoon", tmp_path / "out.csv"
    flags = [*PLATOON.split(), "--gate", "off", "--scheme", scheme]
    cli("track", folder / "observations.csv", *flags, "--output", output)
    rows = {(float(row["time"]), row["id"]): row for row in read_csv(output)}
    for expected in read_csv(folder / "expected.csv"):
        row = rows[float(expected.pop("time")), expected.pop("id")]
        for name, value in expected.items():
            assert float(row[name]) == pytest.approx(float(value), abs=1e-4), (row["time"], row["id"], name)


def test_the_installed_wheel_follows_every_ship_and_ignores_the_wild_fix(shared, installed, tmp_path):
    log = shared / "logs/solent-ais/solent.csv"
    subprocess.run([installed, "track", log, "--output", "ships.csv"], cwd=tmp_path, check=True)
    rows = read_csv(tmp_path / "ships.csv")
    assert len({row["id"] for row in rows}) == 91
    moored = [float(row["lon"]) for row in rows if row["id"] == "245188000"]
    assert np.ptp(moored) < 0.001


@pytest.mark.parametrize(
    ("log", "vehicles"),
    [("austin-buses/2015-03-18.csv", 280), ("sumo/fcd.xml", 26), ("limerick-bus/*.gpx", 1)],
)
def test_public_logs_need_no_flag(shared, tmp_path, log, vehicles):
    cli("track", *(shared / "logs").glob(log), "--output", tmp_path / "out.csv")
    table = pyarrow.csv.read_csv(tmp_path / "out.csv").to_pandas()
    assert table["id"].nunique() in (vehicles, vehicles + 1)
    assert np.isfinite(table[["x", "y", "vx", "vy", "sigma_x", "sigma_y"]].to_numpy()).all()


def test_a_header_with_no_rows_is_explained(shared, tmp_path):
    done = cli(
        "track", shared / "logs/austin-buses/2016-02-14.csv", "--output", tmp_path / "o.csv", check=False
    )
    assert done.returncode == 2
    assert "2016-02-14.csv" in done.stderr
    assert not list(tmp_path.iterdir())


def _gga(path):
    fixes = {}
    for line in path.read_text(errors="replace").splitlines():
        fields = line.split(",")
        if fields[0][3:] == "GGA" and len(fields) > 6 and fields[2] and fields[4]:
            lat, lon = (float(text) // 100 + float(text) % 100 / 60 for text in (fields[2], fields[4]))
            fixes[fields[1][:6]] = (-lon, lat)  # The drive is north and west.
    return fixes


def test_the_filtered_drive_is_as_near_its_reference_as_its_fixes(shared, tmp_path):
    folder = shared / "logs/drive-nmea"
    cli("track", folder / "receiver.nmea", "--output", tmp_path / "out.csv")
    rows = read_csv(tmp_path / "out.csv")
    filtered = {row["time"][11:19].replace(":", ""): (float(row["lon"]), float(row["lat"])) for row in rows}
    raw, reference = _gga(folder / "receiver.nmea"), _gga(folder / "reference.gga")
    times = raw.keys() & reference.keys()
    assert len(times) > 1000
    ours, theirs = (
        np.array([Geod(ellps="WGS84").inv(*track[time], *reference[time])[2] for time in times])
        for track in (filtered, raw)
    )
    assert np.median(ours) <= 1.1 * np.median(theirs)
    assert np.sqrt(np.mean(ours**2)) <= 1.1 * np.sqrt(np.mean(theirs**2))
