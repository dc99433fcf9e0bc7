"""Shards that update their covariance once per stretch, beside the exact filter, on feeds with every flaw."""

from dataclasses import replace

import numpy as np
import pytest
from fleets import NAN, cleaned, make_run, rows_of, simulate

from codedtrack.common import wire
from codedtrack.common.counts import Counts, add
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.models.fleet.inverse import invert_roughly
from codedtrack.common.native import precompile
from codedtrack.common.native.compiled import Loop
from codedtrack.common.pipeline.history import CentralFilter
from codedtrack.common.rows import Rows
from codedtrack.common.schemes.replication import Replication
from codedtrack.common.schemes.shards import deferred_update
from codedtrack.common.schemes.shards.dealer import StreamTask
from codedtrack.common.tracking.fleet_belief import FleetBelief

VEHICLES, STEPS, DT, SETTLED = 32, 64, 0.2, 24
GATE = 0.99999


class OneShard:
    """A shard that seats the whole fleet, so that the exact filter is what it should come near."""

    def __init__(self, run):
        self.scheme, self.state, self.tally, self.drafts = Replication(run), None, {}, 0

    def task(self, step, rows, halo=()):
        late = np.zeros(len(rows), np.int64) if (rows.time <= step - 1).any() else None
        return StreamTask(step, rows, np.arange(len(rows)), ~np.isin(rows.ids, halo), earliest=late)

    def step(self, step, rows, halo=()):
        worked = self.scheme.work(self.state, self.task(step, rows, halo), None)
        self.state, self.tally = worked.state, add(self.tally, worked.tally)
        self.drafts += bool(worked.state.held)
        return worked.result.belief


def fleet(**noise):
    run = make_run(lag=10, gate=GATE, dt=DT, **noise)
    steps = simulate(VEHICLES, STEPS, layout="streets", dt=DT, **noise)
    return run, [(cleaned(run, rows), truth) for rows, truth in steps]


def dropouts(step, rows, truth, random):
    return rows.take(random.random(len(rows)) > 0.2)


def slow_fixes(step, rows, truth, random):
    return rows.take((rows.target >= 0) | (rows.reporter % 5 == step % 5) | (step == 0))


def no_speeds(step, rows, truth, random):
    return replace(rows, values=np.where([True, True, False, False], rows.values, NAN))


def off_the_step(step, rows, truth, random):
    early = random.uniform(0, 0.9, len(rows)) * (step > 0)
    velocity = np.where((rows.target < 0)[:, None], 0, truth[rows.target, 2:]) - truth[rows.reporter, 2:]
    velocity[rows.target < 0] *= -1
    values = rows.values.copy()
    values[:, :2] -= DT * early[:, None] * velocity
    return replace(rows, time=rows.time - early, values=values)


def radio_outage(step, rows, truth, random):
    return rows.take((rows.target < 0) | (not 33 <= step < 46))


def halves_meet(step, rows, truth, random):
    return rows.take((rows.target < 0) | (rows.target % 2 == rows.reporter % 2) | (step >= 42))


def some_fall_silent(step, rows, truth, random):
    silent = np.append(np.arange(VEHICLES) < 12 * (36 <= step < 48), False)
    return rows.take(~(silent[rows.reporter] | silent[rows.target]))


def outliers(step, rows, truth, random):
    return replace(rows, values=rows.values + 300 * (random.random((len(rows), 1)) < 0.0005 * (step > 5)))


def unchanged(step, rows, truth, random):
    return rows


FLAWS = [dropouts, slow_fixes, no_speeds, off_the_step, radio_outage, halves_meet, some_fall_silent, outliers]


@pytest.mark.parametrize(
    ("flaw", "noise"), [(unchanged, {}), (unchanged, {"sigma_speed": 1.0}), *((flaw, {}) for flaw in FLAWS)]
)
def test_estimates_are_near_exact_and_honest(flaw, noise):
    run, steps = fleet(**noise)
    shard, central, random = OneShard(run), CentralFilter(run), np.random.default_rng(0)
    errors, variances = [], []
    for step, (rows, truth) in enumerate(steps):
        rows = flaw(step, rows, truth, random)
        beliefs = shard.step(step, rows), central.step(step, rows)
        np.testing.assert_array_equal(*(belief.seen for belief in beliefs))
        if step >= SETTLED:
            errors.append([belief.mean - truth.reshape(-1, 2, 2) for belief in beliefs])
            variances.append([belief.own[:, ::2] for belief in beliefs])
    squares, variances = np.square(errors).swapaxes(0, 1), np.array(variances).swapaxes(0, 1)
    ours, exact = squares.mean(axis=(1, 2, 4))
    our_nees, exact_nees = (squares / variances).mean(axis=(1, 2, 4))
    assert shard.drafts > 15
    assert (np.sqrt(ours / exact) < 1.06).all()
    assert (our_nees < 1.08 * exact_nees).all()
    assert (our_nees > 0.75 * exact_nees).all()
    assert (squares[0] < 5**2 * variances[0]).all()


@pytest.mark.parametrize("noise", [{"sigma_accel": 2.0, "sigma_speed": 0.5}, {"sigma_drift": 0.3}])
def test_where_the_noise_allows_no_stretch_a_shard_is_the_exact_filter(noise):
    run, steps = fleet(**noise)
    shard, central = OneShard(run), CentralFilter(run)
    for step, (rows, _) in enumerate(steps[:30]):
        ours, exact = shard.step(step, rows), central.step(step, rows)
        np.testing.assert_allclose(ours.mean, exact.mean, rtol=0, atol=1e-8)
        np.testing.assert_allclose(ours.own, exact.own, rtol=1e-8)


def test_held_steps_are_counted_and_gated_as_others_are():
    run, steps = fleet()
    shard = OneShard(run)
    for step, (rows, _) in enumerate(steps):
        rows.values[7, 0] += 20 * (step in (40, 41, 53))
        shard.step(step, rows)
    counts = Counts.of(shard.tally)
    assert counts.left_out["rejected"] == 3
    for sensor, rows in (("gnss", 1), ("v2v", 5), ("speed", 6)):
        found = counts.innovations[sensor]
        assert found.values == 2 * rows * VEHICLES * (STEPS - 1)
        assert found.squares / found.values == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("lateness", [1, 8])
def test_late_rows_are_used(lateness):
    run, steps = fleet()
    shard, central, delayed = OneShard(run), CentralFilter(run), {}
    for step, (rows, _) in enumerate(steps):
        if step in (40, 41, 42):
            delayed[step + lateness], rows = rows, rows.take(slice(0))
        rows = Rows.join([rows, delayed[step]]) if step in delayed else rows
        ours, exact = shard.step(step, rows), central.step(step, rows)
        if step in (52, 53, 54):
            assert np.sqrt(np.mean((ours.mean - exact.mean) ** 2 / exact.own[:, ::2])) < 0.3
    assert "late" not in shard.tally


@pytest.mark.parametrize("wild", [0.0, 500.0])
def test_a_new_halo_seat_waits_for_the_stretch_and_its_outlier_harms_nobody(wild):
    run, steps = fleet()
    shard, central, seated = OneShard(run), CentralFilter(run), None
    for step, (rows, _) in enumerate(steps):
        if seated is None and step > 35 and len(shard.state.held) == 1:
            seated = step
        if seated is None:
            rows = rows.take((rows.reporter != 0) & (rows.target != 0)).compact()
        rows.values[1, 0] += wild * (step == seated)
        ours, exact = shard.step(step, rows, halo=["v01"]), central.step(step, rows)
        assert step != seated or "v01" not in ours.ids
        if seated is not None:
            assert (abs(ours.mean[-31:] - exact.mean[1:]) ** 2 < 2**2 * exact.own[1:, ::2]).all()
    assert "v01" in ours.ids
    assert (shard.tally["rejected"] > 0) == (wild > 0)


def test_a_new_core_vehicle_is_published_at_once():
    run, steps = fleet()
    shard = OneShard(run)
    for step, (rows, _) in enumerate(steps):
        if step > 35 and shard.state.held:
            break
        shard.step(step, rows)
    belief = shard.step(step, Rows.join([rows, cleaned(run, rows_of((step, "new", None, (5, 6))))]))
    np.testing.assert_allclose(belief.mean[belief.ids == "new", 0], [[5, 6]])


def test_a_copy_that_follows_from_a_snapshot_reports_the_same_to_the_bit():
    run, steps = fleet()
    shard, spare, compact = OneShard(run), None, 0
    for step, (rows, _) in enumerate(steps):
        first = shard.step(step, rows)
        task = shard.task(step, rows)
        if step % 7 == 6:
            found = shard.scheme.work(spare, task, None).result.belief
            assert wire.dumps(found) == wire.dumps(first)
        spare = shard.scheme.follow(spare, task).state
        if step % 11 == 10:
            spare = wire.loads(wire.dumps(shard.scheme.save(shard.state)))
            compact += spare.single is not None
    assert compact >= 3


def test_the_loops_give_the_same_bits_as_python_and_as_machine_code(monkeypatch):
    run, steps = fleet()

    def reports():
        shard, random = OneShard(run), np.random.default_rng(0)
        flawed = (off_the_step(step, *pair, random) for step, pair in enumerate(steps[:40]))
        found = [wire.dumps(shard.step(step, rows)) for step, rows in enumerate(flawed)]
        assert shard.drafts > 10
        return found, shard.tally

    for loop in deferred_update.LOOPS:
        loop.prepare(10**9)
    as_machine_code = reports()
    for name in ("_SCREEN", "_PULL", "_SETTLE"):
        monkeypatch.setattr(deferred_update, name, Loop(getattr(deferred_update, name)._function))
    assert reports() == as_machine_code


@pytest.mark.parametrize(("live", "calls"), [(False, ["now", "soon"]), (True, ["soon"])])
def test_only_a_replay_waits_for_machine_code(live, calls, monkeypatch):
    called = []
    monkeypatch.setattr(precompile, "now", lambda module: called.append("now"))
    monkeypatch.setattr(precompile, "soon", lambda module: called.append("soon"))
    run, steps = fleet()
    OneShard(replace(run, live=live)).step(0, steps[0][0])
    assert called == calls


def held_step(precision=float):
    """A base of five vehicles, and rows between steps with every kind of gap. One is about a stranger."""
    random = np.random.default_rng(1)
    root = random.normal(size=(10, 40)) / 40
    base = FleetBelief.fresh(4, np.array(list("abcde")))
    base = base.as_one_group(random.normal(size=(5, 2, 2)), (root @ root.T)[None].astype(precision))
    reporter, target = np.array([[0, 3, 0, 1, 2, 4, 1, 2], [-1, -1, 1, 2, 4, 3, 3, 5]])
    time = random.uniform(5.1, 6, 8)
    H = np.zeros((8, 2, 12))
    for row, (mine, theirs) in enumerate(zip(reporter, target, strict=True)):
        for vehicle, sign in [(mine, 1)] if theirs < 0 else [(theirs, 1), (mine, -1)]:
            H[row, [0, 1], [vehicle, 6 + vehicle]] = sign
    H = np.delete(H, [5, 11], 2)
    state = base.mean.swapaxes(0, 1).reshape(10, 2)
    values = np.array([[[1, (t - 4) * DT], [0, 1]] @ h @ state for t, h in zip(time, H, strict=True)])
    values = values.reshape(8, 4) + random.normal(size=(8, 4))
    values[3, 2:] = values[4, :2] = NAN
    return base, Rows(np.array(list("abcdef")), time, reporter, target, values, np.ones((8, 2))), H[:7], state


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_a_held_step_is_what_dense_matrices_give(precision):
    base, rows, H, state = held_step(precision)
    model, P = FleetModel(dt=DT, sigma_accel=0.0), base.groups[0].cov[0].astype(float)
    screened = deferred_update.screen(model, base, rows, np.arange(8), GATE)
    draft = deferred_update.redraft(model, base, np.ones((2, 6)), deferred_update.Draft.of(base), 6, screened)

    predicted = np.kron([[1, 2 * DT], [0, 1]], np.eye(5)) @ state
    squares, g = [], 0
    for time, h, z in zip(rows.time, H, rows.values.reshape(8, 2, 2), strict=False):
        from_base, from_step = ([[1, (time - step) * DT], [0, 1]] @ h for step in (4, 6))
        squares.append((z - from_base @ state) ** 2 / (np.diag(from_base @ P @ from_base.T) + 1)[:, None])
        g = g + from_step.T @ np.nan_to_num(z - from_step @ predicted)
    assert not screened.is_refused
    np.testing.assert_allclose(draft.mean.swapaxes(0, 1).reshape(10, 2), predicted + P @ g, rtol=0, atol=1e-7)
    found, squares = Counts.of(screened.tally).innovations, np.array(squares)
    for sensor, expected in (("gnss", squares[:2, 0]), ("v2v", squares[2:, 0]), ("speed", squares[:, 1])):
        assert found[sensor].squares == pytest.approx(np.nansum(expected))
        assert found[sensor].values == np.isfinite(expected).sum()


@pytest.mark.parametrize(("column", "value"), [(0, 50.0), (3, 50.0), (1, NAN), (2, NAN), (0, 1e300)])
def test_a_stretch_refuses_an_outlier_and_half_a_pair(column, value):
    base, rows, *_ = held_step()
    rows.values[2, column] = value
    assert deferred_update.screen(FleetModel(dt=DT), base, rows, np.arange(8), GATE).is_refused


def test_no_loop_runs_on_arrays_of_the_wrong_size():
    base, rows, *_ = held_step()
    model, origin = FleetModel(dt=DT), np.arange(8)
    with pytest.raises(ValueError, match="a fleet's rows"):
        deferred_update.screen(model, base, replace(rows, values=rows.values[:, :2]), origin, GATE)
    with pytest.raises(ValueError, match="a fleet's rows"):
        deferred_update.screen(model, base, rows, origin[:0], GATE)
    screened = deferred_update.screen(model, base, rows, origin, GATE)
    with pytest.raises(ValueError, match="does not match"):
        deferred_update.redraft(model, base, np.ones((2, 1)), deferred_update.Draft.of(base), 6, screened)


@pytest.mark.parametrize(("common", "good"), [(1.0, True), (1e5, False)])
def test_single_precision_is_used_only_where_it_is_accurate(common, good):
    random = np.random.default_rng(0)
    root, scale = random.normal(size=(120, 240)), 10 ** random.uniform(-3, 3, 120)
    matrix = root @ root.T / 240 + common
    found = invert_roughly(np.tril(matrix * scale * scale[:, None]))
    assert (found is not None) == good
    if good:
        np.testing.assert_allclose(found * scale * scale[:, None], np.linalg.inv(matrix), rtol=0, atol=1e-3)
