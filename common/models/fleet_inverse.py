"""The inverse of a symmetric positive definite matrix, which is most of the cost of a large group."""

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
        inverse = _by_halves(matrix, _WELL_CONDITIONED * matrix.diagonal())
        if inverse is not None:
            return inverse
    return _by_cholesky(matrix, _NEAR_SINGULAR * matrix.diagonal())


def _by_cholesky(matrix: Floats, least: Floats) -> Floats | None:
    factor, failed = scipy.linalg.lapack.dpotrf(matrix, lower=1)
    if failed or np.count_nonzero(np.square(factor.diagonal()) > least) < len(least):
        return None
    if len(matrix) <= _LEAF:
        root = scipy.linalg.lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]
        return np.asarray(scipy.linalg.blas.dgemm(1.0, root, root, trans_a=1))
    lower = scipy.linalg.lapack.dpotri(factor, lower=1, overwrite_c=1)[0]
    full: Floats = np.add(lower, lower.T, order="F")
    full.ravel("F")[:: len(full) + 1] /= 2
    return full


def _by_halves(matrix: Floats, least: Floats) -> Floats | None:
    """[[A, Bᵀ], [B, D]]⁻¹ = [[A⁻¹ + CᵀZC, −CᵀZ], [−ZC, Z]], with C = B·A⁻¹ and Z = (D − C·Bᵀ)⁻¹."""
    if len(matrix) <= _LEAF:
        return _by_cholesky(matrix, least)
    h = (len(matrix) + 7) // 8 * 4
    first = _by_halves(matrix[:h, :h], least[:h])
    if first is None:
        return None
    B = np.asfortranarray(matrix[h:, :h])
    C = scipy.linalg.blas.dgemm(1.0, B, first)
    Z = _by_halves(scipy.linalg.blas.dgemm(-1.0, C, B, 1.0, matrix[h:, h:], trans_b=1), least[h:])
    if Z is None:
        return None
    corner, inverse = scipy.linalg.blas.dgemm(-1.0, Z, C), np.empty(matrix.shape, order="F")
    inverse[:h, :h] = scipy.linalg.blas.dgemm(-1.0, C, corner, 1.0, first, trans_a=1, overwrite_c=1)
    inverse[h:, :h], inverse[:h, h:], inverse[h:, h:] = corner, corner.T, Z
    return inverse
