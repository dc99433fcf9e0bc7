"""The filter of one vehicle that is linked to no other, at the times of its own fixes rather than at steps.

It takes one row at a time, for which plain floats are faster than arrays.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from codedtrack.common.models.fleet.model import FleetModel
from codedtrack.common.tracking.fleet_belief import START_POSITION_VARIANCE, START_VELOCITY_VARIANCE
from codedtrack.common.tracking.gate import MAX_STRIKES, gate_limits

_MIN_VARIANCE = 1e-12


class Axis(NamedTuple):
    p: float
    v: float
    pp: float
    pv: float
    vv: float


def _noise(model: FleetModel, steps: float) -> tuple[float, float, float]:
    """Q's pp, pv and vv. Within one step, the acceleration is constant."""
    n = steps
    dt = model.dt
    q = (model.sigma_accel * dt) ** 2
    pp = q * dt * dt * max(n**3 / 3 - n / 12, n**3 / 4) + n * model.sigma_drift**2
    return pp, q * dt * n * n / 2, q * n


def _moved(a: Axis, seconds: float, noise: Sequence[float] = (0.0, 0.0, 0.0)) -> Axis:
    """x ← F·x and P ← F·P·Fᵀ + Q."""
    pv = a.pv + seconds * a.vv
    pp = a.pp + seconds * (a.pv + pv)
    return Axis(a.p + seconds * a.v, a.v, pp + noise[0], pv + noise[1], a.vv + noise[2])


def _with_position(a: Axis, z: float, r: float) -> tuple[Axis, float]:
    """The update by one value of variance r, and its y²/S."""
    y = z - a.p
    s = a.pp + r
    vv = max(a.vv - a.pv * a.pv / s, 0.0)
    return Axis(a.p + a.pp / s * y, a.v + a.pv / s * y, a.pp * r / s, a.pv * r / s, vv), y * y / s


def _with_velocity(a: Axis, z: float, r: float) -> tuple[Axis, float]:
    swapped, square = _with_position(Axis(a.v, a.p, a.vv, a.pv, a.pp), z, r)
    return Axis(swapped.v, swapped.p, swapped.vv, swapped.pv, swapped.pp), square


@dataclass
class LoneFilter:
    model: FleetModel
    gate: float
    time: float = -math.inf  # in steps
    axes: tuple[Axis, ...] = ()  # x and y, once it is placed
    strikes: int = 0

    def resume(self, axes: Sequence[Axis], step: int, seen: int) -> None:
        """Go on from a prediction for `step` that was last measured at `seen`: P ← F⁻¹·(P − Q)·F⁻ᵀ."""
        pp, pv, vv = _noise(self.model, step - seen)
        bare = (Axis(a.p, a.v, a.pp - pp, a.pv - pv, a.vv - vv) for a in axes)
        then = (_moved(a, (seen - step) * self.model.dt) for a in bare)
        self.axes = tuple(a._replace(pp=max(a.pp, 0.0), vv=max(a.vv, 0.0)) for a in then)
        self.time = seen

    def at(self, time: float) -> tuple[Axis, ...]:
        steps = time - self.time
        noise = _noise(self.model, steps)
        return tuple(_moved(axis, steps * self.model.dt, noise) for axis in self.axes)

    def take(self, time: float, values: Sequence[float], sigmas: Sequence[float]) -> str | None:
        """A row no older than the last: x, y, vx, vy, and their two sigmas. Gives why, if it is left out."""
        is_fix = math.isfinite(values[0] + values[1])
        if self.axes:
            axes, squares = _updated(self.at(time), values, sigmas)
            if sum(squares) <= gate_limits(self.gate, 4)[len(squares)]:
                self._keep(time, axes, 0 if is_fix else self.strikes)
                return None
            self.strikes += is_fix
            if self.strikes < MAX_STRIKES:
                return "rejected"
        if not is_fix:
            return "unanchored"
        fresh = [Axis(z, 0.0, START_POSITION_VARIANCE, 0.0, START_VELOCITY_VARIANCE) for z in values[:2]]
        self._keep(time, _updated(fresh, values, sigmas)[0], 0)
        return None

    def _keep(self, time: float, axes: tuple[Axis, ...], strikes: int) -> None:
        self.time = time
        self.axes = axes
        self.strikes = strikes


def _updated(
    axes: Sequence[Axis], values: Sequence[float], sigmas: Sequence[float]
) -> tuple[tuple[Axis, ...], list[float]]:
    """One value after another, so the squares add up to yᵀS⁻¹y."""
    updated = []
    squares = []
    for number, axis in enumerate(axes):
        for update, z, sigma in (
            (_with_position, values[number], sigmas[0]),
            (_with_velocity, values[number + 2], sigmas[1]),
        ):
            if not math.isnan(z):
                axis, square = update(axis, z, max(sigma * sigma, _MIN_VARIANCE))
                squares.append(square)
        updated.append(axis)
    return tuple(updated), squares
