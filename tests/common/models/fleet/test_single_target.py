"""One vehicle's filter, against FilterPy's at every step."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose

from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.models.fleet.single_target import SingleTarget
from codedtrack.common.models.fleet.unlinked.inputs import row_table
from codedtrack.common.rows import Rows

MODEL = FleetModel(dt=0.5, sigma_accel=1.5, sigma_drift=0.2)


def take(target, step, values, sigmas):
    rows = Rows(
        np.array(["a"]),
        np.array([float(step)]),
        np.array([0]),
        np.array([-1]),
        np.array([values]),
        np.array([sigmas]),
    )
    return target.take(step, row_table(rows, MODEL), rows.sigmas[:, 0])[0]


def reference():
    kalman, G = KalmanFilter(2, 2), np.array([[MODEL.dt**2 / 2], [MODEL.dt]])
    kalman.F = np.array([[1, MODEL.dt], [0, 1]])
    kalman.Q = MODEL.sigma_accel**2 * G @ G.T + np.diag([MODEL.sigma_drift**2, 0])
    kalman.H = np.eye(2)
    return kalman


@pytest.mark.parametrize("seed", range(3))
def test_it_agrees_at_its_fixes_and_after_them_and_can_resume_from_a_prediction(seed):
    rng, target, kalman = np.random.default_rng(seed), SingleTarget(MODEL, gate=1.0), reference()
    kalman.x, kalman.P = np.array([7.0, 0.0]), np.diag([1e8, 9e4])
    for step in range(60):
        if step:
            kalman.predict()
        if step == 0 or (step < 40 and rng.random() < 0.3):
            x, vx = 7.0 + 5 * step + step * rng.normal(), rng.choice([np.nan, 10.0])
            assert take(target, step, [x, 0.0, vx, np.nan], [3.0, 0.5]) is None
            kalman.update([x, np.nan_to_num(vx)], np.diag([9.0, 1e30 if np.isnan(vx) else 0.25]))
        assert_allclose(target.at(step)[0], [*kalman.x, *kalman.P[np.triu_indices(2)]], rtol=1e-6, atol=1e-6)
    resumed = SingleTarget(MODEL, gate=1.0)
    resumed.resume(target.at(59), 59, int(target.seen))
    assert_allclose(resumed.at(target.seen), target.at(target.seen), rtol=1e-6, atol=1e-6)


def test_it_rejects_an_outlier_and_follows_a_jump_that_lasts():
    target = SingleTarget(MODEL, gate=0.9999)
    places = [0, 0, 0, 900, 0, 900, 900, 900]
    fates = [take(target, step, [x, 0.0, np.nan, np.nan], [3.0, 1.0]) for step, x in enumerate(places)]
    assert fates == [None, None, None, "rejected", None, "rejected", "rejected", None]
    assert target.at(7)[0][0] == 900
