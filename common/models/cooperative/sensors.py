"""What each column says about the reporter's state and its target's."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from codedtrack.common.arrays import Floats, Ints
from codedtrack.common.estimation.sensor import Sensor, wrap
from codedtrack.common.models.cooperative.equipment import Equipment
from codedtrack.common.models.cooperative.motion import SIZE, STATES

# One value's kind is its place here. Angles are radians, anticlockwise.
KINDS = ("x", "y", "vx", "vy", "dx", "dy", "dvx", "dvy", "z", "yaw", "range", "azimuth")
FIX, VELOCITY, OFFSET, RELATIVE_VELOCITY = 0, 2, 4, 6  # each with the next kind
HEIGHT, COMPASS, RANGE, AZIMUTH = 8, 9, 10, 11
PAIR = (*STATES, *(f"target_{state}" for state in STATES))

_NEAREST = 1e-3  # metres; any nearer, and a direction means nothing
_LEAST_VARIANCE = 1e-8


class StateSensor(Sensor):
    """One of the reporter's own states or, if `relative`, the target's minus the reporter's."""

    def __init__(self, column: str, state: str, sigma: float, relative: bool = False) -> None:
        self.columns = (column,)
        self.reads = (state, f"target_{state}") if relative else (state,)
        self.angles = self.columns if state == "yaw" else ()
        self._slopes = np.array([[-1.0, 1.0]] if relative else [[1.0]])
        self._variance = sigma * sigma

    def expected(self, x: Floats) -> Floats:
        expected: Floats = x @ self._slopes.T
        return expected

    def jacobian(self, x: Floats) -> Floats:
        return self._slopes

    def noise(self, x: Floats) -> float:
        return self._variance


class Range(Sensor):
    """(1 + range_scale)·|target − reporter| + range_offset, with the reporter's calibration."""

    columns = ("range",)
    reads = ("x", "y", "z", "target_x", "target_y", "target_z", "range_scale", "range_offset")

    def __init__(self, sigma: float, share: float) -> None:
        self._variance = sigma * sigma
        self._share = share * share

    @staticmethod
    def _squared(x: Floats) -> Floats:
        between = x[:, 3:6] - x[:, :3]
        squared: Floats = np.vecdot(between, between)[:, None] + _NEAREST**2
        return squared

    def expected(self, x: Floats) -> Floats:
        return np.sqrt(self._squared(x)) * (1 + x[:, 6:7]) + x[:, 7:]

    def jacobian(self, x: Floats) -> Floats:
        distance = np.sqrt(self._squared(x))
        towards = (x[:, 3:6] - x[:, :3]) * ((1 + x[:, 6:7]) / distance)
        return np.concatenate([-towards, towards, distance, np.ones((len(x), 1))], axis=1)[:, None]

    def noise(self, x: Floats) -> Floats:
        return (self._variance + self._share * self._squared(x))[:, None]


class Azimuth(Sensor):
    """arg(target − reporter) − yaw, in the plane."""

    columns = angles = ("azimuth",)
    reads = ("x", "y", "target_x", "target_y", "yaw")

    def __init__(self, sigma: float) -> None:
        self._variance = sigma * sigma

    def expected(self, x: Floats) -> Floats:
        return (np.arctan2(x[:, 3] - x[:, 1], x[:, 2] - x[:, 0]) - x[:, 4])[:, None]

    def jacobian(self, x: Floats) -> Floats:
        between = x[:, 2:4] - x[:, :2]
        across = between[:, ::-1] / (np.vecdot(between, between)[:, None] + _NEAREST**2)
        slopes: Floats = (across @ _TURNS)[:, None]
        slopes[..., 4] = -1.0
        return slopes

    def noise(self, x: Floats) -> float:
        return self._variance


_TURNS = np.array([[1.0, 0.0, -1.0, 0.0, 0.0], [0.0, -1.0, 0.0, 1.0, 0.0]])


@dataclass(frozen=True)
class Compared:
    """Measured values beside what some states lead one to expect."""

    residual: Floats  # (m,)
    slopes: Floats  # (m, reporter or target, SIZE)
    variance: Floats  # (m,) of the sensor alone


class Suite:
    """A sensor for each of `KINDS`."""

    def __init__(self, e: Equipment) -> None:
        self.sensors: Sequence[Sensor] = (
            *(StateSensor(axis, axis, e.sigma_gnss) for axis in ("x", "y")),
            *(StateSensor(axis, axis, e.sigma_speed) for axis in ("vx", "vy")),
            *(StateSensor(f"d{axis}", axis, e.sigma_v2v, relative=True) for axis in ("x", "y")),
            *(StateSensor(f"d{axis}", axis, e.sigma_speed, relative=True) for axis in ("vx", "vy")),
            StateSensor("z", "z", e.sigma_z or 0.0),
            StateSensor("yaw", "yaw", math.radians(e.sigma_yaw)),
            Range(e.sigma_range, e.sigma_range_share),
            Azimuth(math.radians(e.sigma_azimuth)),
        )
        self._reads = [np.array([PAIR.index(state) for state in sensor.reads]) for sensor in self.sensors]

    def compare(self, pairs: Floats, kinds: Ints, values: Floats, sigmas: Floats) -> Compared:
        """`pairs` is (m, reporter or target, SIZE), and `kinds` is sorted. A NaN sigma is the usual."""
        states = pairs.reshape(-1, 2 * SIZE)
        residual = np.empty(len(kinds))
        variance = np.empty(len(kinds))
        slopes = np.zeros(states.shape)
        first = 0
        for kind, count in enumerate(np.bincount(kinds).tolist()):
            if not count:
                continue
            sensor = self.sensors[kind]
            reads = self._reads[kind]
            these = slice(first, first + count)
            first += count
            x = states[these].take(reads, 1)
            difference = values[these] - np.asarray(sensor.expected(x))[:, 0]
            residual[these] = wrap(difference) if sensor.angles else difference
            slopes[these, reads] = np.asarray(sensor.jacobian(x))[..., 0, :]
            variance[these, None, None] = sensor.noise(x)
        variance = np.where(np.isnan(sigmas), variance, sigmas * sigmas) + _LEAST_VARIANCE
        return Compared(residual, slopes.reshape(pairs.shape), variance)
