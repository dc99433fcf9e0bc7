"""A simulated fleet: true motion, and what its vehicles report."""

import math
from dataclasses import replace

import numpy as np

from codedtrack.common.arrays import Floats, Ints
from codedtrack.common.catalogue import traits
from codedtrack.common.errors import InputError
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.options import Filtering, Scenario
from codedtrack.common.rows import Feed, Rows
from codedtrack.common.run import fleet_model

BLOCK = 100.0  # metres between streets
_LANE = 2.5  # metres from a street's middle
_VEHICLES_PER_BLOCK = 8
# Gentle enough, beside the model's own noise, that the filter's covariance stays honest.
_STEERING = 0.1  # rad/s


def neighbour_count(scenario: Scenario) -> int:
    if scenario.neighbours is None:
        return min(5, scenario.vehicles - 1)
    if scenario.neighbours >= scenario.vehicles:
        raise InputError(f"--neighbours must be less than --vehicles, which is {scenario.vehicles}")
    return scenario.neighbours


def refuse_changing(scenario: Scenario, scheme: str | None) -> None:
    if traits(scheme).steady and scenario.layout != "ring" and neighbour_count(scenario):
        raise InputError(
            f"--scheme {scheme} needs fixed neighbours, and on {scenario.layout} they change. "
            "Use --scheme replication, or --layout ring."
        )


class SimulatedFleet:
    """Noise settings default to the paper's.

    On a `ring`, vehicles move exactly as the model says and each measures the next few in order.
    On `streets`, they drive straight along an endless grid and measure their nearest; with
    `steering` off they drift from their lanes, exactly as the model says.
    """

    def __init__(self, scenario: Scenario, filtering: Filtering, steering: bool = True) -> None:
        n = scenario.vehicles
        paper = FleetModel()
        self._neighbours = neighbour_count(scenario)
        sigmas = {key: value for key, value in vars(paper).items() if "sigma" in key and hasattr(Feed, key)}
        feed = Feed(paper.dt, 0.0, vehicles=n, rows_per_step=n * (1 + self._neighbours), **sigmas)
        self.model = fleet_model(filtering, feed)
        self.feed = replace(feed, dt=self.model.dt, **{key: getattr(self.model, key) for key in sigmas})
        self.ids = np.array([f"v{number:0{len(str(n))}}" for number in range(1, n + 1)])
        self.step = -1
        self._random = np.random.default_rng(scenario.seed)
        self._streets = scenario.layout == "streets"
        self._steering = steering and self._streets
        self.truth = self._on_streets(n) if self._streets else self._on_ring(n)
        self._lanes = self.truth[:, :2].copy()
        self._across = self.truth[:, 2:] == 0

    def _on_ring(self, n: int) -> Floats:
        """Around a circle, heading inwards at a slant, so that paths cross."""
        angle = 2 * np.pi * np.arange(n) / n
        heading = angle + np.pi + self._random.uniform(-0.3, 0.3, n)
        speed = self._random.uniform(1.0, 2.5, n)
        radius = max(25.0, 2.0 * n)
        return np.column_stack(
            [radius * np.cos(angle), radius * np.sin(angle), speed * np.cos(heading), speed * np.sin(heading)]
        )

    def _on_streets(self, n: int) -> Floats:
        blocks = max(1, round(math.sqrt(n / _VEHICLES_PER_BLOCK)))
        axis = self._random.integers(2, size=n)
        way = self._random.choice([-1.0, 1.0], n)
        street = (self._random.integers(blocks, size=n) - (blocks - 1) / 2) * BLOCK
        state = np.zeros((n, 4))
        who = np.arange(n)
        state[who, axis] = self._random.uniform(-0.5, 0.5, n) * blocks * BLOCK
        state[who, 1 - axis] = street + _LANE * way * (2 * axis - 1)
        state[who, 2 + axis] = way * self._random.uniform(4.0, 12.0, n)
        return state

    def _move(self) -> None:
        dt = self.model.dt
        position = self.truth[:, :2]
        velocity = self.truth[:, 2:]
        accel = self._random.normal(0.0, self.model.sigma_accel, position.shape)
        if self._steering:
            rate = min(_STEERING, 0.2 / dt)
            # A critically damped pull to the lane: a = −ω²·offset − 2ω·v.
            accel -= self._across * (rate**2 * (position - self._lanes) + 2 * rate * velocity)
        self.truth = np.hstack([position + dt * velocity + dt * dt / 2 * accel, velocity + dt * accel])
        if self.model.sigma_drift:
            self.truth[:, :2] += self._random.normal(0.0, self.model.sigma_drift, position.shape)

    def _targets(self) -> Ints:
        """(n, neighbours)"""
        n = len(self.ids)
        count = self._neighbours
        if not (self._streets and count):
            return (np.arange(n)[:, None] + np.arange(1, count + 1)) % n
        from scipy.spatial import KDTree

        position = self.truth[:, :2]
        tree = KDTree(position, 16, compact_nodes=False, balanced_tree=False)
        return np.asarray(tree.query(position, count + 1)[1], np.int64)[:, 1:]

    def advance(self) -> Rows:
        """Move to the next step and return its reports, with times in seconds."""
        if self.step >= 0:
            self._move()
        self.step += 1
        n = len(self.ids)
        model = self.model
        target = np.column_stack([np.full(n, -1), self._targets()]).ravel()
        reporter = np.repeat(np.arange(n), 1 + self._neighbours)
        own = (target < 0)[:, None]
        mine = self.truth.take(reporter, 0)
        true = np.where(own, mine, self.truth.take(target, 0) - mine)
        noise = self._random.standard_normal(true.shape)
        noise[:, :2] *= np.where(own, model.sigma_gnss, model.sigma_v2v)
        noise[:, 2:] *= model.sigma_speed
        time = np.full(len(true), self.step * model.dt)
        return Rows(self.ids, time, reporter, target, true + noise, np.full((len(true), 2), np.nan))
