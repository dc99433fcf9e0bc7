from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scheme_cases import fleet_case, general_case, kalman_update, moments, subsets, work_through

from codedtrack.common import schemes
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.pipeline.history import apply
from codedtrack.common.schemes import code

CASES = {
    "fleet": fleet_case,
    "fleet, missing values": partial(fleet_case, missing=0.3),
    "correlated R": general_case,
    "missing values": partial(general_case, missing=0.3),
    "singular R": partial(general_case, noise="singular"),
    "zeros in R": partial(general_case, noise="zero"),
    "singular R, missing values": partial(general_case, noise="singular", missing=0.2),
}


def received(case, scheme, notes, shares):
    """The matrix that takes z to the coded values of these shares. A fleet codes each axis apart."""
    axes = 2 if isinstance(case.model, FleetModel) else 1
    blocks = []
    for axis in range(axes):
        at = np.flatnonzero(case.cells % axes == axis)
        C = code.generator(scheme.run, len(at))
        C = np.vstack(
            [C[share * len(C) // notes.shares : (share + 1) * len(C) // notes.shares] for share in shares]
        )
        blocks.append(np.zeros((len(C), len(case.z))))
        blocks[-1][:, at] = C / notes.scale.ravel()[case.cells[at]]
    # An orthonormal basis of the same rows, so that the reference meets no redundant ones.
    _, values, rows = np.linalg.svd(np.vstack(blocks), full_matrices=False)
    return rows[values > 1e-12 * values[0]]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("name", CASES)
def test_any_subset_gives_the_kalman_update_on_the_rows_received(name, seed):
    case = CASES[name](seed)
    scheme, notes, results = work_through(case, 3 + seed, rate=(1 / 2, 1 / 3, 0.7, 1)[seed % 4], seed=seed)
    central = moments(apply(case.model, case.prior, case.batch))
    for shares in subsets(seed, len(results)):
        C = received(case, scheme, notes, shares)
        got = moments(scheme.decode(case.prior, notes, {s: results[s] for s in shares}, None).belief)
        wanted = kalman_update(case.x, case.P, C @ case.H, C @ case.R @ C.T, C @ case.z)
        assert scheme.enough(notes, results, shares) == (len(C) == len(case.z))
        for found, expected in zip(got, wanted, strict=True):
            assert_allclose(found, expected, rtol=0, atol=1e-8)
        if len(C) == len(case.z):
            for found, expected in zip(got, central, strict=True):
                assert_allclose(found, expected, rtol=0, atol=1e-8)
    assert len(C) == len(case.z)


@pytest.mark.parametrize("seed", range(8))
def test_a_diffuse_prior_gives_least_squares_on_the_rows_received(seed):
    case = general_case(seed, missing=0.1 * (seed % 2), P0=1e18)
    scheme, notes, results = work_through(case, 12, rate=1 / 2, seed=seed)
    for shares in subsets(seed, len(results)):
        C = received(case, scheme, notes, shares)
        mean, cov = moments(scheme.decode(case.prior, notes, {s: results[s] for s in shares}, None).belief)
        H = C @ case.H
        if len(C) < len(mean):
            assert_allclose(H @ mean, C @ case.z, atol=1e-6)
            assert np.trace(cov) == pytest.approx(1e18 * (len(mean) - len(C)))
            continue
        weighted = np.linalg.solve(C @ case.R @ C.T, H).T
        assert_allclose(cov, np.linalg.inv(weighted @ H), rtol=1e-7, atol=1e-8)
        assert_allclose(mean, np.linalg.solve(weighted @ H, weighted @ C @ case.z), rtol=1e-7, atol=1e-8)


def test_a_prior_with_no_uncertainty_has_zero_gains_and_still_recovers_the_values():
    case = general_case(0, P0=0.0)
    scheme, notes, results = work_through(case, 4, rate=1 / 2)
    assert not any(result[0][:, 2].any() for result in results.values())
    recovered = scheme.decode(case.prior, notes, {1: results[1], 3: results[3]}, None).recovered
    assert_allclose(recovered.rows.values.ravel(), case.z, atol=1e-10)


def test_results_from_a_stale_prior_decode_the_same():
    case, stale = fleet_case(0), fleet_case(1).prior
    scheme, notes, results = work_through(case, 6)
    tasks = scheme.encode(schemes.Step(7, 6, case.batch.rows, case.batch, case.prior)).tasks
    late = {2: scheme.work(None, tasks[2], stale).result}
    fresh, old = (scheme.decode(case.prior, notes, r, None).belief for r in ({2: results[2]}, late))
    assert_allclose(old.mean, fresh.mean, atol=1e-9)


def test_more_workers_than_coded_values_get_one_each():
    case = general_case(0, observers=1, width=2)
    _, _, results = work_through(case, 16, rate=1 / 2)
    assert [len(result[0]) for result in results.values()] == [1, 1, 1, 1]


def test_a_result_that_is_not_finite_is_refused():
    case = fleet_case(0)
    scheme, notes, results = work_through(case, 6)
    with pytest.raises(ValueError, match="does not fit"):
        scheme.decode(case.prior, notes, {0: [word * np.nan for word in results[0]]}, None)


def test_remembering_is_by_identity_and_bounded():
    calls = []
    remembered = code.Recent(lambda a, b: calls.append((a, b)) or len(calls))
    one, equal, other = [1], [1], [2]
    assert [remembered(each, None, 2) for each in (one, equal, one, other, one)] == [1, 2, 1, 3, 4]
