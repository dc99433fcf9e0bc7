"""What models of named states share, linear or not: rows that name their sensor, and the gate."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self, TypeVar

import numpy as np
import scipy

from codedtrack.common.arrays import Floats, Texts, expect
from codedtrack.common.errors import CodedTrackError
from codedtrack.common.estimation import kalman
from codedtrack.common.estimation.kalman import Gaussian
from codedtrack.common.limits import MAX_MAGNITUDE, UNUSED_VARIANCE
from codedtrack.common.models.base import Model
from codedtrack.common.rows import Feed, Rows, SensorColumns
from codedtrack.common.tracking.belief import B, Belief
from codedtrack.common.tracking.gate import MAX_COUNTED_NIS, Batch, Verdict, gate_limits
from codedtrack.common.tracking.log import BatchEstimator, Log
from codedtrack.common.tracking.management import MAX_REJECTIONS, Tracks, confirmed
from codedtrack.common.wire import record

_OVERFLOW = 1e152  # sums of squares of anything larger are infinite


class Reporter(SensorColumns, Protocol):
    """What a row of such a model can come from: a sensor, or the controls."""

    @property
    def sigmas(self) -> Floats:
        """Of each column, where a row gives none. NaN if they depend on the state."""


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


def belief_at(step: int, gaussian: Gaussian) -> LinearBelief:
    if not all((np.abs(part) < _OVERFLOW).all() for part in (gaussian.mean, gaussian.root)):
        raise CodedTrackError(
            f"the state or its covariance overflows at step {step}: F makes a state grow that is not measured"
        )
    return LinearBelief(step, gaussian.mean[:, 0], gaussian.root)


@dataclass(frozen=True)
class Linearised:
    """The values present in some rows, around a mean x̃: innovation = H·(x − x̃) + r."""

    H: Floats  # (h, d)
    noise: Floats  # r's variances (h,) or covariance (h, h)
    innovation: Floats  # (h,)

    @staticmethod
    def stack(parts: Sequence["Linearised"], d: int) -> "Linearised":
        """Equations with independent noise, as one set."""
        if len(parts) == 1:
            return parts[0]
        H = np.vstack([np.empty((0, d)), *(part.H for part in parts)])
        innovation = np.concatenate([np.empty(0), *(part.innovation for part in parts)])
        noises = [part.noise for part in parts]
        if all(noise.ndim == 1 for noise in noises):
            return Linearised(H, np.concatenate([np.empty(0), *noises]), innovation)
        blocks = (np.diag(noise) if noise.ndim == 1 else noise for noise in noises)
        return Linearised(H, scipy.linalg.block_diag(*blocks), innovation)


def around(belief: LinearBelief) -> Gaussian:
    """The belief's error, x − x̃."""
    return Gaussian(np.zeros((len(belief.mean), 1)), belief.root)


S = TypeVar("S", bound=LinearBelief)


class NamedModel(Model[B]):
    """Its states have names, and so has whatever a row comes from."""

    states: list[str]
    controls: Sequence[str] = ()  # their columns; if there are any, they are the last of `reporters`

    @property
    @abstractmethod
    def reporters(self) -> Sequence[Reporter]: ...

    @abstractmethod
    def with_dt(self, dt: float) -> Self: ...

    @cached_property
    def width(self) -> int:
        return max(len(reporter.columns) for reporter in self.reporters)

    @cached_property
    def _reporters_by_name(self) -> dict[str, Reporter]:
        return {reporter.name: reporter for reporter in self.reporters}

    def size(self, feed: Feed) -> tuple[int, int]:
        return len(self.states) // 2, sum(len(reporter.columns) for reporter in self.reporters)

    def clean(self, rows: Rows) -> tuple[Rows, dict[str, int]]:
        if rows.geodetic or (rows.target >= 0).any() or rows.values.shape[1] > self.width:
            return rows.take(slice(0)), {"wrong_model": len(rows)}
        values, sigmas = np.full((2, len(rows), self.width), np.nan)
        values[:, : rows.values.shape[1]] = rows.values
        sigmas[:, : rows.sigmas.shape[1]] = rows.sigmas[:, : self.width]
        defaults = np.full((len(rows.ids), self.width), np.nan)
        widths = np.zeros(len(rows.ids), np.int64)
        for at, name in enumerate(rows.ids.tolist()):
            if reporter := self._reporters_by_name.get(name):
                widths[at] = len(reporter.columns)
                defaults[at, : widths[at]] = reporter.sigmas
        sigmas = np.where(np.isnan(sigmas), defaults[rows.reporter], sigmas)
        known = np.arange(self.width) < widths[rows.reporter, None]
        usable = known & (np.abs(values) < MAX_MAGNITUDE) & ~(sigmas < 0) & ~(sigmas >= UNUSED_VARIANCE**0.5)
        kept = usable.any(axis=1)
        unknown = int((~known[:, 0]).sum())
        rows = replace(rows, values=np.where(usable, values, np.nan), sigmas=np.where(usable, sigmas, 1.0))
        return rows.take(kept), {"unknown_observer": unknown, "empty": int((~kept).sum()) - unknown}


class StateModel(NamedModel[S]):
    """Filtered with a dense square root of the covariance."""

    @abstractmethod
    def linearised(self, mean: Floats, name: str, values: Floats, sigmas: Floats) -> Linearised:
        """One clean row of the named sensor."""

    @abstractmethod
    def transition(self, before: LinearBelief, updated: S) -> tuple[Floats, Floats, Floats]:
        """For a smoother, the step from `before` to `updated`: the predicted mean, F and a root of Q."""

    def estimator(self, log: Log) -> BatchEstimator:
        from codedtrack.common.models.batch import StateEstimator

        return StateEstimator(log, self)

    def _each_row(self, mean: Floats, rows: Rows) -> list[Linearised]:
        names = rows.ids[rows.reporter].tolist()
        return [self.linearised(mean, *row) for row in zip(names, rows.values, rows.sigmas, strict=True)]

    def equations(self, mean: Floats, rows: Rows) -> Linearised:
        return Linearised.stack(self._each_row(mean, rows), len(mean))

    def _corrected(self, belief: LinearBelief, rows: Rows) -> LinearBelief:
        """x̂ = x̃ + K·innovation, with all rows linearised at x̃."""
        equations = self.equations(belief.mean, rows)
        change = kalman.update(around(belief), equations.H, equations.noise, equations.innovation[:, None])
        return belief_at(belief.step, Gaussian(belief.mean[:, None] + change.mean, change.root))

    def judge(self, predicted: S, rows: Rows, gate: float, strikes: Tracks) -> Verdict:
        strikes = dict(strikes)
        rejected = np.zeros(len(rows), bool)
        innovations = {name: (np.zeros(len(rows)), np.zeros(len(rows))) for name in rows.ids.tolist()}
        names = rows.ids[rows.reporter].tolist()
        for at, (name, row) in enumerate(zip(names, self._each_row(predicted.mean, rows), strict=True)):
            if not len(row.H):
                continue
            squares, freedom = kalman.surprise(around(predicted), row.H, row.noise, row.innovation[:, None])
            innovations[name][0][at] = np.fmin(squares, MAX_COUNTED_NIS * freedom)
            innovations[name][1][at] = freedom
            if squares <= gate_limits(gate, self.width)[freedom]:
                strikes.pop(name, None)
                continue
            # After a lasting jump the gate stays open until the filter has caught up.
            strikes[name] = confirmed(strikes.get(name, confirmed(0.0)).rejections + 1)
            rejected[at] = strikes[name].rejections < MAX_REJECTIONS
        n = len(rows.ids)
        batch = Batch(predicted.step, rows.take(~rejected), np.zeros((n, 2)), np.zeros(n, bool))
        return Verdict(batch, strikes, {"rejected": rejected}, innovations)

    def describe(self, belief: S) -> tuple[Texts, Floats, Floats]:
        return np.array(self.states), belief.mean, belief.gaussian.cov
