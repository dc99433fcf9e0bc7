"""Ranges, azimuths and odometry as users meet them: columns, anchors, flags, Python and the simulator."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pyproj
import pytest
from numpy.testing import assert_allclose
from ranging import SQUARE, Circle, Log, anchors, rms
from support import ROOT

import codedtrack
from codedtrack.common.limits import MAX_LINKED_VEHICLES
from codedtrack.common.options import Filtering, Scenario
from codedtrack.common.sensing import Sensing
from codedtrack.common.simulation.convoy import Convoy

BOTH = ("range", "azimuth")


@pytest.fixture(scope="module")
def log():
    return Log(6).sight(SQUARE, kinds=BOTH).odometry().yaws()


@pytest.fixture(scope="module")
def expected(log):
    return log.track(SQUARE)[0]


def command(*arguments, folder):
    done = subprocess.run(
        [sys.executable, "-m", "codedtrack", *map(str, arguments)], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stderr


def test_ros_angles_give_the_same_track_and_come_back_as_they_went_in(log, expected):
    table = log.table
    ros = table.assign(
        azimuth=-np.radians(table.azimuth),
        turn_rate=-np.radians(table.turn_rate),
        yaw=np.radians(90 - table.yaw),
    )
    found = log.track(SQUARE, ros, angles="ros")[0]
    assert_allclose(found[["x", "y"]], expected[["x", "y"]], atol=1e-6)
    assert_allclose(np.exp(1j * found.yaw), np.exp(1j * np.radians(90 - expected.yaw)), atol=1e-6)


def test_a_length_unit_applies_to_ranges_and_anchors(log, expected):
    table = log.table
    found = log.track(
        {k: (100 * x, 100 * y) for k, (x, y) in SQUARE.items()},
        table.assign(range=100 * table.range),
        length_unit="cm",
    )[0]
    assert_allclose(found[["x", "y"]], expected[["x", "y"]], atol=1e-6)


def test_anchors_in_degrees_give_latitudes_and_longitudes(log, expected):
    local = pyproj.Proj("+proj=aeqd +lat_0=69.65 +lon_0=18.96 +ellps=WGS84")
    lon, lat = local(*anchors(SQUARE)[["x", "y"]].T.to_numpy(), inverse=True)
    found = log.track(anchors={"id": list(SQUARE), "lat": lat, "lon": lon})[0]
    assert_allclose(np.transpose(local(found.lon, found.lat)), expected[["x", "y"]], atol=1e-3)


def test_the_anchors_may_be_the_ones_that_report():
    log = Log(6).sight(SQUARE)
    found = log.track(SQUARE, log.table.rename(columns={"id": "target", "target": "id"}))[0]
    assert set(found.id) == {"r"}
    assert rms(found.error) < 0.3


def test_a_later_file_may_bring_the_first_of_these_columns():
    log = Log(6).fixes().odometry()
    apart = codedtrack.track(*log.rows).to_pandas()
    assert apart.equals(codedtrack.track(log.table).to_pandas())


def test_a_range_without_a_target_is_no_sensor():
    table = Log(3).fixes().table.assign(range=250.0)
    assert codedtrack.track(table).summary["model"] == "fleet"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id,x\nA,1\n", "need an id, and x and y"),
        ("id,x,y\nA,1,2\nB,one,2\n", "line 3"),
        ("id,x,y\nA,1,2\nB,,2\n", "'B' lacks a coordinate"),
        ("id,x,y\nA,1,2\nA,3,4\n", "'A' has two different places"),
        ("id,lat,lon\nA,50,8\n", "same kind of position"),
    ],
)
def test_bad_anchors_are_refused_with_the_cause(tmp_path, text, cause):
    (path := tmp_path / "anchors.csv").write_text(text)
    with pytest.raises(codedtrack.InputError, match=f"--anchors.*{cause}"):
        Log(2).fixes().sight(SQUARE).track(anchors=path)


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"anchors": None}, "--anchors"),
        *(({"scheme": name}, "--scheme replication") for name in ("mds", "uncoded", "gain")),
    ],
)
def test_what_cannot_run_names_what_can(log, options, advice):
    with pytest.raises(codedtrack.InputError, match=advice):
        log.track(SQUARE, **options)


def test_the_limit_is_on_linked_vehicles_and_anchors_link_none():
    names = [f"v{number}" for number in range(MAX_LINKED_VEHICLES + 1)]
    fixes = pd.DataFrame({"time": 0, "id": names, "x": np.arange(len(names)) * 10.0, "y": 0.0, "range": 10.0})
    with pytest.raises(codedtrack.InputError, match=f"the limit is {MAX_LINKED_VEHICLES}"):
        codedtrack.track(fixes.assign(target=np.roll(names, 1)))
    assert codedtrack.track(fixes.assign(target="A"), anchors=anchors(SQUARE)).table.num_rows == len(names)


def test_a_tracker_stepped_by_hand_gives_what_track_does(log, expected):
    table = log.table
    with codedtrack.Tracker(dt=0.5, anchors=anchors(SQUARE)) as tracker:
        for _, rows in table.groupby(np.ceil(table.time / 0.5)):
            seen, own = rows[rows.target.notna()], rows[rows.target.isna()]
            estimate = tracker.step(
                codedtrack.sightings(seen.id, seen.target, seen.range, seen.azimuth, time=seen.time),
                codedtrack.odometry(own.id, own.forward_speed, own.turn_rate, time=own.time),
                codedtrack.fixes(own.id, yaw=own.yaw, time=own.time),
            )
    assert_allclose([*estimate.mean[0, :2], *estimate.yaw], expected[["x", "y", "yaw"]].iloc[-1], atol=1e-6)


def test_a_tracker_asks_to_be_told_of_odometry_that_begins_later():
    with codedtrack.Tracker() as tracker:
        tracker.step(codedtrack.fixes("a", [0, 0]))
        with pytest.raises(codedtrack.InputError, match="cooperative=True"):
            tracker.step(codedtrack.odometry("a", 1.0))


@pytest.mark.parametrize(("above", "warned"), [(0, True), (30, False)])
def test_vehicles_that_meet_are_warned_unless_one_is_far_above(tmp_path, above, warned):
    log = Log(8, r=Circle(), s=Circle(rate=-0.2, phase=3.0))
    table = log.sight(SQUARE).sight(SQUARE, "s").heights().heights("s").table
    table["z"] += above * (table.id == "s")
    log.track(SQUARE, table, warnings=tmp_path / "warnings.csv")
    assert (pd.read_csv(tmp_path / "warnings.csv").probability > 0.5).any() == warned


def test_neighbours_carry_a_generated_convoy_through_its_tunnel(tmp_path):
    scenario = "--layout=convoy", "--vehicles=6", "--neighbours=2", "--dt=0.5", "--duration=40"
    command("generate", *scenario, "--output=log.csv", folder=tmp_path)
    table, truth = pd.read_csv(tmp_path / "log.csv"), pd.read_csv(tmp_path / "log-truth.csv")
    own = table[table.target.isna()]
    dark = own[own.x.isna() & (own.time > 15)][["time", "id"]].merge(truth)
    assert len(dark) > 60

    def error(rows):
        both = codedtrack.track(rows, sigma_gnss=2).to_pandas().merge(dark, on=["time", "id"])
        return rms(np.hypot(both.x_x - both.x_y, both.y_x - both.y_y))

    assert error(table) < min(1.0, error(own) / 2)


def test_the_simulator_refuses_more_than_can_be_linked():
    with pytest.raises(codedtrack.InputError, match="the limit is"):
        Convoy(Scenario(MAX_LINKED_VEHICLES + 1, layout="convoy"), Filtering(), Sensing())


def test_a_real_drone_with_its_example_settings_and_a_report(shared, tmp_path):
    run = shared / "truth" / "miluv1"
    said = command(
        *(
            "track",
            run / "log.csv",
            "--anchors",
            run / "anchors.csv",
            "--config",
            ROOT / "examples/uwb-drones.toml",
        ),
        *("--output=out.csv", "--summary=summary.json", "--report=report.html"),
        folder=tmp_path,
    )
    found, truth = pd.read_csv(tmp_path / "out.csv"), pd.read_csv(run / "truth.csv")
    errors = [found[axis] - np.interp(found.time, truth.time, truth[axis]) for axis in "xyz"]
    assert rms(np.linalg.norm(errors, axis=0)) < 0.46
    assert "using the cooperative model" in said
    assert (
        json.loads((tmp_path / "summary.json").read_text())["calibration"]["D1"]["range_offset"]["value"]
        > 0.1
    )
    assert "Height of D1" in (tmp_path / "report.html").read_text()
