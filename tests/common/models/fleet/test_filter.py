"""The fleet filter against FilterPy, which gets the plain dense model one row at a time."""

from dataclasses import replace

import numpy as np
import pytest
from filterpy.kalman import predict, update
from fleets import NAN, cleaned, make_run, rows_of, simulate
from scipy.linalg import block_diag

from codedtrack.common.models.fleet.inverse import invert
from codedtrack.common.pipeline.history import CentralFilter
from codedtrack.common.tracking.fleet_belief import START_POSITION_VARIANCE, START_VELOCITY_VARIANCE


class Textbook:
    """The state is x, y, vx, vy of each vehicle in `ids`."""

    def __init__(self, model):
        self.model, self.ids, self.seen = model, [], {}
        self.x, self.P = np.zeros(0), np.zeros((0, 0))

    def step(self, step, rows):
        dt, everyone = self.model.dt, np.eye(len(self.ids))
        if self.ids:
            G = np.kron([[dt * dt / 2], [dt]], np.eye(2)) * self.model.sigma_accel
            F = np.kron([[1, dt], [0, 1]], np.eye(2))
            self.x, self.P = predict(self.x, self.P, np.kron(everyone, F), np.kron(everyone, G @ G.T))
        kept = [(step - self.seen[name]) * dt <= self.model.forget + 1e-9 for name in self.ids]
        self.ids, kept = [n for n, k in zip(self.ids, kept, strict=True) if k], np.repeat(kept, 4) > 0
        self.x, self.P = self.x[kept], self.P[np.ix_(kept, kept)]
        for row in np.argsort(rows.target >= 0, kind="stable"):
            self._update(step, rows, row)

    def _columns(self, name, step, position):
        self.seen[name] = step
        if name not in self.ids:
            self.ids.append(name)
            self.x = np.append(self.x, [*position, 0, 0])
            start = np.repeat([START_POSITION_VARIANCE, START_VELOCITY_VARIANCE], 2)
            self.P = block_diag(self.P, np.diag(start))
        return slice(4 * self.ids.index(name), 4 * self.ids.index(name) + 4)

    def _update(self, step, rows, row):
        z, tau = rows.values[row], (step - rows.time[row]) * self.model.dt
        ends = [(self._columns(rows.ids[rows.reporter[row]], step, z[:2]), 1)]
        if rows.target[row] >= 0:
            seen_at = self.x[ends[0][0]][:2] + z[:2]
            ends = [(ends[0][0], -1), (self._columns(rows.ids[rows.target[row]], step, seen_at), 1)]
        H = np.zeros((4, len(self.x)))
        for columns, sign in ends:
            H[:, columns] = sign * np.kron([[1, -tau], [0, 1]], np.eye(2))
        blur = len(ends) * self.model.sigma_accel**2 * np.array([tau**4 / 4, tau**2])
        R, present = np.repeat(rows.sigmas[row] ** 2 + blur, 2), np.isfinite(z)
        self.x, self.P = update(self.x, self.P, z[present], np.diag(R[present]), H[present])

    def assert_equals(self, belief, tolerance):
        assert belief.ids.tolist() == sorted(self.ids)
        n, order = len(self.ids), np.argsort(self.ids)
        np.testing.assert_allclose(belief.mean.reshape(n, 4), self.x.reshape(n, 4)[order], atol=tolerance)
        joint = np.broadcast_to(belief.joint_cov(np.arange(n)), (2, 2 * n, 2 * n))
        for axis in (0, 1):
            at = np.concatenate([4 * order + axis, 4 * order + 2 + axis])
            np.testing.assert_allclose(joint[axis], self.P[np.ix_(at, at)], rtol=tolerance, atol=tolerance)
            own = self.P[at[:n], at[:n]], self.P[at[:n], at[n:]], self.P[at[n:], at[n:]]
            np.testing.assert_allclose(belief.own[..., axis].T, own, rtol=tolerance, atol=tolerance)


def compare(run, steps, tolerance=1e-6):
    ours, theirs = CentralFilter(run), Textbook(run.model)
    for step, rows in enumerate(steps):
        belief = ours.step(step, rows)
        theirs.step(step, cleaned(run, rows))
        theirs.assert_equals(belief, tolerance)
    return belief


def altered(change, vehicles=6, steps=25, **scenario):
    """Simulated rows, changed from the second step on."""
    random = np.random.default_rng(1)
    for step, (rows, _) in enumerate(simulate(vehicles, steps, **{"neighbours": 2} | scenario)):
        yield change(rows, step, random) if step else rows


def unchanged(rows, step, random):
    return rows


def missing_x(rows, step, random):
    values = rows.values.copy()
    values[random.random(len(rows)) < 0.3, 0] = NAN
    return replace(rows, values=values)


def missing_anything(rows, step, random):
    return replace(rows, values=np.where(random.random(rows.values.shape) < 0.3, NAN, rows.values))


def no_velocity(rows, step, random):
    return replace(rows, values=rows.values * [1, 1, NAN, NAN])


def off_step(rows, step, random):
    return replace(rows, time=rows.time - 0.99 * random.random(len(rows)))


def own_noise(rows, step, random):
    return replace(rows, sigmas=random.uniform(0.1, 5, rows.sigmas.shape))


def sparse(rows, step, random):
    return rows.take(random.random(len(rows)) < 0.2 * (step % 5 > 0))


def all_at_once(rows, step, random):
    for change in (missing_anything, off_step, own_noise):
        rows = change(rows, step, random)
    return rows


CHANGES = [unchanged, missing_x, missing_anything, off_step, own_noise, sparse, all_at_once]


@pytest.mark.parametrize("neighbours", [0, 2])
@pytest.mark.parametrize("change", CHANGES)
def test_equals_filterpy(change, neighbours):
    compare(make_run(), altered(change, neighbours=neighbours))


@pytest.mark.parametrize("change", [unchanged, missing_anything, own_noise, no_velocity, all_at_once])
def test_a_group_large_enough_to_work_on_in_blocks(change):
    belief = compare(make_run(), altered(change, vehicles=31, steps=4, neighbours=1))
    assert belief.is_one_group


@pytest.mark.parametrize("change", [unchanged, no_velocity])
@pytest.mark.parametrize("settings", [{}, {"dt": 10.0}, {"sigma_v2v": 0.02, "sigma_accel": 0.01}])
def test_blocks_gather_no_error_over_a_long_run(change, settings, monkeypatch):
    steps, beliefs = list(altered(change, vehicles=30, steps=300, **settings)), []
    for few in (0, 100):
        monkeypatch.setattr("codedtrack.common.models.fleet.information._FEW", few)
        central = CentralFilter(make_run(**settings))
        beliefs.append([central.step(step, rows) for step, rows in enumerate(steps)][-1])
    np.testing.assert_allclose(beliefs[0].mean, beliefs[1].mean, atol=1e-7)
    np.testing.assert_allclose(beliefs[0].groups[0].cov, beliefs[1].groups[0].cov, rtol=1e-7, atol=1e-12)


def test_several_groups_that_merge_as_they_drive():
    run = make_run(dt=1.0)
    steps = list(altered(all_at_once, vehicles=16, steps=8, neighbours=1, layout="streets", dt=1.0))
    assert len(compare(run, steps[:1]).groups) > max(1, len(compare(run, steps).groups))


def test_noiseless_rows_are_met_exactly():
    steps = list(altered(unchanged, vehicles=4, steps=10, neighbours=0))
    steps = [
        rows_of(
            *((k, name, None, z) for name, z in zip(r.ids, r.values, strict=True)), (k, "v1", "v2", (3, 4))
        )
        for k, r in enumerate(steps)
    ]
    belief = compare(make_run(sigma_v2v=0.0), steps, tolerance=1e-4)
    np.testing.assert_allclose(belief.mean[1, 0] - belief.mean[0, 0], (3, 4), atol=1e-6)


def test_two_identical_noiseless_sensors():
    central = CentralFilter(make_run(sigma_v2v=0.0))
    for k in range(5):
        rows = rows_of((k, "a", None, (k, 0)), (k, "a", "b", (3, 4)), (k, "b", "a", (-3, -4)))
        belief = central.step(k, rows)
    np.testing.assert_allclose(belief.mean[1, 0] - belief.mean[0, 0], (3, 4), atol=1e-6)
    assert (belief.own[:, 0] > 0.1).all()


def test_vehicles_that_come_and_go():
    def absences(rows, step, random):
        away = [0] * (5 <= step < 15) + [3] * (step >= 8) + [4] * (10 <= step < 13)
        return rows.take(~(np.isin(rows.reporter, away) | np.isin(rows.target, away)))

    belief = compare(make_run(forget=0.5), altered(absences))
    assert belief.ids.tolist() == ["v1", "v2", "v3", "v5", "v6"]


def test_a_target_that_never_reports():
    steps = [rows.take(rows.reporter != 2) for rows in altered(unchanged)]
    belief = compare(make_run(), steps)
    assert belief.own[2, 0].max() < 1


def test_the_axes_share_a_covariance_again_once_a_missing_value_is_forgotten():
    central, axes = CentralFilter(make_run(dt=2.0)), []
    for step, rows in enumerate(
        altered(lambda r, k, g: missing_x(r, k, g) if k == 1 else r, steps=80, dt=2.0)
    ):
        axes.append(len(central.step(step, rows).groups[0].cov))
    assert (axes[0], axes[1], axes[-1]) == (1, 2, 1)


def test_cleaning_counts_what_it_leaves_out():
    rows = rows_of(
        (0, "a", None, (1, 2)), (0, "a", "a", (1, 2)), (0, "b", None, ()), (0, "c", None, (1e300, 5))
    )
    kept, counts = make_run().model.clean(rows)
    assert counts == {"self_target": 1, "empty": 1}
    np.testing.assert_array_equal(kept.values[:, :2], [[1, 2], [NAN, 5]])


@pytest.mark.parametrize("size", [2, 56, 57, 200, 641])
@pytest.mark.parametrize("condition", [1e2, 1e5, 1e8])
def test_inverse_equals_numpys(size, condition):
    random = np.random.default_rng(size)
    turn, scale = np.linalg.qr(random.normal(size=(size, size)))[0], 10 ** random.uniform(-3, 3, size)
    matrix = turn * np.geomspace(1, condition, size) @ turn.T
    expected = np.linalg.inv(matrix)
    found = invert(np.tril(matrix * scale * scale[:, None])) * scale * scale[:, None]
    assert abs(found - expected).max() < 1e-13 * condition * abs(expected).max()


@pytest.mark.parametrize("size", [4, 100])
def test_a_singular_matrix_has_no_inverse(size):
    root = np.random.default_rng(0).normal(size=(size, size - 1))
    assert invert(root @ root.T) is None
