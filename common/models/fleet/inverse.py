"""The inverse of a symmetric positive definite matrix, which is most of the cost of a large group."""

from functools import cache

import numpy as np
import scipy

from codedtrack.common.arrays import Floats

# Between these sizes matrix products on halves are a quarter faster than LAPACK's own inverse.
_LEAF, _LARGEST_HALVED = 56, 640
# Limits on a variance given the states before it, over the variance itself. Halving can lose twice
# the digits that Cholesky does, so it is trusted only far from singular.
_WELL_CONDITIONED, _NEAR_SINGULAR = 1e-4, 1e-10


def invert(matrix: Floats) -> Floats | None:
    """The inverse in Fortran order, or None if it is near singular. Only the lower triangle is read."""
    if _LEAF < len(matrix) <= _LARGEST_HALVED:
        pivots: list[Floats] = []
        inverse = _by_halves(matrix, pivots)
        if inverse is not None and _exceed(np.concatenate(pivots), _WELL_CONDITIONED, matrix):
            return inverse
    factor, failed = scipy.linalg.lapack.dpotrf(matrix, lower=1)
    return None if failed or not _exceed(factor.diagonal(), _NEAR_SINGULAR, matrix) else _from_factor(factor)


def _exceed(pivots: Floats, share: float, matrix: Floats) -> bool:
    return bool(np.count_nonzero(pivots * pivots > share * matrix.diagonal()) == len(pivots))


@cache
def _identity(size: int) -> Floats:
    return np.eye(size, order="F")


def _from_factor(factor: Floats) -> Floats:
    if len(factor) <= _LEAF:
        # L⁻ᵀ. OpenBLAS solves from the right faster than it inverts a triangle.
        root = scipy.linalg.blas.dtrsm(1.0, factor, _identity(len(factor)), side=1, lower=1, trans_a=1)
        return np.asarray(scipy.linalg.blas.dgemm(1.0, root, root, trans_b=1))
    lower = scipy.linalg.lapack.dpotri(factor, lower=1, overwrite_c=1)[0]
    full: Floats = np.add(lower, lower.T, order="F")
    full.ravel("F")[:: len(full) + 1] /= 2
    return full


def _by_halves(matrix: Floats, pivots: list[Floats]) -> Floats | None:
    """[[A, Bᵀ], [B, D]]⁻¹ = [[A⁻¹ + CᵀZC, −CᵀZ], [−ZC, Z]], with C = B·A⁻¹ and Z = (D − C·Bᵀ)⁻¹.

    The diagonal of the Cholesky factor is added to `pivots`, piece by piece.
    """
    if len(matrix) <= _LEAF:
        factor, failed = scipy.linalg.lapack.dpotrf(matrix, lower=1)
        pivots.append(factor.diagonal())
        return None if failed else _from_factor(factor)
    h, product = (len(matrix) + 15) // 16 * 8, scipy.linalg.blas.dgemm
    first = _by_halves(matrix[:h, :h], pivots)
    if first is None:
        return None
    B = np.asfortranarray(matrix[h:, :h])
    C = product(1.0, B, first)
    Z = _by_halves(product(-1.0, C, B, 1.0, matrix[h:, h:], trans_b=1), pivots)
    if Z is None:
        return None
    # Copying the transpose costs less than OpenBLAS's kernel for a transposed first factor.
    corner, inverse = product(-1.0, C.T, Z), np.empty(matrix.shape, order="F")
    inverse[:h, :h] = product(-1.0, corner, C, 1.0, first, overwrite_c=1)
    inverse[h:, :h], inverse[:h, h:], inverse[h:, h:] = corner.T, corner, Z
    return inverse
