"""The covariance to which a Kalman filter settles when F, Q, H and R stay the same."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from codedtrack.common.arrays import Floats

MAX_ROUNDS = 20  # a million steps
# A filter counts as settled once no variance is further than this share from its steady value.
SETTLED = 1e-6
_ACCURACY = 1e-10
_USUAL_ROUNDS = 8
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


def _left(A: Floats, X: Floats) -> float:
    """A bound on the share of any variance that is still to come, which is about Aᵀ·X·A."""
    sigma = np.sqrt(np.maximum(_diagonal(X), 0.0))
    # A state without noise must be forgotten too, or the filter's start would matter for ever.
    sigma[sigma == 0] = sigma.max() or 1.0
    return float(np.max((sigma[..., None, :] @ np.abs(A))[..., 0, :] / sigma) ** 2)


def _settling(variances: list[Floats]) -> int:
    """`variances[k]` are those after 2ᵏ steps. The gap to the last shrinks ever more steeply."""
    final = np.where(variances[-1] > 0, variances[-1], 1.0)
    gaps = [float(np.max((variances[-1] - each) / final)) for each in variances]
    k = next(k for k, gap in enumerate(gaps) if gap <= SETTLED)
    if k < 2 or gaps[k - 1] >= gaps[k - 2]:
        return int(2**k)
    per_step = math.log(gaps[k - 2] / gaps[k - 1]) / 2 ** (k - 2)
    return int(min(2**k, 2 ** (k - 1) + math.ceil(math.log(gaps[k - 1] / SETTLED) / per_step)))


def solve(F: Floats, Q: Floats, J: Floats, progress: Callable[[float], None] = lambda _: None) -> Solution:
    """For one (d, d) problem or a stack of them, where J = HᵀR⁻¹H. By doubling, in O(d³·log steps).

    After k rounds, X is the predicted covariance 2ᵏ steps after P = 0. With W = I + G·X, a round is
    X ← X + Aᵀ·X·W⁻¹·A,  G ← G + A·W⁻¹·G·Aᵀ  and  A ← A·W⁻¹·A,  from A = Fᵀ, G = J and X = Q.
    """
    A, G, X = F.mT, J, Q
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
            before, A = A, _flushed(A @ solved[..., :size])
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
