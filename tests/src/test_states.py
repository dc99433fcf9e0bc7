"""The quick ways to filter a model of named states give what the services do, and the smoother is RTS."""

import numpy as np
import pytest
import radars
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from support import ROOT, read_csv

import codedtrack
from codedtrack import api
from codedtrack.common.models import batch


def random_model(seed, **changes):
    rng = np.random.default_rng(seed)
    d = 2 + seed % 4
    G, noise = rng.normal(size=(d, 1 + seed % d)), rng.normal(size=(2, 3))
    return {
        "F": 0.95 * np.linalg.qr(rng.normal(size=(d, d)))[0],
        "Q": G @ G.T,
        "x0": rng.normal(size=d),
        "P0": 10 * np.eye(d),
        "observers": [
            {"name": "pair", "H": rng.normal(size=(2, d)), "R": noise @ noise.T},
            {"name": "one", "H": rng.normal(size=(1, d)), "R": 0.5},
        ],
    } | changes


def values(seed, steps=150, missing=0.2):
    """Complete in the middle, so that the covariance converges and must then move again."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(steps, 3))
    absent = rng.random(z.shape) < missing
    absent[20:-20] = absent[-1] = False
    absent[5] = True
    return np.where(absent, np.nan, z)


def as_log(z):
    return {f"z{at}": column for at, column in enumerate(z.T)}


def columns(result, prefix=""):
    frame = result.to_pandas()
    return frame[[f"{prefix}x{at}" for at in range(frame.shape[1] // 2 - 1)]].to_numpy()


TWO = {"F": [[1, 1], [0, 1]], "Q": [[0.25, 0.5], [0.5, 1]], "x0": 0, "P0": 10, "H": [[1, 0], [1, 0], [0, 1]]}
AWKWARD = {
    "diffuse": TWO | {"P0": 1e18, "R": 1},
    "exact sensor": TWO | {"R": [0, 1, 1]},
    "unused sensor": TWO | {"R": [1, np.inf, 1]},
    "known start": TWO | {"R": 1, "P0": 0, "prior": "at_first_step"},
    "constant": TWO | {"F": 1, "Q": [0, 0], "R": 1},
    "offsets": TWO | {"R": 1, "offset": [1, 2, 3], "state_offset": [0.5, -0.1]},
    "hidden and vast": {
        "F": [[1, 1, 0], [0, 1, 1], [0, 0, 1]],
        "Q": 0.01,
        "x0": 0,
        "P0": [1, 1, 1e16],
        "H": [[1, 0, 0]] * 3,
        "R": 1,
    },
}
MODELS = {f"seed {seed}": random_model(seed) for seed in range(4)} | AWKWARD


@pytest.mark.parametrize("name", MODELS)
def test_a_tracker_and_a_whole_log_give_what_the_services_do(name, monkeypatch):
    model, z = MODELS[name], values(1)
    monkeypatch.setattr(batch, "_PIECE_NUMBERS", 200)
    services = codedtrack.track(as_log(z), model=model, scheme="central")
    whole = codedtrack.track(as_log(z), model=model)
    with codedtrack.Tracker(model) as tracker:
        stepped = [tracker.step(row) for row in z]
    assert (whole.summary["ran"], services.summary["ran"]) == ("as a whole", "in process")
    for prefix, found in (("", [e.mean for e in stepped]), ("sigma_", [e.sigma for e in stepped])):
        np.testing.assert_allclose(found, columns(services, prefix), rtol=1e-8, atol=1e-9)
        np.testing.assert_allclose(columns(whole, prefix), columns(services, prefix), rtol=1e-8, atol=1e-9)
    for key in ("steps", "observations", "age"):
        assert whole.summary[key] == pytest.approx(services.summary[key])
    assert whole.summary["innovations"].keys() == services.summary["innovations"].keys()
    for sensor, fit in services.summary["innovations"].items():
        assert whole.summary["innovations"][sensor] == fit | {"nis": pytest.approx(fit["nis"])}


def test_every_form_of_a_step_gives_the_same_estimate_either_way(monkeypatch):
    model = random_model(1, B=[1, 0, 2])
    calls = [
        ((), {}),
        (([1, None, 3],), {"u": 0.5}),
        (({"one": 2},), {"sigma": {"one": 3}}),
        ((np.ma.array([1, 2, 3], mask=[1, 0, 0]),), {}),
        ((None,), {"u": 1}),
        ((np.array([[1.0], [np.inf], [1e200]]),), {}),
        (([1, 2, 3],), {"sigma": [np.inf, 2, 0]}),
        ((None,), {}),
    ]

    def run():
        with codedtrack.Tracker(model, start=5, dt=2) as tracker:
            return [vars(tracker.step(*z, **more)) for z, more in calls]

    quick = run()
    monkeypatch.setattr(api.Stepper, "of", lambda run: None)
    for found, expected in zip(quick, run(), strict=True):
        assert found.keys() == expected.keys()
        for key in found.keys() - {"run"}:
            close = key in ("mean", "cov")
            assert (
                found[key] == pytest.approx(expected[key]) if close else np.all(found[key] == expected[key])
            )


def statsmodels_smoothed(model, z):
    sensors = model.observers
    R = np.zeros((z.shape[1],) * 2)
    ends = np.cumsum([len(sensor.R) for sensor in sensors])
    for sensor, end in zip(sensors, ends, strict=True):
        R[end - len(sensor.R) : end, end - len(sensor.R) : end] = sensor.R
    d = len(model.F)
    peer = KalmanSmoother(z.shape[1], d, tolerance=0)
    peer.bind(z.copy())
    peer["design"], peer["obs_cov"] = np.vstack([sensor.H for sensor in sensors]), R
    peer["transition"], peer["selection"], peer["state_cov"] = model.F, np.eye(d), model.Q
    first = (model.F @ model.x0, model.F @ model.P0 @ model.F.T + model.Q)
    peer.initialize_known(*((model.x0, model.P0) if model.at_first_step else first))
    found = peer.smooth()
    return found.smoothed_state.T, found.smoothed_state_cov.diagonal()


@pytest.mark.parametrize("gate", ["off", 1 - 1e-15])
@pytest.mark.parametrize("name", [*list(MODELS)[:4], "exact sensor", "known start", "constant"])
def test_the_smoother_agrees_with_statsmodels(name, gate, monkeypatch):
    monkeypatch.setattr(batch, "_PIECE_NUMBERS", 200)
    model, z = codedtrack.load_model(MODELS[name]), 0.1 * values(2)
    result = codedtrack.track(as_log(z), model=model, smooth=True, gate=gate)
    mean, variances = statsmodels_smoothed(model, z)
    np.testing.assert_allclose(columns(result), mean, atol=1e-8)
    np.testing.assert_allclose(columns(result, "sigma_") ** 2, variances, atol=1e-8)


@pytest.mark.parametrize("case", ["clark1989", "kfas-missing", "kfas-correlated-r"])
def test_the_shared_cases_smooth_as_in_statsmodels(shared, case):
    folder = shared / "cases" / case
    model = codedtrack.load_model(folder / "model.json")
    names = [name for sensor in model.observers for name in sensor.columns]
    z = np.array(
        [[float(row[name] or "nan") for name in names] for row in read_csv(folder / "observations.csv")]
    )
    result = codedtrack.track(folder / "observations.csv", model=model, smooth=True).to_pandas()
    np.testing.assert_allclose(result[model.states], statsmodels_smoothed(model, z)[0], atol=1e-8)


def test_a_composed_model_smooths_as_filterpys_rts_does(monkeypatch):
    from filterpy.kalman import rts_smoother

    monkeypatch.syspath_prepend(ROOT / "examples")
    z = radars.flight(50)
    z[10:14] = np.nan
    G = np.array([[0.5, 0], [0, 0.5], [1, 0], [0, 1]])
    mean, cov, *_ = rts_smoother(
        *radars.filterpy(z), [np.eye(4) + np.eye(4, k=2)] * 50, [0.25 * G @ G.T] * 50
    )
    log = {"range": z[:, 0], "bearing": z[:, 1]}
    found = codedtrack.track(log, model="radar:MODEL", smooth=True).to_pandas()
    np.testing.assert_allclose(found[["x", "y", "vx", "vy"]], mean, atol=1e-8)
    np.testing.assert_allclose(found["sigma_y"] ** 2, cov[:, 1, 1], atol=1e-8)
