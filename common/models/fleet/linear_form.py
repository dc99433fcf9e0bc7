"""A fleet's step as dense equations. Its two axes are separate problems, with mostly one matrix."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from codedtrack.common.arrays import Floats, Ints
from codedtrack.common.estimation import kalman
from codedtrack.common.estimation.kalman import Gaussian
from codedtrack.common.models.fleet.equations import Equations
from codedtrack.common.models.linear_form import LinearForm, Problem
from codedtrack.common.tracking.fleet_belief import FleetBelief
from codedtrack.common.tracking.gate import Batch


@dataclass(frozen=True)
class FleetForm(LinearForm[FleetBelief]):
    dt: float
    sigma_accel: float

    def expected(self, admitted: FleetBelief, batch: Batch) -> tuple[Floats, Floats]:
        equations = Equations.of(admitted, batch.rows, self.dt, self.sigma_accel)
        # One scale for both axes, so that they can still share a covariance once coded.
        S = equations.spread(admitted)[::2]
        spread = np.sqrt(np.maximum(S[:, 0], S[:, -1]))
        return equations.expected(admitted.mean).reshape(4, -1).T.copy(), spread.T.repeat(2, axis=1)

    def words(self, batch: Batch, joint: bool = False) -> list[Ints]:
        x = np.isfinite(batch.rows.values).reshape(-1, 2).T
        # Flattened, the values alternate between x and y.
        axes = [2 * x[0].nonzero()[0], 2 * x[1].nonzero()[0] + 1]
        return [np.concatenate(axes)] if joint else axes

    def problems(self, admitted: FleetBelief, batch: Batch, joint: bool = False) -> list[Problem]:
        """Each axis's state is all positions, then all velocities; the joint one is x's, then y's."""
        n = len(admitted.ids)
        equations = Equations.of(admitted, batch.rows, self.dt, self.sigma_accel)
        words = self.words(batch)
        everyone = np.arange(n)
        roots = [kalman.root_of(cov) for cov in admitted.joint_cov(everyone)]
        mean = admitted.mean.swapaxes(0, 1).reshape(2 * n, 2)
        x = equations.dense(everyone, n, 0)
        y = x if equations.symmetric else equations.dense(everyone, n, 1)
        if joint:
            prior = Gaussian(mean.T.reshape(-1, 1), _diagonal(roots[0], roots[-1]))
            cells = np.concatenate(words)[:, None]
            return [Problem(prior, _diagonal(x[0], y[0]), np.append(x[1], y[1]), cells, (0,))]
        if len(roots) == 1 and x is y:
            return [Problem(Gaussian(mean, roots[0]), *x, np.column_stack(words), (0, 1))]
        return [
            Problem(Gaussian(mean[:, [axis]], root), *matrices, words[axis][:, None], (axis,))
            for axis, root, matrices in ((0, roots[0], x), (1, roots[-1], y))
        ]

    def rebuild(self, admitted: FleetBelief, posteriors: Sequence[Gaussian]) -> FleetBelief:
        size = 2 * len(admitted.ids)
        mean = np.concatenate([posterior.mean.T.ravel() for posterior in posteriors]).reshape(2, 2, -1).T
        covs = [posterior.cov for posterior in posteriors]
        if len(covs[0]) > size:
            covs = [covs[0][:size, :size], covs[0][size:, size:]]
        return admitted.as_one_group(np.ascontiguousarray(mean), np.array(covs))

    def average(self, beliefs: Sequence[FleetBelief]) -> FleetBelief:
        everyone = np.arange(len(beliefs[0].ids))
        cov = np.mean(np.broadcast_arrays(*(belief.joint_cov(everyone) for belief in beliefs)), axis=0)
        return beliefs[0].as_one_group(np.mean([belief.mean for belief in beliefs], axis=0), cov)


def _diagonal(a: Floats, b: Floats) -> Floats:
    both = np.zeros((len(a) + len(b), a.shape[1] + b.shape[1]))
    both[: len(a), : a.shape[1]] = a
    both[len(a) :, a.shape[1] :] = b
    return both
