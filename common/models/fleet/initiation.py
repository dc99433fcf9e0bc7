"""Track initiation: where a vehicle that the filter lacks starts, and what its other rows are judged by."""

from dataclasses import replace

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Ints
from codedtrack.common.rows import Rows
from codedtrack.common.tracking.fleet_belief import START_VELOCITY_VARIANCE, FleetBelief


def place(belief: FleetBelief, rows: Rows, at: Ints, dt: float) -> tuple[Floats, Floats]:
    """Where each of `rows.ids` is, or NaN, and for newcomers how well that is known, as `own` holds it.

    A newcomer is at its first fix or, lacking one, where a placed vehicle sees it.
    """
    known = at >= 0
    anchors = np.full((len(at), 2), np.nan)
    anchors[known] = belief.mean[at[known], 0]
    own = np.zeros((len(at), 3, 2))
    own[known] = belief.own[at[known]]
    tau = (belief.step - rows.time) * dt
    # A row tells p − τ·v, so with v unknown, var p = R + τ²·var v and cov(p, v) = τ·var v.
    blur = rows.sigmas[:, 0] ** 2 + tau * tau * START_VELOCITY_VARIANCE
    own[~known, 2] = START_VELOCITY_VARIANCE
    for axis in (0, 1):
        value = rows.values[:, axis]
        anchor = anchors[:, axis]
        variance = own[:, 0, axis]
        # Reversed, since the last of repeated assignments stands.
        fixes = np.flatnonzero(np.isfinite(value) & (rows.target < 0) & ~known[rows.reporter])[::-1]
        who = rows.reporter[fixes]
        anchor[who] = value[fixes]
        variance[who] = blur[fixes]
        own[who, 1, axis] = tau[fixes] * START_VELOCITY_VARIANCE
        links = np.flatnonzero(np.isfinite(value) & (rows.target >= 0))[::-1]
        source = np.append(rows.reporter[links], rows.target[links])
        seen = np.append(rows.target[links], rows.reporter[links])
        offset = np.append(value[links], -value[links])
        noise = np.tile(blur[links], 2)
        while (new := np.isnan(anchor[seen]) & ~np.isnan(anchor[source])).any():
            anchor[seen[new]] = anchor[source[new]] + offset[new]
            variance[seen[new]] = variance[source[new]] + noise[new]
    return anchors, own


def with_newcomers(belief: FleetBelief, rows: Rows, new: Bools, anchors: Floats, own: Floats) -> FleetBelief:
    """The belief to judge by: newcomers' other rows must agree with the row that placed them."""
    fresh = FleetBelief.fresh(belief.step, rows.ids[new], anchors[new])
    placed = ~np.isnan(anchors[new])[:, None]
    return FleetBelief.join([belief, replace(fresh, own=np.where(placed, own[new], fresh.own))])
