from fractions import Fraction

import numpy as np
import pytest
from filterpy.kalman import predict, update

from codedtrack.common.estimation import kalman
from codedtrack.common.estimation.kalman import Gaussian


def gaussian(mean, cov):
    return Gaussian(np.array(mean, float)[:, None], kalman.root_of(np.array(cov, float)))


def covariance(random, size, rank):
    root = random.normal(size=(size, rank))
    return root @ root.T


@pytest.mark.parametrize("seed", range(40))
def test_agrees_with_filterpy_whatever_the_ranks_of_q_and_r(seed):
    random = np.random.default_rng(seed)
    d, h = int(random.integers(2, 7)), int(random.integers(1, 6))
    F, H = random.normal(size=(d, d)), random.normal(size=(h, d))
    Q = covariance(random, d, random.integers(0, d + 1))
    R = covariance(random, h, random.integers(max(h - d + 1, 0), h + 1))
    x, P, z = random.normal(size=d), covariance(random, d, d) + np.eye(d), random.normal(size=h)
    ours = kalman.update(kalman.predict(gaussian(x, P), F, kalman.root_of(Q)), H, R, z[:, None])
    x, P = update(*predict(x, P, F, Q), z, R, H)
    np.testing.assert_allclose(ours.mean[:, 0], x, rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(ours.cov, P, atol=1e-7)


@pytest.mark.parametrize("power", [6, 18, 30, 200])
def test_a_huge_prior_gives_what_exact_arithmetic_does(power):
    F, H = np.array([[1, 1], [0, 1]], object), np.array([[1, 0]], object)
    x, P = np.array([Fraction(0)] * 2), np.diag([Fraction(10**power)] * 2)
    ours = gaussian([0, 0], np.eye(2) * 10.0**power)
    for step, z in enumerate([3, 5, 8, 9]):
        x, P = F @ x, F @ P @ F.T + np.diag([Fraction(0), Fraction(1, 100)])
        K = P[:, 0] / (P[0, 0] + 1)
        x, P = x + K * (z - x[0]), P - np.outer(K, P[0])
        ours = kalman.predict(ours, F.astype(float), np.array([[0.0], [0.1]]))
        ours = kalman.update(ours, H.astype(float), np.ones(1), np.array([[float(z)]]))
        np.testing.assert_allclose(ours.mean[:, 0], x.astype(float), rtol=1e-6)
        np.testing.assert_allclose(ours.cov.diagonal(), P.diagonal().astype(float), rtol=1e-6, err_msg=step)


def test_two_identical_noiseless_sensors_are_one():
    H = np.array([[1.0, 0.0], [1.0, 0.0]])
    after = kalman.update(gaussian([0, 0], [[4, 2], [2, 3]]), H, np.zeros(2), np.full((2, 1), 2.0))
    np.testing.assert_allclose(after.mean[:, 0], [2, 1])
    np.testing.assert_allclose(after.cov, [[0, 0], [0, 2]], atol=1e-14)


def test_measuring_what_is_known_exactly_says_nothing_about_the_rest():
    H, state = np.array([[0.3, 0.7, 0.0]]), gaussian([0, 0, 0], [[4, 2, 1], [2, 3, 1], [1, 1, 5]])
    once = kalman.update(state, H, np.zeros(1), np.ones((1, 1)))
    twice = kalman.update(once, H, np.zeros(1), np.ones((1, 1)))
    assert np.trace(once.cov) > 1
    np.testing.assert_allclose(twice.cov, once.cov, atol=1e-12)


def test_variances_of_very_different_sizes_each_keep_their_digits():
    prior = gaussian([0, 0], np.diag([1e-20, 1e20]))
    after = kalman.update(prior, np.eye(2), np.array([1e-20, 1e20]), np.array([[2e-10], [2e10]]))
    np.testing.assert_allclose(after.mean[:, 0], [1e-10, 1e10])
    np.testing.assert_allclose(after.cov.diagonal(), [0.5e-20, 0.5e20])


def test_surprise_has_the_rank_of_s_as_its_degrees_of_freedom():
    H = np.array([[1.0], [1.0]])
    squares, freedom = kalman.surprise(gaussian([0], [[4]]), H, np.zeros(2), np.full((2, 1), 6.0))
    assert (squares, freedom) == (pytest.approx(9.0), 1)
