"""A group's covariance after its rows, P⁺ = (P⁻¹ + J)⁻¹ with J = HᵀR⁻¹H, for one axis.

P holds all m positions and then all m velocities, so J has the m × m blocks pp and vv and, if any row is off
the step, pv. Each block is sparse. Its diagonal is a line of `own` (blocks, m). A link between the slots
a and b subtracts its entry of `links` (blocks, links) at [a, b] and [b, a].
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from codedtrack.common.arrays import Floats, Ints
from codedtrack.common.models.fleet.inverse import Matrix, invert, invert_roughly

# Up to this many vehicles, the number of calls matters more than the arithmetic.
_FEW = 28
# A variance that shrinks to less than this share in one subtraction has lost too many digits.
_MOST_SHRINKAGE = 1e-6


def inform(cov: Floats, own: Floats, a: Ints, b: Ints, links: Floats, rough: bool = False) -> Floats | None:
    """None if a matrix is too near singular to invert. With `rough`, three digits will do, and the
    result may be in single precision."""
    low, high = np.minimum(a, b), np.maximum(a, b)
    large = own.shape[1] > _FEW
    if large and rough and (single := _at_once(cov, own, low, high, links, invert_roughly)) is not None:
        return single
    cov = np.asarray(cov, float)
    updated = _in_turn(cov, own, low, high, links) if large and len(own) == 2 else None
    return _at_once(cov, own, low, high, links, invert) if updated is None else updated


def _add(matrix: Matrix, corner: tuple[int, int], diagonal: Floats, i: Ints, j: Ints, link: Floats) -> None:
    """In the block that starts at `corner`: block[k, k] += diagonal[k], and block[i, j] −= link."""
    # Indexing is fastest on one axis. Flattened, [i, j] is at i·size + j, and [k, k] at k·(size + 1).
    size = len(matrix)
    block = matrix.reshape(-1)[corner[0] * size + corner[1] :]
    block[: len(diagonal) * (size + 1) : size + 1] += diagonal
    np.subtract.at(block, i * size + j, link.astype(matrix.dtype, copy=False))


def _at_once(
    cov: Floats, own: Floats, low: Ints, high: Ints, links: Floats, inverse_of: Callable[[Any], Matrix | None]
) -> Floats | None:
    """Two inversions of the whole. Only the lower triangle gets J, since no more is read."""
    if (information := inverse_of(cov)) is None:
        return None
    m = own.shape[1]
    _add(information, (0, 0), own[0], high, low, links[0])
    _add(information, (m, m), own[1], high, low, links[1])
    if len(own) == 3:  # All of the pv block is below the diagonal.
        _add(information, (m, 0), own[2], np.append(high, low), np.append(low, high), np.tile(links[2], 2))
    return cast("Floats | None", inverse_of(information))


def _in_turn(cov: Floats, own: Floats, low: Ints, high: Ints, links: Floats) -> Floats | None:
    """Positions, then velocities: a sixth less work, or under half if only one kind was measured.

    Rows on the block A of [[A, Bᵀ], [B, D]] leave the regression C = B·A⁻¹ as it is, so
    A⁺ = (A⁻¹ + J)⁻¹, B⁺ = C·A⁺ and D⁺ = D + (B⁺ − B)·Cᵀ.
    """
    m = own.shape[1]
    A = cov[:m, :m]
    B = cov[m:, :m]
    D = cov[m:, m:]
    for diagonal, link in zip(own, links, strict=True):
        if np.count_nonzero(diagonal):
            if (information := invert(A)) is None:
                return None
            C = B @ information
            _add(information, (0, 0), diagonal, high, low, link)
            if (measured := invert(information)) is None:
                return None
            related = C @ measured
            rest = (related - B) @ C.T
            rest += D
            if np.count_nonzero(rest.diagonal() < _MOST_SHRINKAGE * D.diagonal()):
                return None
            A, B, D = measured, related, rest
        A, B, D = D, B.T, A  # The other kind's turn; the second swap undoes this one.
    updated = np.empty(cov.shape)
    updated[:m, :m], updated[:m, m:] = A, B.T
    updated[m:, :m], updated[m:, m:] = B, D
    return updated
