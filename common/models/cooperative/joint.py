"""The extended Kalman filter over vehicles that have measured each other, and what a smoother needs of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Ints, expect
from codedtrack.common.models.cooperative.motion import PLACE, SIZE, YAW, VehicleMotion, Z
from codedtrack.common.models.cooperative.sensors import RANGE, Suite
from codedtrack.common.wire import record

_HUBER = 1.5  # sigmas past which a value's weight falls
# A range or an azimuth alone is no use once the doubt across the line of sight is this share of its length.
_VAGUE = 0.5
# A correction of this many radians, or this share of a line of sight, calls for a new linearisation.
_FAR = 0.15
_MOST_PASSES = 6


@record("joint")
@dataclass(frozen=True)
class Joint:
    """Linked vehicles, with one covariance. A state that a vehicle lacks is never read."""

    ids: list[str]
    mean: Floats  # (n, SIZE)
    cov: Floats  # (n·SIZE, n·SIZE)

    def check(self) -> None:
        expect("mean", self.mean, len(self.ids), SIZE)
        expect("cov", self.cov, self.mean.size, self.mean.size)
        if not self.is_finite:
            raise ValueError("a belief must be finite")

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.mean.sum() + self.cov.trace()))

    def own(self, name: str) -> tuple[Floats, Floats]:
        """One vehicle's mean and covariance."""
        at = self.ids.index(name)
        block = slice(at * SIZE, (at + 1) * SIZE)
        return self.mean[at], self.cov[block, block]


class Change(NamedTuple):
    """How one joint came of others, to first order: δx′ = forward·δx, over the parents' states in a row.

    `forward` is dense, or one block per vehicle, or None for the identity. An update also has
    H, S⁻¹·H, the gain's transpose and S⁻¹·y.
    """

    child: list[str]
    parents: list[list[str]]
    forward: Floats | None = None
    update: tuple[Floats, Floats, Floats, Floats] | None = None

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (self.forward, *(self.update or ())) if array is not None)


def blockwise(blocks: Floats, cov: Floats) -> Floats:
    """B·cov·Bᵀ, where B is block diagonal and cov is symmetric."""
    half = (blocks @ cov.reshape(len(blocks), SIZE, -1)).reshape(cov.shape)
    return (blocks @ half.T.reshape(len(blocks), SIZE, -1)).reshape(cov.shape)


def merge(parts: Sequence[Joint]) -> tuple[Joint, Change]:
    ids = [name for part in parts for name in part.ids]
    cov = np.zeros((len(ids) * SIZE, len(ids) * SIZE))
    first = 0
    for part in parts:
        block = slice(first, first := first + len(part.cov))
        cov[block, block] = part.cov
    mean = np.concatenate([np.empty((0, SIZE)), *(part.mean for part in parts)])
    return Joint(ids, mean, cov), Change(ids, [part.ids for part in parts])


def without(joint: Joint, name: str) -> tuple[Joint, Change]:
    stays = np.array(joint.ids) != name
    states = stays.repeat(SIZE)
    ids = [other for other in joint.ids if other != name]
    rest = Joint(ids, joint.mean[stays], joint.cov[np.ix_(states, states)])
    return rest, Change(ids, [joint.ids], np.eye(len(states))[states])


def assign(
    joint: Joint, name: str, states: Sequence[int], mean: Floats, cov: Floats, follows: dict[str, Floats]
) -> tuple[Joint, Change]:
    """Start some of a vehicle's states afresh, adding the vehicle if it is new.

    Their error is one of covariance `cov`, plus `follows[other]` times the error of each other vehicle.
    """
    ids = joint.ids if name in joint.ids else [*joint.ids, name]
    at = ids.index(name) * SIZE + np.array(states)
    forward = np.eye(len(ids) * SIZE, len(joint.cov))
    forward[at] = 0.0
    for other, slopes in follows.items():
        first = ids.index(other) * SIZE
        forward[at, first : first + SIZE] = slopes
    new_mean = np.append(joint.mean, np.zeros(len(forward) - len(joint.cov)))
    new_mean[at] = mean
    new_cov = forward @ joint.cov @ forward.T
    new_cov[np.ix_(at, at)] += cov
    return Joint(ids, new_mean.reshape(-1, SIZE), new_cov), Change(ids, [joint.ids], forward)


def predict(joint: Joint, motion: VehicleMotion, controls: Floats, dt: float) -> tuple[Joint, Change, Floats]:
    """The joint one step on, and the variance that the step added to each state."""
    n = len(joint.ids)
    mean, F = motion.linearised(joint.mean, controls, dt)
    Q = motion.noise(joint.mean, controls, dt)
    cov = blockwise(F, joint.cov)
    np.einsum("aiaj->aij", cov.reshape(n, SIZE, n, SIZE))[...] += Q
    return Joint(joint.ids, mean, cov), Change(joint.ids, [joint.ids], F), Q.diagonal(0, 1, 2)


class Evidence(NamedTuple):
    """A step's values about one joint. They come in `p` parts, such as a fix, that the gate judges whole.

    A part has two ends, its reporter and its target. An end that is no vehicle counts as vehicle n.
    """

    who: Ints  # (2p,) each end's vehicle
    origin: Floats  # (2p, 3) an anchor's place, and otherwise zero
    age: Floats  # (2p,) seconds before the step's time
    controls: Floats  # (2p, controls) from the step's time back to then
    level: Bools  # (p,) an end has no height, so the two count as equally high
    lone: Bools  # (p,) a range without an azimuth, or the reverse
    part: Ints  # (m,) for each value
    kinds: Ints  # (m,) sorted
    values: Floats
    sigmas: Floats


class Updated(NamedTuple):
    joint: Joint
    change: Change | None
    rejected: Bools  # (p,)
    vague: Bools  # (p,)
    squares: Floats  # (m,) normalised innovations


class Updater:
    """Updates with a gate at `limit` sigmas and Huber's weights; an infinite limit turns both off."""

    def __init__(self, motion: VehicleMotion, suite: Suite, dt: float, limit: float) -> None:
        self._motion, self._suite, self._dt, self._limit = motion, suite, dt, limit

    def _linearise(
        self, mean: Floats, added: Floats, seen: Evidence
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Residuals, H and R, and each part's line of sight. Every end is taken back to its row's time."""
        n = len(mean)
        m = len(seen.part)
        now = np.concatenate([mean, _NOBODY]).take(seen.who, 0)
        now[:, PLACE] += seen.origin
        then, F = self._motion.linearised(now, seen.controls, -seen.age)
        pairs = then.reshape(-1, 2, SIZE)
        np.copyto(pairs[:, 1, Z], pairs[:, 0, Z], where=seen.level)
        compared = self._suite.compare(pairs.take(seen.part, 0), seen.kinds, seen.values, seen.sigmas)
        ends = seen.part[:, None] * 2 + _BOTH
        H = np.zeros((m, n + 1, SIZE))
        H[np.arange(m)[:, None], seen.who[ends]] = (compared.slopes[:, :, None] @ F[ends])[:, :, 0]
        # The motion's noise since the row's time is not in the state that it measured.
        since = np.concatenate([added, _NOBODY]).take(seen.who, 0) * (seen.age / self._dt)[:, None]
        blur = np.vecdot(np.square(compared.slopes).reshape(m, -1), since[ends].reshape(m, -1))
        sight = (pairs[:, 1] - pairs[:, 0]).take(PLACE, 1)
        return compared.residual, H[:, :n].reshape(m, -1), compared.variance + blur, sight

    @staticmethod
    def _curvature(joint: Joint, seen: Evidence, sight: Floats) -> tuple[Floats, Bools]:
        """For lone values: the variance that a linearisation misses, and the parts that it cannot serve.

        With C the covariance of the line of sight, of length r, and C⊥ its part across that line,
        a range gains ½·tr(C⊥²)/r², and an azimuth C∥·tr(C⊥)/r⁴.
        """
        n = len(joint.ids)
        places = np.zeros((n + 1, n + 1, 3, 3))
        places[:n, :n] = joint.cov.reshape(n, SIZE, n, SIZE).take(PLACE, 1).take(PLACE, 3).swapaxes(1, 2)
        a = seen.who[::2]
        b = seen.who[1::2]
        C = places[a, a] + places[b, b] - places[a, b] - places[b, a]
        C[seen.level, 2] = C[seen.level, :, 2] = 0.0
        squared = np.vecdot(sight, sight) + 1e-12
        towards = sight / np.sqrt(squared)[:, None]
        pulled = np.vecdot(C, towards[:, None])
        along = np.vecdot(pulled, towards)
        across = C.trace(0, 1, 2) - along
        across_squared = np.square(C).sum(axis=(1, 2)) - 2 * np.vecdot(pulled, pulled) + along * along
        of_range = np.abs(across_squared) / (2 * squared) * seen.lone
        of_azimuth = np.abs(along * across) / (squared * squared) * seen.lone
        extra = np.where(seen.kinds == RANGE, of_range[seen.part], of_azimuth[seen.part])
        flat = C[:, 0, 0] + C[:, 1, 1] - np.minimum(along, C[:, 0, 0] + C[:, 1, 1])
        return extra, seen.lone & (flat > _VAGUE**2 * squared)

    def update(self, joint: Joint, added: Floats, seen: Evidence) -> Updated:
        parts = len(seen.level)
        y, H, R, sight = self._linearise(joint.mean, added, seen)
        extra: Floats | float = 0.0
        vague, rejected = np.zeros(parts, bool), np.zeros(parts, bool)
        if np.count_nonzero(seen.lone):
            extra, vague = self._curvature(joint, seen, sight)
        HP = H @ joint.cov
        spread = np.vecdot(HP, H)
        squares = y * y / (spread + R + extra)
        rejected[seen.part[~(squares <= self._limit**2)]] = True
        rejected &= ~vague
        used = np.flatnonzero(~(rejected | vague)[seen.part])
        if not len(used):
            return Updated(joint, None, rejected, vague, squares)
        weight = np.maximum(np.sqrt(squares) / _HUBER, 1.0) if self._limit < np.inf else 1.0
        near = _FAR**2 * np.vecdot(sight, sight)[seen.part[used]].min(
            initial=np.inf, where=seen.kinds[used] >= RANGE
        )
        shift = np.zeros(len(joint.cov))
        for remaining in reversed(range(_MOST_PASSES)):
            H = H[used]
            HP = HP[used]
            y = y[used]
            S = HP @ H.T
            S.ravel()[:: len(S) + 1] += ((R + extra) * weight)[used]
            inverse = np.linalg.inv(S)
            pull = inverse @ y
            moved = np.square(pull @ HP - shift).reshape(-1, SIZE).max(axis=0).tolist()
            shift = pull @ HP
            if not remaining or (moved[0] + moved[1] < near and moved[YAW] < _FAR**2):
                break
            y, H, R, _ = self._linearise(joint.mean + shift.reshape(-1, SIZE), added, seen)
            y = y + H @ shift
            HP = H @ joint.cov
        gain = inverse @ HP
        cov = joint.cov - HP.T @ gain
        after = Joint(joint.ids, joint.mean + shift.reshape(-1, SIZE), (cov + cov.T) / 2)
        change = Change(joint.ids, [joint.ids], None, (H, inverse @ H, gain, pull))
        return Updated(after, change, rejected, vague, squares)


_NOBODY = np.zeros((1, SIZE))
_BOTH = np.array([0, 1])
