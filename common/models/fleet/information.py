"""A group's covariance after its rows, P⁺ = (P⁻¹ + HᵀR⁻¹H)⁻¹, for one axis.

HᵀR⁻¹H is sparse. `own` (c, m) and `links` (c, l) are its blocks on and off the diagonal, as pp and
vv and then, if any row is off the step, pv. Links join the slots `a` and `b`.
"""

import numpy as np
import scipy

from codedtrack.common.arrays import Floats, Ints
from codedtrack.common.models.fleet.inverse import invert

# Up to this many vehicles, the number of calls matters more than the arithmetic.
_FEW = 28
# A variance that shrinks to less than this share in one subtraction has lost too many digits.
_MOST_SHRINKAGE = 1e-6


def inform(cov: Floats, own: Floats, a: Ints, b: Ints, links: Floats) -> Floats | None:
    """None if a matrix is too near singular to invert."""
    low, high = np.minimum(a, b), np.maximum(a, b)
    staged = _in_turn(cov, own, low, high, links) if own.shape[1] > _FEW and len(own) == 2 else None
    return _at_once(cov, own, low, high, links) if staged is None else staged


def _add(flat: Floats, size: int, diagonal: Floats, low: Ints, high: Ints, link: Floats) -> None:
    """Add a block's lower triangle at the start of a flattened matrix in Fortran order."""
    flat[: len(diagonal) * (size + 1) : size + 1] += diagonal
    np.subtract.at(flat, low * size + high, link)


def _at_once(cov: Floats, own: Floats, low: Ints, high: Ints, links: Floats) -> Floats | None:
    information = invert(cov.T)
    if information is None:
        return None
    m, flat = own.shape[1], information.ravel("F")
    for start, diagonal, link in zip((0, m * (2 * m + 1), m), own, links, strict=False):
        _add(flat[start:], 2 * m, diagonal, low, high, link)
    if len(links) == 3:
        np.subtract.at(flat[m:], high * (2 * m) + low, links[2])
    inverse = invert(information)
    return None if inverse is None else inverse.T


def _in_turn(cov: Floats, own: Floats, low: Ints, high: Ints, links: Floats) -> Floats | None:
    """Positions, then velocities: a sixth less work, or under half if only one kind was measured.

    Rows on the block A of [[A, Bᵀ], [B, D]] leave the regression C = B·A⁻¹ as it is, so
    A⁺ = (A⁻¹ + J)⁻¹, B⁺ = C·A⁺ and D⁺ = D + (B⁺ − B)·Cᵀ.
    """
    m, cov, product = own.shape[1], cov.T, scipy.linalg.blas.dgemm
    A, B, D = cov[:m, :m], cov[m:, :m], cov[m:, m:]
    for diagonal, link in zip(own, links, strict=True):
        if np.count_nonzero(diagonal):
            if (information := invert(A)) is None:
                return None
            before, least = np.asfortranarray(B), _MOST_SHRINKAGE * D.diagonal()
            C = product(1.0, before, information)
            _add(information.ravel("F"), m, diagonal, low, high, link)
            if (measured := invert(information)) is None:
                return None
            A, B = measured, product(1.0, C, measured)
            D = product(1.0, B - before, C, 1.0, D, trans_b=1)
            if np.count_nonzero(D.diagonal() < least):
                return None
        A, B, D = D, B.T, A
    updated = np.empty_like(cov)
    updated[:m, :m], updated[m:, :m], updated[:m, m:], updated[m:, m:] = A, B, B.T, D
    return updated.T
