"""The two-state kernel against FilterPy, on floats and on arrays."""

import numpy as np
import pytest
from filterpy.common import Q_continuous_white_noise, Q_discrete_white_noise
from filterpy.kalman import predict, rts_smoother, update
from numpy.testing import assert_allclose

from codedtrack.common.estimation import two_state


def flat(*parts):
    return tuple(float(n) for part in parts for n in (part if part.ndim == 1 else part[np.triu_indices(2)]))


def case(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(2, 2))
    return rng.normal(size=2), root @ root.T, rng.normal(size=2), *rng.uniform(0.1, 3, 4).tolist()


def ours(axis, z_p, z_v, dt, tau, r_p, r_v):
    Q = two_state.white_acceleration(dt, 0.7)
    p, v, *cov = predicted = two_state.predict(axis, dt, Q)
    y = z_p - (p - tau * v), z_v - v
    pp, pv, vv = two_state.propagate(tuple(cov), -tau)
    updated = two_state.update(predicted, two_state.information(*y, 1 / r_p, 1 / r_v, tau))
    distance = two_state.squared_distance(*y, (pp + r_p, pv, vv + r_v), r_v)
    return [
        *updated,
        *two_state.smooth(axis, updated, dt, Q),
        distance,
        two_state.squared_error(*y, tuple(cov)),
    ]


@pytest.mark.parametrize("seed", range(10))
def test_a_step_forward_and_back_is_filterpys(seed):
    x, P, z, dt, tau, r_p, r_v = case(seed)
    F, Q = np.array([[1, dt], [0, 1]]), Q_continuous_white_noise(2, dt, 0.7)
    H, R = np.array([[1, -tau], [0, 1]]), np.diag([r_p, r_v])
    prior = predict(x, P, F, Q)
    *after, y, _, S, _ = update(*prior, z, R, H, return_all=True)
    means, covs, *_ = rts_smoother(np.array([x, after[0]]), np.array([P, after[1]]), [F, F], [Q, Q])
    squares = y @ np.linalg.solve(S, y), y @ np.linalg.solve(prior[1], y)
    expected = [*flat(*after), *flat(means[0], covs[0]), *squares]
    assert_allclose(ours(flat(x, P), *z.tolist(), dt, tau, r_p, r_v), expected, rtol=1e-8, atol=1e-10)


def test_arrays_give_the_bits_of_floats():
    each = [(*flat(x, P), *z.tolist(), *rest) for x, P, z, *rest in map(case, range(10))]
    columns = np.array(each).T
    together = np.array(ours(tuple(columns[:5]), *columns[5:])).T
    assert together.tolist() == [ours(line[:5], *line[5:]) for line in each]


@pytest.mark.parametrize("steps", [1, 2, 7])
def test_the_noise_of_several_steps_is_that_of_one_after_another(steps):
    F, one, Q = np.array([[1, 0.3], [0, 1]]), Q_discrete_white_noise(2, 0.3, 1.5**2), np.zeros((2, 2))
    assert_allclose(two_state.within_step(0.3, 1.5), flat(one))
    for _ in range(steps):
        Q = F @ Q @ F.T + one + np.diag([0.2**2, 0])
    assert_allclose(two_state.held_acceleration(steps, 0.3, 1.5, 0.2), flat(Q))
