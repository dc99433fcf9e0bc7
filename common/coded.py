"""The paper's coded update (its section III-A) and decoding (III-B), for any block sizes.

A worker estimates B·x from coded observations C·z, which observe it through A where A·B = C·H.
Replication is the design B = I with C picking one observer; random MDS is B = C·H with A = 1.
Leading axes of the matrices are a batch of independent coded estimates.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from codedtrack.common.arrays import Floats
from codedtrack.common.kalman import Gaussian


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
    return np.linalg.pinv(S, hermitian=True)


def coded_update(prior: Gaussian, B: Floats, observations: Sequence[CodedObservation]) -> CodedEstimate:
    """Equations (1) and (2), one observation at a time. `prior` is the prediction x̃, P̃."""
    flat = B.reshape(-1, B.shape[-1])  # One large product is faster than a batch of small ones.
    root = (flat @ prior.root).reshape(*B.shape[:-1], -1)
    predicted = mean = (flat @ prior.mean).reshape(*B.shape[:-1], -1)
    cov = root @ root.mT
    gains, spreads, innovations = [], [], []
    for observation in observations:
        A = observation.A
        S = observation.noise + A @ cov @ A.mT
        K = cov @ A.mT @ _inverse(S)
        innovation = observation.value - A @ mean
        mean = mean + K @ innovation
        cov = cov - K @ A @ cov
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
    from_prior = (B.reshape(-1, B.shape[-1]) @ prior_root).reshape(*B.shape[:-1], -1)
    from_noise: Floats | None = None
    for K, A, C in steps:
        keep = np.eye(B.shape[-2]) - K @ A
        product = np.multiply if K.shape[-2:] == (1, 1) else np.matmul
        added = product(K, C * noise_root if noise_root.ndim == 1 else C @ noise_root)
        from_prior = product(keep, from_prior)
        from_noise = added if from_noise is None else product(keep, from_noise) + added
    root = from_prior if from_noise is None else np.concatenate([from_prior, from_noise], axis=-1)
    return root.reshape(-1, root.shape[-1])


def whiten(E: Floats, equations: Floats) -> Floats:
    """M·equations, where M whitens errors of covariance E·Eᵀ. Its row count is that covariance's rank.

    Any M with MᵀM = (E·Eᵀ)⁺ gives the same solution, so a Cholesky factor stands in for the
    paper's SVD whenever the rank is plainly full.
    """
    if not E.size:
        return equations[:0]
    tall = E.shape[0] > E.shape[1]
    gram = E.T @ E if tall else E @ E.T
    factor, failed = lapack.dpotrf(gram, lower=1)
    if not failed and (factor.diagonal() > 1e-5 * np.sqrt(gram.diagonal())).all():
        if tall:
            return np.asarray(lapack.dpotrs(factor, E.T @ equations, lower=1)[0])
        return np.asarray(lapack.dtrtrs(factor, equations, lower=1)[0])
    u, s, _ = np.linalg.svd(E, full_matrices=False)
    kept = s > s[0] * 1e-12
    return np.asarray(u[:, kept].T @ equations / s[kept, None])


def decode(B: Floats, estimates: Floats, E: Floats, guess: Floats) -> tuple[Floats, int]:
    """argmin ‖M·B·x − M·y‖ by LSMR from `guess`, and the rank of the estimates' covariance."""
    from scipy.sparse.linalg import lsmr

    whitened = whiten(E, np.column_stack([B, estimates - B @ guess]))
    if not len(whitened):
        return guess, 0
    # Solving for the change starts LSMR at the guess, and keeps its tolerance relative to the change.
    A = np.ascontiguousarray(whitened[:, :-1])
    change = lsmr(A, whitened[:, -1], atol=1e-8, btol=1e-8, conlim=1e12, maxiter=10 * len(guess))[0]
    return guess + change, len(whitened)
