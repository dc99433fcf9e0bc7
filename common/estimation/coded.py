"""The paper's coded update (its section III-A) and decoding (III-B), for any block sizes.

A worker estimates B·x from coded observations C·z, which observe it through A where A·B = C·H.
Replication is the design B = I with C picking one observer; random MDS is B = C·H with A = 1.
Leading axes of the matrices are a batch of independent coded estimates.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from codedtrack.common.arrays import Floats
from codedtrack.common.estimation.kalman import Gaussian


@dataclass(frozen=True)
class CodedObservation:
    A: Floats  # (..., n_C, n_B)
    noise: Floats  # (..., n_C, n_C), C·R·Cᵀ
    value: Floats  # (..., n_C, c), C·z


@dataclass(frozen=True)
class CodedEstimate:
    """The estimate of B·x, with one gain, S and innovation per observation."""

    predicted: Floats  # (..., n_B, c)
    corrected: Floats
    cov: Floats  # (..., n_B, n_B)
    gains: list[Floats]
    S: list[Floats]
    innovations: list[Floats]


def _inverse(S: Floats) -> Floats:
    if S.shape[-1] == 1:
        return np.divide(1.0, S, out=np.zeros_like(S), where=S > 0)
    return np.asarray(np.linalg.pinv(S, hermitian=True), np.float64)


def _times(a: Floats, b: Floats) -> Floats:
    """a·b. Broadcasting is several times faster than a batch of 1 × 1 matrix products."""
    return a * b if a.shape[-1] == 1 else a @ b


def _each(B: Floats, right: Floats) -> Floats:
    """B·right for a batch of B, as one large product."""
    return (B.reshape(-1, B.shape[-1]) @ right).reshape(*B.shape[:-1], right.shape[-1])


def coded_update(prior: Gaussian, B: Floats, observations: Sequence[CodedObservation]) -> CodedEstimate:
    """Equations (1) and (2), one observation at a time. `prior` is the prediction x̃, P̃."""
    root = _each(B, prior.root)
    predicted = mean = _each(B, prior.mean)
    cov = root @ root.mT
    gains = []
    spreads = []
    innovations = []
    for observation in observations:
        A = observation.A
        seen = _times(A, cov)
        S = observation.noise + _times(seen, A.mT)
        K = _times(seen.mT, _inverse(S))
        innovation = observation.value - _times(A, mean)
        mean = mean + _times(K, innovation)
        cov = cov - _times(K, seen)
        gains.append(K)
        spreads.append(S)
        innovations.append(innovation)
    return CodedEstimate(predicted, mean, cov, gains, spreads, innovations)


def error_root(
    prior_root: Floats, noise_root: Floats, B: Floats, steps: Sequence[tuple[Floats, Floats, Floats]]
) -> Floats:
    """E with E·Eᵀ the joint covariance of coded estimates' errors, from each step's (K, A, C).

    Each step maps an error e to (I − K·A)·e + K·C·r. `noise_root` is R's root, or its diagonal.
    """
    from_prior = _each(B, prior_root)
    from_noise: Floats | None = None
    for K, A, C in steps:
        keep = np.eye(B.shape[-2]) - _times(K, A)
        added = _times(K, C * noise_root if noise_root.ndim == 1 else _each(C, noise_root))
        from_prior = _times(keep, from_prior)
        from_noise = added if from_noise is None else _times(keep, from_noise) + added
    root = from_prior if from_noise is None else np.concatenate([from_prior, from_noise], axis=-1)
    return root.reshape(math.prod(root.shape[:-1]), root.shape[-1])


def gram_factor(matrix: Floats) -> Floats | None:
    """The Cholesky factor of matrixᵀ·matrix, or None unless the columns are plainly independent."""
    gram = (
        scipy.linalg.blas.dsyrk(1.0, matrix.T, lower=1)
        if matrix.flags.c_contiguous
        else (matrix.T @ matrix).T
    )
    scale = np.sqrt(gram.diagonal())
    factor, failed = scipy.linalg.lapack.dpotrf(gram, lower=1, overwrite_a=1, clean=0)
    return np.asarray(factor) if not failed and (factor.diagonal() > 1e-5 * scale).all() else None


def whiten(E: Floats, equations: Floats) -> Floats:
    """M·equations, where M whitens errors of covariance E·Eᵀ. Its row count is that covariance's rank.

    Any M with MᵀM = (E·Eᵀ)⁺ gives the same solution, so a Cholesky factor stands in for the
    paper's SVD whenever the rank is plainly full.
    """
    if not E.size:
        return equations[:0]
    tall = E.shape[0] > E.shape[1]
    factor = gram_factor(E if tall else E.T)
    if factor is not None and tall:
        return np.asarray(scipy.linalg.lapack.dpotrs(factor, E.T @ equations, lower=1)[0])
    if factor is not None:
        return np.asarray(scipy.linalg.lapack.dtrtrs(factor, equations, lower=1)[0])
    u, s, _ = np.linalg.svd(E, full_matrices=False)
    kept = s > s[0] * 1e-12
    return np.asarray(u[:, kept].T @ equations / s[kept, None])


def _least_squares(A: Floats, b: Floats) -> Floats:
    """The shortest x that minimises ‖A·x − b‖, by LSMR.

    Preconditioning on A's longer side leaves that x as it is, and cuts a hundred iterations to one.
    """
    from scipy.sparse.linalg import lsmr

    tall = A.shape[0] >= A.shape[1]
    limit = 10 * A.shape[1]
    factor = gram_factor(A if tall else A.T)
    if factor is not None and tall:
        A = scipy.linalg.lapack.dtrtrs(factor, A.T, lower=1)[0].T
    elif factor is not None:
        A, b = (scipy.linalg.lapack.dtrtrs(factor, side, lower=1)[0] for side in (A, b))
    x = lsmr(A, b, atol=1e-10, btol=1e-10, conlim=1e12, maxiter=limit)[0]
    return np.asarray(
        scipy.linalg.lapack.dtrtrs(factor, x, lower=1, trans=1)[0] if factor is not None and tall else x
    )


def decode(B: Floats, estimates: Floats, E: Floats, guess: Floats) -> tuple[Floats, int]:
    """argmin ‖M·B·x − M·y‖ by LSMR from `guess`, and the rank of the estimates' covariance."""
    # Solving for the change starts LSMR at the guess, and keeps its tolerance relative to the change.
    whitened = whiten(E, np.column_stack([B, estimates - B @ guess]))
    if not len(whitened):
        return guess, 0
    return guess + _least_squares(np.ascontiguousarray(whitened[:, :-1]), whitened[:, -1]), len(whitened)
