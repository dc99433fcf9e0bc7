"""The coded gain's estimates and what they claim, its code and its file."""

import itertools
import logging
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from plates import check_claims, exact_filter, plate, simulate

from codedtrack import CodedTrackError, InputError, Tracker, track
from codedtrack.common import schemes
from codedtrack.common.estimation import steady
from codedtrack.common.estimation.sparse import csr
from codedtrack.common.options import Coding, Filtering, Scenario
from codedtrack.common.run import plan_run
from codedtrack.common.schemes.gain import code, low_rank, store
from codedtrack.common.schemes.gain.coder import ChainCoder
from codedtrack.common.schemes.gain.pattern import Pattern
from codedtrack.common.simulation.fleet import SimulatedFleet
from codedtrack.terminal import summary_lines

WALK = {"F": 1, "Q": 1, "H": 1, "R": 1, "x0": 0, "P0": 1}


def tracked(model, readings, **options):
    with Tracker(model, scheme="gain", **options) as tracker:
        return [tracker.step(z) for z in readings]


@pytest.mark.parametrize(("blocks", "workers", "states"), [(4, 6, 37), (1, 3, 5), (3, 7, 2)])
def test_any_k_slices_give_the_whole_product(blocks, workers, states):
    random = np.random.default_rng(0)
    matrix, columns = random.normal(size=(states, 9)), random.normal(size=(9, 2))
    shares = [code.share_of(blocks, row) for row in range(workers)]
    results = {s: code.slice_rows(matrix, s, 0, code.height(states, blocks)) @ columns for s in shares}
    for chosen in itertools.combinations(shares, blocks):
        product, known = code.decode({share: results[share] for share in chosen}, states)
        assert known.all() and not code.best([*chosen[1:], code.share_of(9, 0)])[1]
        assert_allclose(product, matrix @ columns, atol=1e-11)


@pytest.mark.parametrize("spacing", [1, 2])
def test_missing_values_and_dead_sensors_stay_exact(spacing):
    model = plate(8, spacing)
    _, readings = simulate(model, 130)
    readings[np.random.default_rng(0).random(readings.shape) < 0.03] = np.nan
    readings[20:, 3] = readings[100:, 5:7] = readings[110:113] = np.nan
    exact = check_claims(tracked(model, readings), *exact_filter(model, readings))
    assert 0 not in exact and exact >= set(range(95, 130))


def test_very_precise_sensors_can_be_missing_too():
    model = plate(14, 2) | {"R": 1e-9, "P0": 1.0}
    readings = simulate(model, 45)[0] @ model["H"].T
    readings[30:, 1] = np.nan
    assert 44 in check_claims(tracked(model, readings), *exact_filter(model, readings))


def test_a_step_without_values_is_an_exact_prediction():
    readings = np.array([[1.0]] * 20 + [[np.nan]] * 3)
    estimates = tracked(WALK, [*readings[:20], None, None, None])
    assert 22 in check_claims(estimates, *exact_filter(WALK | {"H": [[1]]}, readings))


@pytest.mark.parametrize("prior", ["before_first_step", "at_first_step"])
@pytest.mark.parametrize("P0", [0.0, 1e6])
def test_correlated_noise_controls_offsets_and_states_of_any_size(prior, P0):
    random, units = np.random.default_rng(1), np.array([1e-6, 1, 1e6, 1])
    mix = random.normal(size=(6, 6))
    model = {
        "F": (np.eye(4) + 0.3 * np.eye(4, k=1)) * units[:, None] / units,
        "Q": np.diag(np.array([0, 0.1, 0.1, 0.2]) * units**2),
        "H": random.normal(size=(6, 4)) / units,
        "R": mix @ mix.T + np.eye(6),
        "B": random.normal(size=(4, 2)) * units[:, None],
        "state_offset": 0.1 * units,
        "offset": np.arange(6.0),
        "x0": 0.0,
        "P0": np.diag(P0 * units**2),
        "prior": prior,
    }
    readings, controls = random.normal(size=(120, 6)), random.normal(size=(60, 2)).repeat(2, axis=0)
    readings[random.random(readings.shape) < 0.2] = np.nan
    with Tracker(model, scheme="gain") as tracker:
        estimates = [tracker.step(z, u=None if at % 2 else controls[at]) for at, z in enumerate(readings)]
    assert check_claims(estimates, *exact_filter(model, readings, controls)) >= set(range(100, 120))


def test_bounds_do_not_depend_on_the_signs_of_eigenvectors(monkeypatch):
    """Rounding decides those signs, and differs with the workers that answer first."""
    model = plate(4, 1)
    _, readings = simulate(model, 30)
    readings[np.random.default_rng(0).random(readings.shape) < 0.2] = np.nan
    usual = tracked(model, readings, gain_rank=3)
    trimmed = low_rank._trimmed
    monkeypatch.setattr(low_rank, "_trimmed", lambda root, scale: -trimmed(root, scale))
    flipped = tracked(model, readings, gain_rank=3)
    assert not usual[-1].exact
    assert_allclose([each.cov for each in flipped], [each.cov for each in usual], rtol=1e-9)


@pytest.mark.parametrize("share", [0.1, 0.6, 1.0])
def test_beyond_the_rank_it_says_so_and_its_sigmas_cover_its_own_error(share):
    model, steps = plate(4, 1), 24
    random = np.random.default_rng(0)
    missing = random.random((steps, 16)) < share
    missing[:8] = False
    _, readings = simulate(model, 80)
    readings[:steps][missing] = np.nan
    estimates = tracked(model, readings, gain_rank=3)
    exact = check_claims(estimates, *exact_filter(model, readings))
    assert not exact & set(range(14, steps)) and 79 in exact
    # The filter is linear, so the covariance of its error follows from what it makes of each value alone.
    F, Q, H = (model[name].toarray() for name in "FQH")
    spreads = [F @ F.T * model["P0"] + Q]
    for _ in range(steps - 1):
        spreads.append(F @ spreads[-1] @ F.T + Q)
    power = np.linalg.matrix_power
    states = np.block(
        [
            [power(F, i - j) @ spreads[j] if i >= j else spreads[i] @ power(F.T, j - i) for j in range(steps)]
            for i in range(steps)
        ]
    )
    weights = gain_weights(model, missing)
    error = weights @ np.kron(np.eye(steps), H) - np.eye(16 * steps)
    variances = (error @ states @ error.T + model["R"] * weights @ weights.T).diagonal().reshape(steps, 16)
    assert_allclose(
        weights @ np.nan_to_num(readings[:steps]).ravel(), np.ravel([e.mean for e in estimates[:steps]])
    )
    assert (np.array([e.variances for e in estimates[:steps]]) >= variances * (1 - 1e-6)).all()


def gain_weights(model, missing):
    """How much each value weighs in each estimate, from one problem per value side by side."""
    system = steady.FixedSystem(model["F"], model["Q"], model["H"], csr(model["R"] * np.eye(16)))
    gain, weights = steady.solve(system, lambda _: None), []
    belief = low_rank.start(-1, np.zeros((16, missing.size)), csr(np.eye(16)))
    for step, values in enumerate(np.eye(missing.size).reshape(len(missing), 16, -1)):
        prior = low_rank.predict(system, gain.spreads, belief, step)
        innovation = np.where(missing[step, :, None], np.nan, values - system.H @ prior.mean)
        pending, columns = low_rank.begin(system, gain.spreads, prior, innovation, 3)
        belief, _ = low_rank.finish(pending, gain.matrix @ columns)
        weights.append(belief.mean)
    return np.vstack(weights)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"Q": 0}, {}, "steady state.*replication"),
        ({"H": 0}, {}, "steady state.*replication"),
        ({"R": 0}, {}, "noise in every value.*replication"),
        ({"R": 1e-12}, {}, "noise in every value"),
        ({"sigma_columns": ["s"]}, {}, "an R that never changes.*replication"),
        ({}, {"gate": 0.99}, "gate only for fleets"),
    ],
)
def test_a_model_that_it_cannot_run_is_refused_at_once(changes, options, message):
    with pytest.raises(InputError, match=message):
        tracked(WALK | changes, [], **options)


@pytest.mark.parametrize(("Q", "is_slow"), [(1e-6, True), (1.0, False)])
def test_a_long_start_is_announced_and_explained(Q, is_slow, caplog):
    summary = track({"z0": [100.0] * 60}, model=WALK | {"Q": Q}, scheme="gain").summary
    assert ("not exact before step" in caplog.text) == is_slow
    assert ("No estimate is exact" in summary_lines(summary)[-1]) == is_slow


def test_a_step_with_other_sigmas_stops_a_replay():
    with Tracker(WALK, scheme="gain") as tracker:
        tracker.step(1.0, sigma=1.0)
        with pytest.raises(CodedTrackError, match=r"other sigmas.*replication"):
            tracker.step(1.0, sigma=2.0)


def test_the_gain_is_solved_once_and_a_bad_file_costs_only_time(tmp_path, monkeypatch, caplog):
    solves, solve = [], steady.solve
    monkeypatch.setattr(steady, "solve", lambda *given: solves.append(1) or solve(*given))

    def last(folder=tmp_path):
        return tracked(WALK, [1.0, 2.0], gain_dir=folder)[-1].mean

    first = last()
    (path,) = tmp_path.iterdir()
    good = path.read_bytes()
    assert (last(), len(solves)) == (first, 1)
    for damaged in (good[:-1], good[:70] + b"?" + good[71:], b""):
        path.write_bytes(damaged)
        assert last() == first and path.read_bytes() == good
    newer = good[:8] + (store.FORMAT_VERSION + 1).to_bytes(4) + good[12:]
    path.write_bytes(newer)
    with caplog.at_level(logging.WARNING):
        assert last() == first and path.read_bytes() == newer and "format version 2" in caplog.text
        assert last(path / "not a folder") == first and "cannot keep the gain" in caplog.text


QUICK = {"dt": 0.5, "sigma_accel": 2.0, "sigma_gnss": 2.0, "sigma_v2v": 0.5, "sigma_speed": 3.0}


def ring(steps, vehicles=8, **scenario):
    fleet = SimulatedFleet(Scenario(vehicles, 2, **scenario), Filtering(**QUICK))
    return [fleet.advance() for _ in range(steps)]


def both(log):
    found = []
    for scheme in ("gain", "central"):
        with Tracker(scheme=scheme, gate=0.999, **QUICK) as tracker:
            found.append([tracker.step(rows) for rows in log])
    ours, central = found
    same = [a for a, b in zip(ours, central, strict=True) if a.names.tolist() == b.names.tolist()]
    return check_claims(same, [e.mean for e in central], [e.sigma for e in central])


def test_a_ring_stays_exact_through_lost_rows_outliers_a_silent_vehicle_and_a_jump():
    random, log = np.random.default_rng(0), ring(130)
    for step, rows in enumerate(log):
        values = rows.values.copy()
        values[7, 0] += 50 * (step % 10 == 9)
        values[:, 1] += (
            500
            * (step >= 110)
            * ((rows.target == 5) * 1.0 + (rows.reporter == 5) * np.where(rows.target < 0, 1, -1))
        )
        kept = (random.random(len(rows)) > 0.03) & ~((rows.reporter == 2) & (step > 80))
        log[step] = replace(rows, values=values).take(kept)
    assert both(log) == set(range(30, 130))


def test_a_fleet_too_large_to_start_jointly_counts_the_rows_that_it_does_without(monkeypatch):
    monkeypatch.setattr("codedtrack.common.schemes.gain.fleet._MOST_JOINT", 4)
    assert both(ring(70)) >= set(range(60, 70))
    coding, fleet = Coding("gain"), SimulatedFleet(Scenario(8, 2), Filtering())
    coder = ChainCoder(schemes.load(plan_run(Filtering(), coding, fleet.feed)), 0, None, coding, None)
    tally = coder.encode(0, fleet.model.clean(fleet.advance())[0], 1).tally
    assert (tally["planned"], tally["warm_up"]) == (8, 16)


def test_a_fleet_with_unequal_sensors_and_no_speeds_is_exact_too():
    log = [
        replace(rows, values=rows.values * [1, 1, np.nan, np.nan], sigmas=rows.sigmas.copy())
        for rows in ring(80)
    ]
    for rows in log:
        rows.sigmas[3, 0] = 5.0
    assert both(log) >= set(range(30, 80))


def test_the_laplacians_modes_give_the_same_gain_as_doubling():
    fleet = SimulatedFleet(Scenario(12), Filtering())
    pattern = Pattern.of(fleet.model, fleet.model.clean(fleet.advance())[0])
    by_modes, whole = pattern.covariance(pytest.fail), steady.covariance(pattern.system, lambda _: None)
    assert_allclose(by_modes.cov, whole.cov, atol=1e-9)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda step, rows: (
                replace(rows, target=np.where(rows.target == 1, 5, rows.target)) if step > 35 else rows
            ),
            "neighbour",
        ),
        (lambda step, rows: replace(rows, time=rows.time - 0.1 * (step > 0)), "between two steps"),
        (lambda step, rows: rows.take((rows.reporter != 1) | (rows.target >= 0)), "'v2' has none"),
        (lambda step, rows: rows.take(rows.reporter % 2 == step % 2), "differs from step to step"),
    ],
)
def test_a_fleet_that_changes_stops_a_replay(spoil, message):
    with (
        Tracker(scheme="gain", **QUICK) as tracker,
        pytest.raises(CodedTrackError, match=f"{message}.*replication"),
    ):
        for step, rows in enumerate(ring(40)):
            tracker.step(spoil(step, rows))
