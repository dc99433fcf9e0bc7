"""The fleet's fast Kalman filter: information form, with HᵀR⁻¹H assembled straight from the rows."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from codedtrack.common.arrays import Floats, Ints
from codedtrack.common.errors import CodedTrackError
from codedtrack.common.estimation import kalman
from codedtrack.common.limits import MAX_JOINT_VEHICLES
from codedtrack.common.models.fleet.belief import FleetBelief, Group, Pairs
from codedtrack.common.models.fleet.equations import Equations
from codedtrack.common.models.fleet.information import inform

# Below a centimetre, inverting beside an uninformative prior would cost too many digits.
_MIN_FAST_VARIANCE = 1e-4
# Up to this many vehicles, two products with a dense F take less time than the slices that avoid them.
_FEW = 16

Motion = tuple[float, float, float]  # dt, sigma_accel, sigma_drift


@lru_cache(maxsize=64)
def _motion(steps: int, motion: Motion) -> tuple[Floats, Floats, Floats]:
    """F and Q of one axis, with an acceleration that is constant within each step; and F·P·Fᵀ as a
    matrix that multiplies a flattened `own`."""
    dt, sigma_accel, sigma_drift = motion
    n, T = steps, steps * dt
    pp, pv, vv = (sigma_accel * dt) ** 2 * np.array([dt * dt * (n**3 / 3 - n / 12), dt * n * n / 2, n])
    pp += n * sigma_drift**2
    spread = np.kron(np.array([[1, 0, 0], [2 * T, 1, 0], [T * T, T, 1]]), np.eye(2))
    return np.array([[1.0, T], [0.0, 1.0]]), np.array([[pp, pv], [pv, vv]]), spread


@lru_cache(maxsize=64)
def _dense_motion(m: int, steps: int, motion: Motion) -> tuple[Floats, Floats]:
    F, Q, _ = _motion(steps, motion)
    return np.asarray(np.kron(F, np.eye(m)), float), np.asarray(np.kron(Q, np.eye(m)), float)


def _predict_group(group: Group, steps: int, motion: Motion) -> Group:
    m = len(group.members)
    if m <= _FEW:
        F, Q = _dense_motion(m, steps, motion)
        return Group(group.members, F @ group.cov @ F.T + Q)
    F, Q, _ = _motion(steps, motion)
    cov = (F @ (F @ group.cov.reshape(len(group.cov), 2, -1)).reshape(-1, 2, m)).reshape(group.cov.shape)
    flat, stride = cov.reshape(len(cov), -1), 2 * m + 1
    for start, noise in zip((0, m, 2 * m * m, 2 * m * m + m), Q.flat, strict=True):
        flat[:, start : start + m * stride : stride] += noise
    return Group(group.members, cov)


def predict(belief: FleetBelief, step: int, motion: Motion) -> FleetBelief:
    """Constant velocity."""
    steps, dt = step - belief.step, motion[0]
    _, Q, spread = _motion(steps, motion)
    noise = Q.take((0, 0, 1, 1, 3, 3))

    def move(mean: Floats, cov: Floats, noise: Floats) -> tuple[Floats, Floats]:
        mean = mean.copy()
        mean[:, 0] += steps * dt * mean[:, 1]
        return mean, (cov.reshape(-1, 6) @ spread + noise).reshape(-1, 3, 2)

    groups = [_predict_group(group, steps, motion) for group in belief.groups]
    pairs = belief.pairs
    if pairs is not None:
        pairs = Pairs(pairs.first, pairs.second, *move(pairs.mean, pairs.cov, 2 * noise))
    mean, own = move(belief.mean, belief.own, noise)
    return FleetBelief(step, belief.ids, belief.seen, mean, own, groups, pairs, belief.loose)


def components(size: int, first: Ints, second: Ints) -> Ints:
    """For each node, the lowest node that these edges connect it to."""
    label = np.arange(size)
    while True:
        a, b = label[first], label[second]
        if (a == b).all():
            return label
        np.minimum.at(label, np.maximum(a, b), np.minimum(a, b))
        while ((jumped := label[label]) != label).any():
            label = jumped


def _link(belief: FleetBelief, equations: Equations) -> FleetBelief:
    """Merge the groups and single vehicles that relative rows join."""
    relative = equations.minus >= 0
    first, second, label = equations.minus[relative], equations.plus[relative], belief.places[0]
    apart = (label[first] != label[second]) | (label[first] < 0)
    if not apart.any():
        return belief
    leader = np.arange(len(label))
    for group in belief.groups:
        leader[group.members] = group.members[0]
    root = components(len(label), leader[first[apart]], leader[second[apart]])[leader]
    merged = set(root[first[apart]].tolist())
    groups = [group for group in belief.groups if root[group.members[0]] not in merged]
    for name in sorted(merged):
        members = np.flatnonzero(root == name)
        if len(members) > MAX_JOINT_VEHICLES:
            raise CodedTrackError(
                f"{len(members)} vehicles are linked, and at most {MAX_JOINT_VEHICLES} can be filtered "
                "jointly. Use --scheme replication, with sharding on."
            )
        groups.append(Group(members, belief.joint_cov(members)))
    return replace(belief, groups=groups)


def _quickly(group: Group, J: Floats, a: Ints, b: Ints, links: Floats) -> Floats | None:
    """A group's new covariance, where `J` and `links` have an axis more than `inform` takes."""
    axes, solved = J.shape[1], []
    for axis in range(max(axes, len(group.cov))):
        cov = inform(group.cov[axis % len(group.cov)], J[:, axis % axes], a, b, links[:, axis % axes])
        if cov is None:
            return None
        solved.append(cov)
    return solved[0][None] if len(solved) == 1 else _shared_if_equal(*solved)


def _robustly(group: Group, slot: Ints, equations: Equations, mean: Floats) -> tuple[Floats, Floats]:
    """The change in a group's mean (m, 2, 2) and its new covariance, by the square-root filter."""
    m, solved, innovation = len(group.members), [], equations.innovation(mean)
    for axis in (0, 1):
        prior = kalman.Gaussian(np.zeros((2 * m, 1)), kalman.root_of(group.cov[axis % len(group.cov)]))
        y = innovation[:, axis].T[equations.present[:, axis].T]
        solved.append(kalman.update(prior, *equations.dense(slot, m, axis), y[:, None]))
    axes = 1 if len(group.cov) == 1 and equations.symmetric else 2
    change = np.array([each.mean.reshape(2, m) for each in solved]).T
    return change, np.array([each.cov for each in solved[:axes]])


def _update_singles(own: Floats, J: Floats, g: Floats) -> tuple[Floats, Floats]:
    """P = (P̃ + |P̃|·adj J) / |I + P̃·J| and the change P·g, for many 2 × 2 problems at once."""
    pp, pv, vv = np.ascontiguousarray(own.transpose(1, 2, 0))
    Jpp, Jvv, Jpv = J[0], J[1], J[2] if len(J) == 3 else 0.0
    det = np.maximum(pp * vv - pv * pv, 0.0)
    scale = 1 + pp * Jpp + 2 * pv * Jpv + vv * Jvv + det * np.maximum(Jpp * Jvv - Jpv * Jpv, 0.0)
    P = np.array([pp + det * Jvv, pv - det * Jpv, vv + det * Jpp]) / scale
    return (P[:2] * g[0] + P[1:] * g[1]).transpose(2, 0, 1), P.transpose(2, 0, 1)


def _per_vehicle(n: int, equations: Equations, table: Floats) -> tuple[Floats, Floats]:
    """The sums of `table` (c, r) over the rows in which each vehicle is added, and is subtracted."""
    # Each line of sums starts with a spare cell, for the rows that subtract nobody.
    size = len(table) * (n + 1)
    starts, weights = np.arange(1, size + 1, n + 1)[:, None], table.ravel()
    added = np.asarray(np.bincount((starts + equations.plus).ravel(), weights, size), float)
    subtracted = np.asarray(np.bincount((starts + equations.minus).ravel(), weights, size), float)
    return added.reshape(-1, n + 1)[:, 1:], subtracted.reshape(-1, n + 1)[:, 1:]


def _information(belief: FleetBelief, equations: Equations) -> tuple[Floats, Floats, Floats]:
    """Each row's share (c, axes, r) of HᵀR⁻¹H, its diagonal blocks (c, axes, n), and HᵀR⁻¹y (2, 2, n)."""
    n, tau, axes = len(belief.ids), equations.tau, 1 if equations.symmetric else 2
    table = np.empty((4 + axes * (2 if tau is None else 3), len(equations.plus)))
    pull, share = table[:4].reshape(2, 2, -1), table[4:].reshape(-1, axes, table.shape[1])
    np.divide(1.0 if equations.full else equations.present[:, :axes], equations.variance[:, None], share[:2])
    np.multiply(share[:2], equations.innovation(belief.mean), pull)
    if tau is not None:
        share[2] = -tau * share[0]
        share[1] -= tau * share[2]
        pull[1] -= tau * pull[0]
    added, subtracted = _per_vehicle(n, equations, table)
    J, g = added[4:] + subtracted[4:], added[:4] - subtracted[:4]
    return share, J.reshape(-1, axes, n), g.reshape(2, 2, n)


def _update_group(
    group: Group, slot: Ints, mean: Floats, equations: Equations, share: Floats, J: Floats, g: Floats
) -> tuple[Floats, Group]:
    """The change in a group's mean, and the group after its rows."""
    cov = None
    if not np.count_nonzero(equations.variance < _MIN_FAST_VARIANCE):
        links = (equations.minus >= 0).nonzero()[0]
        cov = _quickly(
            group, J, slot[equations.plus[links]], slot[equations.minus[links]], share.take(links, 2)
        )
    if cov is None:
        change, cov = _robustly(group, slot, equations, mean)
    else:
        change = (g.swapaxes(0, 1).reshape(len(cov), 2 // len(cov), -1) @ cov).reshape(2, 2, -1).T
    return change, Group(group.members, cov)


def update(belief: FleetBelief, equations: Equations) -> FleetBelief:
    if not belief.is_one_group:
        belief = _link(belief, equations)
    share, J, g = _information(belief, equations)
    mean, own, groups = belief.mean.copy(), belief.own.copy(), list(belief.groups)
    if belief.is_one_group:
        change, groups[0] = _update_group(groups[0], groups[0].members, mean, equations, share, J, g)
        mean += change
        own[:] = groups[0].blocks()
        return FleetBelief(belief.step, belief.ids, belief.seen, mean, own, groups)
    label, slot = belief.places
    if len(singles := np.flatnonzero(label < 0)):
        change, own[singles] = _update_singles(own[singles], J.take(singles, 2), g.take(singles, 2))
        mean[singles] += change
    for number, at in belief.by_group(label[equations.plus]):
        members = groups[number].members
        sums = share.take(at, 2), J.take(members, 2), g.take(members, 2)
        change, groups[number] = _update_group(groups[number], slot, belief.mean, equations.take(at), *sums)
        mean[members] += change
        own[members] = groups[number].blocks()
    return FleetBelief(belief.step, belief.ids, belief.seen, mean, own, groups)


def _shared_if_equal(x: Floats, y: Floats) -> Floats:
    """The axes share a covariance again once the filter has forgotten what made them differ."""
    if np.allclose(x.diagonal(), y.diagonal(), rtol=1e-12, atol=0):
        return x[None]
    return np.array([x, y])
