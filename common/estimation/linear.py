"""The Kalman filter for fixed F, Q, H and R, at one Cholesky factorisation per step.

With P = L·Lᵀ before the step, the next measurement and state have the joint covariance

    [ S     H·P̃ ]                       [ H·F ]        [ H·Q·Hᵀ + R   H·Q ]
    [ P̃·Hᵀ  P̃   ] = M·L·(M·L)ᵀ + N,  M = [  F  ],  N = [    Q·Hᵀ       Q  ].

Its Cholesky factor is [[√S, 0], [W, L⁺]], so that x̂ = x̃ + W·√S⁻¹·(z − H·x̃) and P⁺ = L⁺·L⁺ᵀ.
Each pivot shows how many digits cancelled. Where too many did, `kalman` does the step.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from codedtrack.common.arrays import Bools, Floats
from codedtrack.common.estimation import kalman
from codedtrack.common.estimation.kalman import Gaussian

MAX_SHRINKING = 1e7  # of a variance to its pivot; this leaves nine digits
_RESOLVED = 1e-11  # the share of a smoothed variance that rounding leaves meaningful, with a margin
_CONVERGED = 1e-13  # the change of P over a check's steps, as a share of σ·σᵀ
_CHECK_EVERY = 8  # steps
_CACHED_BYTES = 32 * 2**20
_MAX_CACHED = 1_024


@dataclass(frozen=True, slots=True)
class _Stacked:
    """M and N for one set of values present."""

    M: Floats
    N: Floats
    ones: Floats


class LinearFilter:
    """After each step it has `mean`, `root` and `cov`, and the prediction's `innovation` and its `S`.

    It never writes to an array that it has handed out.
    """

    def __init__(self, F: Floats, Q: Floats, H: Floats, R: Floats, mean: Floats, root: Floats) -> None:
        self._F, self._H, self._R = F, H, R
        self.Q_root = kalman.root_of(Q)
        self._lift = np.vstack([H, np.eye(len(F))])
        self._M = np.vstack([H @ F, F])
        HQ = H @ Q
        self._N = np.block([[HQ @ H.T, HQ], [HQ.T, Q]])
        self._everything = np.ones(len(H), bool)
        self._complete = self._joint(self._everything, R)
        self._joints: dict[bytes, _Stacked] = {}
        self._room = min(_CACHED_BYTES // (self._M.nbytes + self._N.nbytes), _MAX_CACHED)
        self._factorise = scipy.linalg.lapack.dpotrf
        self._solve = scipy.linalg.blas.dtrsv
        self.mean = self.predicted = mean
        self.root = root
        self.cov = root @ root.T
        self.innovation = np.empty(0)
        self.S = self._S_root = self._W = np.empty((0, 0))
        self.was_quick = False
        self._streak = 0  # complete steps in a row
        self._checked = self.cov
        self._steady = False

    def _joint(self, present: Bools, R: Floats) -> _Stacked:
        kept = np.flatnonzero(np.append(present, np.ones(len(self._F), bool)))
        N = self._N.take(kept, 0).take(kept, 1)
        N[: len(R), : len(R)] += R
        return _Stacked(self._M.take(kept, 0), N, np.ones(len(kept)))

    def _usual_joint(self, present: Bools) -> _Stacked:
        key = present.tobytes()
        if (joint := self._joints.get(key)) is None:
            joint = self._joint(present, self._R[present][:, present])
            if len(self._joints) < self._room:
                self._joints[key] = joint
        return joint

    def step(
        self, z: Floats, present: Bools | None = None, R: Floats | None = None, drift: Floats | None = None
    ) -> None:
        """Predict x̃ = F·x̂ + drift, and update with the values `z` of the rows `present`, by default all.

        `R`, if given, is the covariance of those values in this step.
        """
        if usual := present is None and R is None:
            joint = self._complete
        else:
            present = self._everything if present is None else present
            joint = self._usual_joint(present) if R is None else self._joint(present, R)
            self._steady = False
            self._streak = 0
        h = len(z)
        if not (self._steady or self._advance_covariance(joint, h)):
            self.robust_step(z, present, R, drift)
            return
        expected = joint.M.dot(self.mean)  # H·x̃, then x̃
        if drift is not None:
            lifted = self._lift.dot(drift)
            expected += lifted if present is None else np.append(lifted[: len(present)][present], drift)
        self.mean = self.predicted = expected[h:]
        self.innovation = z - expected[:h]
        if h:
            self.mean = self.predicted + self._W.dot(self._solve(self._S_root, self.innovation, 1, 0, 1))
        if usual and not self._steady:
            self._watch_convergence()

    def _advance_covariance(self, joint: _Stacked, h: int) -> bool:
        """False, with nothing changed, if rounding would spoil it."""
        moved = joint.M.dot(self.root)
        both = moved.dot(moved.T)
        both += joint.N
        factor, failed = self._factorise(both.T, 1)
        if failed:
            return False
        pivots = factor.diagonal()
        shrinking = both.diagonal() / (pivots * pivots)
        # The sum is quicker to take than the largest.
        if not (shrinking.dot(joint.ones) < MAX_SHRINKING or shrinking.max() < MAX_SHRINKING):
            return False
        self.S = both[:h, :h]
        self._S_root = factor[:h, :h].copy("F")
        self._W = factor[h:, :h].copy("F")
        self.root = root = factor[h:, h:].copy("F")
        self.cov = root.dot(root.T)
        self.was_quick = True
        return True

    def _watch_convergence(self) -> None:
        self._streak += 1
        if self._streak % _CHECK_EVERY == 0:
            if self._streak > _CHECK_EVERY:
                sigma = np.sqrt(self.cov.diagonal())
                change = np.abs(self.cov - self._checked)
                self._steady = not np.count_nonzero(change > _CONVERGED * sigma * sigma[:, None])
            self._checked = self.cov

    def robust_step(
        self, z: Floats, present: Bools | None, R: Floats | None, drift: Floats | None, moves: bool = True
    ) -> None:
        """The same step by `kalman`. Unless it `moves`, only the update."""
        present = self._everything if present is None else present
        H = self._H[present]
        R = self._R[present][:, present] if R is None else R
        prior = Gaussian(self.mean[:, None], self.root)
        if moves:
            prior = kalman.predict(prior, self._F, self.Q_root)
            prior = prior if drift is None else Gaussian(prior.mean + drift[:, None], prior.root)
        independent = np.count_nonzero(R) == np.count_nonzero(R.diagonal())
        posterior = kalman.update(prior, H, R.diagonal() if independent else R, z[:, None])
        seen = H @ prior.root
        self.S = seen @ seen.T + R
        self.predicted = prior.mean[:, 0]
        self.innovation = z - H @ self.predicted
        self.mean = posterior.mean[:, 0]
        self.root = posterior.root
        self.cov = posterior.cov
        self.was_quick = self._steady = False
        self._streak = 0


def smoother_gain(root: Floats, F: Floats, Q_root: Floats, later: Floats) -> tuple[Floats, Floats]:
    """G = P·Fᵀ·P̃⁻¹, and the covariance C of a filtered state given the next state.

    The smoothed mean is then x̂ + G·(next smoothed mean − x̃), and its covariance C + G·(the next's)·Gᵀ.
    `later` is the next's diagonal.
    """
    moved = F.dot(root)
    predicted = moved.dot(moved.T) + Q_root.dot(Q_root.T)
    factor, failed = scipy.linalg.lapack.dpotrf(predicted, 1)
    if not failed and (predicted.diagonal() < MAX_SHRINKING * np.square(factor.diagonal())).all():
        G = scipy.linalg.lapack.dpotrs(factor, moved.dot(root.T), 1)[0].T
        # C = (I − G·F)·P·(I − G·F)ᵀ + G·Q·Gᵀ, which subtracts no covariance from another.
        kept = root - G.dot(moved)
        added = G.dot(Q_root)
        C = kept.dot(kept.T) + added.dot(added.T)
        if (np.square(root).sum(axis=1) <= MAX_SHRINKING**2 * C.diagonal()).all():
            return G, C
    # The next state measures this one, with H = F and R = Q. Measuring I from a mean of 0 gives the gain.
    d = len(F)
    # A mode that fades and has no noise is soon lost in the next's rounding error, which G would blow up
    # again on the way back. So the next state is taken as known only to that error.
    blur = _RESOLVED * np.maximum(later, 0.0)
    given = kalman.update(Gaussian(np.zeros((d, d)), root), F, Q_root @ Q_root.T + np.diag(blur), np.eye(d))
    return given.mean, given.cov + (given.mean * blur).dot(given.mean.T)
