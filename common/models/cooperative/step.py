"""One step of the cooperative filter: a pure function of the situation before it and of its rows."""

import math
from dataclasses import dataclass, field

import numpy as np

from codedtrack.common.arrays import Floats
from codedtrack.common.models.cooperative import initiation, integrity, odometer
from codedtrack.common.models.cooperative import joint as joints
from codedtrack.common.models.cooperative.belief import Situation, Vehicle
from codedtrack.common.models.cooperative.joint import Change, Evidence, Joint
from codedtrack.common.models.cooperative.motion import CONTROLS, SIZE, SPIN, VZ, YAW, Z
from codedtrack.common.models.cooperative.odometer import Mark
from codedtrack.common.models.cooperative.parts import Part, report_odometry, take_apart
from codedtrack.common.models.cooperative.scene import Scene, World
from codedtrack.common.models.cooperative.sensors import AZIMUTH, COMPASS, FIX, HEIGHT, RANGE
from codedtrack.common.rows import Rows

_STILL = (0.0,) * len(CONTROLS)
_NOWHERE = (0.0, 0.0, 0.0)
# Past this sigma of yaw, in radians, the filter's linearisation fails, and the yaw is sought afresh.
_LOST_YAW = 0.8
# A height that only ranges tell of stops spreading at this sigma: in the anchors' plane they say nothing.
_LOOSEST_HEIGHT = 1.5
_PARTS_AT_ONCE = 96  # an update inverts a matrix of their values
_CHECK_EVERY = 8  # steps
_STRIKES = 5  # rejected heights or yaws in a row, after which the next is believed


@dataclass
class StepResult:
    situation: Situation = field(default_factory=lambda: Situation(0))
    changes: list[Change] = field(default_factory=list)
    left_out: dict[int, str] = field(default_factory=dict)  # why, by row
    # Of each value that was judged: its row, its kind, and its squared normalised innovation.
    innovations: list[tuple[int, int, float]] = field(default_factory=list)


def _forget(scene: Scene) -> None:
    oldest = scene.step - scene.world.memory
    for vehicle in [vehicle for vehicle in scene.vehicles.values() if vehicle.seen < oldest]:
        if vehicle.placed:
            scene.withdraw(vehicle)
        if vehicle.heard < oldest:
            del scene.vehicles[vehicle.id], scene.reckonings[vehicle.id]


def _hear(scene: Scene, parts: list[Part], driving: list[str]) -> None:
    for name in driving:
        vehicle = scene.vehicles[name]
        vehicle.heard = vehicle.seen = scene.step
        vehicle.speaks = True
    for part in parts:
        for name in part.ends:
            if name in scene.vehicles:
                scene.vehicles[name].heard = scene.step
        if (reporter := scene.vehicles.get(part.ends[0])) is not None:
            reporter.speaks = True
            reporter.looks |= part.values[-1][0] == AZIMUTH
            if part.kind == HEIGHT:
                reporter.sigma_z = part.values[0][2]
            elif part.kind == FIX:
                reporter.sigma_fix = part.values[0][2]


def _read_odometers(scene: Scene) -> None:
    for name, reckoning in scene.reckonings.items():
        scene.marks[name] = reckoning.mark(scene.now)
        vehicle = scene.vehicles[name]
        before = vehicle.odometer
        vehicle.odometer = reckoning.odometer()
        if vehicle.oriented and vehicle.steered and before.turn_rate is None:
            scene.assign(name, [SPIN], [0.0], scene.world.motion.calibration_sigmas[:1].tolist())
        if (
            vehicle.search
            and vehicle.odometer.time > before.time
            and before.overdue(scene.now - scene.world.dt)
        ):
            vehicle.search = None  # Its clues were reckoned with stale odometry.


def _is_ready(scene: Scene, part: Part) -> bool:
    """Whether the filter has the states that a part speaks of."""
    for name, mark in zip(part.ends, part.marks, strict=True):
        if mark is not None:
            vehicle = scene.vehicles[name]
            if not vehicle.placed or (vehicle.ambiguous and part.lone):
                return False
    reporter = scene.vehicles.get(part.ends[0])
    if reporter is None:
        return True
    return (
        reporter.upright if part.kind == HEIGHT else reporter.oriented or part.kind not in (COMPASS, AZIMUTH)
    )


def _climbs(scene: Scene, vehicle: Vehicle, joint: Joint, at: int) -> float:
    if vehicle.gauged or not vehicle.upright:
        return float(vehicle.gauged)
    if scene.world.equipment.height is not None:
        return 0.0
    room = max(1 - float(joint.cov[at * SIZE + Z, at * SIZE + Z]) / _LOOSEST_HEIGHT**2, 0.0)
    return room * initiation.climbing(scene.world, float(joint.mean[at, Z]))


def _predict(scene: Scene, joint: Joint, starts: dict[str, Mark]) -> Floats:
    """Returns the variance that the step added to each state."""
    controls = []
    for at, name in enumerate(joint.ids):
        vehicle = scene.vehicles[name]
        flags = vehicle.driven, vehicle.steered, vehicle.odometer.overdue(scene.now)
        shares = (
            _climbs(scene, vehicle, joint, at),
            vehicle.odometer.roams(scene.now, scene.world.equipment.walk_velocity),
        )
        controls.append(odometer.controls(starts[name], scene.marks[name], *flags, *shares))
    predicted, change, added = joints.predict(
        joint, scene.world.motion, np.array(controls, float), scene.world.dt
    )
    scene.put(predicted, change)
    return added


def _evidence(scene: Scene, joint: Joint, parts: list[Part]) -> Evidence:
    index = {name: at for at, name in enumerate(joint.ids)}
    anchors = scene.world.anchors.by_id
    ends = []
    values = []
    for number, part in enumerate(parts):
        age = scene.now - part.time
        for name, mark in zip(part.ends, part.marks, strict=True):
            if mark is None:
                x, y, z = anchors.get(name, _NOWHERE)
                ends.append((len(index), x, y, z if z == z else 0.0, age, *_STILL))
            else:
                vehicle = scene.vehicles[name]
                back = odometer.controls(scene.marks[name], mark, vehicle.driven, vehicle.steered)
                ends.append((index[name], *_NOWHERE, age, *back))
        reporter = scene.vehicles.get(part.ends[0])
        blind = reporter is not None and not reporter.oriented
        values += [(*value, number) for value in part.values if not (blind and value[0] == AZIMUTH)]
    values.sort(key=lambda value: value[0])
    table, (kinds, measured, sigmas, owners) = np.array(ends, float), np.array(values).T
    part_of = owners.astype(np.int64)
    kinds = kinds.astype(np.int64)
    lone = np.bincount(part_of, kinds >= RANGE) == 1
    level = np.array([scene.is_level(part) for part in parts])
    where = table[:, 0].astype(np.int64), table[:, 1:4], table[:, 4], table[:, 5:]
    return Evidence(*where, level, lone, part_of, kinds, measured, sigmas)


def _update(scene: Scene, joint: Joint, added: Floats, parts: list[Part], outcome: StepResult) -> list[Part]:
    """Returns the parts that were too vague to use."""
    evidence = _evidence(scene, joint, parts)
    updated = scene.world.updater.update(joint, added, evidence)
    scene.put(updated.joint, updated.change)
    vague = updated.vague.tolist()
    first = [0.0] * len(parts)
    values = evidence.part.tolist(), evidence.kinds.tolist(), updated.squares.tolist()
    for at, kind, square in zip(*values, strict=True):
        if not vague[at]:
            outcome.innovations.append((parts[at].row, kind, square))
            first[at] = first[at] or square
    verdicts = updated.rejected.tolist(), vague, evidence.lone.tolist(), first
    for part, rejected, is_vague, lone, square in zip(parts, *verdicts, strict=True):
        if rejected:
            outcome.left_out[part.row] = "rejected"
        if part.kind in (HEIGHT, COMPASS):
            _strike(scene.vehicles[part.ends[0]], part.kind, rejected)
        elif is_vague:
            integrity.note_vague(scene, part)
        elif rejected:
            integrity.note_rejected(scene, part)
        else:
            integrity.note_used(scene, part, lone, square)
    return [part for part, is_vague in zip(parts, vague, strict=True) if is_vague]


def _strike(vehicle: Vehicle, kind: int, rejected: bool) -> None:
    if kind == HEIGHT:
        vehicle.height_strikes = (vehicle.height_strikes + 1) * rejected
        vehicle.upright &= vehicle.height_strikes < _STRIKES
    else:
        vehicle.yaw_strikes = (vehicle.yaw_strikes + 1) * rejected
        vehicle.oriented &= vehicle.yaw_strikes < _STRIKES


def _adopt(scene: Scene, part: Part) -> bool:
    """Start a placed vehicle's height or yaw from a row that gives it outright."""
    vehicle, (kind, value, sigma), mark = scene.vehicles.get(part.ends[0]), part.values[0], part.marks[0]
    if vehicle is None or mark is None or not vehicle.placed or kind not in (HEIGHT, COMPASS):
        return False
    world = scene.world
    age = scene.now - part.time
    if kind == HEIGHT and not vehicle.upright:
        climb = initiation.usual_rate(world.equipment.walk_climb, world.equipment.velocity_fade)
        scene.assign(vehicle.id, [Z, VZ], [value, 0.0], [math.hypot(sigma, climb * age), climb])
        vehicle.upright = True
        vehicle.height_strikes = 0
    elif kind == COMPASS and not vehicle.oriented:
        spin = initiation.spin_sigma(world, vehicle)
        yaw = value + scene.marks[vehicle.id].turned - mark.turned
        sigma = math.hypot(math.radians(world.equipment.sigma_yaw), spin * age)
        scene.assign(vehicle.id, [YAW, SPIN], [yaw, 0.0], [sigma, spin])
        vehicle.oriented = True
        vehicle.yaw_strikes = 0
    return True


def _check_yaws(scene: Scene, parts: list[Part]) -> None:
    """Dead reckoning may go on with a vague yaw, but no update can."""
    for name in dict.fromkeys(name for part in parts if part.kind != HEIGHT for name in part.ends):
        if (vehicle := scene.vehicles.get(name)) is not None and vehicle.oriented:
            vehicle.oriented = bool(scene.own(name)[1][YAW, YAW] < _LOST_YAW**2)


def _filter(scene: Scene, starts: dict[str, Mark], parts: list[Part], outcome: StepResult) -> list[Part]:
    """Predict and update every joint. Returns the parts that it could not use."""
    waiting = []
    ready = []
    for part in parts:
        if not _is_ready(scene, part):
            waiting.append(part)
        elif None not in part.marks and scene.link(part.ends) is None:
            outcome.left_out[part.row] = "over_limit"
        else:
            ready.append(part)
    by_joint: dict[str, list[Part]] = {}
    for part in ready:
        by_joint.setdefault(scene.joint_of[part.ends[part.marks[0] is None]].ids[0], []).append(part)
    for joint in scene.joints:
        added = _predict(scene, joint, starts)
        mine = by_joint.get(joint.ids[0], [])
        for first in range(0, len(mine), _PARTS_AT_ONCE):
            current = scene.joint_of[joint.ids[0]]
            waiting += _update(scene, current, added, mine[first : first + _PARTS_AT_ONCE], outcome)
    return waiting


def advance(world: World, before: Situation, rows: Rows | None) -> StepResult:
    """The situation one step on. `rows` are clean, in order of time, and of this step."""
    scene = Scene(world, before)
    outcome = StepResult()
    _forget(scene)
    starts = {name: scene.reckonings[name].mark(scene.now - world.dt) for name in scene.joint_of}
    parts: list[Part] = []
    if rows is not None:
        driving = report_odometry(rows, world.dt, world.equipment.odometry_delay, scene.reckon)
        parts = take_apart(rows, world.dt, world.anchors.by_id, world.equipment.sigma_z, scene.reckon)
        _hear(scene, parts, driving)
    _read_odometers(scene)
    _check_yaws(scene, parts)
    waiting = _filter(scene, starts, parts, outcome)
    if outcome.left_out:
        integrity.withdraw_adrift(scene)
    if not scene.step % _CHECK_EVERY:
        integrity.check_calibrations(scene)
    started = initiation.search(scene, parts)
    for part in waiting:
        if not (_adopt(scene, part) or started.intersection(part.ends)):
            outcome.left_out.setdefault(part.row, "unanchored")
    for joint in [joint for joint in scene.joints if not joint.is_finite]:
        for name in joint.ids:
            scene.withdraw(scene.vehicles[name])
    outcome.situation = scene.situation()
    outcome.changes = scene.changes
    return outcome
