"""The general coded update against the paper's equations, written out with inverses."""

import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scheme_cases import general_case, kalman_update

from codedtrack.common.estimation import coded
from codedtrack.common.estimation.kalman import Gaussian


def literal(case, B, blocks):
    """The estimate of B·x from each (A, C), its covariance, the gains, and its error in x̃ − x and r."""
    x, P, gains = B @ case.x, B @ case.P @ B.T, []
    error = np.hstack([B, np.zeros((len(B), len(case.z)))])
    for A, C in blocks:
        K = P @ A.T @ inv(C @ case.R @ C.T + A @ P @ A.T)
        keep = np.eye(len(B)) - K @ A
        x, P = x + K @ (C @ case.z - A @ x), keep @ P
        error = keep @ error + np.hstack([np.zeros_like(B), K @ C])
        gains.append(K)
    return x, P, gains, error


def update(case, B, blocks):
    observations = [coded.CodedObservation(A, C @ case.R @ C.mT, C @ case.z[:, None]) for A, C in blocks]
    return coded.coded_update(Gaussian(case.x[:, None], np.linalg.cholesky(case.P)), B, observations)


def error_root(case, B, blocks, estimate):
    steps = [(K, A, C) for K, (A, C) in zip(estimate.gains, blocks, strict=True)]
    return coded.error_root(np.linalg.cholesky(case.P), np.linalg.cholesky(case.R), B, steps)


def random_design(case, random):
    """A coded state of random size, and coded observations of random sizes with A·B = C·H."""
    mixing = random.normal(size=(random.integers(1, len(case.x) + 1), len(case.z)))
    unseen = np.linalg.svd(case.H)[0][:, len(case.x) :].T  # Combinations of z that are pure noise.
    sizes = random.integers(1, 5, random.integers(1, 4))
    As = [random.normal(size=(size, len(mixing))) for size in sizes]
    return mixing @ case.H, [(A, A @ mixing + random.normal(size=(len(A), len(unseen))) @ unseen) for A in As]


@pytest.mark.parametrize("seed", range(20))
def test_any_block_sizes_update_and_decode_as_the_paper_says(seed):
    case, random = general_case(seed), np.random.default_rng(seed)
    parts = []
    for B, blocks in (random_design(case, random) for _ in range(1 + seed % 10)):
        assert all(np.allclose(A @ B, C @ case.H) for A, C in blocks)
        estimate, (x, P, gains, error) = update(case, B, blocks), literal(case, B, blocks)
        assert_allclose(estimate.corrected[:, 0], x, atol=1e-8)
        assert_allclose(estimate.cov, P, atol=1e-8)
        assert_allclose(np.hstack(estimate.gains), np.hstack(gains), atol=1e-8)
        parts.append((B, x[:, None], error, error_root(case, B, blocks, estimate)))
    B, y, error, E = map(np.vstack, zip(*parts, strict=True))
    d = len(case.x)
    cov = error[:, :d] @ case.P @ error[:, :d].T + error[:, d:] @ case.R @ error[:, d:].T
    assert_allclose(E @ E.T, cov, atol=1e-8)

    u, s, _ = np.linalg.svd(cov)
    kept = s > 1e-13 * s[0]
    M = u[:, kept].T / np.sqrt(s[kept, None])
    decoded, rank = coded.decode(B, y[:, 0], E, case.x)
    assert rank == kept.sum()
    assert_allclose(decoded, case.x + np.linalg.pinv(M @ B) @ M @ (y[:, 0] - B @ case.x), atol=1e-6)


def test_the_replication_design_is_the_kalman_filter_from_any_number_of_copies():
    case = general_case(0)
    B = np.eye(len(case.x))
    blocks = [(C @ case.H, C) for C in np.split(np.eye(len(case.z)), 4)]
    estimate = update(case, B, blocks)
    x, P = kalman_update(case.x, case.P, case.H, case.R, case.z)
    assert_allclose(estimate.cov, P, atol=1e-10)
    for copies in (1, 3):
        stacked = (
            np.vstack([each] * copies)
            for each in (B, estimate.corrected, error_root(case, B, blocks, estimate))
        )
        Bs, y, E = stacked
        decoded, rank = coded.decode(Bs, y[:, 0], E, case.x)
        assert rank == len(x)
        assert_allclose(decoded, x, atol=1e-8)


def test_the_mds_design_as_a_batch_equals_its_scalar_updates_and_decodes_to_the_kalman_filter():
    case = general_case(0)
    C = np.random.default_rng(0).normal(size=(2 * len(case.z), 1, len(case.z)))
    B, blocks = C @ case.H, [(np.ones((len(C), 1, 1)), C)]
    estimate = update(case, B, blocks)
    one_by_one = [literal(case, row @ case.H, [(np.eye(1), row)])[0] for row in C]
    assert_allclose(estimate.corrected[..., 0], one_by_one, atol=1e-10)
    decoded, rank = coded.decode(
        B[:, 0], estimate.corrected.ravel(), error_root(case, B, blocks, estimate), case.x
    )
    assert rank == len(case.z) + len(case.x)
    assert_allclose(decoded, kalman_update(case.x, case.P, case.H, case.R, case.z)[0], atol=1e-7)
