"""One vehicle's state, and how it moves with or without odometry.

Angles here are radians, anticlockwise from east. A point of the plane is often a complex number, x + iy.
"""

import math

import numpy as np

from codedtrack.common.arrays import Floats
from codedtrack.common.estimation.motion import Motion
from codedtrack.common.models.cooperative.equipment import Equipment

# `spin` is the turn that odometry does not report: a gyro's bias or, without one, the whole turn rate.
STATES = (
    *("x", "y", "vx", "vy", "z", "vz", "yaw", "spin"),
    *("speed_scale", "turn_scale", "range_scale", "range_offset"),
)
X, Y, VX, VY, Z, VZ, YAW, SPIN, SPEED_SCALE, TURN_SCALE, RANGE_SCALE, RANGE_OFFSET = range(len(STATES))
SIZE = len(STATES)
PLACE = np.array([X, Y, Z])

# Over the interval: the path in the frame of its start, the turn, and the last speed. Then whether the
# speed and the turn rate are reported; the distance and the turn without their signs; the seconds for
# which odometry is overdue; and the shares of a coasting vehicle's noise that apply, upwards and sideways.
CONTROLS = (
    *("ahead", "left", "turned", "speed", "driven", "steered"),
    *("travelled", "swept", "overdue", "climbs", "roams"),
)

TURN_FADE = 2.0  # seconds in which an unreported turn rate is forgotten
# Calibration wanders by its prior sigma in this many seconds, so that it never stops learning.
_CALIBRATION_TIME = 36_000.0
_OVERDUE_TURN = 0.15  # rad/s per √s by which a turn rate changes while none is reported
_SHORTEST_AVERAGE = 0.1  # seconds over which a reported speed is taken to be an average
_IDENTITY = np.eye(SIZE)[None]


def _fading(dt: Floats | float, fade: float) -> tuple[Floats, Floats]:
    """For a rate that fades: the share of it that is kept, and the seconds for which it acts."""
    lost = np.expm1(np.abs(dt) / -fade)
    return lost + 1, np.copysign(lost * fade, dt)


def _fading_noise(dt: Floats | float, fade: float) -> tuple[Floats, Floats, Floats]:
    """What a unit random walk of that rate adds: to the integral's variance, the covariance, its own."""
    kept, reach = _fading(dt, fade)
    rate = reach * (1 + kept) / 2
    # The exact form cancels for short steps, where the fading does not matter.
    integral = np.where(dt < 1e-3 * fade, dt**3 / 3, fade * fade * (dt - 2 * reach + rate))
    return integral, reach * reach / 2, rate


class VehicleMotion(Motion):
    """A vehicle follows its odometry where it has any, and otherwise coasts at a velocity that fades.

        yaw′ = yaw + turned + δ,  where δ = turn_scale·turned + spin·dt
        driven:    p′ = p + (1 + speed_scale)·(ahead + i·left)·exp(i·(yaw + δ/2))
                   v′ = (1 + speed_scale)·speed·exp(i·yaw′)
        coasting:  p′ = p + T·(1 − exp(−dt/T))·v,  v′ = exp(−dt/T)·v

    Height always coasts. `dt` may differ by row, and a negative one looks back.
    """

    states = STATES
    controls = CONTROLS

    def __init__(self, equipment: Equipment) -> None:
        self._equipment = e = equipment
        self.calibration_sigmas = np.array(
            [
                math.radians(e.sigma_turn_bias),
                e.sigma_speed_scale,
                e.sigma_turn_scale,
                e.sigma_range_scale,
                e.sigma_range_offset,
            ]
        )
        self._unit_noises: dict[float, Floats] = {}

    def move(self, x: Floats, u: Floats, dt: Floats | float) -> Floats:
        return self.linearised(x, u, dt)[0]

    def jacobian(self, x: Floats, u: Floats, dt: Floats | float) -> Floats:
        return self.linearised(x, u, dt)[1]

    def linearised(self, x: Floats, u: Floats, dt: Floats | float) -> tuple[Floats, Floats]:
        """`move` and `jacobian` at once, since they share most of their work."""
        ahead, left, turned, speed, driven, steered = u.T[:6]
        kept, reach = _fading(dt, self._equipment.velocity_fade)
        # slopes[n, j, i] is ∂(state i)′/∂(state j). Seen as complex, columns 0 and 1 are p and v.
        slopes = _IDENTITY.repeat(len(x), 0)
        coasts = 1 - driven
        slopes[:, VX, X] = slopes[:, VY, Y] = reach * coasts
        slopes[:, VX, VX] = slopes[:, VY, VY] = kept * coasts
        slopes[:, VZ, Z] = reach
        slopes[:, VZ, VZ] = kept
        spun: Floats | float = dt
        if np.count_nonzero(steered) < len(x):
            spin_kept, spin_reach = _fading(dt, TURN_FADE)
            spun = np.where(steered, dt, spin_reach)
            slopes[:, SPIN, SPIN] = np.where(steered, 1.0, spin_kept)
        slopes[:, SPIN, YAW] = spun
        slopes[:, TURN_SCALE, YAW] = turned
        moved = (x[:, None] @ slopes)[:, 0]
        moved[:, YAW] += turned
        if np.count_nonzero(driven):
            reported = np.empty((len(x), 2), complex)
            reported[:, 0] = (ahead + 1j * left) * np.exp(0.5j * (x[:, YAW] + moved[:, YAW] - turned))
            reported[:, 1] = speed * np.exp(1j * moved[:, YAW])
            true = reported * (1 + x[:, SPEED_SCALE, None])
            moved.view(complex)[:, :2] += true
            planar = slopes.view(complex)
            planar[:, SPEED_SCALE, :2] = reported
            planar[:, YAW, :2] = by_yaw = true * 1j
            by_yaw[:, 0] /= 2  # Now by δ.
            planar[:, SPIN, :2] = by_yaw * slopes[:, SPIN, YAW, None]
            planar[:, TURN_SCALE, :2] = by_yaw * turned[:, None]
        return moved, slopes.mT

    def _unit_noise(self, dt: float) -> Floats:
        """Q's parts, flattened: when coasting, climbing, unsteered, steered, and always."""
        if (known := self._unit_noises.get(dt)) is not None:
            return known
        e = self._equipment
        parts = np.zeros((5, SIZE, SIZE))
        for part, value, rate, walk, fade in (
            (0, X, VX, e.walk_velocity, e.velocity_fade),
            (0, Y, VY, e.walk_velocity, e.velocity_fade),
            (1, Z, VZ, e.walk_climb, e.velocity_fade),
            (2, YAW, SPIN, math.radians(e.walk_turn), TURN_FADE),
        ):
            integral, both, own = _fading_noise(dt, fade)
            parts[part][np.ix_((value, rate), (value, rate))] = walk**2 * np.array(
                [[integral, both], [both, own]]
            )
        wander = self.calibration_sigmas**2 * dt / _CALIBRATION_TIME
        parts[3, SPIN, SPIN] = wander[0]
        parts[4, SPEED_SCALE:, SPEED_SCALE:] = np.diag(wander[1:])
        self._unit_noises = {dt: parts.reshape(5, -1)}
        return self._unit_noises[dt]

    def _odometry_noise(self, u: Floats, dt: Floats | float) -> tuple[Floats, Floats, Floats, Floats]:
        """The variances along the path, across it, of yaw and of velocity."""
        e = self._equipment
        speed, driven, steered, travelled, swept, overdue = u.T[3:9]
        yaw = math.radians(e.drift_yaw) ** 2 * dt + math.radians(e.slip_yaw) ** 2 * swept
        along = e.drift_along**2 * dt + e.slip_along**2 * travelled
        velocity = (e.drift_along**2 + e.slip_along**2 * np.abs(speed)) / np.maximum(dt, _SHORTEST_AVERAGE)
        across = e.drift_across**2 * dt + yaw * travelled * travelled / 3
        if np.count_nonzero(overdue):
            # The held values go wrong as random walks do, so their integrals' variances grow as t³.
            walk = (e.walk_velocity + 0.2 * np.abs(speed)) ** 2 * overdue
            along = along + walk * overdue * dt
            across = across + walk * overdue * dt
            velocity = velocity + walk
            yaw = yaw + (_OVERDUE_TURN * overdue) ** 2 * dt
        return along * driven, across * driven, yaw * steered, velocity * driven

    def noise(self, x: Floats, u: Floats, dt: float) -> Floats:
        steered = u[:, 5]
        shares = np.array([u[:, 10], u[:, 9], 1 - steered, steered, np.ones(len(x))])
        Q: Floats = (shares.T @ self._unit_noise(dt)).reshape(-1, SIZE, SIZE)
        if np.count_nonzero(u[:, 4:6]):
            along, across, yaw, velocity = self._odometry_noise(u, dt)
            mean = (along + across) / 2
            skew = (along - mean) * np.exp(1j * (2 * x[:, YAW] + u[:, 2]))
            Q[:, X, X] += mean + skew.real
            Q[:, Y, Y] += mean - skew.real
            Q[:, X, Y] = Q[:, Y, X] = skew.imag
            Q[:, VX, VX] += velocity
            Q[:, VY, VY] += velocity
            Q[:, YAW, YAW] += yaw
        return Q

    def blur(self, u: Floats, age: Floats) -> Floats:
        """Roughly Q's diagonal, for intervals that differ by row: how far a past state may have been off."""
        e = self._equipment
        steered = u[:, 5]
        along, across, yaw, velocity = self._odometry_noise(u, age)
        integral, _, own = _fading_noise(age, e.velocity_fade)
        walk = e.walk_velocity**2 * u[:, 10]
        unsteered = math.radians(e.walk_turn) ** 2 * _fading_noise(age, TURN_FADE)[0] * (1 - steered)
        blur = np.zeros((len(u), SIZE))
        blur[:, X] = blur[:, Y] = np.maximum(along, across + unsteered * u[:, 6] ** 2 / 3) + walk * integral
        blur[:, VX] = blur[:, VY] = velocity + walk * own
        blur[:, Z] = e.walk_climb**2 * integral * u[:, 9]
        blur[:, YAW] = yaw + unsteered
        return blur
