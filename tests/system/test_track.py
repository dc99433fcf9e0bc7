"""`codedtrack track` on generated logs."""

import json
import signal
import subprocess

import numpy as np
import pandas as pd
import psutil
import pytest
from filterpy.kalman import predict, update
from pyproj import Geod
from support import COMMAND, cli, read_csv, wait_for

import codedtrack

GEOD = Geod(ellps="WGS84")
NUMBERS = ["x", "y", "vx", "vy", "sigma_x", "sigma_y"]


def track(table, **options):
    """The same encoder and monitor, in this process."""
    result = codedtrack.track(pd.DataFrame(table), scheme="central", **options)
    counts = dict(result.summary["observations"])
    assert counts.pop("read") == sum(counts.values())
    assert "pending" not in counts
    return result.to_pandas(), result.summary


def car(times, name="a", speed=30.0):
    times = np.asarray(times, float)
    return pd.DataFrame({"time": times, "id": name, "x": speed * times, "y": 5.0})


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fleet")
    cli("generate", "--vehicles", 4, "--neighbours", 2, "--steps", 150, "--output", folder / "log.csv")
    return folder


def stacked_filter(log):
    """FilterPy on all vehicles and all rows at once."""
    names, dt = sorted(log["id"].unique()), 0.1
    n, V = len(names), np.kron([[dt * dt / 2], [dt]], np.eye(2))
    F, Q = np.kron(np.eye(n), np.kron([[1, dt], [0, 1]], np.eye(2))), np.kron(np.eye(n), 0.09 * V @ V.T)
    x, P = np.zeros(4 * n), 1e6 * np.eye(4 * n)
    for _, rows in log.groupby("time"):
        own = rows["target"].isna().to_numpy()
        reporter, target = (rows[[key]].to_numpy() == names for key in ("id", "target"))
        H = np.kron(np.where(own[:, None], 1.0 * reporter, 1.0 * target - reporter), np.eye(4))
        z = np.where(own[:, None], rows[["x", "y", "vx", "vy"]], rows[["dx", "dy", "dvx", "dvy"]])
        R = np.diag(np.where(own[:, None], [4, 4, 100, 100], [0.25, 0.25, 100, 100]).ravel())
        x, P = update(*predict(x, P, F, Q), z.ravel(), R, H)
    return np.hstack([x.reshape(n, 4), np.sqrt(P.diagonal()).reshape(n, 4)[:, :2]])


@pytest.mark.parametrize("scheme", ["central", "replication", "mds"])
def test_a_generated_fleet_ends_where_filterpy_does(fleet, tmp_path, scheme):
    files = [
        "--output",
        tmp_path / "out.csv",
        "--summary",
        tmp_path / "s.json",
        "--truth",
        fleet / "log-truth.csv",
    ]
    done = cli("track", fleet / "log.csv", "--sigma-accel", 0.3, "--scheme", scheme, *files)
    out, summary = pd.read_csv(tmp_path / "out.csv"), json.loads((tmp_path / "s.json").read_text())
    assert list(out.columns) == ["time", "id", *NUMBERS, "status", "silent_for"]
    np.testing.assert_allclose(out[NUMBERS][-4:], stacked_filter(pd.read_csv(fleet / "log.csv")), atol=1e-5)
    assert (summary["steps"], summary["complete"], summary["exact"]) == (150, 150, True)
    assert summary["observations"] == {"read": 1800, "used": 1800}
    assert summary["rmse_p90"] == summary["ideal_rmse_p90"] < 1
    assert done.stdout == ""


def test_asking_for_more_files_changes_no_estimate(fleet, tmp_path):
    cli("track", fleet / "log.csv", "--output", plain := tmp_path / "plain.csv")
    more = ["--fixes", tmp_path / "fixes.csv", "--truth", fleet / "log-truth.csv"]
    cli("track", fleet / "log.csv", "--output", full := tmp_path / "full.csv", *more)
    assert plain.read_bytes() == full.read_bytes()
    assert len(read_csv(plain)) == len(read_csv(tmp_path / "fixes.csv")) == 600


def test_an_inexact_scheme_says_so_and_is_scored_beside_the_ideal_filter(fleet):
    options = {"sigma_accel": 0.3, "truth": fleet / "log-truth.csv"}
    summary = codedtrack.track(fleet / "log.csv", scheme="uncoded", workers=2, **options).summary
    central = codedtrack.track(fleet / "log.csv", scheme="central", **options).summary
    assert not summary["exact"]
    assert summary["ideal_rmse_p90"] == central["rmse_p90"] != summary["rmse_p90"]


def children(process, role):
    return [child for child in psutil.Process(process.pid).children() if role in child.cmdline()]


def slow_track(fleet, output, *flags):
    """A run that its workers' pauses stretch out, returned once it has written some estimates."""
    command = [*COMMAND, "track", fleet / "log.csv", "--output", output, "--workers=2", *flags]
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
    wait_for(lambda: any(draft.stat().st_size for draft in output.parent.glob(".draft*")))
    return process


@pytest.mark.parametrize(("scheme", "pause"), [("replication", 0.8), ("mds", 0.02)])
def test_killing_and_freezing_workers_changes_nothing(fleet, tmp_path, scheme, pause):
    with slow_track(fleet, tmp_path / "out.csv", f"--scheme={scheme}", f"--stragglers={pause}") as process:
        first, second = children(process, "worker")
        first.kill()
        second.suspend()
        log = process.communicate()[1]
    assert process.returncode == 0, log
    assert f"worker {first.pid} was killed by SIGKILL" in log
    assert "starting another" in log
    assert not second.is_running()
    undisturbed = codedtrack.track(fleet / "log.csv", scheme="central").to_pandas()
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")[NUMBERS], undisturbed[NUMBERS], atol=1e-6)


@pytest.mark.parametrize(("victim", "code"), [("encoder", 1), ("parent", 130)])
def test_a_failed_run_leaves_the_good_output_alone(fleet, tmp_path, victim, code):
    (output := tmp_path / "out.csv").write_text("good")
    with slow_track(fleet, output, "--scheme=mds", "--stragglers=0.2") as process:
        everyone = psutil.Process(process.pid).children()
        process.send_signal(signal.SIGINT) if victim == "parent" else children(process, victim)[0].kill()
        log = process.communicate()[1]
    assert process.returncode == code
    assert "Traceback" not in log
    assert victim == "parent" or "the encoder was killed" in log
    assert [path.read_text() for path in tmp_path.iterdir()] == ["good"]
    assert not any(child.is_running() for child in everyone)


def test_a_wrong_model_is_refused_before_any_process_starts(tmp_path, monkeypatch):
    monkeypatch.setattr(subprocess, "Popen", lambda *args, **options: pytest.fail("a process was started"))
    with pytest.raises(codedtrack.InputError, match="Q has a negative variance"):
        codedtrack.track({"z0": [1]}, model={"F": 1, "Q": -1, "H": 1, "R": 1, "x0": 0, "P0": 1})


def test_a_general_model_from_standard_input_to_standard_output(tmp_path):
    (model := tmp_path / "m.toml").write_text('F = 1\nQ = 1\nx0 = 0\nP0 = 1\nH = 1\nR = 2\ncolumns = ["z"]\n')
    done = cli("track", "-", "--model", model, input="note,z\na,4\nb,\nc,2\n")
    (tmp_path / "out.csv").write_text(done.stdout)
    rows = [[float(row[key]) for key in ("step", "x0", "sigma_x0")] for row in read_csv(tmp_path / "out.csv")]
    np.testing.assert_allclose(rows, [[0, 2, 1], [1, 2, 2**0.5], [2, 2, 1.2**0.5]])


def test_the_output_may_not_replace_the_log(fleet):
    done = cli("track", fleet / "log.csv", "--output", fleet / "log.csv", check=False)
    assert (done.returncode, "also an input" in done.stderr) == (2, True)


def test_realtime_replay_has_deadlines(tmp_path):
    car(np.arange(10) / 10).to_csv(tmp_path / "log.csv", index=False)
    summary = codedtrack.track(tmp_path / "log.csv", realtime=True, workers=1).summary
    assert summary["steps"] == 10
    assert summary["on_time"] is not None


def test_unsorted_and_repeated_rows_give_the_same_estimates():
    clean = car(range(30))
    messy, summary = track(pd.concat([clean, clean[5:12]]).sample(frac=1, random_state=1))
    pd.testing.assert_frame_equal(messy, track(clean)[0])
    assert summary["observations"] == {"read": 37, "used": 30, "duplicate": 7}


def test_reports_between_steps_are_corrected_for_the_time_between():
    times = np.append(0, np.arange(1, 40) + np.random.default_rng(0).uniform(-0.9, 0, 39))
    out, _ = track(car(times), dt=1)
    assert out["time"].tolist() == list(range(40))
    np.testing.assert_allclose(out["x"][5:], 30 * out["time"][5:], atol=0.01)


def test_a_long_silence_makes_no_run_of_empty_steps_and_the_vehicle_starts_afresh():
    later = car(np.arange(20) + 1e6).assign(x=-500.0)
    out, summary = track(pd.concat([car(range(20)), later]), forget=5)
    assert out["time"].tolist() == [*range(25), *range(10**6, 10**6 + 20)]
    assert summary["steps"] == 45
    assert out["x"].iloc[25] == pytest.approx(-500)


@pytest.mark.parametrize("stray", [0.0, 1.7e9 + 365 * 86400])
def test_one_stray_clock_leaves_the_others_tracked(stray):
    good = [car(range(30), name).assign(time=1.7e9 + np.arange(30)) for name in "abc"]
    out, summary = track(pd.concat([car([0], "z").assign(time=stray), *good]))
    assert summary["steps"] < 100
    assert (out["id"] == "a").sum() >= 30
    assert out["time"].min() == 1.7e9


@pytest.mark.parametrize("wild", [0, 1, 15])
def test_a_wild_fix_is_forgotten_even_if_it_is_the_first(wild):
    log = car(range(30))
    log.loc[wild, "y"] = 50_000.0
    out, summary = track(log)
    assert np.abs(out["y"][4:] - 5).max() < 1e-3
    assert summary["observations"]["rejected"] in (1, 2)


@pytest.mark.parametrize("dt", [10, 30, 60])
def test_true_velocities_in_long_steps_cost_no_fix_of_a_car_that_stops_between_them(dt):
    log = car(np.arange(20) * dt, speed=10.0).assign(vx=10.0, vy=0.0)
    log.loc[8:, "x"] -= 10.0 * dt * 2 / 3
    out, summary = track(log)
    assert summary["observations"] == {"read": 20, "used": 20}
    assert np.abs(out["x"] - log["x"]).max() < 10


def test_drift_is_position_noise_beside_the_papers_q():
    log = car(np.arange(12) * 10.0).assign(vx=29.0, vy=0.0)
    G, F = np.array([[50.0], [10.0]]), np.array([[1.0, 10.0], [0.0, 1.0]])
    for options in ({}, {"sigma_drift": 7.0}):
        Q = 0.01 * G @ G.T + np.diag([options.get("sigma_drift", 0.0) ** 2, 0.0])
        x, P = np.array([0.0, 29.0]), np.diag([25.0, 0.25])
        for z in log[["x", "vx"]].to_numpy()[1:]:
            x, P = update(*predict(x, P, F, Q), z, np.diag([25.0, 0.25]), np.eye(2))
        last = track(log, sigma_accel=0.1, gate="off", gnss_bias=0, **options)[0].iloc[-1]
        assert (last["x"], last["sigma_x"]) == pytest.approx((x[0], P[0, 0] ** 0.5), abs=1e-4)


@pytest.mark.parametrize(
    ("log", "warning"),
    [
        (car(range(60)).assign(vx=108.0, vy=0.0), "units of time, position and speed"),
        (car(range(60)).assign(time=0.0), "no vehicle reports at two different times"),
        (car(range(60)).assign(id=range(60)), "seems to number the rows"),
        (car(range(60), speed=1e-4).assign(x=lambda log: log["x"] + 6.08, y=50.77), "lon=x,lat=y"),
        (car(range(60)), None),
    ],
)
def test_a_log_that_is_probably_misread_gets_a_warning(log, warning, caplog):
    track(log)
    said = " ".join(record.getMessage() for record in caplog.records if record.levelname == "WARNING")
    assert warning in said if warning else not said


def test_noise_settings_that_do_not_fit_name_the_flag_to_change():
    log = car(range(300))
    log[["x", "y"]] += np.random.default_rng(0).normal(0, 20, (300, 2))
    assert "raise --sigma-gnss" in track(log)[1]["innovations"]["gnss"]["advice"]
    assert track(log, sigma_gnss=20)[1]["innovations"]["gnss"]["advice"] is None


@pytest.mark.parametrize(
    "starts",
    [[(-17.0, 179.998)], [(-0.002, 5.998)], [(78.0, 15.0)], [(61, -150), (25, -80), (47, -53), (33, -117)]],
    ids=["date line", "equator and a UTM zone", "far north", "a continent"],
)
def test_geodesy_keeps_positions_true_velocities_and_offsets(starts):
    rows, course = [], 40.0
    for number, (lat, lon) in enumerate(starts):
        for second in range(40):
            at_lon, at_lat, back = GEOD.fwd(lon, lat, course, 20.0 * second)
            vx, vy = -20 * np.sin(np.radians(back)), -20 * np.cos(np.radians(back))
            rows.append(
                {"time": second, "id": f"a{number}", "lat": at_lat, "lon": at_lon, "vx": vx, "vy": vy}
            )
            rows.append({"time": second, "id": f"a{number}", "target": f"b{number}", "dx": 0.0, "dy": 100.0})
    out, summary = track(rows, sigma_gnss=3)
    assert summary["observations"] == {"read": len(rows), "used": len(rows)}
    assert "+proj=stere" in summary["projection"]
    last = out[out["time"] == 39].set_index("id")
    for true in [row for row in rows if row["time"] == 39 and "lat" in row]:
        ours, seen = last.loc[true["id"]], last.loc[true["id"].replace("a", "b")]
        assert GEOD.inv(ours["lon"], ours["lat"], true["lon"], true["lat"])[2] < 0.01
        assert (ours["vx"], ours["vy"]) == pytest.approx((true["vx"], true["vy"]), abs=0.01)
        bearing, _, distance = GEOD.inv(ours["lon"], ours["lat"], seen["lon"], seen["lat"])
        assert (bearing, distance) == pytest.approx((0, 100), abs=0.01)
    np.testing.assert_allclose(last["sigma_x"][: len(starts)], last["sigma_x"].iloc[0], rtol=0.05)


def test_fixes_and_warnings_files(tmp_path):
    log = pd.concat(
        [car(np.arange(40) / 10, "=a", 10), car(np.arange(40) / 10, "b", -10).eval("x = x + 100")]
    )
    log.iloc[20, log.columns.get_loc("y")] = 9_000.0
    track(log, sigma_gnss=0.3, fixes=tmp_path / "fixes.csv", warnings=tmp_path / "warnings.csv")
    rejected = [row for row in read_csv(tmp_path / "fixes.csv") if row["rejected"] == "1"]
    assert [(row["time"], row["id"], row["y"]) for row in rejected] == [("2.0", "'=a", "9000.0")]
    last = read_csv(tmp_path / "warnings.csv")[-1]
    assert (last["time"], last["first"], last["second"]) == ("3.9", "'=a", "b")
    assert float(last["time_to_closest"]) == pytest.approx(1.1, abs=0.01)
