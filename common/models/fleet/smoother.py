"""One backward step of the Rauch-Tung-Striebel smoother, for a fleet whose vehicles come, go and link."""

from typing import Any

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Ints
from codedtrack.common.estimation import two_state
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.models.fleet.filter import components
from codedtrack.common.models.fleet.inverse import invert
from codedtrack.common.tracking.fleet_belief import FleetBelief, Group

# Below, a mean is (..., axis, 2m) and a covariance (..., 1 or 2 axes, 2m, 2m): positions, then velocities.
Joint = tuple[Floats, Floats]


def _inverse(cov: Floats) -> Floats:
    if cov.shape[:-2] == (1,) and (quick := invert(cov[0])) is not None:
        return quick[None]
    # As correlations, since a newcomer's variances dwarf the rest. The ridge is for noiseless rows.
    root = np.sqrt(np.maximum(cov.diagonal(0, -2, -1), 1e-150))
    scale = root[..., None] * root[..., None, :]
    return np.asarray(np.linalg.inv(cov / scale + 1e-15 * np.eye(cov.shape[-1])) / scale)


def _each(M: Floats, X: Floats) -> Floats:
    """(M ⊗ I)·X: a 2 × 2 matrix applied to every vehicle."""
    return (M @ X.reshape(*X.shape[:-2], 2, -1)).reshape(X.shape)


def _times(M: Floats, mean: Floats) -> Floats:
    return (M @ mean[..., None])[..., 0]


def _rewind(filtered: Joint, later: Joint, model: FleetModel) -> Joint:
    """With A = Q·P̃⁻¹: F·x = xˢ − A·(xˢ − x̃), with covariance ((I − A)·Pˢ + Q)·(I − A)ᵀ.

    `two_state.smooth` says why it takes this form.
    """
    F = np.array([[1.0, model.dt], [0.0, 1.0]])
    back = np.array([[1.0, -model.dt], [0.0, 1.0]])
    q = np.array(model.process_noise(1))[[[0, 1], [1, 2]]]
    identity = np.eye(filtered[1].shape[-1])
    Q = _each(q, identity)
    A = _each(q, _inverse(_each(F, _each(F, filtered[1]).mT) + Q))
    surprise = later[0] - _each(F, filtered[0][..., None])[..., 0]
    mean = _each(back, (later[0] - _times(A, surprise))[..., None])[..., 0]
    rest = identity - A
    cov = _each(back, _each(back, (rest @ later[1] + Q) @ rest.mT).mT)
    return mean, (cov + cov.mT) / 2


def _with_leavers(filtered: Joint, stays: Bools, later: Joint, model: FleetModel) -> Joint:
    """Those who leave learn of the future only through those who stay: by the regression B = P_ls·P_ss⁻¹."""
    if stays.all():
        return _rewind(filtered, later, model)
    s = np.flatnonzero(np.tile(stays, 2))
    gone = np.flatnonzero(np.tile(~stays, 2))
    mean = filtered[0].copy()
    cov = filtered[1]
    before = cov[:, s[:, None], s]
    mean[:, s], after = _rewind((mean[:, s], before), later, model)
    B = cov[:, gone[:, None], s] @ _inverse(before)
    mean[:, gone] += _times(B, mean[:, s] - filtered[0][:, s])
    whole = np.empty((len(after), *cov.shape[1:]))
    whole[:, s[:, None], s] = after
    whole[:, gone[:, None], s] = cross = B @ after
    whole[:, s[:, None], gone] = cross.mT
    whole[:, gone[:, None], gone] = cov[:, gone[:, None], gone] + B @ (after - before) @ B.mT
    return mean, whole


def _joint(belief: FleetBelief, members: Ints) -> Joint:
    return belief.mean[members].T.reshape(2, -1), belief.joint_cov(members)


def _apart(belief: FleetBelief, singles: Ints) -> two_state.Axis[Floats]:
    p, v = belief.mean[singles].swapaxes(0, 1)
    pp, pv, vv = belief.own[singles].swapaxes(0, 1)
    return p, v, pp, pv, vv


def step_back(filtered: FleetBelief, later: FleetBelief, stays: Bools, model: FleetModel) -> FleetBelief:
    """The smoothed belief, from the next step's. `stays` says whose track goes on into that step."""
    if not stays.any():
        return filtered
    later = later.take(later.among(filtered.ids[stays]))
    place = np.flatnonzero(stays)  # of each of `later`
    # Vehicles are correlated if they have met by now, or will.
    sets = [group.members for group in filtered.groups] + [place[group.members] for group in later.groups]
    label = np.arange(len(stays))
    if sets:
        heads = np.concatenate([np.full(len(members), members[0]) for members in sets])
        label = components(len(stays), heads, np.concatenate(sets))
    sizes = np.bincount(label, minlength=len(stays))
    rank = np.cumsum(stays) - 1
    mean = filtered.mean.copy()
    own = filtered.own.copy()
    groups = []
    if len(singles := np.flatnonzero(stays & (sizes == 1))):
        Q: Any = model.process_noise(1)
        smoothed = np.stack(
            two_state.smooth(_apart(filtered, singles), _apart(later, rank[singles]), model.dt, Q), axis=1
        )
        mean[singles], own[singles] = smoothed[:, :2], smoothed[:, 2:]
    for name in np.flatnonzero(sizes > 1).tolist():
        members = np.flatnonzero(label == name)
        joint = _joint(filtered, members)
        if (staying := stays[members]).any():
            joint = _with_leavers(joint, staying, _joint(later, rank[members[staying]]), model)
        groups.append(Group(members, joint[1]))
        mean[members] = joint[0].reshape(2, 2, -1).T
        own[members] = groups[-1].blocks()
    return FleetBelief(filtered.step, filtered.ids, filtered.seen, mean, own, groups)
