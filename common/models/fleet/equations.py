"""A fleet's rows as linear equations on a belief.

Arrays here have the rows last, since NumPy is several times slower when the last axis is short.
"""

from dataclasses import dataclass

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Ints, locate
from codedtrack.common.estimation.two_state import MIN_VARIANCE, propagate, within_step
from codedtrack.common.rows import TRACKLET, Rows
from codedtrack.common.tracking.fleet_belief import FleetBelief


@dataclass(slots=True)
class Equations:
    """Each row measures one vehicle minus another: position − τ·velocity, and velocity."""

    plus: Ints  # (r,) the place in the belief of the target or, lacking one, of the reporter
    minus: Ints  # (r,) the reporter's if there is a target, or else -1
    tau: Floats | None  # (r,) seconds before the step; None if all rows are on it
    variance: Floats  # (position or velocity, r)
    values: Floats  # (position or velocity, axis, r)
    present: Bools  # as `values`
    full: bool  # no value is missing

    @staticmethod
    def of(belief: FleetBelief, rows: Rows, dt: float, sigma_accel: float) -> "Equations":
        """A vehicle that the belief lacks is -1, like nobody."""
        places = None if belief.has_only(rows.ids) else locate(belief.ids, rows.ids)
        return Equations.placed(places, belief.step, rows, dt, sigma_accel)

    @staticmethod
    def placed(places: Ints | None, step: int, rows: Rows, dt: float, sigma_accel: float) -> "Equations":
        """`places` says where `rows.ids` are in the belief, unless they are all of it."""
        own = rows.target < 0
        plus = np.where(own, rows.reporter, rows.target)
        minus = np.where(own, -1, rows.reporter)
        if places is not None:
            at = np.append(places, -1)
            plus, minus = at[plus], at[minus]
        variance = np.maximum(np.square(rows.sigmas.T, order="C"), MIN_VARIANCE)
        tau = None
        if np.count_nonzero(rows.time != step):
            tau = (step - rows.time) * dt
        if tau is not None and sigma_accel:
            # Each of a row's vehicles has accelerated since. A tracklet's sigmas allow for that already.
            vehicles = np.where(own, 1.0, 2.0) * ~rows.are(TRACKLET)
            variance += vehicles * np.array(within_step(tau, sigma_accel)[::2])
        values = np.ascontiguousarray(rows.values.T).reshape(2, 2, -1)
        present = np.isfinite(values)
        full = np.count_nonzero(present) == values.size
        return Equations(plus, minus, tau, variance, values, present, full)

    def take(self, at: Ints) -> "Equations":
        tau = None if self.tau is None else self.tau[at]
        tables = self.variance.take(at, 1), self.values.take(at, 2), self.present.take(at, 2)
        return Equations(self.plus[at], self.minus[at], tau, *tables, self.full)

    @property
    def symmetric(self) -> bool:
        """Whether x and y are present together."""
        return self.full or bool((self.present[:, 0] == self.present[:, 1]).all())

    def expected(self, mean: Floats) -> Floats:
        """H·x, shaped as `values`."""
        padded = np.zeros((2, 2, len(mean) + 1))  # The last is nobody, at rest at the origin.
        padded[..., :-1] = mean.transpose(1, 2, 0)
        state = padded.take(self.plus, 2)
        state -= padded.take(self.minus, 2)
        if self.tau is not None:
            state[0] -= self.tau * state[1]
        return state

    def innovation(self, mean: Floats) -> Floats:
        """z − H·x, and 0 where a value is missing."""
        y = self.values - self.expected(mean)
        return y if self.full else np.where(self.present, y, 0.0)

    def spread(self, belief: FleetBelief) -> Floats:
        """S = H·P·Hᵀ + R for each row, as (3, 1 or 2 axes, r): pp, pv and vv."""
        S = belief.difference_cov(self.plus, self.minus)
        if self.tau is not None:
            S[0], S[1], _ = propagate((S[0], S[1], S[2]), -self.tau)
        S[::2] = np.maximum(S[::2], 0.0) + self.variance[:, None]
        return S

    def per_vehicle(self, n: int, table: Floats) -> tuple[Floats, Floats]:
        """The sums (c, n) of `table` (c, r) over the rows that add each vehicle, and that subtract it."""
        # One `bincount` makes all lines: line k's vehicle i is cell k·(n + 1) + 1 + i, so -1 has one too.
        size = len(table) * (n + 1)
        starts = np.arange(1, size + 1, n + 1)[:, None]
        added = np.asarray(np.bincount((starts + self.plus).ravel(), table.ravel(), size), float)
        subtracted = np.asarray(np.bincount((starts + self.minus).ravel(), table.ravel(), size), float)
        return added.reshape(-1, n + 1)[:, 1:], subtracted.reshape(-1, n + 1)[:, 1:]

    def dense(self, slot: Ints, m: int, axis: int) -> tuple[Floats, Floats]:
        """H (h, 2m) and the variances of one axis's values, row by row, where vehicles sit at `slot`."""
        row, part = np.nonzero(self.present[:, axis].T)
        H = np.zeros((len(row), 2 * m))
        line = np.arange(len(row))
        minus = self.minus[row]
        for vehicles, sign in ((self.plus[row], 1.0), (minus, -1.0 * (minus >= 0))):
            column = np.where(vehicles >= 0, slot[vehicles], 0)
            H[line, column + m * part] += sign
            if self.tau is not None:
                H[line, column + m] -= sign * self.tau[row] * (part == 0)
        return H, self.variance[part, row]
