"""A fleet in the middle of a step: its vehicles and joints, and the changes made to them so far."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from codedtrack.common.anchors import Anchors
from codedtrack.common.arrays import Floats
from codedtrack.common.limits import MAX_LINKED_VEHICLES
from codedtrack.common.models.cooperative import joint as joints
from codedtrack.common.models.cooperative.belief import Situation, Vehicle
from codedtrack.common.models.cooperative.equipment import Equipment
from codedtrack.common.models.cooperative.joint import Change, Joint, Updater
from codedtrack.common.models.cooperative.motion import VehicleMotion
from codedtrack.common.models.cooperative.odometer import Mark, Reckoning
from codedtrack.common.models.cooperative.parts import Part
from codedtrack.common.models.cooperative.sensors import HEIGHT, RANGE, Suite

_SHARING = 8


@dataclass(frozen=True)
class World:
    """What stays the same from step to step."""

    dt: float
    memory: int  # steps
    equipment: Equipment
    anchors: Anchors
    motion: VehicleMotion
    suite: Suite
    updater: Updater
    separate: bool  # no vehicle will ever measure another


class Scene:
    def __init__(self, world: World, before: Situation) -> None:
        self.world = world
        self.step = before.step + 1
        self.now = self.step * world.dt
        self.vehicles = {vehicle.id: vehicle.copy() for vehicle in before.vehicles}
        self.joint_of = {name: joint for joint in before.joints for name in joint.ids}
        self.reckonings = {name: Reckoning(vehicle.odometer) for name, vehicle in self.vehicles.items()}
        self.marks: dict[str, Mark] = {}  # each odometer at the step's time, once its rows are in
        self.changes: list[Change] = []

    def reckon(self, name: str) -> Reckoning:
        """A vehicle's odometer. Whoever is named for the first time becomes a vehicle."""
        if (found := self.reckonings.get(name)) is None:
            self.vehicles[name] = vehicle = Vehicle(name, self.step, self.step)
            self.reckonings[name] = found = Reckoning(vehicle.odometer)
        return found

    @property
    def joints(self) -> list[Joint]:
        return [joint for name, joint in self.joint_of.items() if name == joint.ids[0]]

    def situation(self) -> Situation:
        return Situation(self.step, list(self.vehicles.values()), self.joints)

    def put(self, joint: Joint, change: Change | None) -> Joint:
        self.joint_of.update(dict.fromkeys(joint.ids, joint))
        if change is not None:
            self.changes.append(change)
        return joint

    def link(self, names: Iterable[str]) -> Joint | None:
        """One joint for these placed vehicles, or None if it would be past the limit."""
        parts = list({id(joint): joint for joint in map(self.joint_of.__getitem__, names)}.values())
        if len(parts) == 1:
            return parts[0]
        if sum(len(part.ids) for part in parts) > MAX_LINKED_VEHICLES:
            return None
        return self.put(*joints.merge(parts))

    def spare_room(self) -> list[str]:
        """Vehicles that a newcomer may share a joint with. A few cost hardly more than one."""
        roomy = (joint.ids for joint in self.joint_of.values() if len(joint.ids) < _SHARING)
        return next(roomy, []) if self.world.separate else []

    def assign(
        self, name: str, states: Sequence[int], mean: Sequence[float], sigmas: Sequence[float]
    ) -> None:
        """Start some states of a placed vehicle afresh, independent of all else."""
        self.put(
            *joints.assign(self.joint_of[name], name, states, np.array(mean), np.diag(np.square(sigmas)), {})
        )

    def withdraw(self, vehicle: Vehicle) -> None:
        """Take a vehicle out of its joint. It is not published until it is placed again."""
        self.put(*joints.without(self.joint_of.pop(vehicle.id), vehicle.id))
        vehicle.placed = vehicle.oriented = vehicle.upright = vehicle.ambiguous = False

    def own(self, name: str) -> tuple[Floats, Floats]:
        return self.joint_of[name].own(name)

    def is_upright(self, name: str) -> bool:
        """Whether a placed vehicle or an anchor has a height."""
        if (vehicle := self.vehicles.get(name)) is not None:
            return vehicle.upright
        place = self.world.anchors.by_id.get(name)
        return place is not None and place[2] == place[2]

    def is_level(self, part: Part) -> bool:
        return part.kind != HEIGHT and not (part.kind == RANGE and all(map(self.is_upright, part.ends)))
