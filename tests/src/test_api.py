import subprocess
import sys
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import predict, update
from pyproj import Geod

import codedtrack
from codedtrack import InputError, Tracker, fixes, relative
from codedtrack.services.worker.core import WorkerCore

F, Q = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[0.25, 0.5], [0.5, 1.0]])
H, R = np.array([[1.0, 0.0], [1.0, 2.0]]), np.array([[4.0, 1.0], [1.0, 2.0]])
MODEL = {"F": F, "Q": Q, "H": H, "R": R, "x0": [0, 0], "P0": 100}


@pytest.mark.parametrize(
    "options", [{}, {"scheme": "central"}, {"scheme": "mds"}, {"workers": 2, "scheme": "mds", "rate": "1/2"}]
)
def test_stepping_equals_filterpy_with_missing_values_and_changing_noise(options):
    random, x, P = np.random.default_rng(1), np.zeros(2), 100 * np.eye(2)
    with Tracker(MODEL, **options) as tracker:
        for step in range(25):
            z, present = random.normal(step, 3, 2), random.random(2) < 0.7
            scale = random.uniform(0.5, 2, 2) if step % 3 == 0 else np.ones(2)
            estimate = tracker.step(np.where(present, z, np.nan), sigma=scale * np.sqrt(R.diagonal()))
            x, P = predict(x, P, F, Q)
            if present.any():
                noise = (R * np.outer(scale, scale))[np.ix_(present, present)]
                x, P = update(x, P, z[present], noise, H[present])
            assert (estimate.step, estimate.status) == (step, "complete")
            np.testing.assert_allclose(estimate.mean, x, atol=1e-8)
            np.testing.assert_allclose(estimate.cov, P, atol=1e-8)


@pytest.mark.parametrize("scheme", ["replication", "mds"])
class TestHardModels:
    @pytest.mark.parametrize("unused", [np.inf, 1e308])
    def test_an_infinite_variance_means_unused(self, scheme, unused):
        model = {"F": 1, "Q": 0, "x0": 0, "P0": 1, "H": [[1], [1]], "R": [1, unused]}
        with Tracker(model, scheme=scheme) as tracker:
            estimate = tracker.step([2, 1e9])
        assert (estimate.mean[0], estimate.cov[0, 0]) == pytest.approx((1.0, 0.5))

    def test_a_huge_prior_leaves_the_sensors_variance(self, scheme):
        model = {"F": 1, "Q": 0, "x0": [0, 0], "P0": 1e18, "H": np.eye(2), "R": [4, 1e-6]}
        with Tracker(model, scheme=scheme) as tracker:
            tracker.step([10, None])
            estimate = tracker.step([12, 5e6])
        np.testing.assert_allclose(estimate.mean, [11, 5e6], rtol=1e-9)
        np.testing.assert_allclose(estimate.cov.diagonal(), [2, 1e-6], rtol=1e-6)

    def test_two_identical_noiseless_sensors(self, scheme):
        with Tracker(MODEL | {"H": [[1, 0], [1, 0]], "R": 0}, scheme=scheme) as tracker:
            estimates = [tracker.step(np.array([[k], [k]])) for k in (3, 5, 7)]
        assert [e.mean[0] for e in estimates] == pytest.approx([3, 5, 7])
        assert estimates[-1].sigma[0] < 1e-7 < estimates[-1].sigma[1]


def test_a_general_models_gate_rejects_a_spike_but_follows_a_lasting_jump():
    model = {"F": 1, "Q": 0.01, "x0": 0, "P0": 1, "H": 1, "R": 0.01}
    with Tracker(model, gate=0.9999) as tracker:
        means = [tracker.step(z).mean[0] for z in [0] * 5 + [50] + [0] * 3 + [50] * 20]
    assert max(means[:9]) == 0
    assert means[-1] == pytest.approx(50, abs=0.01)


def test_a_fix_three_steps_late_joins_its_own_step():
    def final(late):
        with Tracker(dt=0.1, sigma_gnss=1.0) as tracker:
            for k in range(20):
                due = [k] * (not late or k != 14) + [14] * (late and k == 17)
                estimate = tracker.step(*(fixes("car", [3.0 * j + (j == 14), 0], time=0.1 * j) for j in due))
        return estimate

    np.testing.assert_allclose(final(True).mean, final(False).mean, atol=1e-9)
    np.testing.assert_allclose(final(True).cov, final(False).cov, atol=1e-9)
    assert final(True).mean[0, 2] == pytest.approx(30, abs=0.2)


def test_a_fleet_by_hand_with_degrees_and_a_target_that_never_reports():
    with Tracker(dt=1, sigma_gnss=0.1) as tracker:
        tracker.step(fixes("007", lat_lon=[60.0, 10.0], velocity=[0, 0]))
        estimate = tracker.step(relative("007", [8], [[30, 40]]))
    assert estimate.names.tolist() == ["007", "8"]
    (lat, lon), (other_lat, other_lon) = estimate.lat_lon
    bearing, _, distance = Geod(ellps="WGS84").inv(lon, lat, other_lon, other_lat)
    assert (bearing, distance) == pytest.approx((np.degrees(np.arctan2(30, 40)), 50), abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"scheme": "central"}, {"workers": 1}])
def test_a_receiver_may_start_without_a_fix(options):
    with Tracker(dt=1, **options) as tracker:
        blind = [tracker.step(), *(tracker.step(fixes("a", lat_lon=[v, v])) for v in (0, np.nan))]
        found = [tracker.step(fixes("a", lat_lon=[60.0, 10.0])), tracker.step()]
    assert [(e.step, e.mean.shape) for e in blind] == [(k, (0, 4)) for k in range(3)]
    assert [(e.step, e.time) for e in found] == [(3, 3.0), (4, 4.0)]
    assert found[1].lat_lon[0] == pytest.approx([60, 10])


def test_editing_an_estimate_leaves_the_filter_alone():
    with Tracker({"F": 1, "Q": 0, "x0": 0, "P0": 1, "H": 1, "R": 1}) as tracker:
        first = tracker.step(10.0)
        first.mean[:], first.cov[:] = 1e3, 1e3
        assert tracker.step(10.0).mean[0] == pytest.approx(20 / 3)


@pytest.mark.parametrize(
    "time",
    [
        np.datetime64("2024-01-01T00:01"),
        np.array(["2024-01-01T00:01"], "datetime64[ns]"),
        pd.Timestamp("2024-01-01T01:01+01:00"),
        pd.Series([pd.Timestamp("2024-01-01T01:01+01:00")]),
        datetime(2024, 1, 1, 0, 1),
    ],
)
def test_dates_are_unix_time(time):
    assert fixes("a", [0, 0], time=time).time.tolist() == [1704067260]


@pytest.mark.parametrize("scheme", ["central", "replication", "mds"])
def test_a_model_that_overflows_fails_and_says_why_once(scheme, caplog):
    model = {"F": 1e30, "Q": 1, "H": 1, "R": 4, "x0": 0, "P0": 1}
    with pytest.raises(codedtrack.CodedTrackError, match="overflows at step 5"):
        codedtrack.track({"z0": [None] * 20 + [1]}, model=model, scheme=scheme, workers=1)
    assert "overflows" not in caplog.text


def test_a_filter_that_cannot_go_on_raises_and_does_not_hang(monkeypatch):
    monkeypatch.setattr(WorkerCore, "_take", lambda *_: None)
    with Tracker(MODEL, scheme="mds") as tracker, pytest.raises(codedtrack.CodedTrackError, match="progress"):
        tracker.step([1, 2])


def test_track_takes_a_dataframe_and_keeps_ids_as_text():
    frame = pd.DataFrame({"time": np.arange(20), "id": "007", "x": 10.0 * np.arange(20), "y": 1.0})
    result = codedtrack.track(frame, scheme="central")
    last = result.to_pandas().iloc[-1]
    assert (last["id"], result.summary["steps"]) == ("007", 20)
    assert (last["x"], last["vx"]) == pytest.approx((190, 10), abs=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Tracker(sigma_gps=1), "unknown key 'sigma_gps'. Did you mean 'sigma_gnss'"),
        (lambda: Tracker(MODEL | {"P0": 1e300}), "P0 must be finite and below 1e300"),
        (lambda: Tracker(object()), "model must be a file's name, or a dict"),
        (lambda: Tracker().__enter__().step(fixes("a", lat_lon=[120, 30])), "latitude ±90"),
        (lambda: Tracker(dt=-1), "dt must be at least"),
        (lambda: Tracker(MODEL).__enter__().step([1, 2, 3]), "z must have 2 values"),
        (lambda: Tracker().__enter__().step([1, 2]), "without a model"),
        (lambda: Tracker().__enter__().step(fixes("a", [0, 0], time=5)), "later than that"),
        (lambda: fixes(["a", "b"], [1, 2, 3]), r"xy must have shape \(2, 2\)"),
        (lambda: codedtrack.track("absent.csv", scheme="central"), "absent.csv"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_cluster_starts_from_a_script_with_no_main_guard_inside_an_event_loop(tmp_path):
    # A notebook runs its cells under a loop, and people enter blocks from short-lived threads.
    (tmp_path / "script.py").write_text(
        "import asyncio, codedtrack\n"
        "tracker = codedtrack.Tracker(dict(F=1, Q=0, H=1, R=1, x0=0, P0=1), workers=1)\n"
        "asyncio.run(asyncio.to_thread(tracker.__enter__))\n"
        "async def cell(): print(round(tracker.step(4).mean[0], 9))\n"
        "asyncio.run(cell())\n"
        "tracker.__exit__()\n"
    )
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("2.0\n", "")
