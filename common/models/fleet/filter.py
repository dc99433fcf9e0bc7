"""The fleet's fast Kalman filter: information form, with HᵀR⁻¹H assembled straight from the rows.

With J = HᵀR⁻¹H and g = HᵀR⁻¹(z − H·x̃), an update is P = (P̃⁻¹ + J)⁻¹ and x = x̃ + P·g.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from codedtrack.common.arrays import Floats, Ints
from codedtrack.common.errors import CodedTrackError
from codedtrack.common.estimation import kalman, two_state
from codedtrack.common.limits import MAX_JOINT_VEHICLES
from codedtrack.common.models.fleet.equations import Equations
from codedtrack.common.models.fleet.information import inform
from codedtrack.common.tracking.fleet_belief import FleetBelief, Group, Pairs

# Below a centimetre, inverting beside an uninformative prior would cost too many digits.
_MIN_FAST_VARIANCE = 1e-4
# Up to this many vehicles, two products with a dense F take less time than the slices that avoid them.
_FEW = 16

Motion = tuple[float, float, float]  # dt, sigma_accel, sigma_drift


@lru_cache(maxsize=64)
def _motion(steps: int, motion: Motion) -> tuple[Floats, Floats]:
    """F and Q of one axis over some steps."""
    pp, pv, vv = two_state.held_acceleration(float(steps), *motion)
    return np.array([[1.0, steps * motion[0]], [0.0, 1.0]]), np.array([[pp, pv], [pv, vv]])


@lru_cache(maxsize=64)
def _own_motion(steps: int, motion: Motion) -> tuple[Floats, Floats]:
    """F·P·Fᵀ is linear in (pp, pv, vv). This is its matrix for both axes, and Q in that shape."""
    pp, pv, vv = np.eye(3)
    spread = np.kron(np.array(two_state.propagate((pp, pv, vv), steps * motion[0])).T, np.eye(2))
    return np.asarray(spread, float), np.repeat(two_state.held_acceleration(float(steps), *motion), 2)


@lru_cache(maxsize=64)
def _dense_motion(m: int, steps: int, motion: Motion) -> tuple[Floats, Floats]:
    F, Q = _motion(steps, motion)
    return np.asarray(np.kron(F, np.eye(m)), float), np.asarray(np.kron(Q, np.eye(m)), float)


def _predict_group(group: Group, steps: int, motion: Motion) -> Group:
    """P ← (F ⊗ I)·P·(F ⊗ I)ᵀ + Q ⊗ I."""
    m, axes = len(group.members), len(group.cov)
    if m <= _FEW:
        F, Q = _dense_motion(m, steps, motion)
        return Group(group.members, F @ group.cov @ F.T + Q)
    F, Q = _motion(steps, motion)
    F = F.astype(group.cov.dtype)
    # F ⊗ I mixes the upper half of P's lines with the lower, and its transpose the two halves of each line.
    mixed = F @ group.cov.reshape(axes, 2, -1)
    cov = F @ mixed.reshape(-1, 2, m)
    # As [axis, kind, slot, kind, slot], the diagonals of the four blocks are where the slots agree.
    diagonals = np.einsum("aisjs->aijs", cov.reshape(axes, 2, m, 2, m))
    diagonals += Q[..., None]
    return Group(group.members, cov.reshape(group.cov.shape))


def predict_mean(mean: Floats, seconds: float) -> Floats:
    mean = mean.copy()
    mean[:, 0] += seconds * mean[:, 1]
    return mean


def predict_own(own: Floats, steps: int, motion: Motion, vehicles: int = 1) -> Floats:
    """Covariances (n, 3, axis) some steps later, each of one vehicle or of the difference of two."""
    spread, noise = _own_motion(steps, motion)
    return (own.reshape(-1, 6) @ spread + vehicles * noise).reshape(-1, 3, 2)


def predict(belief: FleetBelief, step: int, motion: Motion) -> FleetBelief:
    """Constant velocity."""
    steps = step - belief.step
    seconds = steps * motion[0]
    groups = [_predict_group(group, steps, motion) for group in belief.groups]
    pairs = belief.pairs
    if pairs is not None:
        cov = predict_own(pairs.cov, steps, motion, 2)
        pairs = Pairs(pairs.first, pairs.second, predict_mean(pairs.mean, seconds), cov)
    mean = predict_mean(belief.mean, seconds)
    own = predict_own(belief.own, steps, motion)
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
    if not np.count_nonzero(relative):
        return belief
    first, second = equations.minus[relative], equations.plus[relative]
    label = belief.places[0]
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


@dataclass(slots=True)
class _Information:
    """What some rows say. J has the blocks pp, vv and perhaps pv, and one axis if both axes share it."""

    shares: Floats  # (blocks, axes, rows) each row's share of J
    diagonal: Floats  # (blocks, axes, vehicles) of J
    g: Floats  # (position or velocity, axis, vehicles)

    def of(self, rows: Ints, vehicles: Ints) -> "_Information":
        return _Information(
            self.shares.take(rows, 2), self.diagonal.take(vehicles, 2), self.g.take(vehicles, 2)
        )


def _evidence(belief: FleetBelief, equations: Equations) -> _Information:
    """Each row's `two_state.information`, and its sums by vehicle."""
    n = len(belief.ids)
    tau = equations.tau
    axes = 1 if equations.symmetric else 2
    blocks = 2 if tau is None else 3
    # One table, so that all is summed by vehicle at once.
    table = np.empty((4 + blocks * axes, len(equations.plus)))
    pull = table[:4].reshape(2, 2, -1)
    shares = table[4:].reshape(blocks, axes, -1)
    np.divide(1.0 if equations.full else equations.present[:, :axes], equations.variance[:, None], shares[:2])
    y = equations.innovation(belief.mean)
    if tau is None:
        np.multiply(shares[:2], y, pull)
    else:
        pull[0], pull[1], _, shares[2], shares[1] = two_state.information(
            y[0], y[1], shares[0], shares[1], tau
        )
    added, subtracted = equations.per_vehicle(n, table)
    diagonal = added[4:] + subtracted[4:]
    g = added[:4] - subtracted[:4]
    return _Information(shares, diagonal.reshape(blocks, axes, n), g.reshape(2, 2, n))


def _quickly(
    group: Group, slot: Ints, equations: Equations, evidence: _Information, rough: bool
) -> Floats | None:
    """A group's new covariance in information form, or None if that would lose too many digits."""
    if np.count_nonzero(equations.variance < _MIN_FAST_VARIANCE):
        return None
    relative = (equations.minus >= 0).nonzero()[0]
    a, b = slot[equations.plus[relative]], slot[equations.minus[relative]]
    links = evidence.shares.take(relative, 2)
    axes = links.shape[1]
    solved = []
    for axis in range(max(axes, len(group.cov))):
        prior = group.cov[axis % len(group.cov)]
        cov = inform(prior, evidence.diagonal[:, axis % axes], a, b, links[:, axis % axes], rough)
        if cov is None:
            return None
        solved.append(cov)
    return solved[0][None] if len(solved) == 1 else _shared_if_equal(*solved)


def _shared_if_equal(x: Floats, y: Floats) -> Floats:
    """The axes share a covariance again once the filter has forgotten what made them differ."""
    if np.allclose(x.diagonal(), y.diagonal(), rtol=1e-12, atol=0):
        return x[None]
    return np.array([x, y])


def _robustly(group: Group, slot: Ints, equations: Equations, mean: Floats) -> tuple[Floats, Group]:
    """The change in a group's mean (m, 2, 2) and the group after its rows, by the square-root filter."""
    m = len(group.members)
    innovation = equations.innovation(mean)
    solved = []
    for axis in (0, 1):
        root = kalman.root_of(np.asarray(group.cov[axis % len(group.cov)], float))
        prior = kalman.Gaussian(np.zeros((2 * m, 1)), root)
        y = innovation[:, axis].T[equations.present[:, axis].T]
        solved.append(kalman.update(prior, *equations.dense(slot, m, axis), y[:, None]))
    axes = 1 if len(group.cov) == 1 and equations.symmetric else 2
    change = np.array([each.mean.reshape(2, m) for each in solved]).T
    return change, Group(group.members, np.array([each.cov for each in solved[:axes]]))


def _update_group(
    group: Group, slot: Ints, mean: Floats, equations: Equations, evidence: _Information, rough: bool
) -> tuple[Floats, Group]:
    """The change in a group's mean, and the group after its rows."""
    cov = _quickly(group, slot, equations, evidence, rough)
    if cov is None:
        return _robustly(group, slot, equations, mean)
    updated = Group(group.members, cov)
    return updated.times(evidence.g), updated


def _update_apart(belief: FleetBelief, evidence: _Information) -> tuple[Floats, Floats]:
    """The means and own covariances, were every vehicle on its own."""
    p, v = np.ascontiguousarray(belief.mean.transpose(1, 2, 0))
    pp, pv, vv = np.ascontiguousarray(belief.own.transpose(1, 2, 0))
    J = evidence.diagonal
    information = *evidence.g, J[0], J[2] if len(J) == 3 else np.zeros(1), J[1]
    p, v, pp, pv, vv = two_state.update((p, v, pp, pv, vv), information)
    mean, own = np.empty(belief.mean.shape), np.empty(belief.own.shape)
    mean.transpose(1, 2, 0)[:] = p, v
    own.transpose(1, 2, 0)[:] = pp, pv, vv
    return mean, own


def update(belief: FleetBelief, equations: Equations, rough: bool = False) -> FleetBelief:
    """With `rough`, three digits of a large group's covariance will do."""
    if not belief.is_one_group:
        belief = _link(belief, equations)
    evidence = _evidence(belief, equations)
    groups = list(belief.groups)
    if belief.is_one_group:
        change, groups[0] = _update_group(
            groups[0], groups[0].members, belief.mean, equations, evidence, rough
        )
        own = np.empty(belief.own.shape)
        own[:] = groups[0].blocks()
        return FleetBelief(belief.step, belief.ids, belief.seen, belief.mean + change, own, groups)
    mean, own = _update_apart(belief, evidence)
    if groups:
        label, slot = belief.places
        mean[label >= 0], own[label >= 0] = belief.mean[label >= 0], belief.own[label >= 0]
        for number, at in belief.by_group(label[equations.plus]):
            members = groups[number].members
            change, groups[number] = _update_group(
                groups[number], slot, belief.mean, equations.take(at), evidence.of(at, members), rough
            )
            mean[members] += change
            own[members] = groups[number].blocks()
    return FleetBelief(belief.step, belief.ids, belief.seen, mean, own, groups)
