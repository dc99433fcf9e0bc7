"""The inverse of a symmetric positive definite matrix, which is most of the cost of a large group.

Only the lower triangle of a matrix is read.
"""

from functools import cache
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from codedtrack.common.arrays import Floats

Matrix = NDArray[np.floating[Any]]  # in single or double precision

# Between these sizes matrix products on halves are a quarter faster than LAPACK's own inverse.
_LEAF, _LARGEST_HALVED = 56, 640
# Limits on a variance given the states before it, over the variance itself. Halving can lose twice
# the digits that Cholesky does, so it is trusted only far from singular.
_WELL_CONDITIONED, _NEAR_SINGULAR = 1e-4, 1e-10
# The relative error up to which an inverse in single precision will do.
_ROUGHLY = 2e-3


def invert(matrix: Floats) -> Floats | None:
    """None if it is near singular."""
    if _LEAF < len(matrix) <= _LARGEST_HALVED:
        inverse = np.empty(matrix.shape)
        pivots: list[Matrix] = []
        if _by_halves(matrix, inverse, pivots) and _exceed(np.concatenate(pivots), _WELL_CONDITIONED, matrix):
            return inverse
    factor, failed = scipy.linalg.lapack.dpotrf(matrix, lower=1)
    if failed or not _exceed(factor.diagonal(), _NEAR_SINGULAR, matrix):
        return None
    if len(factor) <= _LEAF:
        return np.asarray(_from_small_factor(factor), float)
    lower = scipy.linalg.lapack.dpotri(factor, lower=1, overwrite_c=1)[0]
    whole: Floats = np.add(lower, lower.T, order="C")
    np.fill_diagonal(whole, lower.diagonal())
    return whole


def invert_roughly(matrix: Matrix) -> NDArray[np.float32] | None:
    """In single precision, which takes half the time. None unless it is good to about three digits."""
    single = np.asarray(matrix, np.float32)
    inverse = np.empty(single.shape, np.float32)
    with np.errstate(all="ignore"):
        if not _by_halves(single, inverse, []):
            return None
        # M⁻¹·M·u must give u back, in units of the diagonal, for a u along the common mode and one across it.
        root = np.sqrt(single.diagonal())
        for probe in _probes(len(single)):
            # The transpose is in Fortran order, where our lower triangle is the upper.
            image = scipy.linalg.blas.ssymv(1.0, single.T, probe / root, lower=0)
            if not np.abs(inverse @ image * root - probe).max() < _ROUGHLY:
                return None
    return inverse


@cache
def _probes(size: int) -> NDArray[np.float32]:
    return np.array([np.ones(size), np.random.default_rng(0).choice([-1, 1], size)], np.float32)


def _exceed(pivots: Matrix, share: float, matrix: Floats) -> bool:
    return bool(np.count_nonzero(pivots * pivots > share * matrix.diagonal()) == len(pivots))


@cache
def _routines(kind: np.dtype[Any]) -> Any:
    """Cholesky, a triangular solve and a product, in this precision."""
    lapack, blas = scipy.linalg.lapack, scipy.linalg.blas
    if kind == np.float32:
        return lapack.spotrf, blas.strsm, blas.sgemm
    return lapack.dpotrf, blas.dtrsm, blas.dgemm


@cache
def _identity(size: int, kind: np.dtype[Any]) -> Matrix:
    return np.eye(size, dtype=kind, order="F")


def _from_small_factor(factor: Matrix) -> Matrix:
    """(L·Lᵀ)⁻¹ = L⁻ᵀ·L⁻¹. OpenBLAS solves from the right faster than it inverts a triangle."""
    _, solve, multiply = _routines(factor.dtype)
    root = solve(1.0, factor, _identity(len(factor), factor.dtype), side=1, lower=1, trans_a=1)
    inverse: Matrix = multiply(1.0, root, root, trans_b=1)
    return inverse.T  # It is symmetric, and this is C order.


def _by_halves(matrix: Matrix, inverse: Matrix, pivots: list[Matrix]) -> bool:
    """Fill `inverse`, and add the diagonal of the Cholesky factor to `pivots`. False if there is none.

    [[A, Bᵀ], [B, D]]⁻¹ = [[A⁻¹ + CᵀZC, CᵀZ], [ZC, Z]], with C = −B·A⁻¹ and Z = (D + C·Bᵀ)⁻¹.
    """
    if len(matrix) <= _LEAF:
        factor, failed = _routines(matrix.dtype)[0](matrix, lower=1)
        pivots.append(factor.diagonal())
        if not failed:
            inverse[:] = _from_small_factor(factor)
        return not failed
    h = (len(matrix) + 15) // 16 * 8  # half, rounded up to the width of OpenBLAS's kernels
    A = matrix[:h, :h]
    B = matrix[h:, :h]
    D = matrix[h:, h:]
    first = inverse[:h, :h]
    ZC = inverse[h:, :h]
    Z = inverse[h:, h:]
    if not _by_halves(A, first, pivots):
        return False
    C = B @ first
    np.negative(C, out=C)
    schur = C @ B.T
    schur += D
    if not _by_halves(schur, Z, pivots):
        return False
    np.matmul(Z, C, out=ZC)
    inverse[:h, h:] = ZC.T
    first += inverse[:h, h:] @ C
    return True
