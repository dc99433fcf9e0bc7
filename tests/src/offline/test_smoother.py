"""`--smooth` for fleets."""

import numpy as np
import pandas as pd
import pytest
from logs import NUMBERS, awkward, drive, errors, rms, with_links
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from support import cli

import codedtrack
from codedtrack.common.io.readers import recording
from codedtrack.common.models.fleet.unlinked import cells
from codedtrack.offline import joint_smoother

PLAIN = {"smooth": True, "gate": "off", "dt": 1, "sigma_accel": 1.5, "sigma_gnss": 3, "sigma_speed": 0.3}


@pytest.fixture
def in_pieces(monkeypatch):
    monkeypatch.setattr(recording, "_CHUNK_ROWS", 37)
    monkeypatch.setattr(cells, "MOST_CELLS", 20)
    monkeypatch.setattr(joint_smoother, "_SEGMENT_BYTES", 150_000)


def by_statsmodels(log, steps):
    """All vehicles in one state, each with a fix at step 0. Returns (step, vehicle, NUMBERS)."""
    names, log = (
        sorted(log["id"].unique()),
        log.reindex(columns=["time", "id", "target", *["x", "y", "vx", "vy", "dx", "dy"]]),
    )
    n, V = len(names), np.kron([[0.5], [1.0]], np.eye(2))
    H, R, z = [], [], []
    for (name, target), rows in (
        log.astype({"target": object}).fillna({"target": ""}).groupby(["id", "target"])
    ):
        ends = np.equal(names, target) * 1.0 - np.equal(names, name) * (1 if target else -1)
        columns = ["dx", "dy"] if target else ["x", "y", "vx", "vy"]
        H.append(np.kron(ends, np.eye(len(columns), 4)))
        R += [0.25, 0.25] if target else [9, 9, 0.09, 0.09]
        z.append(rows.set_index("time")[columns].reindex(np.arange(steps * 1.0)).to_numpy())
    peer = KalmanSmoother(len(R), 4 * n, 2 * n, tolerance=0)
    peer.bind(np.ascontiguousarray(np.hstack(z)))
    peer["design"], peer["obs_cov"] = np.vstack(H), np.diag(R)
    peer["transition"] = np.kron(np.eye(n), np.kron([[1, 1], [0, 1]], np.eye(2)))
    peer["selection"], peer["state_cov"] = np.kron(np.eye(n), V), 1.5**2 * np.eye(2 * n)
    # Step 0 is done here in information form, since the prior's 1e8 would cost the peer eight digits.
    first, prior = np.isfinite(peer.endog[:, 0]), np.zeros((n, 4))
    prior[:, :2] = log[(log["time"] == 0) & log["target"].isna()].sort_values("id")[["x", "y"]]
    seen, weights = peer["design"][first], 1 / np.array(R)[first]
    P = np.linalg.inv(np.diag(np.tile([1e-8, 1e-8, 300.0**-2, 300.0**-2], n)) + seen.T * weights @ seen)
    peer.initialize_known(
        prior.ravel() + P @ seen.T @ (weights * (peer.endog[first, 0] - seen @ prior.ravel())), P
    )
    peer.endog[:, 0] = np.nan
    result = peer.smooth()
    sigmas = np.sqrt(result.smoothed_state_cov.diagonal()).reshape(steps, n, 4)[..., :2]
    return np.concatenate([result.smoothed_state.T.reshape(steps, n, 4), sigmas], axis=2)


@pytest.mark.parametrize("links", [False, True])
@pytest.mark.usefixtures("in_pieces")
def test_without_the_gate_it_is_statsmodels_smoother(links):
    random = np.random.default_rng(0)
    logs, truths = zip(
        *(drive(60, seed=seed, name=f"v{seed}", speeds=True) for seed in range(5)), strict=True
    )
    for log in logs:
        values = log[["x", "y", "vx", "vy"]]
        log[values.columns] = values.mask((random.random((60, 4)) < 0.2) & (log[["time"]].to_numpy() > 0))
    # One has a gap, and one leaves for good while still linked.
    logs = [logs[0].drop(range(20, 27)), logs[1][:31], *logs[2:]]
    pairs = [(0, 1, slice(10, 31)), (2, 0, slice(15, 60, 2)), (3, 2, slice(50, 55))]
    log = with_links(logs, truths, pairs * links)
    out = codedtrack.track(log, forget=10, **PLAIN).to_pandas()
    expected = by_statsmodels(log, 60)[out["time"].astype(int), out["id"].str[1].astype(int)]
    assert len(out) in (4 * 60 + 40, 4 * 60 + 41)
    np.testing.assert_allclose(out[NUMBERS], expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("kind", [{}, {"links": True}, {"geodetic": True}])
def test_it_gives_the_filters_rows_and_columns_however_the_log_is_cut(kind, request):
    log, options = awkward(3, **kind), {"dt": 1, "forget": 8}
    filtered, smoothed = (codedtrack.track(log, smooth=smooth, **options) for smooth in (False, True))
    assert smoothed.table.schema == filtered.table.schema
    kept = ["time", "id", "status", "silent_for"]
    assert smoothed.table.select(kept) == filtered.table.select(kept)
    assert np.isfinite(smoothed.to_pandas()[NUMBERS].to_numpy()).all()
    counts = dict(smoothed.summary["observations"])
    assert counts.pop("read") == sum(counts.values())
    assert "pending" not in counts
    request.getfixturevalue("in_pieces")
    again = codedtrack.track(log, smooth=True, **options)
    pd.testing.assert_frame_equal(again.to_pandas(), smoothed.to_pandas(), rtol=1e-9)


@pytest.mark.parametrize("speeds", [False, True])
@pytest.mark.parametrize(
    ("wild", "off"),
    [
        ([0], 240),
        ([0], 5e6),
        ([1], 5e4),
        ([60], 5e6),
        ([119], 5e4),
        (range(50, 55), 300),
        (range(50, 60), 5e4),
    ],
)
def test_outliers_cost_next_to_nothing(wild, off, speeds):
    log, truth = drive(120, speeds=speeds)
    without = errors(codedtrack.track(log.drop(wild), smooth=True, dt=1), truth)[0]
    log.loc[wild, "y"] += off
    result = codedtrack.track(log, smooth=True)
    error = errors(result, truth)[0]
    assert rms(error) < 1.1 * rms(without) + 0.2
    assert error.max() < 12
    assert result.summary["observations"]["rejected"] == len(wild)


def test_a_precise_receivers_outlier_stays_out():
    log, truth = drive(60, sigma=0.02)
    log.loc[30, "x"] += 40
    assert errors(codedtrack.track(log.assign(sigma_gnss=0.02), smooth=True), truth)[0].max() < 0.2


def test_a_lasting_jump_is_not_smeared():
    log, truth = drive(80)
    for table in (log, truth):
        table.loc[25:, "y"] += 800
    assert errors(codedtrack.track(log, smooth=True), truth)[0].max() < 10


def test_a_gap_is_bridged_better_than_by_a_straight_line():
    log, truth = drive(120, sigma=1)
    gap = (log.index % 30 > 14) & (log.index % 30 < 25)
    error, radius = (each[gap] for each in errors(codedtrack.track(log[~gap], smooth=True), truth))
    straight = log[["x", "y"]].where(~pd.Series(gap), axis=0).interpolate() - truth[["x", "y"]]
    assert rms(error) < 0.5 * rms(np.hypot(*straight[gap].to_numpy().T))
    assert (error < radius).all()


def test_neighbours_carry_a_vehicle_through_a_burst_of_outliers():
    logs, truths = zip(*(drive(80, seed=seed, name=f"v{seed}") for seed in range(3)), strict=True)
    logs[1].loc[30:39, "x"] += 300
    log = with_links(logs, truths, [(0, 1, slice(80)), (1, 2, slice(80))])
    result = codedtrack.track(log, smooth=True)
    assert errors(result, pd.concat(truths))[0].max() < 5
    assert result.summary["observations"]["rejected"] == 10


def test_shards_come_near_the_whole_fleets_smoother(tmp_path):
    log, truth = tmp_path / "log.csv", tmp_path / "log-truth.csv"
    cli("generate", "--vehicles", 48, "--neighbours", 2, "--steps", 80, "--output", log)
    options = {"sigma_accel": 0.3, "shard_size": 32}
    runs = [
        codedtrack.track(log, **options | more)
        for more in ({"smooth": True}, {"smooth": True, "shard_size": "off"}, {})
    ]
    assert [run.summary["exact"] for run in runs] == [False, True, False]
    (sharded, radius), (whole, _), (filtered, _) = (errors(run, pd.read_csv(truth)) for run in runs)
    assert rms(sharded) < 1.15 * rms(whole)
    assert rms(sharded) < 0.6 * rms(filtered)
    assert np.mean(sharded < radius) > 0.85


def test_it_cannot_go_with_realtime():
    with pytest.raises(codedtrack.InputError, match="--realtime"):
        codedtrack.track(drive(5)[0], smooth=True, realtime=True)
