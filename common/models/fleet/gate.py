"""Judge a fleet's rows against the prediction: where newcomers start, and which rows are outliers."""

from dataclasses import dataclass, field, replace

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Ints, locate, no_ints
from codedtrack.common.counts import WITHDRAWN, Tally
from codedtrack.common.models.fleet.equations import Equations
from codedtrack.common.models.fleet.management import Ruling, rule
from codedtrack.common.models.fleet.tracklets import are_digests, established, unpacked
from codedtrack.common.rows import Rows
from codedtrack.common.tracking.fleet_belief import START_VELOCITY_VARIANCE, FleetBelief
from codedtrack.common.tracking.gate import MAX_COUNTED_NIS, Batch, Strikes, Verdict, gate_limits


@dataclass(frozen=True)
class _FleetVerdict(Verdict):
    overruling: Ints = field(default_factory=no_ints)  # rows for which a newcomer's earlier fix is given up

    def tally(self, counted: Bools | None = None) -> Tally:
        tally = super().tally(counted)
        if len(self.overruling):
            tally[WITHDRAWN] = float(
                len(self.overruling) if counted is None else counted[self.overruling].sum()
            )
        return tally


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


def _with_newcomers(belief: FleetBelief, rows: Rows, new: Bools, anchors: Floats, own: Floats) -> FleetBelief:
    """The belief to judge by: newcomers' other rows must agree with the row that placed them."""
    fresh = FleetBelief.fresh(belief.step, rows.ids[new], anchors[new])
    placed = ~np.isnan(anchors[new])[:, None]
    return FleetBelief.join([belief, replace(fresh, own=np.where(placed, own[new], fresh.own))])


def outliers(equations: Equations, y: Floats, S: Floats, squares: Floats, gate: float) -> Bools:
    """The rows whose yᵀS⁻¹y is past the gate. `squares` is y² over S's diagonal.

    Per axis, yᵀS⁻¹y = y_p²/S_pp + (y_v − b·y_p)²/(S_vv − b·S_pv), with the slope b = S_pv/S_pp.
    """
    slope = S[1] / S[0]
    limit = gate_limits(gate, 4)[4]
    if not equations.full:
        slope = slope * (equations.present[0] & equations.present[1])
        limit = gate_limits(gate, 4)[equations.present.sum(axis=(0, 1))]
    rest = np.maximum(S[2] - slope * S[1], equations.variance[1])
    total = squares[0] + np.square(y[1] - slope * y[0]) / rest
    return np.asarray(~(total[0] + total[1] <= limit))


def _test(
    belief: FleetBelief, rows: Rows, gate: float, dt: float, sigma_accel: float
) -> tuple[Floats, Bools, Bools, Floats]:
    """Anchors, the unanchored rows, the outliers, and the innovations as (2, position or velocity, r):
    the sum of their normalised squares, and their number."""
    at = None if belief.has_only(rows.ids) else locate(belief.ids, rows.ids)
    unanchored = np.zeros(len(rows), bool)
    familiar = None
    if at is None:
        anchors = belief.mean[:, 0].copy()
    elif (at >= 0).all():
        anchors = belief.mean[at, 0]
    else:
        anchors, own = place(belief, rows, at, dt)
        belief = _with_newcomers(belief, rows, at < 0, anchors, own)
        placed = np.append(~np.isnan(anchors).all(axis=1), True)
        known = np.append(at >= 0, True)
        unanchored = ~(placed[rows.reporter] & placed[rows.target])
        familiar = known[rows.reporter] & known[rows.target]
    equations = Equations.of(belief, rows, dt, sigma_accel)
    y = equations.innovation(belief.mean)
    S = equations.spread(belief)
    scores = np.empty((2, *y.shape))
    np.divide(y * y, S[::2], scores[0])
    rejected = outliers(equations, y, S, scores[0], gate) & ~unanchored if gate < 1 else unanchored & False
    np.fmin(scores[0], MAX_COUNTED_NIS, scores[0])
    scores[1] = equations.present
    sums = scores[:, :, 0] + scores[:, :, 1]
    return anchors, unanchored, rejected, sums if familiar is None else sums * familiar


def judge(
    belief: FleetBelief, rows: Rows, gate: float, strikes: Strikes, dt: float, sigma_accel: float
) -> Verdict:
    """`rows` must be compact."""
    restart = np.zeros(len(rows.ids), bool)
    if np.count_nonzero(digests := are_digests(rows)):
        restart[rows.reporter[digests]] = True
        belief = belief.take(~belief.among(rows.ids[restart]))
        rows = unpacked(rows, belief.step, dt, sigma_accel)
    anchors, unanchored, rejected, sums = _test(belief, rows, gate, dt, sigma_accel)
    ruling = Ruling(strikes)
    if gate < 1:
        has_newcomers = not belief.has_only(rows.ids) and bool((locate(belief.ids, rows.ids) < 0).any())
        ruling = rule(belief, rows, rejected, strikes, dt, has_newcomers)
        for name in established(rows) if np.count_nonzero(digests) else ():
            ruling.strikes.pop(name, None)  # It is no newcomer, whose track one outlier could overrule.
    if ruling.restart:
        restart[ruling.restart] = True
        without = belief.take(~belief.among(rows.ids[restart]))
        anchors, unanchored, rejected, _ = _test(without, rows, gate, dt, sigma_accel)
    left_out = unanchored | rejected
    kept = rows
    if np.count_nonzero(left_out):
        kept = rows.take(~left_out).compact()
        still = locate(rows.ids, kept.ids)
        anchors = anchors[still]
        restart = restart[still]
    gnss = sums[:, 0] * (rows.target < 0)
    v2v = sums[:, 0] - gnss
    innovations = {"gnss": (gnss[0], gnss[1]), "v2v": (v2v[0], v2v[1]), "speed": (sums[0, 1], sums[1, 1])}
    batch = Batch(belief.step, kept, anchors, restart)
    overruling = np.array([row for row in ruling.overruling if not rejected[row]], np.int64)
    reasons = {"rejected": rejected, "unanchored": unanchored}
    return _FleetVerdict(batch, ruling.strikes, reasons, innovations, overruling)
