"""One estimate from several shards' views of a vehicle."""

import numpy as np
import pytest

from codedtrack.common.schemes.shards.blend import ShardView, blend
from codedtrack.common.tracking.fleet_belief import FleetBelief


def view(x, variance, home=False):
    x = np.atleast_1d(x)
    mean, own = np.zeros((len(x), 2, 2)), np.zeros((len(x), 3, 2))
    mean[:, 0, 0], own[:, ::2] = x, variance
    ids = np.char.mod("%05d", np.arange(len(x)))
    return ShardView(FleetBelief(0, ids, np.zeros(len(x), np.int64), mean, own), np.full(len(x), home))


@pytest.mark.parametrize(
    ("home", "other", "expected"),
    [
        ((0, 1), (1, 1), 0.5),  # equally sure
        ((0, 1), (1, 3), 0),  # the other is still maturing
        ((0, 30), (9, 0.1), 9),  # the home has lost sight of it
        ((0, 1), (500, 0.5), 0),  # only the home has followed a jump
    ],
)
def test_whose_word_counts(home, other, expected):
    assert blend([view(*home, home=True), view(*other)]).mean[0, 0, 0] == pytest.approx(expected)


@pytest.mark.parametrize("correlation", [0.0, 0.8, 1.0])
def test_the_covariance_is_never_too_small(correlation):
    covariance = correlation * np.sqrt(1.2)
    errors = np.random.default_rng(0).multivariate_normal(
        [0, 0], [[1, covariance], [covariance, 1.2]], 20_000
    )
    belief = blend([view(errors[:, 0], 1.0, home=True), view(errors[:, 1], 1.2)])
    assert belief.mean[:, 0, 0].var() < 1.03 * belief.own[0, 0, 0] < 1.2
