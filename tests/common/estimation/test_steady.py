import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from plates import plate

from codedtrack.common import wire
from codedtrack.common.estimation import riccati, steady
from codedtrack.common.estimation.sparse import Sparse, csr, dominating


def random_system(seed, d, h):
    random = np.random.default_rng(seed)
    F = random.normal(size=(d, d)) * 1.1 / np.sqrt(d)  # Some of its modes grow.
    push, mix = random.normal(size=(d, d // 2)), random.normal(size=(h, h))
    return F, push @ push.T, random.normal(size=(h, d)), mix @ mix.T + np.eye(h)


@pytest.mark.parametrize(("d", "h"), [(12, 3), (12, 30), (20, 600)])
def test_the_gain_and_its_bounds_agree_with_scipy(d, h):
    F, Q, H, R = random_system(h, d, h)
    system = steady.FixedSystem(*map(csr, (F, Q, H, R)))
    shares = []
    gain = steady.solve(system, shares.append)
    reduced = np.linalg.qr(np.linalg.solve(np.linalg.cholesky(R), H), mode="r")
    predicted = scipy.linalg.solve_discrete_are(F.T, reduced.T, Q, np.eye(len(reduced)))
    S = H @ predicted @ H.T + R
    K = np.linalg.solve(S, H @ predicted).T
    P, spreads = predicted - K @ S @ K.T, gain.spreads
    assert gain.matrix.shape == (d, min(d, h))
    scaled = gain.matrix * np.sqrt(P.diagonal())[:, None]
    assert_allclose(scaled @ system.factors[1] @ system.whitener, K, atol=1e-8)
    for band, matrix in ((spreads.states, P), (spreads.innovations, S)):
        assert_allclose(band, [matrix.diagonal(), [*matrix.diagonal(1), 0]], rtol=1e-7, atol=1e-9)
    assert np.linalg.eigvalsh(spreads.stretch * np.diag(S.diagonal()) - S)[0] > -1e-8
    assert np.linalg.eigvalsh(np.diag(spreads.growth) - (predicted - P))[0] > -1e-8
    assert shares == sorted(shares) and 0 < shares[-1] < 1


@pytest.mark.parametrize("q", [1.0, 1e-2, 1e-4])
def test_a_filter_that_began_certain_has_settled_in_the_steps_stated(q):
    solution = riccati.by_doubling(np.eye(1), np.array([[q]]), np.eye(1))
    P, steps = 0.0, 0
    while 1 - P / solution.cov.item() > riccati.SETTLED:
        P = (P + q) / (P + q + 1)
        steps += 1
    assert steps <= solution.settling <= 1.2 * steps + 1


@pytest.mark.parametrize(
    ("F", "Q", "J"),
    [([1, 0.5], [1, 1], [0, 1]), ([2, 0.5], [1, 1], [0, 1]), ([1, 0.5], [0, 1], [1, 1])],
    ids=["unseen walk", "unseen growth", "constant"],
)
def test_no_steady_state(F, Q, J):
    with pytest.raises(riccati.NoSteadyState):
        riccati.by_doubling(*(np.diag(np.array(each, float)) for each in (F, Q, J)))


def test_stepping_agrees_with_doubling_and_gives_up_on_a_slow_or_unsettled_filter():
    model = plate(16, 1)
    F, Q, G = model["F"], model["Q"], model["H"] * 5.0
    stepped = riccati.by_stepping(F, Q, G, lambda _: None)
    doubled = riccati.by_doubling(F.toarray(), Q.toarray(), (G.T @ G).toarray())
    assert_allclose(stepped.cov, doubled.cov, atol=1e-11)
    assert stepped.settling <= doubled.settling <= 2 * stepped.settling
    assert riccati.by_stepping(F, Q * 1e-4, G, lambda _: None) is None
    constant = (csr(scipy.sparse.block_diag([each, [[last]]])) for each, last in ((F, 1), (Q, 0), (G, 1)))
    assert riccati.by_stepping(*constant, lambda _: None) is None


def test_a_dominating_diagonal_dominates():
    root = np.random.default_rng(0).normal(size=(6, 3)) * [[1e3], [1], [1], [0], [1], [1e-3]]
    assert np.linalg.eigvalsh(np.diag(dominating(csr(root @ root.T))) - root @ root.T)[0] > -1e-9


@pytest.mark.parametrize(("starts", "columns"), [([0, 1], [2]), ([0, 2], [0]), ([1, 0, 1], [0])])
def test_a_sparse_matrix_with_wrong_indices_does_not_arrive(starts, columns):
    with pytest.raises(wire.WireError):
        wire.loads(wire.dumps(Sparse(2, np.array(starts), np.array(columns), np.ones(1))))
