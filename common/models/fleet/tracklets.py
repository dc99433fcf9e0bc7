"""A tracklet is a row that holds all that is known of its vehicle at a step, which starts afresh from it.

The encoder makes them of fixes that come after their step has closed.

A row has two sigmas, and a covariance three numbers. But p − τ·v and v are uncorrelated for τ = pv/vv, so a
tracklet measures just those, as a row that is τ seconds old does. Its time must also name its step. So until
it is judged, it is the share τ/(τ + _HALF_STEP) of a step early.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from codedtrack.common.estimation.two_state import MIN_VARIANCE, propagate
from codedtrack.common.rows import TRACKLET, Rows
from codedtrack.common.tracking.fleet_belief import START_VELOCITY_VARIANCE, FleetBelief

_HALF_STEP = 100.0  # the τ, in seconds, that is written as half a step
_VAGUER = 1e6  # how much larger than a tracklet's variances those of its prior are, at least


def packed(step: int, axes: Sequence[Sequence[float]]) -> list[float]:
    """A tracklet's time, values and sigmas, from p, v, pp, pv and vv of each axis at this step."""
    _, _, _, pv, vv = max(axes, key=lambda axis: axis[2])
    tau = max(pv, 0.0) / max(vv, MIN_VARIANCE)
    position = velocity = MIN_VARIANCE
    for _, _, pp, pv, vv in axes:
        then, shared, _ = propagate((pp, pv, vv), -tau)
        then = max(then, MIN_VARIANCE)
        # Axes share a row's sigmas. If they differ, a correlation ρ is left, and (1 + |ρ|)·diag P ≥ P.
        room = 1 + min(abs(shared) / math.sqrt(then * max(vv, MIN_VARIANCE)), 1.0)
        position = max(position, room * then)
        velocity = max(velocity, room * vv)
    x, y = axes
    time = step - tau / (tau + _HALF_STEP)
    return [time, x[0], y[0], x[1], y[1], math.sqrt(position), math.sqrt(velocity)]


def established(rows: Rows) -> list[str]:
    """The vehicles whose tracklets hold more than a first fix, which alone says nothing of velocity."""
    known = rows.are(TRACKLET) & (np.square(rows.sigmas[:, 1]) < START_VELOCITY_VARIANCE / 2)
    return list(map(str, rows.ids[rows.reporter[known]]))


def unpacked(rows: Rows, step: int, dt: float, sigma_accel: float) -> Rows:
    """The rows as they count in this step, with each tracklet at its true age."""
    at = np.flatnonzero(rows.are(TRACKLET))
    time = rows.time.copy()
    values = rows.values.copy()
    sigmas = rows.sigmas.copy()
    own_step = np.ceil(time[at])
    share = own_step - time[at]
    tau = _HALF_STEP * share / (1 - share)
    time[at] = own_step - tau / dt
    values[at, :2] -= tau[:, None] * values[at, 2:]
    # If it counts g seconds after its own step, an acceleration a adds a·g to v, and −a·g·(τ + g/2) to
    # p − (τ + g)·v. Their variances are doubled for their correlation.
    gap = (step - own_step) * dt
    change = math.sqrt(2) * sigma_accel * gap
    sigmas[at, 0] = np.hypot(sigmas[at, 0], change * (tau + gap / 2))
    sigmas[at, 1] = np.hypot(sigmas[at, 1], change)
    return replace(rows, time=time, values=values, sigmas=sigmas)


def widened(fresh: FleetBelief, rows: Rows, dt: float) -> FleetBelief:
    """Newcomers whose priors add nothing to their unpacked tracklets, which may be vaguer than any fix."""
    at = np.flatnonzero(rows.are(TRACKLET))
    if not len(at):
        return fresh
    who = np.searchsorted(fresh.ids, rows.ids[rows.reporter[at]])
    tau = (fresh.step - rows.time[at]) * dt
    position, velocity = np.square(rows.sigmas[at].T)
    own = fresh.own.copy()
    own[who, 0] = np.maximum(own[who, 0], _VAGUER * (position + tau * tau * velocity)[:, None])
    own[who, 2] = np.maximum(own[who, 2], _VAGUER * velocity[:, None])
    return replace(fresh, own=own)
