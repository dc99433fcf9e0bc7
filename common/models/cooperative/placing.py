"""When to seek a vehicle's pose, and what to do with a fit: start it, orient it, or start it again."""

import math
from dataclasses import replace

import numpy as np

from codedtrack.common.limits import MAX_LINKED_VEHICLES
from codedtrack.common.models.base import MAX_STRIKES
from codedtrack.common.models.cooperative import joint as joints
from codedtrack.common.models.cooperative import odometer, start
from codedtrack.common.models.cooperative.anchors import thickness
from codedtrack.common.models.cooperative.belief import NEVER, Search, Vehicle
from codedtrack.common.models.cooperative.motion import (
    SIZE,
    SPEED_SCALE,
    SPIN,
    TURN_FADE,
    VX,
    VY,
    VZ,
    YAW,
    X,
    Y,
    Z,
)
from codedtrack.common.models.cooperative.parts import Part
from codedtrack.common.models.cooperative.scene import Scene, World
from codedtrack.common.models.cooperative.sensors import (
    AZIMUTH,
    HEIGHT,
    RANGE,
    RELATIVE_VELOCITY,
    VELOCITY,
)
from codedtrack.common.models.cooperative.start import IS_TARGET, TIME, Clues, Fit, Guess

# Shares of a vehicle's latest rows rejected: at which a search begins, ends, and the vehicle is withheld.
_DOUBTED, _CLEARED, _LOCKED = 0.3, 0.1, 0.85
_DOUBT_WEIGHT = 0.2  # of each new row in that share
# One anchor or vehicle alone overrules the filter only after this many rows and seconds.
_INSISTENT, _PATIENCE = 20, 10.0
_MOST_ACCUSERS = 16
_RECENT = 3.0  # seconds
_CLUE_LIFE, _RECKONED_CLUE_LIFE = 20.0, 120.0  # seconds, without odometry and with it
_LONGEST_PAUSE = 2.0  # seconds between fits
_AUDIT_SECONDS, _AUDIT_RANGES = 2.0, 12
_FASTEST = 100.0  # m/s: the prior sigma of a velocity, where fixes will soon give it
_UNKNOWN_HEIGHT = 10.0  # the prior sigma of a height about the anchors'
_LOOSEST_START_HEIGHT, _CLEAR_OF_PLANE = 1.5, 6.0


def usual_rate(walk: float, fade: float) -> float:
    """The sigma that a fading random walk settles at."""
    return walk * math.sqrt(fade / 2)


def climbing(world: World, z: float) -> float:
    """The share of the vertical noise for a height that only ranges tell of. Near a plane of anchors they
    say nothing of it, and a height left free there would wander off and take x and y along."""
    if world.anchors.height is None or world.anchors.thickness >= world.equipment.sigma_range:
        return 1.0
    return min(((z - world.anchors.height) / _CLEAR_OF_PLANE) ** 4 + 0.001, 1.0)


def spin_sigma(world: World, vehicle: Vehicle) -> float:
    if vehicle.steered:
        return float(world.motion.calibration_sigmas[0])
    return usual_rate(math.radians(world.equipment.walk_turn), TURN_FADE)


def note(scene: Scene, part: Part, rejected: bool, vague: bool, lone: bool) -> None:
    """Record what the gate made of a part, with the vehicles at its ends."""
    ends = [scene.vehicles[name] for name, mark in zip(part.ends, part.marks, strict=True) if mark]
    stalest = min(vehicle.fixed for vehicle in ends)
    moving = part.kind in (VELOCITY, VELOCITY + 1, RELATIVE_VELOCITY, RELATIVE_VELOCITY + 1)
    for vehicle in ends:
        if vague:
            vehicle.hazy = scene.now
        elif rejected:
            # Between two vehicles, blame the one that has gone longer without a fix or an anchor.
            if vehicle.fixed == stalest:
                _accuse(vehicle, part.ends[part.ends[0] == vehicle.id])
        else:
            vehicle.seen = scene.step
            if not moving:
                vehicle.doubt *= 1 - _DOUBT_WEIGHT
            if len(ends) == 1 and not moving:
                vehicle.fixed = scene.now
                vehicle.anchored = scene.now if part.ends[1] else vehicle.anchored
            if lone and part.kind == RANGE and not vehicle.driven:
                _note_range(scene, vehicle, part.ends[part.ends[0] == vehicle.id])
            else:
                vehicle.pinned = scene.now
                vehicle.ambiguous &= moving


def _accuse(vehicle: Vehicle, source: str) -> None:
    accusers = vehicle.accusers if vehicle.doubt > _CLEARED else {}
    if source in accusers or len(accusers) < _MOST_ACCUSERS:
        vehicle.accusers = accusers | {source: accusers.get(source, 0) + 1}
    vehicle.doubt += (1 - vehicle.doubt) * _DOUBT_WEIGHT


def _note_range(scene: Scene, vehicle: Vehicle, source: str) -> None:
    """Ranges from one line of sources cannot tell on which side of it a coasting vehicle comes out."""
    place = scene.own(source)[0].tolist() if source in scene.vehicles else scene.world.anchors.by_id[source]
    vehicle.sources = vehicle.sources | {source: place[:2]}
    vehicle.ranges += 1
    if vehicle.ranges < _AUDIT_RANGES or scene.now - vehicle.audited < _AUDIT_SECONDS:
        return
    points = np.array(list(vehicle.sources.values()))
    if scene.now - vehicle.pinned > _RECENT and thickness(points) < scene.world.equipment.sigma_range / 2:
        mean, cov = scene.own(vehicle.id)
        normal = np.linalg.svd(points - points.mean(axis=0))[2][-1]
        clearance = abs((mean[:2] - points.mean(axis=0)) @ normal)
        # It must stay clear of the line until the next audit.
        reach = (
            3 * math.sqrt(abs(normal @ cov[:2, :2] @ normal))
            + abs(mean[VX : VY + 1] @ normal) * _AUDIT_SECONDS
        )
        vehicle.ambiguous = bool(len(points) == 1 or clearance < reach)
    vehicle.audited, vehicle.ranges, vehicle.sources = scene.now, 0, {}


def _is_sought(scene: Scene, vehicle: Vehicle) -> bool:
    if not vehicle.placed or vehicle.ambiguous or vehicle.doubt > (_CLEARED if vehicle.search else _DOUBTED):
        return True
    if not vehicle.oriented and (vehicle.looks or vehicle.odometer.speed is not None):
        return True
    return scene.now - vehicle.hazy < _RECENT < scene.now - vehicle.pinned


def _can_help(scene: Scene, vehicle: Vehicle, part: Part, end: int) -> bool:
    if part.marks[1 - end] is None:
        return True
    helper = scene.vehicles[part.ends[1 - end]]
    return helper.placed and not helper.ambiguous and helper.doubt <= _DOUBTED


def _clues(scene: Scene, part: Part, end: int) -> list[tuple[str, int, list[float]]]:
    """A part as clues about the vehicle at this end of it."""
    name, mark, their_mark = part.ends[1 - end], part.marks[end], part.marks[1 - end]
    assert mark is not None
    other, spread, values = np.zeros(SIZE), (0.0, 0.0), part.values
    if their_mark is not None:
        helper, (mean, cov) = scene.vehicles[name], scene.own(name)
        back = np.array(
            [odometer.controls(scene.marks[name], their_mark, helper.driven, helper.steered)], float
        )
        other = scene.world.motion.move(mean[None], back, part.time - scene.now)[0]
        spread = (max(cov[X, X], cov[Y, Y], 1e-12), cov[YAW, YAW])
        if end == 1 and not helper.oriented:
            values = [value for value in values if value[0] != AZIMUTH]
    elif name:
        other[[X, Y, Z]] = np.nan_to_num(scene.world.anchors.by_id[name])
    level = part.kind != HEIGHT and not scene.is_upright(name)
    return [
        (name, kind, start.clue(value, sigma, bool(end), level, mark, other, spread))
        for kind, value, sigma in values
    ]


def _guess(scene: Scene, vehicle: Vehicle, clues: Clues) -> Guess:
    world, e = scene.world, scene.world.equipment
    mean, sigmas = np.zeros(SIZE), np.full(SIZE, np.inf)
    speed = usual_rate(e.walk_velocity, e.velocity_fade)
    sigmas[VX] = sigmas[VY] = max(speed, _FASTEST) if (clues.kinds < HEIGHT).any() else 2 * speed
    sigmas[SPIN] = spin_sigma(world, vehicle)
    sigmas[SPEED_SCALE:] = world.motion.calibration_sigmas[1:]
    sigmas[VZ] = usual_rate(e.walk_climb, e.velocity_fade)
    if HEIGHT not in clues.kinds:
        if e.height is None and world.anchors.height is not None and RANGE in clues.kinds:
            mean[Z], sigmas[Z] = world.anchors.height, _UNKNOWN_HEIGHT
            sigmas[VZ] *= math.sqrt(climbing(world, mean[Z]))
        else:
            mean[Z], sigmas[Z], sigmas[VZ] = e.height or 0.0, 0.0, 0.0
    driven = vehicle.odometer.speed is not None and not vehicle.odometer.overdue(scene.now)
    present = scene.own(vehicle.id)[0] if vehicle.placed and vehicle.doubt > _CLEARED else None
    if present is not None and not sigmas[Z]:
        present = np.where(sigmas > 0, present, mean)
    return Guess(mean, sigmas, scene.marks[vehicle.id], driven, vehicle.steered, present)


def _start(scene: Scene, vehicle: Vehicle, fit: Fit, guess: Guess) -> bool:
    helpers = {name: slopes for name, slopes in fit.follows.items() if name in scene.joint_of}
    if len(helpers) < len(fit.follows):
        return False
    if (
        len({name for helper in helpers for name in scene.joint_of[helper].ids} | {vehicle.id})
        > MAX_LINKED_VEHICLES
    ):
        return False
    if vehicle.placed:
        vehicle.restarts += 1
        scene.withdraw(vehicle)
    # The fit allowed for calibration, but says too little of it: that starts from its prior.
    fitted = np.arange(SIZE) < (SPIN if fit.oriented else YAW)
    mean = np.where(fitted, fit.mean, guess.mean)
    cov = fit.cov * np.outer(fitted, fitted) + np.diag(
        np.where(fitted, 0.0, np.minimum(guess.sigmas, math.pi)) ** 2
    )
    if not vehicle.gauged and cov[Z, Z] > _LOOSEST_START_HEIGHT**2:
        shrink = np.where(np.arange(SIZE) == Z, _LOOSEST_START_HEIGHT / math.sqrt(cov[Z, Z]), 1.0)
        cov *= np.outer(shrink, shrink)
    follows = {name: slopes * fitted[:, None] for name, slopes in helpers.items()}
    joint = scene.link(helpers or scene.spare_room())
    assert joint is not None
    scene.put(*joints.assign(joint, vehicle.id, range(SIZE), mean, cov, follows))
    vehicle.placed, vehicle.oriented = True, fit.oriented
    vehicle.upright = bool(guess.sigmas[Z]) or scene.world.equipment.height is not None
    vehicle.seen, vehicle.doubt, vehicle.hazy = scene.step, 0.0, NEVER
    vehicle.audited, vehicle.ranges, vehicle.sources = scene.now, 0, {}
    vehicle.fixed = vehicle.fixed if helpers else scene.now
    return True


def _is_corroborated(scene: Scene, vehicle: Vehicle, search: Search) -> bool:
    """Whether more was rejected than a misread id, or a few wild fixes, would explain."""
    counts, lasted = sorted(vehicle.accusers.values()), scene.now - search.began
    if vehicle.accusers.get("", 0) > MAX_STRIKES or sum(counts[:-1]) >= MAX_STRIKES:
        return lasted >= 1.0
    return sum(counts) >= _INSISTENT and lasted > _PATIENCE


def _is_glimpsed(vehicle: Vehicle, clues: Clues) -> bool:
    """Whether all that is known is so few sightings by other vehicles that they may have misread its id."""
    by_others = (clues.kinds >= RANGE) & (clues.table[:, IS_TARGET] > 0)
    return bool(by_others.all()) and len(np.unique(clues.table[:, TIME])) < (2 if vehicle.speaks else 5)


def _act(scene: Scene, vehicle: Vehicle, search: Search, fit: Fit, guess: Guess) -> bool:
    """Whether the fit changed the vehicle's state."""
    if not vehicle.placed or vehicle.ambiguous:
        return _start(scene, vehicle, fit, guess)
    mean, cov = scene.own(vehicle.id)
    total = fit.cov + sum(
        slopes @ scene.own(name)[1] @ slopes.T
        for name, slopes in fit.follows.items()
        if name in scene.joint_of
    )
    off = fit.mean[:2] - mean[:2]
    apart = off @ np.linalg.solve(total[:2, :2] / start.CAUTION**2 + cov[:2, :2], off) > 16
    turned = abs(math.remainder(fit.mean[YAW] - mean[YAW], math.tau))
    apart |= (
        fit.oriented
        and vehicle.oriented
        and turned**2 > 16 * (total[YAW, YAW] / start.CAUTION**2 + cov[YAW, YAW])
    )
    if vehicle.doubt > _DOUBTED and apart:
        return _is_corroborated(scene, vehicle, search) and _start(scene, vehicle, fit, guess)
    if scene.now - vehicle.hazy < _RECENT and total[:2, :2].trace() < cov[:2, :2].trace():
        return _start(scene, vehicle, fit, guess)
    if vehicle.oriented or not fit.oriented:
        return False
    scene.assign(
        vehicle.id, [YAW, SPIN], [fit.mean[YAW], 0.0], [math.sqrt(total[YAW, YAW]), guess.sigmas[SPIN]]
    )
    vehicle.oriented = True
    return True


def _try(scene: Scene, vehicle: Vehicle, search: Search) -> bool:
    pause = min((scene.now - search.began) / 4, _LONGEST_PAUSE)
    if not search.fresh or scene.now - search.tried < pause or _is_glimpsed(vehicle, search.clues):
        return False
    guess = _guess(scene, vehicle, search.clues)
    fit = start.fit(scene.world.motion, scene.world.suite, search.clues, guess)
    vehicle.search = replace(
        search, tried=scene.now, fresh=False, why=fit if isinstance(fit, str) else search.why
    )
    if isinstance(fit, Fit) and _act(scene, vehicle, search, fit, guess):
        # A vehicle that still lacks its yaw has further use for the clues.
        vehicle.search = vehicle.search if _is_sought(scene, vehicle) else None
        return True
    locked = vehicle.placed and vehicle.doubt > _LOCKED and scene.now - search.began > _RECENT
    if locked and _is_corroborated(scene, vehicle, search):
        vehicle.restarts += 1
        scene.withdraw(vehicle)
    return False


def search(scene: Scene, parts: list[Part]) -> set[str]:
    """Give the step's parts to the vehicles that are sought, and fit those. Returns whom that helped."""
    sought: dict[str, list[tuple[Part, int]]] = {}
    for name, vehicle in scene.vehicles.items():
        if _is_sought(scene, vehicle):
            sought[name] = []
        else:
            vehicle.search = None
    for part in parts if sought else ():
        for end, name in enumerate(part.ends):
            if name in sought:
                sought[name].append((part, end))
    helped: set[str] = set()
    # One that has just been placed may place the next.
    while newly := [
        name for name, mine in sought.items() if name not in helped and _pursue(scene, name, mine)
    ]:
        helped.update(newly)
    return helped


def _pursue(scene: Scene, name: str, mine: list[tuple[Part, int]]) -> bool:
    """Takes from `mine` the parts that are of use now."""
    vehicle = scene.vehicles[name]
    search = vehicle.search or Search(scene.now)
    usable = [_can_help(scene, vehicle, part, end) for part, end in mine]
    new = [
        clue
        for (part, end), use in zip(mine, usable, strict=True)
        if use
        for clue in _clues(scene, part, end)
    ]
    mine[:] = [item for item, use in zip(mine, usable, strict=True) if not use]
    if new:
        life = max(
            _RECKONED_CLUE_LIFE if vehicle.odometer.speed is not None else _CLUE_LIFE, 4 * scene.world.dt
        )
        search = replace(search, clues=search.clues.extended(new, scene.now - life), fresh=True)
    vehicle.search = search
    return _try(scene, vehicle, search)
