"""What is published of the placed vehicles."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from codedtrack.common.arrays import Floats, Texts
from codedtrack.common.models.cooperative.belief import Situation, Vehicle
from codedtrack.common.models.cooperative.joint import Joint
from codedtrack.common.models.cooperative.motion import PLACE, SIZE, SPIN, STATES, VX, VY, VZ, YAW, X, Y, Z
from codedtrack.common.models.cooperative.scene import World
from codedtrack.common.models.height_yaw import GNSS_VERTICAL, LASTING_SHARE
from codedtrack.common.tracking.fleet_belief import FleetBelief, Group

_ANCHOR_MEMORY = 30.0  # seconds for which an anchor keeps GNSS's lasting error out
# Innovations show only a part of what is wrong, so past this the sigmas grow as their mean square does.
_TOLERATED = 2.0
_MOST_LISTED = 200  # vehicles in a summary


def marginals(joint: Joint) -> tuple[Floats, Floats]:
    n = len(joint.ids)
    return joint.mean, np.einsum("aiaj->aij", joint.cov.reshape(n, SIZE, n, SIZE))


def is_mirrored(world: World, vehicle: Vehicle) -> bool:
    """Whether its height has a mirror image in the anchors' plane."""
    guessed = vehicle.upright and not vehicle.gauged and world.equipment.height is None
    return guessed and world.anchors.thickness < world.equipment.sigma_range


def _facts(world: World, situation: Situation, vehicles: list[Vehicle]) -> list[tuple[float, ...]]:
    """`Marginals.facts` for one joint's vehicles. Those placed by others' fixes share those fixes' error."""
    e = world.equipment
    now = situation.step * world.dt
    fixes = [vehicle.sigma_fix for vehicle in vehicles if vehicle.sigma_fix is not None]
    shared = min(fixes) if fixes and not world.separate else None
    found: list[tuple[float, ...]] = []
    for vehicle in vehicles:
        sigma = vehicle.sigma_fix if shared is None else shared
        gnss = 0.0
        if sigma is not None and now - vehicle.anchored > _ANCHOR_MEMORY:
            gnss = LASTING_SHARE * sigma if e.gnss_bias is None else e.gnss_bias
        vertical = e.range_bias if vehicle.sigma_z is None else LASTING_SHARE * vehicle.sigma_z
        if e.sigma_z is None and vehicle.sigma_z == GNSS_VERTICAL * (vehicle.sigma_fix or np.nan):
            vertical = max(vertical, GNSS_VERTICAL * gnss)  # Its height is its fix's.
        lasting = e.range_bias**2 + gnss**2, vertical**2
        strain = max(vehicle.strain / _TOLERATED, 1.0)
        silent = (situation.step - vehicle.seen) * world.dt
        found.append(
            (*lasting, silent, vehicle.oriented, vehicle.upright, is_mirrored(world, vehicle), strain)
        )
    return found


@dataclass(frozen=True)
class Marginals:
    """Vehicles in order of id, at one step or at several in a row."""

    ids: Texts
    mean: Floats  # (n, SIZE)
    cov: Floats  # (n, 6, 6) of x, y, vx, vy, z and vz
    # (n, 7): the variance that averaging cannot remove, in the plane and in height; the seconds of silence;
    # whether it is oriented, upright, and mirrored in height; and how many times its sigmas are too small.
    facts: Floats

    @staticmethod
    def of(
        world: World, situation: Situation, estimate: Callable[[Joint], tuple[Floats, Floats]] = marginals
    ) -> "Marginals":
        if not situation.joints:
            return Marginals(
                np.empty(0, "U1"), np.empty((0, SIZE)), np.empty((0, YAW, YAW)), np.empty((0, 7))
            )
        by_id = {vehicle.id: vehicle for vehicle in situation.vehicles}
        ids = np.array([name for joint in situation.joints for name in joint.ids])
        means, covs = zip(*map(estimate, situation.joints), strict=True)
        facts = [
            f for joint in situation.joints for f in _facts(world, situation, [by_id[n] for n in joint.ids])
        ]
        order = ids.argsort()
        cov = np.concatenate([each[:, :YAW, :YAW] for each in covs])
        return Marginals(ids[order], np.concatenate(means)[order], cov[order], np.array(facts, float)[order])

    @staticmethod
    def join(parts: Sequence["Marginals"]) -> "Marginals":
        return Marginals(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    @property
    def silent_for(self) -> Floats:
        return self.facts[:, 2]

    def plane(self) -> tuple[Floats, Floats]:
        """x, y, vx, vy, and their covariance with the lasting error."""
        lasting = self.facts[:, 0, None, None] * np.diag([1, 1, 0, 0])
        return self.mean[:, :4].copy(), (self.cov[:, :4, :4] + lasting) * self.facts[:, 6, None, None] ** 2

    def height(self, world: World) -> Floats:
        """z, vz and sigma_z, or NaN."""
        z, vz = self.mean[:, Z].copy(), self.mean[:, VZ].copy()
        variance = np.maximum(self.cov[:, Z, Z], 0.0) + self.facts[:, 1]
        if (mirrored := self.facts[:, 5] > 0).any():
            above = world.anchors.above_plane(self.mean[mirrored][:, PLACE])
            z[mirrored] -= above
            vz[mirrored] = 0.0
            variance[mirrored] += above * above
        return np.where(self.facts[:, 4, None] > 0, np.column_stack([z, vz, np.sqrt(variance)]), np.nan)

    @property
    def yaw(self) -> Floats:
        """In degrees clockwise from north, or NaN."""
        return np.where(self.facts[:, 3] > 0, (90 - np.degrees(self.mean[:, YAW])) % 360, np.nan)


def flattened(situation: Situation) -> FleetBelief:
    """The belief as a plain fleet holds it, for warnings and scores. It lacks what ties x to y."""
    seen = {vehicle.id: vehicle.seen for vehicle in situation.vehicles}
    parts = [FleetBelief.fresh(situation.step)]
    for joint in situation.joints:
        ids = np.array(joint.ids)
        order = ids.argsort()
        states = [np.append(order * SIZE + p, order * SIZE + v) for p, v in ((X, VX), (Y, VY))]
        group = Group(np.arange(len(ids)), np.array([joint.cov[np.ix_(axis, axis)] for axis in states]))
        steps = np.array([seen[name] for name in ids[order].tolist()])
        mean = joint.mean[order, :4].reshape(-1, 2, 2)
        parts.append(
            FleetBelief(situation.step, ids[order], steps, mean, group.blocks(), [group][: len(ids) - 1])
        )
    return FleetBelief.join(parts)


def _calibration(world: World, vehicle: Vehicle, mean: Floats, cov: Floats) -> dict[str, dict[str, float]]:
    """What the data has told, as the errors of the readings: a range_scale of 0.07 reads 7% long."""
    sigmas = np.sqrt(np.maximum(cov.diagonal(), 0.0))
    found = {}
    for state, prior in enumerate(world.motion.calibration_sigmas.tolist(), SPIN):
        name = STATES[state]
        value = float(mean[state])
        sigma = float(sigmas[state])
        if not sigma < 0.98 * prior or (state == SPIN and not (vehicle.steered and vehicle.oriented)):
            continue
        if state == SPIN:  # It is added anticlockwise, so it is what the clockwise reading has too much.
            name = "turn_rate_bias"
            value = float(np.degrees(value))
            sigma = float(np.degrees(sigma))
        elif name in ("speed_scale", "turn_scale"):
            value = 1 / max(1 + value, 1e-3) - 1
        found[name] = {"value": value, "sigma": sigma}
    return found


def findings(world: World, situation: Situation) -> dict[str, Any]:
    """For the summary: the anchors, each vehicle's calibration, and how often it was started again."""
    joint_of = {name: joint for joint in situation.joints for name in joint.ids}
    vehicles = sorted(situation.vehicles, key=lambda vehicle: vehicle.id)[:_MOST_LISTED]
    placed = [vehicle for vehicle in vehicles if vehicle.placed]
    calibration = {
        vehicle.id: _calibration(world, vehicle, *joint_of[vehicle.id].own(vehicle.id)) for vehicle in placed
    }
    return {
        "calibration": {name: found for name, found in calibration.items() if found},
        "anchors": dict(zip(*(part.tolist() for part in world.anchors.drawn), strict=True)),
        "restarts": {vehicle.id: vehicle.restarts for vehicle in vehicles if vehicle.restarts},
    }
