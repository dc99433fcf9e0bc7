"""A linear model that never changes, and what is computed of it once: the steady gain.

With G = R^(−1/2)·H, a settled filter's step is x̂ = x̃ + P·Gᵀ·y for the whitened innovation y.
P·Gᵀ is split as (P·readᵀ)·lift, a dense factor that is as narrow as it can be and a sparse one.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from codedtrack.common import wire
from codedtrack.common.arrays import Floats, expect
from codedtrack.common.estimation import riccati
from codedtrack.common.estimation.sparse import Csr, Sparse, csr, diagonal, dominating, is_diagonal, times

# Past this ratio of an innovation's variance to its noise, I − G·P·Gᵀ has too few digits left.
_SHARPEST = 1e8
_ROWS_AT_ONCE = 512


class NoiselessValue(Exception):
    """R is singular, or as good as."""


@dataclass(frozen=True)
class FixedSystem:
    """x' = F·x + q and z = H·x + r."""

    F: Csr
    Q: Csr
    H: Csr
    R: Csr

    @cached_property
    def digest(self) -> str:
        matrices = [Sparse.of(matrix) for matrix in (self.F, self.Q, self.H, self.R)]
        return hashlib.sha256(wire.dumps(matrices)).hexdigest()

    @cached_property
    def whitener(self) -> Csr:
        """T with T·R·Tᵀ = I. It is dense only within each set of correlated values."""
        if not (self.R.diagonal() > 0).all():
            raise NoiselessValue
        if is_diagonal(self.R):
            return diagonal(self.R.diagonal() ** -0.5)
        _, label = scipy.sparse.csgraph.connected_components(self.R)
        order = np.argsort(label, kind="stable")
        sets = np.split(order, np.flatnonzero(np.diff(label[order])) + 1)
        try:
            blocks = [np.linalg.inv(np.linalg.cholesky(self.R[at][:, at].toarray())) for at in sets]
        except np.linalg.LinAlgError:
            raise NoiselessValue from None
        return csr(csr(scipy.sparse.block_diag(blocks))[:, np.argsort(order)])

    @cached_property
    def G(self) -> Csr:
        return csr(self.whitener @ self.H)

    @cached_property
    def J(self) -> Csr:
        return csr(self.G.T @ self.G)

    @cached_property
    def factors(self) -> tuple[Sparse, Csr]:
        """`read` (c, d) and `lift` (c, h), where c counts the values or, if fewer, the states they see."""
        values, states = self.G.shape
        seen = np.unique(self.G.indices)
        if values <= len(seen) or not len(seen):
            return Sparse.of(self.G), diagonal(np.ones(values))
        return Sparse.of(diagonal(np.ones(states))[seen]), csr(self.G.T)[seen]


@wire.record("steady_spreads")
@dataclass(frozen=True)
class Spreads:
    """All that is needed of the steady covariances beside the gain. Of a matrix M, a `band` is
    (2, n): the diagonal, and each Mᵢ,ᵢ₊₁, which for a fleet joins a position to its velocity."""

    states: Floats  # the band of P
    innovations: Floats  # the band of S = H·P̃·Hᵀ + R
    stretch: float  # S ≤ stretch·diag S
    growth: Floats  # (d,) a diagonal that is at least P̃ − P
    settling: int  # steps until any exact filter is this one

    def check(self) -> None:
        expect("growth", self.growth, None)
        expect("states", self.states, 2, len(self.growth))
        expect("innovations", self.innovations, 2, None)


@dataclass(frozen=True)
class SteadyGain:
    # (d, c): P·readᵀ with each row divided by its state's `scale_of`, since a code adds up rows of
    # different states, and a large one would drown the digits of the others.
    matrix: Floats
    spreads: Spreads


def scale_of(variances: Floats) -> Floats:
    """Standard deviations, with a small one in place of each zero."""
    positive = variances > 0
    if positive.all():
        return np.sqrt(variances)
    return np.sqrt(np.where(positive, variances, 1e-6 * variances.min(initial=1.0, where=positive)))


def band_of_root(root: Floats) -> Floats:
    """The band of root·rootᵀ."""
    band = np.zeros((2, len(root)))
    if root.size:
        band[0] = np.einsum("ij,ij->i", root, root)
        band[1, :-1] = np.einsum("ij,ij->i", root[:-1], root[1:])
    return band


def _band(matrix: "Floats | Csr") -> Floats:
    return np.array([np.maximum(matrix.diagonal(), 0.0), np.append(matrix.diagonal(1), 0.0)])


def _innovations(system: FixedSystem, predicted: Floats) -> Floats:
    """The band of S, without forming it: a fleet has six times as many values as states."""
    band = _band(system.R)
    for start in range(0, band.shape[1], _ROWS_AT_ONCE):
        H = system.H[start : start + _ROWS_AT_ONCE + 1]
        part = times(H, times(H, predicted).T)[:, :_ROWS_AT_ONCE]
        band[0, start : start + part.shape[1]] += part.diagonal()
        band[1, start : start + len(part) - 1] += part.diagonal(-1)
    return band


def _stretch(system: FixedSystem, predicted: Floats, variances: Floats) -> float:
    """A little more than the largest eigenvalue of the innovations' correlation."""
    size = len(variances)
    sigma = np.sqrt(variances)

    def correlate(vector: Floats) -> Floats:
        scaled = vector.ravel() / sigma
        return np.asarray(system.H @ (predicted @ (system.H.T @ scaled)) + system.R @ scaled) / sigma

    if size <= 64:
        return float(np.linalg.eigvalsh([correlate(unit) for unit in np.eye(size)])[-1])
    operator = scipy.sparse.linalg.LinearOperator((size, size), correlate, dtype=np.float64)
    start = np.random.default_rng(0).standard_normal(size)
    return 1.05 * float(scipy.sparse.linalg.eigsh(operator, 1, which="LA", v0=start, tol=0.01)[0][0])


def gain_of(system: FixedSystem, solution: riccati.Solution) -> SteadyGain:
    P = solution.cov
    predicted = times(system.F, times(system.F, P).T) + system.Q.toarray()  # P̃ = F·P·Fᵀ + Q
    innovations = _innovations(system, predicted)
    if (innovations[0] * system.whitener.power(2).sum(axis=0)).max() > _SHARPEST:
        raise NoiselessValue
    stretch = _stretch(system, predicted, innovations[0])
    spreads = Spreads(_band(P), innovations, stretch, dominating(predicted - P), solution.settling)
    read, _ = system.factors
    matrix = (times(read.matrix, P) / scale_of(spreads.states[0])).T
    return SteadyGain(np.ascontiguousarray(matrix), spreads)


def covariance(system: FixedSystem, progress: Callable[[float], None]) -> riccati.Solution:
    with np.errstate(all="ignore"):
        solution = riccati.by_stepping(system.F, system.Q, system.G, progress)
    if solution is None:
        solution = riccati.by_doubling(system.F.toarray(), system.Q.toarray(), system.J.toarray(), progress)
    return solution


def solve(system: FixedSystem, progress: Callable[[float], None]) -> SteadyGain:
    """Raises NoSteadyState or NoiselessValue."""
    return gain_of(system, covariance(system, progress))
