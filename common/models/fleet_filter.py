"""The fleet's fast Kalman filter: information form, with HᵀR⁻¹H assembled straight from the rows."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from codedtrack.common import kalman
from codedtrack.common.arrays import Bools, Floats, Ints, locate
from codedtrack.common.errors import CodedTrackError
from codedtrack.common.limits import MAX_JOINT_VEHICLES
from codedtrack.common.models.fleet_belief import FleetBelief, Group
from codedtrack.common.rows import Rows

# A micrometre. It keeps "noiseless" rows finite in information form.
_MIN_VARIANCE = 1e-12
# Below a centimetre, inverting beside an uninformative prior would cost too many digits.
_MIN_FAST_VARIANCE = 1e-4


@dataclass(frozen=True)
class Equations:
    """Rows as linear equations on a belief: position − τ·velocity and velocity, τ before the step."""

    first: Ints  # (r,) the reporter's place in the belief
    second: Ints  # (r,) the target's, or -1
    tau: Floats  # (r,)
    variance: Floats  # (r, position or velocity)
    present: Bools  # (r, position or velocity, axis)

    @staticmethod
    def of(belief: FleetBelief, rows: Rows, dt: float, sigma_accel: float) -> "Equations":
        at = np.append(locate(belief.ids, rows.ids), -1)
        tau = (belief.step - rows.time) * dt
        variance = np.maximum(rows.sigmas * rows.sigmas, _MIN_VARIANCE)
        if tau.any():
            # The unknown acceleration since the report blurs it; a relative row has two of them.
            blur = np.where(rows.target < 0, 1.0, 2.0) * (sigma_accel * tau) ** 2
            variance += np.column_stack([blur * tau * tau / 4, blur])
        present = np.isfinite(rows.values).reshape(-1, 2, 2)
        return Equations(at[rows.reporter], at[rows.target], tau, variance, present)

    def take(self, at: Ints) -> "Equations":
        return Equations(self.first[at], self.second[at], self.tau[at], self.variance[at], self.present[at])

    @property
    def symmetric(self) -> bool:
        return bool((self.present[..., 0] == self.present[..., 1]).all())

    def expected(self, mean: Floats) -> Floats:
        """H·x as (r, position or velocity, axis)."""
        padded = np.concatenate([mean, np.zeros((1, 2, 2))])
        relative = self.second >= 0
        plus, minus = np.where(relative, self.second, self.first), np.where(relative, self.first, -1)
        state = padded.take(plus, 0) - padded.take(minus, 0)
        if self.tau.any():
            state[:, 0] -= self.tau[:, None] * state[:, 1]
        return state

    def spread(self, belief: FleetBelief) -> Floats:
        """S for each row and axis, as (r, 3, axis)."""
        S = belief.own.take(self.first, 0)
        relative = np.flatnonzero(self.second >= 0)
        S[relative] = belief.relative_cov(self.first[relative], self.second[relative])
        if self.tau.any():
            tau = self.tau[:, None]
            S[:, 0] += tau * (tau * S[:, 2] - 2 * S[:, 1])
            S[:, 1] -= tau * S[:, 2]
        S[:, ::2] = np.maximum(S[:, ::2], 0.0) + self.variance[..., None]
        return S

    def dense(self, slot: Ints, m: int, axis: int) -> tuple[Floats, Floats]:
        """H (h, 2m) and the variances of one axis's values, where vehicles sit at `slot`."""
        row, part = np.nonzero(self.present[..., axis])
        H, line = np.zeros((len(row), 2 * m)), np.arange(len(row))
        relative = self.second[row] >= 0
        lag = np.where(part == 0, -self.tau[row], 0.0)
        for vehicles, sign in ((self.first, np.where(relative, -1.0, 1.0)), (self.second, 1.0 * relative)):
            column = np.where(sign != 0, slot[vehicles[row]], 0)
            H[line, column + m * part] += sign
            H[line, column + m] += sign * lag
        return H, self.variance[row, part]


def _move(mean: Floats, cov: Floats, T: float, Q: Floats) -> tuple[Floats, Floats]:
    mean, cov = mean.copy(), cov.copy()
    mean[:, 0] += T * mean[:, 1]
    cov[:, 0] += T * (2 * cov[:, 1] + T * cov[:, 2])
    cov[:, 1] += T * cov[:, 2]
    return mean, cov + Q[:, None]


def predict(belief: FleetBelief, step: int, dt: float, sigma_accel: float) -> FleetBelief:
    """Constant velocity, with an acceleration that is constant within each step."""
    n = step - belief.step
    T = n * dt
    Q = (sigma_accel * dt) ** 2 * np.array([dt * dt * (n**3 / 3 - n / 12), dt * n * n / 2, n])
    groups = []
    for group in belief.groups:
        m, cov = len(group.members), group.cov.copy()
        cov[:, :m] += T * cov[:, m:]
        cov[:, :, :m] += T * cov[:, :, m:]
        flat, stride = cov.reshape(len(cov), -1), 2 * m + 1
        for start, noise in ((0, Q[0]), (m, Q[1]), (2 * m * m, Q[1]), (2 * m * m + m, Q[2])):
            flat[:, start : start + m * stride : stride] += noise
        groups.append(Group(group.members, cov))
    pairs = belief.pairs
    if pairs is not None:
        pair_mean, pair_cov = _move(pairs.mean, pairs.cov, T, 2 * Q)
        pairs = replace(pairs, mean=pair_mean, cov=pair_cov)
    mean, own = _move(belief.mean, belief.own, T, Q)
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


def _link(belief: FleetBelief, first: Ints, second: Ints) -> FleetBelief:
    """Merge the groups and single vehicles that these relative rows join."""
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


def _invert(lower: Floats, overwrite: bool) -> Floats | None:
    """The lower triangle of an SPD matrix's inverse, in Fortran order, or None if it is near singular."""
    scale = lower.diagonal().copy()
    factor, failed = lapack.dpotrf(lower, lower=1, overwrite_a=overwrite)
    if failed or not (factor.diagonal() ** 2 > 1e-10 * scale).all():
        return None
    return np.asarray(lapack.dpotri(factor, lower=1, overwrite_c=1)[0])


def _inform(cov: Floats, own: Floats, a: Ints, b: Ints, links: Floats) -> Floats | None:
    """(cov⁻¹ + HᵀR⁻¹H)⁻¹ for one axis, from the blocks on and off the diagonal of HᵀR⁻¹H."""
    information = _invert(cov.T, overwrite=False)
    if information is None:
        return None
    m = len(own)
    flat, diagonal = information.ravel("F"), np.arange(m) * (2 * m + 1)
    corners = np.array([0, m, 2 * m * m + m])
    flat[diagonal[:, None] + corners] += own
    low, high = np.minimum(a, b), np.maximum(a, b)
    np.subtract.at(flat, ((low * (2 * m) + high)[:, None] + corners).ravel(), links.ravel())
    np.subtract.at(flat, high * (2 * m) + low + m, links[:, 1])
    lower = _invert(information, overwrite=True)
    if lower is None:
        return None
    full: Floats = np.add(lower.T, lower, order="C")
    full.ravel()[:: 2 * m + 1] /= 2
    return full


def _robustly(group: Group, slot: Ints, equations: Equations, innovation: Floats) -> tuple[Floats, Floats]:
    """The change in a group's mean (m, 2, 2) and its new covariance, by the square-root filter."""
    m, solved = len(group.members), []
    for axis in (0, 1):
        prior = kalman.Gaussian(np.zeros((2 * m, 1)), kalman.root_of(group.cov[axis % len(group.cov)]))
        y = innovation[..., axis][equations.present[..., axis]]
        solved.append(kalman.update(prior, *equations.dense(slot, m, axis), y[:, None]))
    axes = 1 if len(group.cov) == 1 and equations.symmetric else 2
    change = np.array([each.mean.reshape(2, m) for each in solved]).T
    return change, np.array([each.cov for each in solved[:axes]])


def _update_singles(own: Floats, J: Floats, g: Floats) -> tuple[Floats, Floats]:
    """P = (P̃ + |P̃|·adj J) / |I + P̃·J| and the change P·g, for many 2 × 2 problems at once."""
    (pp, pv, vv), (Jpp, Jpv, Jvv) = own.swapaxes(0, 1), J.swapaxes(0, 1)
    det = np.maximum(pp * vv - pv * pv, 0.0)
    scale = 1 + pp * Jpp + 2 * pv * Jpv + vv * Jvv + det * np.maximum(Jpp * Jvv - Jpv * Jpv, 0.0)
    P = np.stack([pp + det * Jvv, pv - det * Jpv, vv + det * Jpp], axis=1) / scale[:, None]
    return P[:, :2] * g[:, :1] + P[:, 1:] * g[:, 1:], P


def _per_vehicle(n: int, at: Ints, columns: Floats) -> Floats:
    width = columns.shape[1] * columns.shape[2]
    cells = (at[:, None] * width + np.arange(width)).ravel()
    return np.bincount(cells, columns.ravel(), n * width).reshape(n, *columns.shape[1:]).astype(np.float64)


def update(belief: FleetBelief, equations: Equations, values: Floats) -> FleetBelief:
    relative = np.flatnonzero(equations.second >= 0)
    first, second = equations.first, equations.second[relative]
    belief = _link(belief, first[relative], second)
    n, present = len(belief.ids), equations.present
    innovation = np.where(present, values.reshape(-1, 2, 2) - equations.expected(belief.mean), 0.0)

    # Each row's share of HᵀR⁻¹H, as (pp, pv, vv), and of HᵀR⁻¹y.
    axes = 1 if equations.symmetric else 2
    weight = present[..., :axes] / equations.variance[..., None]
    share, pull = np.zeros((len(first), 3, axes)), weight * innovation
    share[:, ::2] = weight
    if equations.tau.any():
        tau = equations.tau[:, None]
        share[:, 1] = -tau * weight[:, 0]
        share[:, 2] -= tau * share[:, 1]
        pull[:, 1] -= tau * pull[:, 0]
    ends = np.append(first, second)
    J = _per_vehicle(n, ends, np.concatenate([share, share.take(relative, 0)]))
    pull = np.concatenate([pull, pull.take(relative, 0)])
    pull[relative] *= -1
    g = _per_vehicle(n, ends, pull)

    mean, own, groups = belief.mean.copy(), belief.own.copy(), list(belief.groups)
    label, slot = belief.places
    if len(singles := np.flatnonzero(label < 0)):
        change, own[singles] = _update_singles(own[singles], J[singles], g[singles])
        mean[singles] += change
    for number, at in belief.by_group(label[first]):
        group = groups[number]
        members, links = group.members, at[equations.second[at] >= 0]
        a, b = slot[first[links]], slot[equations.second[links]]
        covs = [
            _inform(
                group.cov[axis % len(group.cov)],
                J[members, :, axis % axes],
                a,
                b,
                share[links, :, axis % axes],
            )
            for axis in range(max(axes, len(group.cov)))
            if equations.variance[at].min() >= _MIN_FAST_VARIANCE
        ]
        solved = [cov for cov in covs if cov is not None]
        if solved and len(solved) == len(covs):
            cov = solved[0][None] if len(solved) == 1 else _shared_if_equal(solved[0], solved[1])
            pulls = g[members].T.reshape(2, -1)
            change = np.array([cov[axis % len(cov)] @ pulls[axis] for axis in (0, 1)]).reshape(2, 2, -1).T
        else:
            change, cov = _robustly(group, slot, equations.take(at), innovation[at])
        groups[number] = Group(members, cov)
        mean[members] += change
        own[members] = groups[number].blocks()
    return FleetBelief(belief.step, belief.ids, belief.seen, mean, own, groups)


def _shared_if_equal(x: Floats, y: Floats) -> Floats:
    """The axes share a covariance again once the filter has forgotten what made them differ."""
    if np.allclose(x.diagonal(), y.diagonal(), rtol=1e-12, atol=0):
        return x[None]
    return np.array([x, y])
