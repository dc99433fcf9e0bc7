"""Find a vehicle that has no pose yet: a robust fit to its recent rows, from many starting points.

The fit is believed only if the rows agree with it, it is well conditioned, and no distinct rival, such
as a mirror image, fits nearly as well.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from codedtrack.common.anchors import thickness
from codedtrack.common.arrays import Bools, Floats, Ints, Texts, expect, expect_indices, no_ints, no_texts
from codedtrack.common.estimation.sensor import wrap
from codedtrack.common.models.cooperative import odometer
from codedtrack.common.models.cooperative.motion import SIZE, VX, VY, YAW, VehicleMotion, X, Y, Z
from codedtrack.common.models.cooperative.odometer import Mark
from codedtrack.common.models.cooperative.sensors import (
    AZIMUTH,
    COMPASS,
    FIX,
    HEIGHT,
    KINDS,
    OFFSET,
    RANGE,
    Suite,
)
from codedtrack.common.wire import record

# The columns of a clue. MARK is the vehicle's odometer then; OTHER is the state of the row's other end,
# and SPREAD the variance of that end's place and of its yaw.
VALUE, SIGMA, IS_TARGET, LEVEL, TIME = range(5)
_MARK, _OTHER, _SPREAD = slice(4, 11), slice(11, 11 + SIZE), slice(11 + SIZE, 13 + SIZE)
_WIDTH = 13 + SIZE

_PER_STREAM, _MOST_CLUES = 8, 64
_TAIL = 4.0  # degrees of freedom of the Student's t that the fit assumes
_RIVAL = 14.0  # a solution whose χ² is within this of the best is as good
_DISTINCT = _RIVAL + 4  # squared sigmas between two solutions
_AGREEING = 0.7  # the least share of the clues that must be within 3 sigma
_WIDEST = 0.2  # the largest sigma of position, as a share of the distance to what was sighted
_WIDEST_START = 0.35  # the same, after `CAUTION`
_WIDEST_YAW = 0.25
_STRAINED, _PLENTY = 5.0, 12  # the χ² of a fit against its priors, and a number of clues
CAUTION = 3.0  # a nonlinear fit's sigmas are multiplied by this, since its errors are not independent
_ROUNDS, _TRIAL_ROUNDS = 25, 5  # of the fit, and of those, before any start is given up

TOO_FEW = "the geometry is too weak, with too few anchors, fixes or placed vehicles in sight"
MIRRORED = "its rows fit two places equally well, such as mirror images across a line of anchors"
CONTRADICTED = "its rows contradict each other; check the ids, the anchors' places, the units and --angles"


@record("clues")
@dataclass(frozen=True)
class Clues:
    """A vehicle's recent values that involve only itself, an anchor or a placed vehicle."""

    sources: Texts = field(default_factory=no_texts)  # the other end, or ""
    kinds: Ints = field(default_factory=no_ints)
    table: Floats = field(default_factory=lambda: np.empty((0, _WIDTH)))

    def __len__(self) -> int:
        return len(self.kinds)

    def check(self) -> None:
        expect("kinds", self.kinds, len(self.sources))
        expect("table", self.table, len(self.sources), _WIDTH)
        expect_indices("kinds", self.kinds, 0, len(KINDS))

    def take(self, which: Bools | Ints) -> "Clues":
        return Clues(self.sources[which], self.kinds[which], self.table[which])

    @property
    def streams(self) -> Ints:
        """A number for each clue, the same for repeats of one measurement."""
        source = np.unique(self.sources, return_inverse=True)[1]
        return (source * len(KINDS) + self.kinds) * 2 + self.table[:, IS_TARGET].astype(np.int64)

    def extended(self, new: Sequence[tuple[str, int, list[float]]], since: float) -> "Clues":
        """With new clues, without older ones than `since`, and thinned so that the rest span their time."""
        sources, kinds, lines = zip(*new, strict=True)
        joined = Clues(
            np.append(self.sources, sources), np.append(self.kinds, kinds), np.vstack([self.table, lines])
        )
        joined = joined.take(joined.table[:, TIME] >= since)
        streams = joined.streams
        kept = np.ones(len(joined), bool)
        counts = np.bincount(streams)
        most = min(max(_MOST_CLUES // max(int(np.count_nonzero(counts)), 1), 2), _PER_STREAM)
        for stream in np.flatnonzero(counts > most).tolist():
            members = np.flatnonzero(streams == stream).tolist()
            times = joined.table[members, TIME].tolist()
            while len(members) > most:
                # Drop the one whose neighbours are closest for their age: recent clues stay denser.
                gaps = [(c - a) / (times[-1] - a + 1.0) for a, c in zip(times, times[2:], strict=False)]
                at = 1 + gaps.index(min(gaps))
                kept[members.pop(at)] = False
                del times[at]
        return joined.take(np.flatnonzero(kept)[-_MOST_CLUES:])


def clue(
    value: float,
    sigma: float,
    is_target: bool,
    level: bool,
    mark: Mark,
    other: Floats,
    spread: Sequence[float],
) -> list[float]:
    reckoned = mark.time, mark.place.real, mark.place.imag, *mark[2:]
    return [value, sigma, is_target, level, *reckoned, *other.tolist(), *spread]


class Guess(NamedTuple):
    """What is assumed of the vehicle before the fit."""

    mean: Floats  # (SIZE,)
    sigmas: Floats  # (SIZE,) infinite for its place and its yaw
    now: Mark
    driven: bool
    steered: bool
    present: Floats | None  # the filter's own state, which a fit must beat
    patient: bool  # whether to hold out for a better start


class Fit(NamedTuple):
    mean: Floats  # (SIZE,)
    cov: Floats  # (SIZE, SIZE) given the other vehicles' states
    follows: dict[str, Floats]  # (SIZE, SIZE) how it moves with the error of each vehicle that helped
    oriented: bool


class _PoseProblem:
    def __init__(self, motion: VehicleMotion, suite: Suite, clues: Clues, guess: Guess) -> None:
        self._motion, self._suite, self.guess = motion, suite, guess
        self.clues = clues = clues.take(np.argsort(clues.kinds, kind="stable"))
        marks = [Mark(t, complex(x, y), *rest) for t, x, y, *rest in clues.table[:, _MARK].tolist()]
        flags = guess.driven, guess.steered, 0.0, float(guess.sigmas[Z] > 0)
        self._controls = np.array([odometer.controls(guess.now, mark, *flags) for mark in marks])
        self._age = guess.now.time - clues.table[:, TIME]
        self._blur = motion.blur(self._controls, self._age)
        self._end = clues.table[:, IS_TARGET].astype(np.int64)
        streams = clues.streams
        self._repeats = np.bincount(streams)[streams]
        self.information = 1 / np.maximum(guess.sigmas, 1e-6) ** 2

    def evaluate(self, states: Floats) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """For (s, SIZE) states, as (s, m, ...): the residuals, their slopes by the vehicle's state and by the
        other end's, their variance given that end, and what that end's own doubt adds."""
        s = len(states)
        table = self.clues.table
        m = len(table)
        then, F = self._motion.linearised(
            np.tile(states, (m, 1)), self._controls.repeat(s, 0), -self._age.repeat(s)
        )
        each = np.arange(m * s)
        end = self._end.repeat(s)
        pairs = np.empty((m * s, 2, SIZE))
        pairs[each, end] = then
        pairs[each, 1 - end] = table[:, _OTHER].repeat(s, 0)
        np.copyto(pairs[:, 1, Z], pairs[:, 0, Z], where=table[:, LEVEL].repeat(s) > 0)
        measured = table[:, VALUE].repeat(s), table[:, SIGMA].repeat(s)
        compared = self._suite.compare(pairs, self.clues.kinds.repeat(s), *measured)
        mine = compared.slopes[each, end]
        theirs = compared.slopes[each, 1 - end]
        variance = compared.variance + np.vecdot(mine * mine, self._blur.repeat(s, 0))
        place, yaw = table[:, _SPREAD].repeat(s, 0).T
        shared = (theirs[:, X] ** 2 + theirs[:, Y] ** 2) * place + theirs[:, YAW] ** 2 * yaw
        found = compared.residual, (mine[:, None] @ F)[:, 0], theirs, variance, shared
        y, J, other, own, common = (array.reshape(m, s, *array.shape[1:]).swapaxes(0, 1) for array in found)
        return y, J, other, own, common

    def weights(self, y: Floats, own: Floats, common: Floats) -> tuple[Floats, Floats]:
        """Each clue's weight, and each state's cost as a χ². Repeats share much of their error."""
        variance = own + common
        worth = variance / (own * np.maximum(self._repeats / 4, 1) + common * self._repeats)
        squares = y * y / variance
        cost = (_TAIL + 1) * np.vecdot(np.log1p(squares / _TAIL), worth)
        return worth / variance * (_TAIL + 1) / (_TAIL + squares), cost

    def _normal(self, states: Floats) -> tuple[Floats, Floats, Floats]:
        y, J, _, own, common = self.evaluate(states)
        weights, cost = self.weights(y, own, common)
        off = self.guess.mean - states
        weighted = J.mT * weights[:, None]
        pull = np.vecdot(weighted, y[:, None]) + self.information * off
        return cost + (off * off) @ self.information, weighted @ J + np.diag(self.information + 1e-9), pull

    def solve(self, states: Floats) -> tuple[Floats, Floats]:
        """Levenberg-Marquardt from all the starts at once: where each ends, and at what cost."""
        cost, normal, pull = self._normal(states)
        damping = np.full(len(states), 1e-3)
        for number in range(_ROUNDS):
            if number >= _TRIAL_ROUNDS and len(states) > 1:
                alive = _contenders(states, cost, normal)
                states, cost, normal, pull, damping = (
                    a[alive] for a in (states, cost, normal, pull, damping)
                )
            scale = normal.diagonal(0, 1, 2).copy()
            scale[:, :2] = scale[:, :2].mean(axis=1, keepdims=True)
            damped = normal + (damping[:, None] * scale)[:, None] * np.eye(SIZE)
            move = np.linalg.solve(damped, pull[..., None])[..., 0]
            if not np.count_nonzero(np.vecdot(move, pull) > 0.05):
                break
            tried = self._normal(states + move)
            better = tried[0] < cost
            states = states + move * better[:, None]
            for kept, new in zip((cost, normal, pull), tried, strict=True):
                kept[better] = new[better]
            damping *= np.where(better, 0.2, 8.0)
        return states, cost


def _contenders(states: Floats, cost: Floats, normal: Floats) -> Bools:
    """The starts that may yet matter: not hopeless, and not within a sigma of the best."""
    best = np.argmin(cost)
    off = states - states[best]
    off[:, YAW] = wrap(off[:, YAW])
    alive: Bools = (np.vecdot(off @ normal[best], off) > 1) & (cost < cost[best] + 8 * _RIVAL)
    alive[best] = True
    return alive


def _latest(clues: Clues, kind: int) -> Floats | None:
    found = np.flatnonzero(clues.kinds == kind)
    return clues.table[found[-1]] if len(found) else None


def _places(clues: Clues) -> tuple[list[complex], bool]:
    """Where to start from, and whether a clue gives the place outright."""
    kinds, table = clues.kinds, clues.table
    others = table[:, _OTHER][:, X] + 1j * table[:, _OTHER][:, Y]
    for kind in (FIX, OFFSET):
        east = np.flatnonzero(kinds == kind)[::-1]
        north = np.flatnonzero(kinds == kind + 1)[::-1]
        if len(east) and len(north):
            sign = np.where((table[:, IS_TARGET] > 0) | (kind == FIX), 1.0, -1.0)
            at = others.real + sign * table[:, VALUE], others.imag + sign * table[:, VALUE]
            return [complex(at[0][i], at[1][j]) for i, j in zip(east[:3], north[:3], strict=False)], True
    ranges = np.flatnonzero(kinds == RANGE)[::-1]
    newest = ranges[np.sort(np.unique(clues.sources[ranges], return_index=True)[1])][:2]
    circles = [(others[at], table[at, VALUE]) for at in newest]
    if not circles and len(sighted := others[kinds == AZIMUTH]):
        size = np.abs(sighted - sighted.mean()).max()
        circles = [(sighted.mean(), size / 2), (sighted.mean(), 2 * size)]
    turns = np.exp(2j * np.pi * (np.arange(6) + 0.3) / 6)
    return [at + radius * turn * 1j**k for k, (at, radius) in enumerate(circles) for turn in turns], False


def _starts(clues: Clues, guess: Guess, places: list[complex]) -> Floats:
    table = clues.table
    starts = []
    compass, height = _latest(clues, COMPASS), _latest(clues, HEIGHT)
    looked = _latest(clues.take(table[:, IS_TARGET] == 0), AZIMUTH)
    moved = guess.driven and guess.now.travelled > table[:, _MARK][:, 5].min()
    for number, place in enumerate(places):
        yaws = [0.4, 0.4 + 2 * math.pi / 3, 0.4 - 2 * math.pi / 3] if moved or guess.now.speed else [0.0]
        if compass is not None:
            yaws = [compass[VALUE] + guess.now.turned - compass[_MARK][3]]
        elif looked is not None:
            towards = math.atan2(looked[_OTHER][Y] - place.imag, looked[_OTHER][X] - place.real)
            yaws = [towards - looked[VALUE] + guess.now.turned - looked[_MARK][3]]
        for yaw in yaws:
            start = guess.mean.copy()
            start[[X, Y, YAW]] = place.real, place.imag, yaw
            # An unknown height is sought on both sides of the anchors.
            start[Z] = (
                start[Z] + min(guess.sigmas[Z], 2.0) * (-1) ** number if height is None else height[VALUE]
            )
            starts.append(start)
    return np.array(starts if guess.present is None else [*starts, guess.present])


def _is_sighted(clues: Clues, oriented: bool) -> bool:
    """Whether a range and an azimuth together give the place, however vague their other end is."""
    streams = set(
        zip(clues.sources.tolist(), clues.kinds.tolist(), clues.table[:, IS_TARGET].tolist(), strict=True)
    )
    return any(
        kind == AZIMUTH and (end or oriented) and (name, RANGE, end) in streams for name, kind, end in streams
    )


def _looseness(clues: Clues, state: Floats, cov: Floats) -> float:
    """The largest sigma of position, as a share of the usual line of sight."""
    sighted = clues.table[clues.kinds >= RANGE]
    flat = np.linalg.norm((sighted[:, _OTHER] - state)[:, :2], axis=1)
    distance = np.where(clues.kinds[clues.kinds >= RANGE] == RANGE, sighted[:, VALUE], flat)
    return float(np.sqrt(np.linalg.eigvalsh(cov[:2, :2])[1]) / max(np.median(distance), 1e-9))


def _is_thin(others: Floats, variances: Floats) -> bool:
    return thickness(others[:, :2]) < math.sqrt(variances.min()) / 2


def _rivalry(off: Floats, cov: Floats, patient: bool) -> str | None:
    """Why solutions that are this far from the best rule it out, if they do."""
    if not (np.vecdot(off @ np.linalg.inv(cov), off) > _DISTINCT).any():
        return None
    if (np.vecdot(off, off) > _DISTINCT * np.linalg.eigvalsh(cov)[1]).any():
        return MIRRORED
    # They only lie along an arc, as when the anchors stand close together. A filter can follow that.
    return TOO_FEW if patient else None


def _objection(problem: _PoseProblem, state: Floats, squares: Floats, outright: bool) -> str | None:
    """An unlikely speed or calibration can explain away a wrong row, so it needs plenty of clean evidence."""
    kinds = problem.clues.kinds
    agreeing = squares[(kinds != HEIGHT) & (kinds != COMPASS)] < 9
    if not agreeing.mean() >= _AGREEING:
        return CONTRADICTED
    strain = np.square(state - problem.guess.mean) @ problem.information
    if not (outright or agreeing.all() or len(agreeing) >= _PLENTY):
        return TOO_FEW
    if not outright and strain > _STRAINED and not (agreeing.all() and len(agreeing) >= _PLENTY):
        return CONTRADICTED if len(agreeing) >= _PLENTY else TOO_FEW
    return None


def fit(motion: VehicleMotion, suite: Suite, clues: Clues, guess: Guess) -> Fit | str:
    """The vehicle's state now, or why the clues do not give it."""
    places, outright = _places(clues)
    if not places:
        return TOO_FEW
    problem = _PoseProblem(motion, suite, clues, guess)
    clues = problem.clues
    states, costs = problem.solve(_starts(clues, guess, places))
    best = states[np.argmin(costs)]
    y, J, other, own, common = (array[0] for array in problem.evaluate(best[None]))
    if objection := _objection(problem, best, y * y / (own + common), outright):
        return objection
    weighted = J.T * problem.weights(y, own, common)[0]
    prior = np.diag(problem.information + 1e-9)
    prior[YAW, YAW] = 1 / math.pi**2
    cov = np.linalg.inv(weighted @ J + prior)
    off = states[costs < costs.min() + _RIVAL] - best
    oriented = cov[YAW, YAW] < _WIDEST_YAW**2 and np.abs(wrap(off[:, YAW])).max() < 4 * _WIDEST_YAW
    looseness = 0.0 if outright or _is_sighted(clues, oriented) else _looseness(clues, best, cov)
    if not looseness < _WIDEST:
        return TOO_FEW
    placing = clues.kinds[(clues.kinds != HEIGHT) & (clues.kinds != COMPASS)]
    in_line = bool((placing == RANGE).all()) and _is_thin(
        clues.table[clues.kinds == RANGE, _OTHER], own[clues.kinds == RANGE]
    )
    if in_line and not (guess.driven and oriented):
        return MIRRORED  # even on the line itself, which it will leave to one side or the other
    if objection := _rivalry(off[:, :2], cov[:2, :2], guess.patient or in_line):
        return objection
    gain = cov @ weighted
    helpers = np.unique(clues.sources[clues.table[:, _SPREAD][:, 0] > 0]).tolist()
    follows = {name: -gain[:, clues.sources == name] @ other[clues.sources == name] for name in helpers}
    caution = (
        1.0 if outright and len(places) == 1 else min(CAUTION, _WIDEST_START / max(looseness, 1e-9)) ** 2
    )
    given = caution * (gain * own) @ gain.T + cov @ prior @ cov
    narrowed = np.ones(SIZE)
    narrowed[YAW] = min(2 * _WIDEST_YAW / math.sqrt(given[YAW, YAW] + 1e-30), 1.0)
    given *= np.outer(narrowed, narrowed)  # The filter would drop a vaguer yaw at once.
    if guess.driven:
        # It coasts until its yaw is known, so it needs a velocity of its own.
        best[VX : VY + 1] = guess.now.speed * oriented * np.array([math.cos(best[YAW]), math.sin(best[YAW])])
        given[VX, VX] = given[VY, VY] = 0.1 + guess.now.speed**2 * (0.1 if oriented else 1.0)
    return Fit(best, given, follows, bool(oriented))
