"""The paper's decoder against the paper's own words: an SVD to whiten, and then LSMR."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scheme_cases import fleet_case, general_case, kalman_update, moments, subsets, work_through
from scipy.sparse.linalg import lsmr

from codedtrack.common import schemes
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.schemes import code

CASES = {
    "fleet": fleet_case,
    "fleet, missing values": partial(fleet_case, missing=0.2),
    "diagonal R": partial(general_case, noise="diagonal"),
    "correlated R": general_case,
    "zeros in R": partial(general_case, noise="zero"),
    "fewer values than states": partial(general_case, noise="diagonal", d=6, observers=2, width=2),
    "one value": partial(general_case, noise="diagonal", d=2, observers=1, width=1),
}
paper = partial(work_through, decoder="paper")


def generator(case, scheme):
    """C with its columns in the order of z. A fleet's word has all x values first."""
    fleet = isinstance(case.model, FleetModel)
    order = np.argsort(case.cells % 2, kind="stable") if fleet else np.arange(len(case.z))
    return code.generator(scheme.run, len(case.z))[:, np.argsort(order)]


def literal(case, C):
    """The decoded state from these rows of the code, and the rank of their covariance."""
    B, noise = C @ case.H, C @ case.R @ C.T
    predicted = B @ case.P @ B.T
    K = np.diag(predicted.diagonal() / (predicted + noise).diagonal())
    y, keep = B @ case.x + K @ (C @ case.z - B @ case.x), np.eye(len(C)) - K
    u, s, _ = np.linalg.svd(keep @ predicted @ keep + K @ noise @ K)
    rank = int((s > 1e-13 * s[0]).sum())
    M = u[:, :rank].T / np.sqrt(s[:rank, None])
    return lsmr(M @ B, M @ y, x0=case.x, atol=1e-14, btol=1e-14, conlim=1e14, maxiter=5000)[0], rank


def sequential_gains(case):
    P, gains = case.P, {}
    for observer in np.unique(case.observers):
        at = case.observers == observer
        H = case.H[at]
        gains[str(case.batch.rows.ids[observer])] = K = (
            P @ H.T @ np.linalg.inv(H @ P @ H.T + case.R[at][:, at])
        )
        P = P - K @ H @ P
    return gains


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", CASES)
def test_the_estimate_and_the_rank_test_are_the_papers(name, seed):
    case = CASES[name](seed)
    scheme, notes, results = paper(case, 9 + seed, rate=1 / 3, seed=seed)
    C = generator(case, scheme)
    full, updated = literal(case, C)[1], kalman_update(case.x, case.P, case.H, case.R, case.z)[1]
    for shares in subsets(seed, len(results)):
        mean, rank = literal(case, np.vstack([C[code.rows_of(s, len(results), len(C))] for s in shares]))
        got = moments(scheme.decode(case.prior, notes, {s: results[s] for s in shares}, None).belief)
        assert_allclose(got[0], mean, atol=1e-5)
        assert_allclose(got[1], updated if rank == full else case.P, atol=1e-8)


@pytest.mark.parametrize("name", ["fleet", "diagonal R", "correlated R"])
def test_full_rank_is_h_plus_d_and_gives_the_central_estimate(name):
    case = CASES[name](0)
    needed = len(case.z) + len(case.x)
    scheme, notes, results = paper(case, 2 * len(case.z), rate=1 / 2)  # One row each.
    assert scheme.enough(notes, results, range(needed))
    assert not scheme.enough(notes, results, range(needed - 1))
    short, full = (
        moments(scheme.decode(case.prior, notes, {s: results[s] for s in range(n)}, None).belief)
        for n in (needed - 1, needed)
    )
    assert_allclose(short[1], case.P, atol=1e-10)
    for found, wanted in zip(full, kalman_update(case.x, case.P, case.H, case.R, case.z), strict=True):
        assert_allclose(found, wanted, atol=1e-6)


@pytest.mark.parametrize("name", ["diagonal R", "correlated R", "zeros in R"])
def test_each_worker_sends_n_k_gains_of_the_sequential_filter(name):
    case = CASES[name](0)
    wanted = sequential_gains(case)
    for result in paper(case, 5, rate=1 / 3)[2].values():
        assert len({name for name, _ in result["gains"]}) == 3  # ⌈4 observers / (1/3) / 5 workers⌉
        for observer, K in result["gains"]:
            assert_allclose(K, wanted[observer], atol=1e-9)


def test_the_operation_count_is_the_papers():
    case = fleet_case(0)
    scheme = paper(case, 4, rate=1 / 2)[0]
    encoded = scheme.encode(schemes.Step(7, 4, case.batch.rows, case.batch, case.prior))
    assert encoded.operations == 2 * 4 * 12**3 + 96


def decode_with_old_gains(factor):
    case = general_case(0, noise="diagonal")
    scheme, notes, results = paper(case, 4, rate=1 / 2)
    old = {name: factor * K for name, K in sequential_gains(case).items()} if factor else None
    without = {share: {**result, "gains": []} for share, result in results.items()}
    return case, old, scheme.decode(case.prior, notes, without, old)


def test_old_gains_stand_in_for_those_that_did_not_come():
    case, old, decoded = decode_with_old_gains(0.9)
    P = case.P
    for observer, K in enumerate(old.values()):
        P = P - K @ case.H[case.observers == observer] @ P
    assert not decoded.events
    assert_allclose(moments(decoded.belief)[1], (P + P.T) / 2, atol=1e-10)


@pytest.mark.parametrize("factor", [3.0, None], ids=["indefinite", "lacking"])
def test_the_guard_falls_back_on_the_exact_covariance_and_counts_it(factor):
    case, _, decoded = decode_with_old_gains(factor)
    assert decoded.events == {"covariance_guarded": 1}
    exact = kalman_update(case.x, case.P, case.H, case.R, case.z)[1]
    assert_allclose(moments(decoded.belief)[1], exact, atol=1e-10)


@pytest.mark.parametrize("P0", [0.0, 1e18])
def test_extreme_priors_stay_finite(P0):
    case = general_case(0, P0=P0)
    scheme, notes, results = paper(case, 6, rate=1 / 2)
    for shares in subsets(0, 6):
        mean, cov = moments(scheme.decode(case.prior, notes, {s: results[s] for s in shares}, None).belief)
        assert np.isfinite(mean).all() and np.isfinite(cov).all()
    weighted = np.linalg.solve(case.R, case.H).T
    assert_allclose(mean, np.linalg.solve(weighted @ case.H, weighted @ case.z) if P0 else case.x, atol=1e-4)
