"""The covariance to which a Kalman filter settles when F, Q, H and R stay the same."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from codedtrack.common.arrays import Floats
from codedtrack.common.estimation.sparse import Csr, times

MAX_ROUNDS = 20  # a million steps
# A filter counts as settled once no variance is further than this share from its steady value.
SETTLED = 1e-6
_ACCURACY = 1e-10
_USUAL_ROUNDS = 8
# Where an innovation's variance is this many times its noise, subtracting loses digits that doubling keeps.
_SHARP = 1e4
_ROUND_COST = 17  # times d³ operations
# Products of smaller numbers are subnormal, which slows some processors a hundredfold.
_TINY = 1e-140


class NoSteadyState(Exception):
    """The message says why."""


@dataclass(frozen=True)
class Solution:
    cov: Floats  # P, after a step's update
    settling: int  # steps after which even a filter that began with P = 0 has settled


def _flushed(matrix: Floats) -> Floats:
    matrix[np.abs(matrix) < _TINY] = 0.0
    return matrix


def _symmetric(matrix: Floats) -> Floats:
    return _flushed((matrix + matrix.mT) / 2)


def _diagonal(matrix: Floats) -> Floats:
    return matrix.diagonal(0, -2, -1).copy()


def _plus_identity(matrix: Floats) -> Floats:
    np.einsum("...ii->...i", matrix)[...] += 1.0
    return matrix


def _sigmas(X: Floats) -> Floats:
    sigma: Floats = np.sqrt(np.maximum(_diagonal(X), 0.0))
    # A state without noise must be forgotten too, or the filter's start would matter for ever.
    sigma[sigma == 0] = sigma.max() or 1.0
    return sigma


def _left(A: Floats, X: Floats) -> float:
    """A bound on the share of any variance that is still to come, which is about Aᵀ·X·A."""
    sigma = _sigmas(X)
    return float(np.max((sigma[..., None, :] @ np.abs(A))[..., 0, :] / sigma) ** 2)


def _gap(variances: Floats, later: Floats) -> float:
    return float(np.max(np.abs(later - variances) / np.where(later > 0, later, 1.0)))


def _settling(variances: list[Floats]) -> int:
    """`variances[k]` are those after 2ᵏ steps. The gap to the last shrinks ever more steeply."""
    gaps = [_gap(each, variances[-1]) for each in variances]
    k = next(k for k, gap in enumerate(gaps) if gap <= SETTLED)
    if k < 2 or gaps[k - 1] >= gaps[k - 2]:
        return int(2**k)
    per_step = math.log(gaps[k - 2] / gaps[k - 1]) / 2 ** (k - 2)
    return int(min(2**k, 2 ** (k - 1) + math.ceil(math.log(gaps[k - 1] / SETTLED) / per_step)))


def by_doubling(
    F: Floats, Q: Floats, J: Floats, progress: Callable[[float], None] = lambda _: None
) -> Solution:
    """For one (d, d) problem or a stack of them, where J = HᵀR⁻¹H. It costs O(d³·log steps).

    After k rounds, X is the predicted covariance 2ᵏ steps after P = 0. With W = I + G·X, a round is
    X ← X + Aᵀ·X·W⁻¹·A,  G ← G + A·W⁻¹·G·Aᵀ  and  A ← A·W⁻¹·A,  from A = Fᵀ, G = J and X = Q.
    """
    A = F.mT
    G = J
    X = Q
    size = F.shape[-1]
    variances = [_diagonal(X)]
    shown = 0.0
    with np.errstate(all="ignore"):
        for done in range(1, MAX_ROUNDS + 1):
            try:
                solved = _flushed(np.linalg.solve(_plus_identity(G @ X), np.concatenate([A, G], -1)))
            except np.linalg.LinAlgError:
                break
            X = _symmetric(X + A.mT @ _flushed(X @ solved[..., :size]))
            before = A
            A = _flushed(A @ solved[..., :size])
            variances.append(_diagonal(X))
            if not math.isfinite(left := _left(A, X)) or not np.isfinite(variances[-1]).all():
                break
            if left < _ACCURACY:
                del A, G, before, solved
                # P = (I + X·J)⁻¹·X
                cov = np.asarray(np.linalg.solve(_plus_identity(X @ J), X), float)
                return Solution(_symmetric(cov), _settling(variances))
            G = _symmetric(G + _flushed(before @ solved[..., size:]) @ before.mT)
            del before, solved
            # Each round squares what is left.
            to_come = math.log2(math.log(_ACCURACY) / math.log(left)) if left < 0.5 else _USUAL_ROUNDS
            shown = max(shown, done / (done + to_come + 1))
            progress(shown)
    raise NoSteadyState(
        "its covariance does not settle within a million steps: a state that does not fade is either "
        "never measured or has no process noise"
    )


def by_stepping(F: Csr, Q: Csr, G: Csr, progress: Callable[[float], None]) -> Solution | None:
    """Run the filter from P = 0, where G = R^(−1/2)·H. With sparse matrices a step costs a small part of a
    round of doubling. None as soon as doubling looks cheaper, or if anything goes wrong."""
    h, d = G.shape
    # A sparse product is some thirty times slower per operation.
    cost = h**3 / 3 + h * h * d + h * d * d + 30 * d * (2 * F.nnz + 2 * G.nnz + 5 * d) + 1e7
    most = int(_USUAL_ROUNDS * _ROUND_COST * d**3 / cost)
    X = noise = Q.toarray()
    variances = [_diagonal(X)]
    errors = _sigmas(X)[:, None] * np.random.default_rng(0).standard_normal((d, 4))  # that it must forget
    change = 1.0
    shown = 0.0
    for done in range(1, most):
        seen = times(G, X)
        try:
            # With C·Cᵀ = I + G·X·Gᵀ and U = C⁻¹·G·X, the update is P = X − Uᵀ·U.
            C = scipy.linalg.cholesky(_plus_identity(times(G, seen.T)), lower=True)
        except (np.linalg.LinAlgError, ValueError):
            return None
        if np.einsum("ij,ij->i", C, C).max(initial=0.0) > _SHARP:
            return None
        U = _flushed(scipy.linalg.solve_triangular(C, seen, lower=True, check_finite=False))
        P = X - U.T @ U
        X = times(F, times(F, P).T) + noise
        errors = times(
            F,
            errors - U.T @ scipy.linalg.solve_triangular(C, times(G, errors), lower=True, check_finite=False),
        )
        variances.append(_diagonal(X))
        before = change
        change = _gap(*variances[-2:])
        rate = min(max(change, _TINY) / max(before, _TINY), 1 - 1e-6) if change > 1e-14 else 0.5
        to_come = math.log(_ACCURACY * (1 - rate) / max(change, _TINY)) / math.log(rate)
        if to_come <= 0 and np.abs(errors / _sigmas(X)[:, None]).max() < 0.01:
            settling = next(k for k, each in enumerate(variances, 1) if _gap(each, variances[-1]) <= SETTLED)
            return Solution(_symmetric(P), settling)
        if done > 4 and not done + to_come < most:
            return None
        shown = max(shown, done / (done + max(to_come, 0.0) + 1))
        progress(shown)
    return None
