"""Collision warnings: how likely each nearby pair is to pass closer than the safety distance.

Everything here works on relative states, second minus first: `mean` (n, position or velocity, axis)
and `cov` (n, 3, axis), as in `Pairs`. Three sieves, each dearer and tighter than the last, keep the
cost linear: a search among neighbours, an upper bound on the probability, and the integral itself.
"""

import importlib
from functools import cache
from statistics import NormalDist
from typing import Protocol

import numpy as np
import scipy

from codedtrack.common.arrays import Bools, Floats, Ints, locate
from codedtrack.common.estimate import Warnings
from codedtrack.common.estimation.two_state import held_acceleration, propagate, within_step
from codedtrack.common.options import Safety
from codedtrack.common.tracking.fleet_belief import FleetBelief, Pairs

# Past a kilometre or 100 m/s, the mean is only where the filter happened to start.
_MAX_VARIANCE = np.repeat([1000.0**2, np.inf, 100.0**2], 2)
# These bound the work per vehicle, however dense the crowd.
_NEIGHBOURS = 24
_CROWD_SLICES = 6
_PAIRS_PER_VEHICLE = 8
_FEW = 200
_WIDE = 2**30  # cells in a row of the grid
_OVERLAP = np.diag([-2.0, -2.0, -2.0, 0.0, 0.0])
_OVERLAP[3, 4] = _OVERLAP[4, 3] = 1.0
_ROUNDING = 1 - 1e-14  # errs towards overlap, however far a pair is from the first vehicle

# A rank-1 lattice of standard normal points (4, n). Being fixed, it makes warnings repeatable; being
# even, it is about as accurate as ten times as many random points.
_POINTS = 127
_CELLS = (np.outer(np.arange(_POINTS), [1, 30, 11, 76]) + np.array([0, 42, 25, 18])) % _POINTS
_LATTICE = np.vectorize(NormalDist().inv_cdf)((_CELLS.T + 0.5) / _POINTS)
_BASIS = np.array([[np.ones(_POINTS), *_LATTICE[axis::2]] for axis in (0, 1)], np.float32)
_CHUNK = 256  # pairs whose sample paths stay in the processor's cache


class Coasting(Protocol):
    """How vehicles are taken to move from here on: with an acceleration that is drawn anew for each step."""

    @property
    def dt(self) -> float: ...
    @property
    def sigma_accel(self) -> float: ...


def load_search(vehicles: int) -> None:
    """Load what a search among this many needs, which takes too long to do within a live step."""
    if vehicles > _FEW:
        importlib.import_module("scipy.spatial")


def close_pairs(belief: FleetBelief, safety: Safety, core: Bools) -> Pairs:
    """At a shard's worker: the relative states of the pairs worth assessing that touch `core`."""
    if not safety.horizon:
        return Pairs()
    first, second = _candidates(belief, safety)
    kept = core[first] | core[second]
    if not belief.is_one_group:
        label = belief.places[0]
        kept &= (label[first] == label[second]) & (label[first] >= 0)
    first = first[kept]
    second = second[kept]
    mean = belief.mean.take(second, 0) - belief.mean.take(first, 0)
    # The monitor takes the rest as independent, so leave out only those far apart even then.
    apart = belief.own.take(first, 0) + belief.own.take(second, 0)
    kept = _upper_bound(mean, apart, safety) >= safety.warn_above / 20
    first = first[kept]
    second = second[kept]
    return Pairs(first, second, mean.compress(kept, 0), belief.relative_cov(first, second))


def assess(belief: FleetBelief, safety: Safety, model: Coasting) -> Warnings | None:
    """At the monitor: the warnings for one estimate, likeliest first; None if they are turned off."""
    if not safety.horizon:
        return None
    pairs = _relative(belief, *_candidates(belief, safety))
    widest = _with_drift(pairs.cov, np.array(safety.horizon), model)
    bound = _upper_bound(pairs.mean, widest, safety)
    at = np.flatnonzero(bound >= safety.warn_above)
    time, distance = closest_approach(pairs.mean.take(at, 0), safety.horizon)
    if len(at) > (most := _PAIRS_PER_VEHICLE * len(belief.ids)):
        nearest = np.argpartition(distance, most)[:most]
        at = at[nearest]
        time = time[nearest]
        distance = distance[nearest]
    chance = probability(pairs.mean[at], pairs.cov[at], safety, model) if len(at) else np.empty(0)
    order = np.lexsort((time, -chance))
    order = order[(chance[order] >= safety.warn_above) & (chance[order] > 0)]
    first, second = belief.ids[pairs.first[at[order]]], belief.ids[pairs.second[at[order]]]
    return Warnings(first, second, time[order], distance[order], chance[order])


def closest_approach(mean: Floats, horizon: float) -> tuple[Floats, Floats]:
    """When within the horizon, and how near, the pairs come if they hold their velocities."""
    x, y, vx, vy = mean.reshape(-1, 4).T
    time = np.minimum(np.maximum(-(x * vx + y * vy) / (vx * vx + vy * vy + 1e-300), 0.0), horizon)
    return time, np.sqrt((x + time * vx) ** 2 + (y + time * vy) ** 2)


def probability(mean: Floats, cov: Floats, safety: Safety, model: Coasting) -> Floats:
    """P(|relative position| < safety distance at some time within the horizon), over sample paths."""
    pp, pv, vv = _with_drift(cov, _riskiest_time(mean, cov, safety, model), model).swapaxes(0, 1)
    # Per axis, the weights of (1, u, w) in position and velocity: the mean and a Cholesky factor.
    weights = np.zeros((2, 2, len(mean), 3))
    root = np.sqrt(np.maximum(pp, 1e-18))
    weights[..., 0] = mean.transpose(1, 2, 0)
    weights[0, :, :, 1], weights[1, :, :, 1] = root.T, (pv / root).T
    weights[1, :, :, 2] = np.sqrt(np.maximum(vv - (pv / root) ** 2, 0.0)).T
    # In safety distances and horizons, so that single precision is enough.
    weights[1] *= safety.horizon
    scaled = np.clip(weights / safety.safety_distance, -1e15, 1e15).astype(np.float32)
    hits = np.empty(len(mean))
    for start in range(0, len(mean), _CHUNK):
        (x, y), (dx, dy) = scaled[:, :, start : start + _CHUNK] @ _BASIS
        length = dx * dx + dy * dy
        # `clip` with an array for a bound takes as long as all the rest.
        back = np.minimum(np.maximum(x * dx + y * dy, -length), 0) / (length + np.float32(1e-30))
        x -= back * dx
        y -= back * dy
        hits[start : start + _CHUNK] = np.count_nonzero(x * x + y * y < 1, axis=1)
    return hits / _POINTS


def _drift(time: Floats, model: Coasting) -> Floats:
    """The variance that both vehicles' unknown accelerations add to their offset, over time²."""
    time = np.maximum(time, 1e-9 * model.dt)
    whole = held_acceleration(time / model.dt, model.dt, model.sigma_accel, 0.0)[0]
    return 2 * np.where(time < model.dt, within_step(time, model.sigma_accel)[0], whole) / (time * time)


def _with_drift(cov: Floats, time: Floats, model: Coasting) -> Floats:
    """Process noise as doubt about the velocity: paths stay straight, and spread rightly at `time`."""
    cov = cov.copy()
    cov[:, 2] += _drift(time, model)[..., None]
    return cov


def _riskiest_time(mean: Floats, cov: Floats, safety: Safety, model: Coasting) -> Floats:
    """Closest approach, or later for a slow pair whose uncertainty grows faster than its gap."""
    closest, _ = closest_approach(mean, safety.horizon)
    time = closest + np.array([[0.0], [0.25], [0.5], [1.0]]) * (safety.horizon - closest)
    x, y, vx, vy = mean.reshape(-1, 4).T
    pp, pv, vv = (cov[..., 0] + cov[..., 1]).T / 2
    gap = np.maximum(np.sqrt((x + time * vx) ** 2 + (y + time * vy) ** 2) - safety.safety_distance, 0.0)
    variance = np.maximum(propagate((pp, pv, vv + _drift(time, model)), time)[0], 1e-18)
    riskiest: Floats = time[(gap * gap / variance).argmin(axis=0), np.arange(len(mean))]
    return riskiest


def _upper_bound(mean: Floats, cov: Floats, safety: Safety) -> Floats:
    """A straight path that enters the disc has an end behind the tangent that faces the mean path."""
    time, distance = closest_approach(mean, safety.horizon)
    x, y, vx, vy = mean.reshape(-1, 4).T
    distance = np.maximum(distance, 1e-150)
    nx, ny = (x + time * vx) / distance, (y + time * vy) / distance
    pp, pv, vv = cov[..., 0].T * (nx * nx) + cov[..., 1].T * (ny * ny)
    ends = np.array([[0.0], [safety.horizon]])
    gap = nx * x + ny * y + ends * (nx * vx + ny * vy) - safety.safety_distance
    behind: Floats = scipy.special.ndtr(-gap / np.sqrt(np.maximum(propagate((pp, pv, vv), ends)[0], 1e-18)))
    return np.asarray(behind[0] + behind[1])


def _relative(belief: FleetBelief, first: Ints, second: Ints) -> Pairs:
    """The best that is known of these pairs: a worker's word, else the belief's own covariance."""
    mean = belief.mean.take(second, 0) - belief.mean.take(first, 0)
    cov = belief.relative_cov(first, second)
    sent = belief.pairs
    n = len(belief.ids)
    if sent is not None and len(sent.first):
        keys = np.minimum(sent.first, sent.second) * n + np.maximum(sent.first, sent.second)
        # A pair across a border comes from two shards; the search finds the surer one first.
        order = np.lexsort((sent.cov[:, 0, 0], keys))
        found = locate(keys[order], first * n + second)
        mine = np.flatnonzero(found >= 0)
        theirs = order[found[mine]]
        sign = np.where(sent.first[theirs] < sent.second[theirs], 1.0, -1.0)
        mean[mine] = sign[:, None, None] * sent.mean.take(theirs, 0)
        cov[mine] = sent.cov.take(theirs, 0)
    return Pairs(first, second, mean, cov)


def _candidates(belief: FleetBelief, safety: Safety) -> tuple[Ints, Ints]:
    """The pairs, with first < second, whose mean paths come near enough to matter."""
    # Whatever the spread, a path that misses by d has at most 0.49·D/d of it within D.
    reach = safety.safety_distance * (1 + 0.5 / max(safety.warn_above, 0.02))
    vague = (belief.own.reshape(-1, 6) > _MAX_VARIANCE).ravel().nonzero()[0] // 6
    known = np.delete(np.arange(len(belief.ids)), vague) if len(vague) else np.arange(len(belief.ids))
    mean = belief.mean.take(known, 0)
    search = _compare_all if len(known) <= _FEW else _neighbours
    first, second = search(mean, safety.horizon, reach)
    near = closest_approach(mean.take(second, 0) - mean.take(first, 0), safety.horizon)[1] < reach
    return known[first[near]], known[second[near]]


def _midway(mean: Floats, horizon: float, reach: float) -> tuple[Floats, Floats, Floats]:
    """Where each is halfway, its speed, and the distance within which the faster of two finds the other."""
    speed = np.hypot(mean[:, 1, 0], mean[:, 1, 1])
    return mean[:, 0] + horizon / 2 * mean[:, 1], speed, speed * horizon + reach


def _compare_all(mean: Floats, horizon: float, reach: float) -> tuple[Ints, Ints]:
    """As `_neighbours`, for so few that one table of all pairs is quicker than a tree."""
    middle, _, radius = _midway(mean, horizon, reach)
    # Discs of half the radius overlap where |mᵢ − mⱼ|² − (ρᵢ + ρⱼ)² < 0, which is one matrix product.
    terms = np.ones((5, len(mean)))
    terms[:2], terms[2] = (middle - middle[:1]).T, radius / 2
    x2, y2, r2 = np.square(terms[:3])
    terms[3] = x2 * _ROUNDING + y2 * _ROUNDING - r2
    near = terms.T @ (_OVERLAP @ terms) < 0
    near &= _above_diagonal()[: len(mean), : len(mean)]
    return np.divmod(near.ravel().nonzero()[0], max(len(mean), 1))


@cache
def _above_diagonal() -> Bools:
    return ~np.tri(_FEW, dtype=bool)


def _neighbours(mean: Floats, horizon: float, reach: float) -> tuple[Ints, Ints]:
    """Pairs whose paths may come within `reach`, judged from where they are midway."""
    n = len(mean)
    middle, speed, radius = _midway(mean, horizon, reach)
    if (found := _in_grid(middle, radius)) is not None:
        return found
    # Searched apart, so that one jet does not widen the search of every car.
    fast = radius > 3 * np.median(radius)
    tiers = [np.flatnonzero(~fast), np.flatnonzero(fast)]
    keys, crowded = _search(middle, radius, tiers)
    if len(crowded):
        # Their nearest midway need not be those they meet, so look again along the way.
        span = horizon / _CROWD_SLICES
        for time in span * (np.arange(_CROWD_SLICES) + 0.5):
            keys += _search(mean[:, 0] + time * mean[:, 1], speed * span + reach, [crowded])[0]
    ordered = np.sort(np.concatenate(keys))
    return np.divmod(ordered[np.diff(ordered, prepend=-1) > 0], n)


def _in_grid(points: Floats, radius: Floats) -> tuple[Ints, Ints] | None:
    """All pairs within the mean of their radii, by a cell list. None if the cells are too crowded."""
    n = len(points)
    column, row = (np.minimum((axis - axis.min()) / radius.max(), _WIDE - 3).astype(int) for axis in points.T)
    cells = row * _WIDE + column + 1
    order = np.argsort(cells)
    cells = cells[order]
    # Each looks ahead in its own row, and at three cells of the next. Both are runs of the sorted points.
    starts = np.concatenate([np.arange(1, n + 1), np.searchsorted(cells, cells + _WIDE - 1)])
    counts = np.searchsorted(cells, np.concatenate([cells + 2, cells + _WIDE + 2])) - starts
    if (total := counts.sum()) > _NEIGHBOURS * n:
        return None
    a = np.tile(np.arange(n), 2).repeat(counts)
    b = np.arange(total) + (starts + counts - counts.cumsum()).repeat(counts)
    x, y, half = points[order, 0], points[order, 1], radius[order] / 2
    near = np.flatnonzero((x[a] - x[b]) ** 2 + (y[a] - y[b]) ** 2 <= (half[a] + half[b]) ** 2)
    a, b = order[a[near]], order[b[near]]
    return np.divmod(np.sort(np.minimum(a, b) * n + np.maximum(a, b)), n)


def _search(points: Floats, radius: Floats, tiers: list[Ints]) -> tuple[list[Ints], Ints]:
    """Keys first·n + second of those within an asker's radius, and the askers that had too many."""
    tree = scipy.spatial.KDTree(points, balanced_tree=False)
    keys = []
    crowded = []
    for askers in filter(len, tiers):
        limit = radius[askers]
        distance, found = tree.query(points[askers], _NEIGHBOURS, distance_upper_bound=limit.max())
        within = np.asarray(distance) < limit[:, None]
        cells = np.flatnonzero(within)
        a = askers[cells // _NEIGHBOURS]
        b = np.asarray(found, np.int64).ravel()[cells]
        keys.append((np.minimum(a, b) * len(points) + np.maximum(a, b))[a != b])
        crowded.append(askers[within[:, -1]])
    return keys, np.concatenate(crowded)
