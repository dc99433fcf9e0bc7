"""What the gate's verdicts say of the filter itself: when a vehicle's state is no longer to be believed."""

import math

import numpy as np

from codedtrack.common.anchors import thickness
from codedtrack.common.models.cooperative.belief import NEVER, Search, Vehicle
from codedtrack.common.models.cooperative.motion import RANGE_SCALE, VX, VY
from codedtrack.common.models.cooperative.parts import Part
from codedtrack.common.models.cooperative.scene import Scene
from codedtrack.common.models.cooperative.sensors import RANGE, RELATIVE_VELOCITY, VELOCITY
from codedtrack.common.tracking.management import MAX_REJECTIONS

# Shares of a vehicle's latest rows rejected: at which a search begins, ends, and the vehicle is withheld.
DOUBTED, CLEARED, LOCKED, REFUTED = 0.3, 0.1, 0.85, 0.6
_DOUBT_WEIGHT = 0.2  # of each new row in that share
_WARPED = 30.0  # the χ² of a calibration against its prior
_STRAINED = 3.0  # a mean squared innovation that the settings do not explain
_STRAIN_WEIGHT = 0.03
RECENT = 3.0  # seconds
# One anchor or vehicle alone overrules the filter only after this many rows and seconds.
_INSISTENT, _PATIENCE = 20, 10.0
_ADRIFT = 8  # fixes or sightings of anchors rejected in a row
_MOST_ACCUSERS = 16
_AUDIT_SECONDS, _AUDIT_RANGES = 2.0, 12
_VELOCITIES = (VELOCITY, VELOCITY + 1, RELATIVE_VELOCITY, RELATIVE_VELOCITY + 1)


def _ends(scene: Scene, part: Part) -> list[tuple[Vehicle, str]]:
    """The vehicles at a part's ends, each with the name of the other end."""
    (reporter, target), (first, second) = part.ends, part.marks
    ends = [] if first is None else [(scene.vehicles[reporter], target)]
    return ends if second is None else [*ends, (scene.vehicles[target], reporter)]


def _counted(counts: dict[str, int], source: str) -> dict[str, int]:
    if source not in counts and len(counts) >= _MOST_ACCUSERS:
        return counts
    return counts | {source: counts.get(source, 0) + 1}


def clear(scene: Scene, vehicle: Vehicle) -> None:
    """For a vehicle that has just been started."""
    vehicle.seen = scene.step
    vehicle.doubt = 0.0
    vehicle.strain = 1.0
    vehicle.warped = False
    vehicle.hazy = NEVER
    vehicle.refused = {}
    _begin_audit(scene, vehicle)


def note_vague(scene: Scene, part: Part) -> None:
    for vehicle, _ in _ends(scene, part):
        vehicle.hazy = scene.now


def note_rejected(scene: Scene, part: Part) -> None:
    ends = _ends(scene, part)
    # Between two vehicles, blame the one that has gone longer without a fix or an anchor.
    vehicle, source = min(ends, key=lambda end: end[0].fixed)
    for blamed, accuser in ends:
        if blamed.fixed == vehicle.fixed:
            blamed.accusers = _counted(blamed.accusers if blamed.doubt > CLEARED else {}, accuser)
            blamed.doubt += (1 - blamed.doubt) * _DOUBT_WEIGHT
    if len(ends) == 1 and part.kind not in _VELOCITIES:
        vehicle.refusing = vehicle.refusing if vehicle.refused else scene.now
        vehicle.refused = _counted(vehicle.refused, source)


def note_used(scene: Scene, part: Part, lone: bool, square: float) -> None:
    """`square` is the squared normalised innovation of the part's first value."""
    ends = _ends(scene, part)
    kind = part.kind
    for vehicle, source in ends:
        vehicle.seen = scene.step
        if kind in _VELOCITIES:
            vehicle.pinned = scene.now
            continue
        vehicle.doubt *= 1 - _DOUBT_WEIGHT
        if kind >= RANGE:
            vehicle.strain += (square - vehicle.strain) * _STRAIN_WEIGHT
        if len(ends) == 1:
            vehicle.fixed = scene.now
            vehicle.anchored = scene.now if source else vehicle.anchored
            vehicle.refused = {}
        if lone and kind == RANGE and not vehicle.driven:
            _note_range(scene, vehicle, source)
        else:
            vehicle.pinned = scene.now
            vehicle.ambiguous = False


def check_calibrations(scene: Scene) -> None:
    """A misplaced anchor can hide in a scale and an offset that no radio has."""
    priors = np.maximum(scene.world.motion.calibration_sigmas[-2:], 1e-9)
    for joint in scene.joints:
        squares = np.square(joint.mean[:, RANGE_SCALE:] / priors).sum(axis=1)
        for name, square in zip(joint.ids, squares.tolist(), strict=True):
            scene.vehicles[name].warped = square > _WARPED


def is_strained(vehicle: Vehicle) -> bool:
    return vehicle.strain > _STRAINED or vehicle.warped


def withdraw_adrift(scene: Scene) -> None:
    """Linked vehicles that drift off together bear each other out. If none of them has had a fix or an
    anchor accepted while one's were rejected again and again, they all start afresh."""
    for joint in () if scene.world.separate else scene.joints:
        members = [scene.vehicles[name] for name in joint.ids]
        borne_out = max(member.fixed for member in members)
        if len(members) > 1 and any(_is_adrift(member, borne_out, scene.now) for member in members):
            for member in members:
                member.restarts += 1
                scene.withdraw(member)


def _is_adrift(vehicle: Vehicle, borne_out: float, now: float) -> bool:
    refused = vehicle.refused
    is_plain = sum(refused.values()) >= _ADRIFT and ("" in refused or len(refused) > 1)
    return is_plain and max(vehicle.refusing, borne_out) < now - RECENT


def _begin_audit(scene: Scene, vehicle: Vehicle) -> None:
    vehicle.audited = scene.now
    vehicle.ranges = 0
    vehicle.sources = {}


def _note_range(scene: Scene, vehicle: Vehicle, source: str) -> None:
    """Ranges from one line of sources cannot tell on which side of it a coasting vehicle comes out."""
    place = scene.own(source)[0].tolist() if source in scene.vehicles else scene.world.anchors.by_id[source]
    vehicle.sources = vehicle.sources | {source: place[:2]}
    vehicle.ranges += 1
    if vehicle.ranges < _AUDIT_RANGES or scene.now - vehicle.audited < _AUDIT_SECONDS:
        return
    points = np.array(list(vehicle.sources.values()))
    if scene.now - vehicle.pinned > RECENT and thickness(points) < scene.world.equipment.sigma_range / 2:
        mean, cov = scene.own(vehicle.id)
        normal = np.linalg.svd(points - points.mean(axis=0))[2][-1]
        clearance = abs((mean[:2] - points.mean(axis=0)) @ normal)
        # It must stay clear of the line until the next audit.
        reach = (
            3 * math.sqrt(abs(normal @ cov[:2, :2] @ normal))
            + abs(mean[VX : VY + 1] @ normal) * _AUDIT_SECONDS
        )
        vehicle.ambiguous = bool(len(points) == 1 or clearance < reach)
    _begin_audit(scene, vehicle)


def is_sought(scene: Scene, vehicle: Vehicle) -> bool:
    if not vehicle.placed or vehicle.ambiguous or vehicle.doubt > (CLEARED if vehicle.search else DOUBTED):
        return True
    if is_strained(vehicle):
        return True
    if not vehicle.oriented and (vehicle.looks or vehicle.odometer.speed is not None):
        return True
    return scene.now - vehicle.hazy < RECENT < scene.now - vehicle.pinned


def is_corroborated(scene: Scene, vehicle: Vehicle, search: Search) -> bool:
    """Whether more was rejected than a misread id, or a few wild fixes, would explain."""
    counts = sorted(vehicle.accusers.values())
    lasted = scene.now - search.began
    if vehicle.accusers.get("", 0) > MAX_REJECTIONS or sum(counts[:-1]) >= MAX_REJECTIONS:
        return lasted >= 1.0
    return sum(counts) >= _INSISTENT and lasted > _PATIENCE
