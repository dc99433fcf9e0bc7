"""Who measures whom in a fleet with fixed neighbours, as a linear system.

Vehicle i's position is state 2i and its velocity 2i + 1. The x and y axes are two problems with the
same matrices. A slot is a reporter and a target that occur in each step, and has up to two values.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from codedtrack.common.arrays import Bools, Floats, Ints, Texts, locate
from codedtrack.common.estimation import riccati, steady
from codedtrack.common.estimation.sparse import csr, diagonal
from codedtrack.common.estimation.steady import FixedSystem
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.rows import Rows
from codedtrack.common.schemes.gain.chain import SAME_SIGMA, repeats


def _keys(ids: Texts, rows: Rows) -> Ints:
    """A number for each row's reporter and target, or -1 if either is not among `ids`."""
    place = np.append(locate(ids, rows.ids), len(ids))
    reporter, target = place[rows.reporter], place[rows.target]
    return np.where((reporter < 0) | (target < 0), -1, reporter * (len(ids) + 1) + target)


def _present(rows: Rows) -> tuple[Bools, Bools]:
    """(r, position or velocity): whether x is there, and whether y is."""
    finite = np.isfinite(rows.values)
    return finite[:, ::2], finite[:, 1::2]


@dataclass(frozen=True)
class Pattern:
    model: FleetModel
    ids: Texts
    keys: Ints  # (slots,) ascending
    sigmas: Floats  # (slots, position or velocity); NaN for what is never measured

    @staticmethod
    def of(model: FleetModel, rows: Rows) -> "Pattern":
        """All that occurs in these compact rows of several steps."""
        keys, slot = np.unique(_keys(rows.ids, rows), return_inverse=True)
        sigmas = np.full((len(keys), 2), np.nan)
        np.fmax.at(sigmas, slot, np.where(_present(rows)[0], rows.sigmas, np.nan))
        return Pattern(model, rows.ids, keys, sigmas)

    @cached_property
    def cells(self) -> Ints:
        """Where H's rows are in a flattened (slots, position or velocity)."""
        return np.flatnonzero(np.isfinite(self.sigmas))

    def without_fixes(self) -> Texts:
        reporter, target = np.divmod(self.keys, len(self.ids) + 1)
        return np.delete(self.ids, reporter[(target == len(self.ids)) & np.isfinite(self.sigmas[:, 0])])

    def place(self, rows: Rows) -> tuple[Ints, dict[str, Bools]]:
        """Each row's slot, and the rows that have none, by what is wrong with them."""
        slot = locate(self.keys, _keys(self.ids, rows))
        x, y = _present(rows)
        expected = self.sigmas[slot]
        other = x & ~(np.abs(rows.sigmas - expected) <= SAME_SIGMA * expected)
        step = np.ceil(rows.time)
        return slot, {
            "is of a vehicle or a neighbour that the first steps did not have": slot < 0,
            "falls between two steps (if that is jitter, round the times to the steps)": rows.time != step,
            "has other sigmas or columns than the first ones": other[:, 0] | other[:, 1],
            "has only one of x and y": (x[:, 0] != y[:, 0]) | (x[:, 1] != y[:, 1]),
            "comes twice in one step": repeats(slot + step * (len(self.keys) + 1)),
        }

    @cached_property
    def _motion(self) -> tuple[Floats, Floats]:
        """One vehicle's F and Q."""
        dt = self.model.dt
        push = self.model.sigma_accel * np.array([dt * dt / 2, dt])
        return np.array([[1.0, dt], [0.0, 1.0]]), np.outer(push, push) + np.diag(
            [self.model.sigma_drift**2, 0]
        )

    @cached_property
    def system(self) -> FixedSystem:
        n = len(self.ids)
        slot, part = np.divmod(self.cells, 2)
        reporter, target = np.divmod(self.keys[slot], n + 1)
        own = target == n
        line = np.arange(len(slot))
        # A row measures its target minus its reporter or, without a target, its reporter.
        lines = np.append(line, line[~own])
        states = 2 * np.append(reporter, target[~own]) + part[lines]
        signs = np.append(np.where(own, 1.0, -1.0), np.ones(len(lines) - len(line)))
        H = csr(scipy.sparse.coo_array((signs, (lines, states)), (len(line), 2 * n)))
        F, Q = (csr(scipy.sparse.kron(scipy.sparse.eye_array(n), each)) for each in self._motion)
        return FixedSystem(F, Q, H, diagonal(self.sigmas.take(self.cells) ** 2))

    def covariance(self, progress: Callable[[float], None]) -> riccati.Solution:
        """Where all vehicles have the same sensors, each mode of the graph's Laplacian is a 2 × 2 problem."""
        system = self.system
        n = len(self.ids)
        of_position = system.J[::2, ::2]
        of_velocity = system.J[1::2, 1::2]
        J = np.zeros((n, 2, 2))
        J[:, 0, 0], modes = np.linalg.eigh(of_position.toarray())
        moved = of_velocity @ modes
        J[:, 1, 1] = np.einsum("ij,ij->j", modes, moved)
        if np.abs(moved - modes * J[:, 1, 1]).max() > 1e-10 * J[:, 1, 1].max():
            return steady.covariance(system, progress)
        F, Q = (np.tile(each, (n, 1, 1)) for each in self._motion)
        by_mode = riccati.by_doubling(F, Q, J)
        P = np.empty((2 * n, 2 * n))
        for a, b in ((0, 0), (0, 1), (1, 1)):
            P[a::2, b::2] = P[b::2, a::2] = (modes * by_mode.cov[:, a, b]) @ modes.T
        return riccati.Solution(P, by_mode.settling)
