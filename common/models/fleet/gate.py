"""Judge a fleet's rows against the prediction: which are outliers, and which tracks must start again."""

from dataclasses import dataclass, field

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Ints, locate, no_ints
from codedtrack.common.counts import WITHDRAWN, Tally
from codedtrack.common.estimation.two_state import squared_distance
from codedtrack.common.models.fleet.equations import Equations
from codedtrack.common.models.fleet.initiation import place, with_newcomers
from codedtrack.common.models.fleet.management import Ruling, rule
from codedtrack.common.models.fleet.tracklets import established, unpacked
from codedtrack.common.rows import TRACKLET, Rows
from codedtrack.common.tracking.fleet_belief import FleetBelief
from codedtrack.common.tracking.gate import MAX_COUNTED_NIS, Batch, Verdict, gate_limits
from codedtrack.common.tracking.management import Tracks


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


def are_outliers(equations: Equations, y: Floats, S: Floats, gate: float) -> Bools:
    """The rows whose yᵀS⁻¹y is past the gate."""
    shared = S[1]
    limit = gate_limits(gate, 4)[4]
    if not equations.full:
        shared = shared * (equations.present[0] & equations.present[1])
        limit = gate_limits(gate, 4)[equations.present.sum(axis=(0, 1))]
    total = squared_distance(y[0], y[1], (S[0], shared, S[2]), equations.variance[1])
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
        belief = with_newcomers(belief, rows, at < 0, anchors, own)
        placed = np.append(~np.isnan(anchors).all(axis=1), True)
        known = np.append(at >= 0, True)
        unanchored = ~(placed[rows.reporter] & placed[rows.target])
        familiar = known[rows.reporter] & known[rows.target]
    equations = Equations.of(belief, rows, dt, sigma_accel)
    y = equations.innovation(belief.mean)
    S = equations.spread(belief)
    scores = np.empty((2, *y.shape))
    np.divide(y * y, S[::2], scores[0])
    rejected = are_outliers(equations, y, S, gate) & ~unanchored if gate < 1 else unanchored & False
    np.fmin(scores[0], MAX_COUNTED_NIS, scores[0])
    scores[1] = equations.present
    sums = scores[:, :, 0] + scores[:, :, 1]
    return anchors, unanchored, rejected, sums if familiar is None else sums * familiar


def judge(
    belief: FleetBelief, rows: Rows, gate: float, strikes: Tracks, dt: float, sigma_accel: float
) -> Verdict:
    """`rows` must be compact."""
    restart = np.zeros(len(rows.ids), bool)
    if has_tracklets := rows.has(TRACKLET):
        restart[rows.reporter[rows.are(TRACKLET)]] = True
        belief = belief.take(~belief.among(rows.ids[restart]))
        rows = unpacked(rows, belief.step, dt, sigma_accel)
    anchors, unanchored, rejected, sums = _test(belief, rows, gate, dt, sigma_accel)
    ruling = Ruling(strikes)
    if gate < 1:
        has_newcomers = not belief.has_only(rows.ids) and bool((locate(belief.ids, rows.ids) < 0).any())
        ruling = rule(belief, rows, rejected, strikes, dt, has_newcomers)
        for name in established(rows) if has_tracklets else ():
            ruling.strikes.pop(name, None)  # It is no tentative track, which one outlier could overrule.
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
