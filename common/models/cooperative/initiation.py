"""When to seek a vehicle's pose, and what to do with a fit: start it, orient it, or start it again."""

import math
from dataclasses import replace

import numpy as np

from codedtrack.common.limits import MAX_LINKED_VEHICLES
from codedtrack.common.models.cooperative import integrity, odometer, start
from codedtrack.common.models.cooperative import joint as joints
from codedtrack.common.models.cooperative.belief import Search, Vehicle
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
    FIX,
    HEIGHT,
    RANGE,
)
from codedtrack.common.models.cooperative.start import IS_TARGET, TIME, Clues, Fit, Guess

_CLUE_LIFE, _RECKONED_CLUE_LIFE = 20.0, 120.0  # seconds, without odometry and with it
_WORTH_WAITING = 10.0  # seconds, for a better start
_SIGHTINGS = 5
_CRAWL = 0.2  # m/s
_LONGEST_PAUSE = 2.0  # seconds between fits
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


def _can_help(scene: Scene, vehicle: Vehicle, part: Part, end: int) -> bool:
    if part.marks[1 - end] is None:
        return True
    helper = scene.vehicles[part.ends[1 - end]]
    return helper.placed and not helper.ambiguous and helper.doubt <= integrity.DOUBTED


def _clues(scene: Scene, part: Part, end: int) -> list[tuple[str, int, list[float]]]:
    """A part as clues about the vehicle at this end of it."""
    name = part.ends[1 - end]
    mark = part.marks[end]
    their_mark = part.marks[1 - end]
    assert mark is not None
    other = np.zeros(SIZE)
    spread = (0.0, 0.0)
    values = part.values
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


def _guess(scene: Scene, vehicle: Vehicle, clues: Clues, waited: float) -> Guess:
    world = scene.world
    e = scene.world.equipment
    mean = np.zeros(SIZE)
    sigmas = np.full(SIZE, np.inf)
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
    present = scene.own(vehicle.id)[0] if vehicle.placed and vehicle.doubt > integrity.CLEARED else None
    if present is not None and not sigmas[Z]:
        present = np.where(sigmas > 0, present, mean)
    return Guess(
        mean, sigmas, scene.marks[vehicle.id], driven, vehicle.steered, present, waited < _WORTH_WAITING
    )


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
    vehicle.placed = True
    vehicle.oriented = fit.oriented
    vehicle.upright = bool(guess.sigmas[Z]) or scene.world.equipment.height is not None
    integrity.clear(scene, vehicle)
    vehicle.fixed = vehicle.fixed if helpers else scene.now
    return True


def _is_glimpsed(vehicle: Vehicle, clues: Clues, waited: float) -> bool:
    """Whether all that is known is so few sightings by other vehicles that they may have misread its id."""
    by_others = (clues.kinds >= RANGE) & (clues.table[:, IS_TARGET] > 0)
    least = 2 if vehicle.speaks and waited > _WORTH_WAITING else _SIGHTINGS
    return bool(by_others.all()) and len(np.unique(clues.table[:, TIME])) < least


def _is_premature(vehicle: Vehicle, fit: Fit, guess: Guess, clues: Clues) -> bool:
    """Ranges soon give the yaw of a vehicle that drives, and until then its place is poorly known."""
    drives = guess.driven and abs(guess.now.speed) > _CRAWL and bool((clues.kinds >= HEIGHT).all())
    return drives and not (vehicle.placed or fit.oriented) and AZIMUTH not in clues.kinds and guess.patient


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
    if vehicle.doubt > integrity.DOUBTED and apart:
        return integrity.is_corroborated(scene, vehicle, search) and _start(scene, vehicle, fit, guess)
    if apart and integrity.is_strained(vehicle):
        return _start(scene, vehicle, fit, guess)
    if scene.now - vehicle.hazy < integrity.RECENT and total[:2, :2].trace() < cov[:2, :2].trace():
        return _start(scene, vehicle, fit, guess)
    if vehicle.oriented or not fit.oriented:
        return False
    scene.assign(
        vehicle.id, [YAW, SPIN], [fit.mean[YAW], 0.0], [math.sqrt(total[YAW, YAW]), guess.sigmas[SPIN]]
    )
    vehicle.oriented = True
    return True


def _try(scene: Scene, vehicle: Vehicle, search: Search) -> bool:
    waited = scene.now - search.began
    pause = min(waited / 4, _LONGEST_PAUSE)
    if not search.fresh or scene.now - search.tried < pause or _is_glimpsed(vehicle, search.clues, waited):
        return False
    guess = _guess(scene, vehicle, search.clues, waited)
    fit = start.fit(scene.world.motion, scene.world.suite, search.clues, guess)
    own = search.clues.take(search.clues.sources == "")
    if fit == start.CONTRADICTED and not vehicle.placed and FIX in own.kinds and len(own) < len(search.clues):
        # Its fixes outrank what it sees, which the gate can judge once it is placed.
        guess = _guess(scene, vehicle, own, waited)
        fit = start.fit(scene.world.motion, scene.world.suite, own, guess)
    vehicle.search = replace(
        search, tried=scene.now, fresh=False, why=fit if isinstance(fit, str) else search.why
    )
    if isinstance(fit, Fit) and _is_premature(vehicle, fit, guess, search.clues):
        return False
    if isinstance(fit, Fit) and _act(scene, vehicle, search, fit, guess):
        # A vehicle that still lacks its yaw has further use for the clues.
        vehicle.search = vehicle.search if integrity.is_sought(scene, vehicle) else None
        return True
    # Rows that agree with each other, though on two places, refute the filter sooner than a jumble does.
    refuted = fit == start.MIRRORED and vehicle.doubt > integrity.REFUTED
    locked = vehicle.doubt > integrity.LOCKED and waited > integrity.RECENT
    if vehicle.placed and (refuted or locked) and integrity.is_corroborated(scene, vehicle, search):
        vehicle.restarts += 1
        scene.withdraw(vehicle)
    return False


def search(scene: Scene, parts: list[Part]) -> set[str]:
    """Give the step's parts to the vehicles that are sought, and fit those. Returns whom that helped."""
    sought: dict[str, list[tuple[Part, int]]] = {}
    for name, vehicle in scene.vehicles.items():
        if integrity.is_sought(scene, vehicle):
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
