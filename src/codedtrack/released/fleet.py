"""Released names of the fleet's filters, on today's kernel and track management."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from codedtrack.common.arrays import Bools, Floats
from codedtrack.common.estimation import two_state
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.models.fleet.equations import Equations
from codedtrack.common.models.fleet.gate import are_outliers
from codedtrack.common.models.fleet.single_target import SingleTarget
from codedtrack.common.models.fleet.unlinked.filtering import store_track
from codedtrack.common.models.fleet.unlinked.inputs import row_table
from codedtrack.common.rows import TRACKLET, Rows
from codedtrack.common.tracking import management

# As protocol 1 writes a tentative track.
ONE_FIX, TWO_FIXES = (management.to_wire(management.Track(n, 0.0, 0.0, 0.0, 0.0))[0] for n in (1.0, 2.0))


def outliers(equations: Equations, y: Floats, S: Floats, squares: Floats, gate: float) -> Bools:
    return are_outliers(equations, y, S, gate)


def predict(axis: two_state.Axis[float], dt: float, Q: two_state.Covariance[float]) -> two_state.Axis[float]:
    return two_state.predict(axis, dt, Q)


def are_digests(rows: Rows) -> Bools:
    return rows.are(TRACKLET)


class Axis(NamedTuple):
    p: float
    v: float
    pp: float
    pv: float
    vv: float


@dataclass
class LoneFilter:
    """A `SingleTarget` that takes one row at a time."""

    model: FleetModel
    gate: float
    time: float = -math.inf
    axes: tuple[Axis, ...] = ()
    strikes: int = 0
    _target: SingleTarget = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        self._target = SingleTarget(replace(self.model, forget=1e14), self.gate)
        if self.axes:
            self._target.resume(self.axes, self.time, self.time)
            unknown = management.confirmed(self.strikes)._replace(x=math.nan)  # It agrees with any fix.
            store_track(self._target._state, 0, unknown)

    def resume(self, axes: Sequence[Axis], step: int, seen: int) -> None:
        self._target.resume(axes, step, seen)
        self.time, self.axes = seen, self.at(seen)

    def at(self, time: float) -> tuple[Axis, ...]:
        return tuple(Axis(*axis) for axis in self._target.at(time) if math.isfinite(self._target.seen))

    def take(self, time: float, values: Sequence[float], sigmas: Sequence[float]) -> str | None:
        rows = Rows.of_states(time, np.array([""]), np.array([values], float))
        rows = replace(rows, sigmas=np.array([sigmas], float))
        (verdict,) = self._target.take(math.ceil(time), row_table(rows, self.model), rows.sigmas[:, 0])
        self.strikes = self.strikes + 1 if verdict == "rejected" else 0
        if verdict is None:
            self.time, self.axes = time, self.at(time)
        return verdict
