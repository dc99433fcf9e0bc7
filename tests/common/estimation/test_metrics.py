import numpy as np
import pytest

from codedtrack.common.estimation import metrics


def literal_transient(m):
    """t0 − 1, with the paper's indices from 1."""
    T = len(m)
    for t0 in range(1, T):
        middle = t0 + (T - t0) // 2
        first, second = m[t0 - 1 : middle].mean(), m[middle:].mean()
        if abs(first - second) / max(first, second) <= 0.1:
            return t0 - 1
    return 0


def test_the_error_is_over_both_coordinates_of_positions_only():
    estimated = np.array([[3.0, 4.0, 100.0, 100.0], [0.0, 0.0, 9.0, 9.0]])
    assert metrics.position_rmse(estimated, np.zeros((2, 4))) == 2.5


@pytest.mark.parametrize("seed", range(30))
def test_the_transient_is_the_papers(seed):
    random = np.random.default_rng(seed)
    n = random.integers(2, 300)
    errors = random.uniform(0.5, 1.5, n) + 10.0 ** random.integers(18) * np.exp(-np.arange(n) / 2)
    assert metrics.transient(errors) == literal_transient(errors)


def test_the_percentile_pools_runs_without_their_transients():
    settling = np.append(np.full(30, 1e6), np.ones(100))
    assert metrics.rmse_p90(settling) == 1
    assert metrics.rmse_p90(settling, np.full(20, 2.0)) == 2


def test_short_and_unsettled_runs():
    assert metrics.rmse_p90(np.empty(0)) is None
    assert metrics.rmse_p90(np.array([3.0])) == 3
    assert metrics.transient(2.0 ** np.arange(20)) == 0
