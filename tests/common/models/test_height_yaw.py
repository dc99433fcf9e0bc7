"""Height and yaw beside a plain fleet."""

import numpy as np
import pandas as pd
import pytest
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose
from ranging import Circle, Log

import codedtrack
from codedtrack.common.models import height_yaw

HORIZONTAL = ["time", "id", "x", "y", "vx", "vy", "sigma_x", "sigma_y", "silent_for"]
NMEA = "$GPGGA,12000{0},4807.038,N,01131.000,E,4,08,0.9,{1},M,46.9,M,,\n"
GPX = '<trkpt lat="48.1" lon="11.5"><ele>{1}</ele><time>2024-01-01T12:00:0{0}Z</time></trkpt>'


def track(table, **options):
    return codedtrack.track(table, **options).to_pandas()


@pytest.fixture(scope="module")
def table():
    log = Log(20, r=Circle(), s=Circle(30))
    return log.fixes("r", 1).fixes("s", 1).heights("r", 0.3).yaws("s", 0.3).table


@pytest.mark.parametrize("smooth", [False, True])
def test_height_is_filterpys(smooth):
    z = np.random.default_rng(0).normal(100 + np.arange(15), 2)
    z[6:9] = np.nan
    found = track(
        {"time": np.arange(15), "x": np.zeros(15), "y": np.zeros(15), "z": z}, sigma_z=2, smooth=smooth
    )
    peer = KalmanFilter(2, 1)
    peer.F, peer.H, peer.R = np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 0]]), 4.0
    peer.Q = Q_continuous_white_noise(2, 1, 0.3**2)
    peer.x, peer.P = np.array([z[0], 0]), np.diag([4, 30.0**2])
    first = peer.x[None], peer.P[None]
    later = peer.batch_filter([None if np.isnan(value) else value for value in z[1:]])[:2]
    mean, cov = map(np.concatenate, zip(first, later, strict=True))
    mean, cov = peer.rts_smoother(mean, cov)[:2] if smooth else (mean, cov)
    assert_allclose(found[["z", "vz"]], mean, atol=1e-6)
    assert_allclose(found.sigma_z, np.sqrt(cov[:, 0, 0] + (height_yaw.LASTING_SHARE * 2) ** 2), atol=1e-6)


def test_heights_and_yaws_change_nothing_else_and_are_counted(table):
    table = table[table.time <= 19]
    tracked = codedtrack.track(table)
    found = tracked.to_pandas()
    assert found[HORIZONTAL].equals(track(table.drop(columns=["z", "yaw"]).dropna())[HORIZONTAL])
    assert tracked.summary["model"] == "fleet"
    assert tracked.summary["observations"] == {"read": len(table), "used": len(table)}
    r, s = (found[(found.id == name) & (found.time > 0)] for name in "rs")
    assert_allclose(r.z, Circle().z(r.time), atol=0.5)
    assert abs((s.yaw - Circle().yaw(s.time) + 180) % 360 - 180).max() < 15
    assert r.yaw.isna().all()
    assert s.z.isna().all()


def test_the_services_give_the_same_as_the_whole_log(table):
    whole, stepped = codedtrack.track(table), codedtrack.track(table, scheme="central")
    pd.testing.assert_frame_equal(stepped.to_pandas(), whole.to_pandas(), atol=1e-6)
    assert stepped.summary["observations"] == whole.summary["observations"]


def test_a_wild_height_is_ignored_and_a_lasting_jump_is_followed():
    z = np.array([10.0] * 5 + [900] + [10] * 4 + [200] * 5)
    found = track({"time": np.arange(15), "x": np.zeros(15), "y": np.zeros(15), "alt": z})
    assert_allclose(found.z, [10] * 12 + [200] * 3)


@pytest.mark.parametrize(
    ("name", "form", "frame"),
    [("a.nmea", NMEA, "{}"), ("a.gpx", GPX, "<gpx><trk><trkseg>{}</trkseg></trk></gpx>")],
)
def test_nmea_and_gpx_give_height(tmp_path, name, form, frame):
    (path := tmp_path / name).write_text(frame.format("".join(form.format(t, 545.4) for t in range(4))))
    assert_allclose(track(path).z, [545.4] * 4)


def level(**columns):
    return {"time": np.arange(60), "x": np.zeros(60), "y": np.zeros(60), "z": np.zeros(60)} | columns


@pytest.mark.parametrize("way", [{}, {"scheme": "central"}, {"smooth": True}, {"cooperative": True}])
def test_a_gnss_height_has_twice_the_stated_bias(way):
    bare, biased = (track(level(), sigma_gnss=1, gnss_bias=bias, **way) for bias in (0, 10))
    assert_allclose(biased.sigma_z**2 - 20**2, bare.sigma_z**2 - (height_yaw.LASTING_SHARE * 2) ** 2)
    assert biased[["z", "vz"]].equals(bare[["z", "vz"]])


@pytest.mark.parametrize("way", [{}, {"scheme": "central"}, {"smooth": True}])
def test_a_gnss_height_is_doubted_as_far_as_its_fixes_scatter(way):
    log = level(x=np.random.default_rng(0).normal(0, 8, 60))
    honest, bare = track(log, **way)[20:], track(log, gnss_bias=0, **way)[20:]
    added = honest.sigma_x**2 - bare.sigma_x**2
    assert_allclose(honest.sigma_z**2 - 4 * added, bare.sigma_z**2 - (height_yaw.LASTING_SHARE * 10) ** 2)
    assert (honest.sigma_z > 1.5 * bare.sigma_z).all()


@pytest.mark.parametrize("way", [{}, {"scheme": "central"}, {"cooperative": True}])
def test_another_sensors_height_has_no_gnss_bias(way):
    fixes = np.where(np.arange(60) % 2, np.nan, 0)
    apart = level(x=fixes, y=fixes, z=np.roll(fixes, 1))
    for log, options in ((apart, way), (level(), way | {"sigma_z": 0.5})):
        bare, biased = (track(log, gnss_bias=bias, **options).sigma_z for bias in (0, 10))
        assert biased.equals(bare)
        assert biased.notna().any()
