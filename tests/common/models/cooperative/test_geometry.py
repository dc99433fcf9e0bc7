"""Every mix of sensors is tracked honestly, and a geometry that cannot place a vehicle is said to be one."""

import numpy as np
import pytest
from ranging import SQUARE, Circle, Log, rms

BOTH = ("range", "azimuth")
TWO = {name: SQUARE[name] for name in "AB"}
ONE = {"A": SQUARE["A"]}
FLOOR = {name: (*place, 0.0) for name, place in SQUARE.items()}
ROOM = {"A": (-10, -10, 0), "B": (10, -10, 9), "C": (10, 10, 0), "D": (-10, 10, 9), "E": (0, -12, 2)}
OTHERS = {"r": Circle(), "a": Circle(20, 4), "b": Circle(-15 + 15j, 3), "c": Circle(-5 - 20j, 6)}

MIXES = {
    "ranges": (lambda: Log(20).sight(SQUARE), SQUARE, 0.2),
    "azimuths": (lambda: Log(20).sight(SQUARE, kinds=["azimuth"]), SQUARE, 0.7),
    "both, with odometry": (lambda: Log(20).sight(SQUARE, kinds=BOTH).odometry(), SQUARE, 0.1),
    "odometry reported once": (lambda: Log(20).sight(SQUARE).odometry(every=100), SQUARE, 0.15),
    "one anchor and a compass": (lambda: Log(20).sight(ONE, kinds=BOTH).yaws(), ONE, 0.8),
    "two anchors and a turn": (lambda: Log(30).sight(TWO).odometry(), TWO, 0.15),
    "fixes and odometry": (lambda: Log(20).fixes().odometry(), None, 1.0),
    "ranges to others' fixes": (
        lambda: Log(20, **OTHERS).fixes("a").fixes("b").fixes("c").sight("abc"),
        None,
        1.5,
    ),
}


@pytest.mark.parametrize("name", MIXES)
def test_a_vehicle_starts_by_itself_and_is_tracked(name):
    make, places, most = MIXES[name]
    log = make()
    frame, summary = log.track(places, sigma_gnss=1)
    frame = frame[frame.id == "r"]
    assert summary["model"] == "cooperative"
    assert frame.time.min() < log.seconds / 2
    assert rms(frame.error) < most
    assert frame.inside.mean() > 0.9
    if "yaw" in frame:
        assert abs((frame.yaw - Circle().yaw(frame.time) + 180) % 360 - 180).iloc[-1] < 10


@pytest.mark.parametrize(
    ("places", "kinds", "why"),
    [(TWO, ["range"], "mirror"), (TWO | {"C": (0, -9.8)}, ["range"], "mirror"), (ONE, BOTH, "too few")],
)
def test_nothing_is_published_of_a_vehicle_that_could_be_elsewhere(places, kinds, why, caplog):
    frame, summary = Log(8).sight(places, kinds=kinds).track(places)
    assert frame.empty
    assert why in summary["notices"]["r"]
    assert why in caplog.text
    assert summary["observations"]["unanchored"] == summary["observations"]["read"]


def test_touching_the_line_of_the_two_anchors_left_never_gives_a_sure_mirror_image():
    places = {"A": (-12, 0), "B": (12, 0), "C": (0, 14)}
    log = Log(36, r=Circle(5.2j, 5, 0.2, 1)).sight(places)
    table = log.table
    frame, _ = log.track(places, table[(table.target != "C") | (table.time < 5) | (table.time > 32)])
    assert frame.inside.mean() > 0.95
    assert frame.error.iloc[-1] < 0.5


@pytest.mark.parametrize(("places", "gauged"), [(FLOOR, True), (ROOM, False)])
def test_height_comes_from_a_gauge_or_from_anchors_at_several_heights(places, gauged):
    log = Log(15).sight(places)
    frame, summary = (log.heights() if gauged else log).track(places)
    assert rms(frame.z - Circle().z(frame.time)) < 0.3
    assert not summary["notices"]


def test_over_a_floor_of_anchors_the_heights_sigma_covers_both_sides():
    frame, summary = Log(15).sight(FLOOR).track(FLOOR)
    assert (abs(frame.z) + Circle().z(frame.time) < 2 * frame.sigma_z).all()
    assert "mirror" in summary["notices"]["r"]
    assert rms(frame.error) < 0.4


def test_the_calibration_is_found_and_reported_as_the_readings_error():
    log = Log(60).sight(SQUARE, scale=0.07, offset=0.3).odometry(scale=0.1, bias=1)
    found = log.track(SQUARE)[1]["calibration"]["r"]
    for name, true in {
        "range_scale": 0.07,
        "range_offset": 0.3,
        "speed_scale": 0.1,
        "turn_rate_bias": 1,
    }.items():
        assert abs(found[name]["value"] - true) < 2.5 * found[name]["sigma"]
    assert found["range_scale"]["sigma"] < 0.02
    assert found["turn_rate_bias"]["sigma"] < 0.3


def test_depths_are_turned_into_distances():
    places = {"A": (16, 20), "B": (-9, 25)}
    log = Log(5, r=Circle(rate=0.0)).sight(places, kinds=BOTH)
    table = log.table
    depths = table.assign(range=table.range * np.cos(np.radians(table.azimuth)))
    np.testing.assert_allclose(log.track(places, depths, range_kind="depth")[0].x, log.track(places)[0].x)


def test_commands_take_effect_after_the_delay():
    log = Log(10).sight(SQUARE).odometry()
    table = log.table.query("range == range or time >= 1")
    early = table.assign(time=table.time - 0.75 * table.forward_speed.notna())
    found = log.track(SQUARE, early, odometry_delay=0.75)[0]
    np.testing.assert_allclose(found.x, log.track(SQUARE, table)[0].x)
