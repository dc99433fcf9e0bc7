"""A simulated convoy that loses GNSS in a tunnel, where its neighbours carry each vehicle through."""

import math
from dataclasses import replace

import numpy as np

from codedtrack.common.arrays import Bools, Floats
from codedtrack.common.errors import InputError
from codedtrack.common.models.cooperative.planning import cooperative_model
from codedtrack.common.options import Filtering, Scenario
from codedtrack.common.rows import POSITION, SENSED, Feed, Rows
from codedtrack.common.run import fleet_model
from codedtrack.common.sensing import Sensing
from codedtrack.common.simulation.fleet import SimulatedFleet, neighbour_count

TUNNEL = 1 / 3  # of the road, anticlockwise from due east of its centre
_SPACING = 25.0  # metres between vehicles
_SHORTEST_ROAD = 200.0
_LANE = 2.0  # metres from the road's middle
_SPEED, _SURGE, _SURGE_RATE = 6.0, 5.0, 0.3  # m/s; each gains and loses this many metres, at this many rad/s
_SENSORS = ("range", "azimuth", "forward_speed", "turn_rate", POSITION)
_RANGE, _AZIMUTH, _SPEED_COLUMN, _TURN = map(SENSED.index, _SENSORS[:4])


class Convoy:
    """Vehicles drive round a ring road in two lanes. Each reports its odometry, a fix where it has the sky,
    and the range and azimuth of its nearest. The errors are those that the settings describe, and each
    vehicle's calibration is drawn from half their priors."""

    def __init__(self, scenario: Scenario, filtering: Filtering, sensing: Sensing) -> None:
        if sensing.odometry_delay or sensing.range_kind == "depth":
            raise InputError("a simulated convoy has no --odometry-delay or --range-kind depth")
        n = scenario.vehicles
        neighbours = neighbour_count(scenario)
        feed = Feed(
            0.2, 0.0, vehicles=n, rows_per_step=n * (1 + neighbours), sigma_gnss=2.0, sensors=_SENSORS
        )
        feed = replace(feed, linked=n if neighbours else 1)
        plain = fleet_model(filtering, feed)
        self.model = cooperative_model(plain, filtering, sensing, feed, 0.0)
        self.feed = replace(feed, dt=plain.dt, sigma_gnss=plain.sigma_gnss)
        self.ids = np.array([f"v{number:0{len(str(n))}}" for number in range(1, n + 1)])
        self.step = -1
        self._random = np.random.default_rng(scenario.seed)
        self.radius = max(_SPACING * n, _SHORTEST_ROAD) / math.tau
        self._radii = self.radius + _LANE * (-1.0) ** np.arange(n)
        self._phases = self._random.uniform(0.0, math.tau, n)
        # By the names of `motion.STATES`: spin, speed_scale, turn_scale, range_scale and range_offset.
        self.calibration = self.model.world.motion.calibration_sigmas[:, None] / 2 * self._normal(5, n)
        nearest = (np.arange(neighbours) // 2 + 1) * (-1) ** np.arange(neighbours)
        self._targets = (np.arange(n)[:, None] + nearest) % n
        self.truth = self._states(0.0)

    def _normal(self, *shape: int) -> Floats:
        return self._random.standard_normal(shape)

    def _angles(self, time: float) -> Floats:
        """Each vehicle's place on the road, anticlockwise from due east."""
        n = len(self.ids)
        along = _SPEED * time + _SURGE * np.sin(_SURGE_RATE * time + self._phases)
        behind = _SPACING * np.arange(1, n + 1)
        angles: Floats = (along - behind) / self.radius
        return angles

    def _states(self, time: float) -> Floats:
        place = self._radii * np.exp(1j * self._angles(time))
        speed = _SPEED + _SURGE * _SURGE_RATE * np.cos(_SURGE_RATE * time + self._phases)
        velocity = 1j * place * speed / self.radius
        return np.column_stack([place.real, place.imag, velocity.real, velocity.imag])

    @property
    def in_tunnel(self) -> Bools:
        return np.asarray(self._angles(self.step * self.model.dt) / math.tau % 1 < TUNNEL)

    def _odometry(self, time: float) -> tuple[Floats, Floats]:
        """The speed and the clockwise turn rate that hold for the coming step."""
        e = self.model.equipment
        dt = self.model.dt
        n = len(self.ids)
        spin, speed_scale, turn_scale = self.calibration[:3]
        turn = self._angles(time + dt) - self._angles(time)
        distance = turn * self._radii
        distance += np.sqrt(e.drift_along**2 * dt + e.slip_along**2 * distance) * self._normal(n)
        turn += np.radians(np.sqrt(e.drift_yaw**2 * dt + e.slip_yaw**2 * turn)) * self._normal(n)
        return distance / dt / (1 + speed_scale), -np.degrees((turn / dt - spin) / (1 + turn_scale))

    def _sightings(self, time: float) -> tuple[Floats, Floats]:
        e = self.model.equipment
        shape = self._targets.shape
        place = self.truth[:, 0] + 1j * self.truth[:, 1]
        seen = (place[self._targets] - place[:, None]) / (1j * np.exp(1j * self._angles(time)))[:, None]
        scale, offset = self.calibration[3:, :, None]
        noise = np.hypot(e.sigma_range, e.sigma_range_share * np.abs(seen)) * self._normal(*shape)
        azimuth = e.sigma_azimuth * self._normal(*shape) - np.angle(seen, deg=True)
        return np.maximum(np.abs(seen) * (1 + scale) + offset + noise, 0.0), azimuth

    def advance(self) -> Rows:
        """Move to the next step and return its reports, with times in seconds."""
        self.step += 1
        time, (n, neighbours) = self.step * self.model.dt, self._targets.shape
        self.truth = self._states(time)
        values = np.full((n, 1 + neighbours, 4), np.nan)
        values[:, 0, :2] = self.truth[:, :2] + self.model.equipment.sigma_gnss * self._normal(n, 2)
        values[self.in_tunnel, 0] = np.nan
        sensed = np.full((n, 1 + neighbours, len(SENSED)), np.nan)
        sensed[:, 0, _SPEED_COLUMN], sensed[:, 0, _TURN] = self._odometry(time)
        sensed[:, 1:, _RANGE], sensed[:, 1:, _AZIMUTH] = self._sightings(time)
        target = np.column_stack([np.full(n, -1), self._targets]).ravel()
        count = len(target)
        ends = np.arange(n).repeat(1 + neighbours), target
        unset = np.full((count, 2), np.nan)
        return Rows(
            self.ids,
            np.full(count, time),
            *ends,
            values.reshape(count, 4),
            unset,
            False,
            sensed.reshape(count, -1),
        )


def simulate(scenario: Scenario, filtering: Filtering, sensing: Sensing) -> SimulatedFleet | Convoy:
    """The fleet that --layout names."""
    if sensing.is_wanted:
        raise InputError(
            "a simulated fleet takes no --anchors or --cooperative; for ranges, use --layout convoy"
        )
    return (
        Convoy(scenario, filtering, sensing)
        if scenario.layout == "convoy"
        else SimulatedFleet(scenario, filtering)
    )
