"""The general linear model: x' = F·x + q, and z = H·x + r for each observer."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy

from codedtrack.common.arrays import Floats, Ints, Texts, expect
from codedtrack.common.errors import CodedTrackError
from codedtrack.common.estimation import kalman
from codedtrack.common.estimation.kalman import Gaussian
from codedtrack.common.limits import MAX_ID_LENGTH, MAX_MAGNITUDE, UNUSED_VARIANCE
from codedtrack.common.models.base import (
    MAX_COUNTED_NIS,
    MAX_STRIKES,
    Batch,
    Belief,
    Model,
    Problem,
    Strikes,
    Verdict,
    gate_limits,
)
from codedtrack.common.net.wire import record
from codedtrack.common.rows import Feed, Rows

_OVERFLOW = 1e152  # sums of squares of anything larger are infinite


@record("observer")
@dataclass(frozen=True)
class LinearSensor:
    name: str
    columns: list[str]
    H: Floats
    R: Floats
    # Columns with each row's own standard deviations; R then gives only the correlations.
    sigma_columns: list[str] = field(default_factory=list)

    @cached_property
    def sigmas(self) -> Floats:
        return np.sqrt(self.R.diagonal())

    @cached_property
    def correlation(self) -> Floats | None:
        """None if the values are independent."""
        scale = np.where((self.sigmas > 0) & np.isfinite(self.sigmas), self.sigmas, np.inf)
        off_diagonal = np.where(np.eye(len(scale), dtype=bool), 0.0, self.R) / scale / scale[:, None]
        return off_diagonal + np.eye(len(scale)) if off_diagonal.any() else None


@record("linear_belief")
@dataclass(frozen=True)
class LinearBelief(Belief):
    step: int
    mean: Floats  # (d,)
    root: Floats  # (d, k), a square root of the covariance

    def check(self) -> None:
        expect("mean", self.mean, None)
        expect("root", self.root, len(self.mean), None)

    @property
    def gaussian(self) -> Gaussian:
        return Gaussian(self.mean[:, None], self.root)


def _belief(step: int, gaussian: Gaussian) -> LinearBelief:
    if not all((np.abs(part) < _OVERFLOW).all() for part in (gaussian.mean, gaussian.root)):
        raise CodedTrackError(
            f"the state or its covariance overflows at step {step}: F makes a state grow that is not measured"
        )
    return LinearBelief(step, gaussian.mean[:, 0], gaussian.root)


@record("linear_model")
@dataclass(frozen=True)
class LinearModel(Model[LinearBelief]):
    """Build one with `codedtrack.load_model`, which checks it."""

    codable = True

    F: Floats
    Q: Floats
    x0: Floats
    P0: Floats
    states: list[str]
    observers: list[LinearSensor]
    at_first_step: bool = False  # x0 and P0 describe step 0, not the step before
    dt: float = 1.0

    def check(self) -> None:
        d = len(self.states)
        expect("x0", self.x0, d)
        for name in ("F", "Q", "P0"):
            expect(name, getattr(self, name), d, d)
        for observer in self.observers:
            expect("H", observer.H, len(observer.columns), d)
            expect("R", observer.R, len(observer.columns), len(observer.columns))
        if not (self.observers and self.dt > 0):
            raise ValueError("a model needs observers and a positive dt")
        if max(map(len, [*self.states, *(observer.name for observer in self.observers)])) > MAX_ID_LENGTH:
            raise ValueError(f"a name is longer than {MAX_ID_LENGTH} characters")

    def with_dt(self, dt: float) -> "LinearModel":
        return replace(self, dt=dt)

    def size(self, feed: Feed) -> tuple[int, int]:
        return len(self.F) // 2, sum(len(observer.columns) for observer in self.observers)

    @cached_property
    def width(self) -> int:
        return max(len(observer.columns) for observer in self.observers)

    @cached_property
    def _by_name(self) -> dict[str, LinearSensor]:
        return {observer.name: observer for observer in self.observers}

    @cached_property
    def _Q_root(self) -> Floats:
        return kalman.root_of(self.Q)

    def start(self, step: int) -> LinearBelief:
        return LinearBelief(step - 1, self.x0, kalman.root_of(self.P0))

    def clean(self, rows: Rows) -> tuple[Rows, dict[str, int]]:
        if rows.geodetic or (rows.target >= 0).any() or rows.values.shape[1] > self.width:
            return rows.take(slice(0)), {"wrong_model": len(rows)}
        values, sigmas = np.full((2, len(rows), self.width), np.nan)
        values[:, : rows.values.shape[1]] = rows.values
        sigmas[:, : rows.sigmas.shape[1]] = rows.sigmas[:, : self.width]
        defaults = np.full((len(rows.ids), self.width), np.nan)
        for at, name in enumerate(rows.ids.tolist()):
            if observer := self._by_name.get(name):
                defaults[at, : len(observer.columns)] = observer.sigmas
        default = defaults[rows.reporter]
        sigmas = np.where(np.isnan(sigmas) | np.isnan(default), default, sigmas)
        usable = (np.abs(values) < MAX_MAGNITUDE) & (sigmas >= 0) & (sigmas < UNUSED_VARIANCE**0.5)
        kept, unknown = usable.any(axis=1), int(np.isnan(default[:, 0]).sum())
        rows = replace(rows, values=np.where(usable, values, np.nan), sigmas=np.where(usable, sigmas, 1.0))
        return rows.take(kept), {"unknown_observer": unknown, "empty": int((~kept).sum()) - unknown}

    def predict(self, belief: LinearBelief, step: int) -> LinearBelief:
        count = step - belief.step - (self.at_first_step and belief.step < 0 <= step)
        state, F, Q_root = belief.gaussian, self.F, self._Q_root
        # By doubling, so that a long gap costs its logarithm.
        while count > 0:
            if count % 2:
                state = kalman.predict(state, F, Q_root)
            count //= 2
            if count:
                Q_root = kalman.predict(Gaussian(state.mean, Q_root), F, Q_root).root
                F = F @ F
        return _belief(step, state)

    def _equations(self, rows: Rows) -> tuple[Floats, Floats]:
        """H and the noise of the values present, in row order."""
        blocks, noises = [np.empty((0, len(self.F)))], [np.empty(0)]
        names = rows.ids[rows.reporter].tolist()
        for name, values, sigmas in zip(names, rows.values, rows.sigmas, strict=True):
            observer, present = self._by_name[name], np.flatnonzero(np.isfinite(values))
            blocks.append(observer.H[present])
            if observer.correlation is None:
                noises.append(sigmas[present] ** 2)
            else:
                scale = np.outer(sigmas[present], sigmas[present])
                noises.append(observer.correlation[np.ix_(present, present)] * scale)
        if all(noise.ndim == 1 for noise in noises):
            return np.vstack(blocks), np.concatenate(noises)
        return np.vstack(blocks), scipy.linalg.block_diag(
            *(np.diag(n) if n.ndim == 1 else n for n in noises[1:])
        )

    def judge(self, predicted: LinearBelief, rows: Rows, gate: float, strikes: Strikes) -> Verdict:
        strikes, rejected = dict(strikes), np.zeros(len(rows), bool)
        innovations = {name: (np.zeros(len(rows)), np.zeros(len(rows))) for name in rows.ids.tolist()}
        for at, name in enumerate(rows.ids[rows.reporter].tolist()):
            row = rows.take(slice(at, at + 1))
            z = row.values[np.isfinite(row.values)][:, None]
            squares, freedom = kalman.surprise(predicted.gaussian, *self._equations(row), z)
            innovations[name][0][at] = np.fmin(squares, MAX_COUNTED_NIS * freedom)
            innovations[name][1][at] = freedom
            if squares <= gate_limits(gate, self.width)[freedom]:
                strikes.pop(name, None)
                continue
            # After a lasting jump the gate stays open until the filter has caught up.
            strikes[name] = [strikes.get(name, [0.0])[0] + 1]
            rejected[at] = strikes[name][0] < MAX_STRIKES
        n = len(rows.ids)
        batch = Batch(predicted.step, rows.take(~rejected), np.zeros((n, 2)), np.zeros(n, bool))
        return Verdict(batch, strikes, {"rejected": rejected}, innovations)

    def update(self, admitted: LinearBelief, batch: Batch) -> LinearBelief:
        (problem,) = self.problems(admitted, batch)
        z = batch.rows.values.ravel()[problem.cells]
        return _belief(admitted.step, kalman.update(problem.prior, problem.H, problem.noise, z))

    def expected(self, admitted: LinearBelief, batch: Batch) -> tuple[Floats, Floats]:
        rows = batch.rows
        H, _ = self._equations(rows)
        present = np.isfinite(rows.values)
        centre, spread = np.zeros(present.shape), np.ones(present.shape)
        centre[present] = H @ admitted.mean
        sigma = rows.sigmas[present]
        full = np.hypot(np.linalg.norm(H @ admitted.root, axis=1), sigma)
        # A diffuse prior would scale a value down into the rounding error of those coded with it.
        cap = 1e3 * np.maximum(np.abs(rows.values - centre)[present], sigma)
        scale = np.maximum(np.minimum(full, np.where(cap > 0, cap, 1.0)), 1e-6 * cap)
        spread[present] = np.where(scale > 0, scale, 1.0)
        return centre, spread

    def words(self, batch: Batch, joint: bool = False) -> list[Ints]:
        return [np.flatnonzero(np.isfinite(batch.rows.values))]

    def problems(self, admitted: LinearBelief, batch: Batch, joint: bool = False) -> list[Problem]:
        return [Problem(admitted.gaussian, *self._equations(batch.rows), self.words(batch)[0][:, None], (0,))]

    def rebuild(self, admitted: LinearBelief, posteriors: Sequence[Gaussian]) -> LinearBelief:
        return _belief(admitted.step, posteriors[0])

    def average(self, beliefs: Sequence[LinearBelief]) -> LinearBelief:
        root = np.hstack([belief.root for belief in beliefs]) / np.sqrt(len(beliefs))
        return LinearBelief(beliefs[0].step, np.mean([belief.mean for belief in beliefs], axis=0), root)

    def describe(self, belief: LinearBelief) -> tuple[Texts, Floats, Floats]:
        return np.array(self.states), belief.mean, belief.gaussian.cov
