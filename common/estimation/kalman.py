"""The robust Kalman filter, on square roots of covariances.

It takes singular Q, R and S and variances from 1e-300 to 1e300. It never subtracts one covariance
from another, which is how the textbook form turns P0 = 1e18·I into a variance of zero.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from codedtrack.common.arrays import Floats

# Below this share of the terms that it was summed from, a number is rounding error.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Gaussian:
    """x ~ N(mean, root·rootᵀ). The columns of `mean` are separate problems with one covariance."""

    mean: Floats  # (d, c)
    root: Floats  # (d, k)

    @cached_property
    def cov(self) -> Floats:
        return self.root @ self.root.T


def _correlation(cov: Floats) -> tuple[Floats, Floats]:
    scale = np.sqrt(np.maximum(cov.diagonal(), 0.0))
    scale = np.where(scale > 0, scale, 1.0)
    return cov / scale / scale[:, None], scale


def _safe_cholesky(correlation: Floats) -> Floats | None:
    factor, failed = scipy.linalg.lapack.dpotrf(correlation, lower=1)
    return None if failed or factor.diagonal().min() < 1e-5 else np.asarray(factor)


def root_of(cov: Floats) -> Floats:
    """L with L·Lᵀ = cov, for any positive semidefinite cov. It has one column per dimension of rank."""
    if not len(cov):
        return np.zeros((0, 0))
    correlation, scale = _correlation(cov)
    factor = _safe_cholesky(correlation)
    if factor is None:
        values, vectors = np.linalg.eigh(correlation)
        kept = values > 1e-15 * len(cov)
        factor = vectors[:, kept] * np.sqrt(values[kept])
    return factor * scale[:, None]


def _whiten(noise: Floats, rows: Floats) -> tuple[Floats, Floats]:
    """Split equations with this noise into those of unit, independent noise and those of none."""
    if noise.ndim == 1:
        noisy = noise > 0
        return rows[noisy] / np.sqrt(noise[noisy])[:, None], rows[~noisy]
    correlation, scale = _correlation(noise)
    rows = rows / scale[:, None]
    factor = _safe_cholesky(correlation)
    if factor is not None:
        return scipy.linalg.lapack.dtrtrs(factor, rows, lower=1)[0], rows[:0]
    values, vectors = np.linalg.eigh(correlation)
    noisy = values > 1e-15 * len(noise)
    turned = vectors.T @ rows
    turned[np.abs(turned) < _ROUNDING * np.abs(vectors.T) @ np.abs(rows)] = 0.0
    return turned[noisy] / np.sqrt(values[noisy])[:, None], turned[~noisy]


def _triangle(matrix: Floats, right: Floats | None = None) -> tuple[Floats, Floats, Floats | None]:
    """T, the column order and Qᵀ·right, from matrix[:, order] = Q·T.

    Sorting the rows and pivoting the columns keeps small rows accurate beside huge ones.
    """
    rows = np.argsort(-np.abs(matrix).max(axis=1), kind="stable")
    packed, order, tau, _, _ = scipy.linalg.lapack.dgeqp3(matrix[rows], lwork=64 * (matrix.shape[1] + 1))
    size = min(matrix.shape)
    if right is not None:
        right = scipy.linalg.lapack.dormqr("L", "T", packed, tau, right[rows], 64 * right.shape[1])[0][:size]
    return np.triu(packed[:size]), order - 1, right


def predict(prior: Gaussian, F: Floats, Q_root: Floats) -> Gaussian:
    """x̃ = F·x̂ and P̃ = F·P·Fᵀ + Q."""
    root = np.hstack([F @ prior.root, Q_root])
    if root.shape[1] > len(root):
        triangle, order, _ = _triangle(root.T)
        root = np.empty_like(triangle)
        root[order] = triangle.T
    return Gaussian(F @ prior.mean, root)


def _constrain(prior: Gaussian, H: Floats, z: Floats) -> Gaussian:
    """Condition on H·x = z exactly. Equations that repeat what is known are averaged or ignored."""
    spread = np.linalg.norm(prior.root, axis=1)
    size = np.abs(H) @ spread
    H = H[size > 0]
    z = z[size > 0]
    size = size[size > 0, None]
    if not len(H):
        return prior
    u, s, vt = np.linalg.svd(H @ prior.root / size)
    rank = int((s > _ROUNDING).sum())
    shift = vt[:rank].T @ (u[:, :rank].T @ ((z - H @ prior.mean) / size) / s[:rank, None])
    root = prior.root @ vt[rank:].T
    # What is left of a state that is now known would pass for information in the next step.
    root[np.linalg.norm(root, axis=1) < 1e-15 * len(root) * spread] = 0.0
    return Gaussian(prior.mean + prior.root @ shift, root)


def update(prior: Gaussian, H: Floats, noise: Floats, z: Floats) -> Gaussian:
    """Condition on z = H·x + r. `noise` is r's variances (h,) or covariance (h, h); z is (h, c).

    With x = x̃ + L·u and whitened rows A = R^(-1/2)·H·L, u solves the least-squares problem
    [A; I]·u = [R^(-1/2)·(z − H·x̃); 0], and its triangle T gives the new root L·T⁻¹.
    """
    if not len(H):
        return prior
    d = H.shape[1]
    noisy, exact = _whiten(noise, np.hstack([H, z - H @ prior.mean]))
    change = _constrain(Gaussian(np.zeros_like(prior.mean), prior.root), exact[:, :d], exact[:, d:])
    mean, root = change.mean, change.root
    k = root.shape[1]
    if len(noisy) and k:
        residual = np.vstack([noisy[:, d:] - noisy[:, :d] @ mean, np.zeros((k, z.shape[1]))])
        triangle, order, turned = _triangle(np.vstack([noisy[:, :d] @ root, np.eye(k)]), residual)
        root = scipy.linalg.lapack.dtrtrs(triangle, root[:, order].T, trans=1)[0].T
        mean = mean + root @ turned
    return Gaussian(prior.mean + mean, root)


def surprise(prior: Gaussian, H: Floats, noise: Floats, z: Floats) -> tuple[float, int]:
    """yᵀS⁻¹y for the innovation y, and its degrees of freedom, which is the rank of S."""
    seen = H @ prior.root
    return normalised(seen @ seen.T + (np.diag(noise) if noise.ndim == 1 else noise), z - H @ prior.mean)


def normalised(S: Floats, y: Floats) -> tuple[float, int]:
    """`surprise`, from S and y themselves."""
    whitened, _ = _whiten(S, y)
    return float(np.square(whitened).sum()), whitened.size
