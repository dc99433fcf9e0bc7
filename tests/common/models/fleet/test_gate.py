"""The fleet's outlier gate."""

from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from fleets import NAN, cleaned, make_run, rows_of, simulate
from scipy.stats import chi2

from codedtrack.common.counts import Counts, add
from codedtrack.common.pipeline.history import CentralFilter, History, advance

GATE = 0.999999


def follow(run, steps):
    history, done = History.starting(run.model.start(0)), []
    for step, rows in enumerate(steps):
        done.append(advance(run, history, step, cleaned(run, rows)))
        history = done[-1].history
    return done


def test_verdicts_equal_a_chi_squared_test_on_filterpys_innovation():
    run, random = make_run(), np.random.default_rng(0)
    central, steps = CentralFilter(run), [rows for rows, _ in simulate(8, 6, 5)]
    for step, rows in enumerate(steps[:-1]):
        belief = run.model.predict(central.step(step, rows), step + 1)
    values = np.where(random.random((48, 4)) < 0.25, NAN, steps[-1].values)
    rows = cleaned(run, replace(steps[-1], values=values, time=5 - 0.5 * random.random(48)))

    expected = []
    for row in range(len(rows)):
        tau, present = (5 - rows.time[row]) * run.dt, np.isfinite(rows.values[row])
        ends = np.eye(8)[rows.reporter[row]]
        ends = ends if rows.target[row] < 0 else np.eye(8)[rows.target[row]] - ends
        peer = KalmanFilter(32, int(present.sum()))
        peer.x, peer.P = belief.mean.swapaxes(0, 1).ravel(), np.kron(belief.groups[0].cov[0], np.eye(2))
        peer.H = np.kron(np.kron([[1, -tau], [0, 1]], ends), np.eye(2))[present]
        blur = abs(ends).sum() * run.model.sigma_accel**2 * np.array([tau**4 / 4, tau**2])
        peer.R = np.diag(np.repeat(rows.sigmas[row] ** 2 + blur, 2)[present])
        peer.update(rows.values[row, present])
        expected.append(chi2.cdf(peer.mahalanobis**2, present.sum()))
    for gate in (0.5, 0.6, 0.7, 0.8, 0.9):
        rejected = run.model.judge(belief, rows, gate, {}).left_out["rejected"]
        assert rejected.any()
        assert rejected.tolist() == [chance > gate for chance in expected]


@pytest.mark.parametrize("width", [1, 4])
def test_the_gate_rejects_the_same_share_of_1d_and_4d_rows(width):
    run = make_run()
    central, steps = CentralFilter(run), [rows for rows, _ in simulate(5000, 6, 0)]
    for step, rows in enumerate(steps[:-1]):
        belief = run.model.predict(central.step(step, rows), step + 1)
    rows = replace(steps[-1], values=np.where(np.arange(4) < width, steps[-1].values, NAN))
    verdict = run.model.judge(belief, cleaned(run, rows), 0.9, {})
    assert verdict.left_out["rejected"].mean() == pytest.approx(0.1, abs=0.015)


def test_innovation_statistics_are_near_one_when_the_noise_is_as_set():
    tallies = [done.tally for done in follow(make_run(), (rows for rows, _ in simulate(20, 60)))]
    for kind in ("gnss", "v2v", "speed"):
        squares, count = (sum(tally[f"{name}:{kind}"] for tally in tallies) for name in ("nis", "dof"))
        assert squares / count == pytest.approx(1, abs=0.1)


def drive(position, steps=20):
    return [rows_of((k, "car", None, position(k))) for k in range(steps)]


def test_a_wild_fix_changes_nothing():
    run = make_run(gate=GATE)
    wild = follow(run, drive(lambda k: (5e5, 0) if k == 9 else (k, 0)))
    absent = follow(run, drive(lambda k: () if k == 9 else (k, 0)))
    assert [k for k, done in enumerate(wild) if done.rejected.any()] == [9]
    np.testing.assert_array_equal(wild[-1].history.belief.mean, absent[-1].history.belief.mean)


@pytest.mark.parametrize("wild", [0, 1, 2])
@pytest.mark.parametrize("off", [240, 5e5])
@pytest.mark.parametrize("dt", [0.1, 1.0])
@pytest.mark.parametrize("with_speed", [False, True])
def test_a_wild_fix_among_the_first_costs_only_itself(wild, off, dt, with_speed):
    run = make_run(gate=GATE)
    run = replace(run, model=replace(run.model, dt=dt, sigma_speed=0.5))
    done = follow(run, drive(lambda k: (20 * dt * k, off * (k == wild), *(20, 0) * with_speed)))
    errors = [np.hypot(*each.history.belief.mean[0, 0] - (20 * dt * k, 0)) for k, each in enumerate(done)]
    assert np.delete(errors, wild).max() < 0.05
    assert errors[wild] < 0.1 or wild < 2
    assert done[-1].history.strikes == {}


def test_a_first_fix_that_is_given_up_counts_as_rejected():
    done = follow(make_run(gate=GATE), drive(lambda k: (k, 0) if k else (5e5, 5e5)))
    tally = reduce(add, (each.tally for each in done), {"read": 20, "used": 20})
    assert Counts.of(tally).observations() == {"read": 20, "used": 19, "rejected": 1}


def test_the_gate_forgets_a_newcomer_when_the_filter_does():
    steps = [rows_of((k, "car" if k else "passer-by", None, (0, 0))) for k in range(400)]
    done = follow(make_run(gate=GATE), steps)
    assert list(done[10].history.strikes) == ["passer-by"]
    assert done[-1].history.strikes == {}


def test_a_lasting_jump_does_not_lock_the_gate():
    done = follow(make_run(gate=GATE), drive(lambda k: (k, 800 * (k >= 10))))
    assert [k for k, each in enumerate(done) if each.rejected.any()] == [10, 11]
    np.testing.assert_allclose(done[-1].history.belief.mean[0].ravel(), (19, 800, 10, 0), atol=0.01)


def test_wild_fixes_that_disagree_with_each_other_are_no_jump():
    done = follow(make_run(gate=GATE), drive(lambda k: (k, 1e5 * k * (10 <= k < 15))))
    assert max(abs(each.history.belief.mean[0, 0, 1]) for each in done) < 1e-9


def test_a_restarted_vehicle_does_not_drag_its_neighbour():
    steps = [
        rows_of((k, "a", None, (0, 0)), (k, "b", None, (gap, 0)), (k, "a", "b", (gap, 0)))
        for k, gap in enumerate([10] * 10 + [900] * 10)
    ]
    done = follow(make_run(gate=GATE), steps)
    assert max(abs(each.history.belief.mean[0]).max() for each in done) < 1e-6
    assert done[-1].history.belief.mean[1, 0, 0] == pytest.approx(900)


def test_rows_between_vehicles_that_nothing_has_placed_are_counted():
    done = follow(make_run(), [rows_of((0, "a", "b", (1, 1)), (0, "c", None, (0, 0)))])[0]
    assert done.tally["unanchored"] == 1
    assert done.history.belief.ids.tolist() == ["c"]
