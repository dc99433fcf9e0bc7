"""`Tracker.step` beside FilterPy's predict and update, on dense models that measure half their states."""

import statistics
import time

import numpy as np
from filterpy.kalman import KalmanFilter
from filterpy.kalman import predict as predict_with
from filterpy.kalman import update as update_with

import codedtrack
from benchmarks.tables import Target, show
from codedtrack.common.arrays import Floats

_STEPS = {2: 2_000, 40: 500, 300: 30, 1_000: 4}  # by the number of states
_ROUNDS = 5
_MISSING = 0.1


def _model(d: int) -> dict[str, Floats]:
    rng = np.random.default_rng(d)
    F = 0.99 * np.linalg.qr(rng.normal(size=(d, d)))[0]
    H = rng.normal(size=(d // 2, d)) / np.sqrt(d)
    return {
        "F": F,
        "Q": 0.1 * np.eye(d),
        "H": H,
        "R": np.eye(d // 2),
        "x0": np.zeros(d),
        "P0": 10 * np.eye(d),
    }


def _ours(model: object, z: Floats) -> tuple[float, Floats]:
    with codedtrack.Tracker(model) as tracker:
        start = time.process_time()
        for row in z:
            estimate = tracker.step(row)
        return time.process_time() - start, estimate.mean


def _filterpy(model: dict[str, Floats], z: Floats) -> tuple[float, Floats]:
    kf = KalmanFilter(len(model["F"]), len(model["H"]))
    kf.F, kf.Q, kf.H, kf.R, kf.x, kf.P = (model[key] for key in ("F", "Q", "H", "R", "x0", "P0"))
    start = time.process_time()
    for row in z:
        kf.predict()
        kf.update(row)
    return time.process_time() - start, kf.x


def _filterpy_with_gaps(model: dict[str, Floats], z: Floats) -> tuple[float, Floats]:
    """Its class takes one size of z, so this uses its functions, on the rows of H that are present."""
    x, P = model["x0"], model["P0"]
    start = time.process_time()
    for row in z:
        x, P = predict_with(x, P, model["F"], model["Q"])
        if (present := np.isfinite(row)).any():
            x, P = update_with(x, P, row[present], model["R"][present][:, present], model["H"][present])
    return time.process_time() - start, x


def measure() -> list[Target]:
    rows, targets = [], []
    for d, steps in _STEPS.items():
        model = _model(d)
        loaded = codedtrack.load_model(model)
        rng = np.random.default_rng(0)
        complete = rng.normal(size=(steps, d // 2))
        gappy = np.where(rng.random(complete.shape) < _MISSING, np.nan, complete)
        # The first 15 steps are too few for the covariance to be taken as converged.
        cases = [("complete", complete, _filterpy, 1.0), ("10% missing", gappy, _filterpy_with_gaps, 2.0)]
        cases += [("first 15 steps", complete[:15], _filterpy, 1.0)] if steps > 15 else []
        for name, z, peer, most in cases:
            rounds = [(_ours(loaded, z), peer(model, z)) for _ in range(_ROUNDS if d < 1_000 else 1)]
            (_, ours), (_, theirs) = rounds[0]
            if not np.abs(ours - theirs).max() < 1e-8:
                raise RuntimeError(f"at {d} states, Tracker and FilterPy disagree")
            times = [1e6 * statistics.median(each[side][0] for each in rounds) / len(z) for side in (0, 1)]
            rows.append([d, name, *times, times[0] / times[1]])
            targets.append(
                Target(f"`Tracker.step` over FilterPy, {d} states, {name}", rows[-1][-1], most=most)
            )
    show("Microseconds per step", ["States", "Values", "`Tracker.step`", "FilterPy", "Ratio"], rows)
    return targets
