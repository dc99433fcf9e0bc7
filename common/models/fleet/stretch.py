"""A filter that updates its covariance once per *stretch* of steps, since that is most of its cost.

The belief at the start of a stretch is its *base*. Each step's rows are screened against the base and held.
At the end `pool` takes them all in by one update. The estimates in between are drafts, which `redraft`
makes with the base's covariance as a fixed gain. Nothing is built on a draft, so its errors do not last.
"""

from dataclasses import dataclass

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Ints, expect, locate
from codedtrack.common.models.base import MAX_COUNTED_NIS, Batch
from codedtrack.common.models.fleet.belief import FleetBelief
from codedtrack.common.models.fleet.equations import Equations
from codedtrack.common.models.fleet.filter import predict_mean, predict_own, update
from codedtrack.common.models.fleet.gate import outliers, place
from codedtrack.common.models.fleet.model import FleetModel
from codedtrack.common.net.wire import record
from codedtrack.common.rows import Rows

LONGEST = 10  # steps
_SHORTEST = 3
# A stretch lasts at most this many times the steps in which process noise doubles a variance.
_DOUBLINGS = 1.4
# Nor longer than it takes the variances, at their present rate, to shrink by this share.
_SHRINKAGE = 0.15
# Once the filter has settled, var(v)/Q_v is √2 times its time constant in steps. Before, it is far more.
_SETTLED = 2.5
# A draft holds a vehicle's variance steady while it gets this share of its usual information.
_AS_USUAL = 0.7
# A draft discounts a relative row whose prediction is this many times as uncertain as the median one.
_SURPRISING = 2.0


def length(model: FleetModel, before: FleetBelief, base: FleetBelief, core: Bools) -> int:
    """How many steps may share one update without harm to the `core` vehicles; 0 if none may.

    `before` is the belief that the last update began with.
    """
    position_noise = model.sigma_drift**2
    velocity_noise = (model.sigma_accel * model.dt) ** 2
    earlier = locate(before.ids, base.ids[core])
    if not (velocity_noise and len(earlier) and earlier.min() >= 0):
        return 0
    position, _, velocity = base.own[core, :, 0].T
    time_constant = np.sqrt(position / velocity) / model.dt
    if np.count_nonzero(velocity > _SETTLED * velocity_noise * time_constant):
        return 0
    doubling = min(velocity.min() / velocity_noise, position.min() / max(position_noise, 1e-100))
    # Per step. While the filter is still learning, a gain soon becomes too large.
    shrinkage = np.log(before.own[earlier, 0, 0].sum() / position.sum()) / max(base.step - before.step, 1)
    # The halved memory keeps a vehicle from being forgotten between its rows and their update.
    steps = int(min(_DOUBLINGS * doubling, _SHRINKAGE / max(shrinkage, 1e-9), LONGEST, model.memory // 2))
    return steps if steps >= _SHORTEST else 0


@dataclass(frozen=True)
class Screened:
    """One step's rows beside the base. Rows about a vehicle that the base lacks count as missing."""

    equations: Equations  # at the base's step
    spread: Floats  # (3, 1, r) H·P·Hᵀ at the base's step, as `difference_cov` gives it
    places: Ints  # of the rows' `ids` in the base, or -1


def screen(model: FleetModel, base: FleetBelief, rows: Rows) -> Screened:
    places = locate(base.ids, rows.ids)
    equations = Equations.placed(places, base.step, rows, model.dt, 0.0)
    known = (equations.plus >= 0) & ((equations.minus >= 0) | (rows.target < 0))
    if np.count_nonzero(known) < len(known):
        equations.present &= known
        equations.full = False
    return Screened(equations, base.difference_cov(equations.plus, equations.minus), places)


def innovations(model: FleetModel, base: FleetBelief, screened: Screened, gate: float) -> Floats | None:
    """Each row's normalised squared innovations (position or velocity, r); None if any is an outlier.

    With t seconds from the base to the row, S = F(t)·H·P·Hᵀ·F(t)ᵀ + R + Q(t) for each end of the row.
    """
    equations = screened.equations
    t = 0.0 if equations.tau is None else -equations.tau
    pp, pv, vv = screened.spread[:, 0]
    # Q(t) = q·[[t²/3, t/2], [t/2, 1]], where q = σ²·|t|·dt once t spans whole steps.
    span = np.abs(t)
    ends = 1.0 + (equations.minus >= 0)
    q = model.sigma_accel**2 * ends * span * np.minimum(span, model.dt)
    drift = model.sigma_drift**2 / model.dt * ends * span
    S = np.empty_like(screened.spread)
    S[0, 0] = pp + t * (2 * pv + t * (vv + q / 3)) + drift + equations.variance[0]
    S[1, 0] = pv + t * (vv + q / 2)
    S[2, 0] = vv + q + equations.variance[1]
    y = equations.innovation(base.mean)
    squares = y * y / S[::2]
    if gate < 1 and np.count_nonzero(outliers(equations, y, S, squares, gate)):
        return None
    np.fmin(squares, MAX_COUNTED_NIS, squares)
    summed: Floats = squares[:, 0] + squares[:, 1]
    return summed


def supply(n: int, equations: Equations) -> Floats:
    """The information that these rows bring: (position or velocity, n vehicles and then all fixes)."""
    weight = equations.present[:, 0] / equations.variance
    # Whoever subtracts nobody is a fix, and lands in the last cell. So does a stranger, with no weight.
    ends = np.concatenate([equations.plus, equations.minus])
    ends[ends < 0] = n
    return np.array([np.bincount(ends, np.concatenate([each, each]), n + 1) for each in weight])


@record("draft")
@dataclass(frozen=True)
class Draft:
    """The estimate of the base's vehicles at a step within the stretch."""

    step: int
    mean: Floats
    seen: Ints
    fed: Floats  # (n,) in how many of the steps so far each vehicle got its usual information

    def check(self) -> None:
        expect("mean", self.mean, None, 2, 2)
        expect("seen", self.seen, len(self.mean))
        expect("fed", self.fed, len(self.mean))

    @staticmethod
    def of(base: FleetBelief) -> "Draft":
        return Draft(base.step, base.mean, base.seen, np.zeros(len(base.ids)))

    def steadiness(self, base: FleetBelief) -> Floats:
        """From 0 for a vehicle that has had no rows in this stretch, to 1 if it had all the usual ones."""
        return self.fed / max(self.step - base.step, 1)

    def own(self, model: FleetModel, base: FleetBelief) -> Floats:
        """The base's covariance for a steady vehicle, its prediction for a silent one, and else between."""
        predicted = predict_own(
            base.own, self.step - base.step, (model.dt, model.sigma_accel, model.sigma_drift)
        )
        return predicted + self.steadiness(base)[:, None, None] * (base.own - predicted)


def _discount(screened: Screened) -> Floats:
    """What to multiply each row's noise by, lest a fixed gain overshoot.

    It would on a fix whose noise is less than its prediction's, and on a row between barely related vehicles.
    """
    equations = screened.equations
    variances = screened.spread[::2, 0]
    excess = variances / equations.variance
    if len(relative := (equations.minus >= 0).nonzero()[0]):
        theirs = variances.take(relative, 1)
        median = np.partition(theirs, len(relative) // 2, axis=1)[:, len(relative) // 2, None]
        excess[:, relative] = theirs / (_SURPRISING * median + 1e-300)
    return np.asarray(np.maximum(np.maximum(excess[0], excess[1]), 1.0))


def redraft(
    model: FleetModel, base: FleetBelief, usual: Floats, draft: Draft, step: int, screened: Screened
) -> Draft:
    """The draft at a later step: x = x̃ + P·g, with the base's P and g = HᵀR⁻¹(z − H·x̃).

    `usual` is the `supply` per step that led to the base.
    """
    n = len(base.ids)
    steps = step - draft.step
    mean = predict_mean(draft.mean, steps * model.dt)
    equations = screened.equations.later(step - base.step, model.dt)
    if not len(equations.plus):
        return Draft(step, mean, draft.seen, draft.fed)
    equations.variance = equations.variance * _discount(screened)
    weight = equations.present[:, :1] / equations.variance[:, None]
    pull = weight * equations.innovation(mean)
    if equations.tau is not None:
        pull[1] -= equations.tau * pull[0]
    added, subtracted = equations.per_vehicle(n, pull.reshape(4, -1))
    g = (added - subtracted).reshape(2, 2, n)
    change = base.groups[0].times(g)
    # The rows are best fitted by the share gᵀδ / δᵀHᵀR⁻¹Hδ of the change δ. Only an unstable gain overshoots.
    moved = equations.expected(change)
    curvature = float(np.vdot(weight * moved, moved))
    share = min(float(np.vdot(g, change.transpose(1, 2, 0))) / max(curvature, 1e-300), 1.0)
    mean += share * change

    supplied = supply(n, equations)
    measured = (supplied[0, :n] + supplied[1, :n]) > 0
    # A kind of information that a vehicle did without is not missed, but it needs some of one kind.
    enough = np.minimum((supplied + 1e-300) / (_AS_USUAL * steps * usual + 1e-300), 1.0)
    enough = np.minimum(enough[0], enough[1])
    steady = np.minimum(enough[:n], enough[n]) * (measured & (usual[0, :n] + usual[1, :n] > 0))
    return Draft(step, mean, np.where(measured, step, draft.seen), draft.fed + share * steps * steady)


@dataclass(frozen=True)
class Pooled:
    batch: Batch
    belief: FleetBelief  # at the batch's step
    supply: Floats  # of the batch, for the belief's vehicles
    left_out: dict[str, Bools]  # masks over the rows given


def pool(model: FleetModel, base: FleetBelief, step: int, rows: Rows, gate: float) -> Pooled:
    """One update with all of a stretch's compact rows, at a step near their middle and up to `step`.

    Rows see the state as position − τ·velocity, which is nearest the truth where τ is least on the whole.
    """
    centre = np.average(rows.time, weights=1 / np.maximum(rows.sigmas[:, 0], 1e-6) ** 2)
    # Rounded up, since the estimate is for the stretch's end.
    latest = step - int(centre < step - 0.75)
    middle = max(min(int(np.floor(centre)) + 1, latest), base.step + 1)
    predicted = model.predict(base, middle)
    at = locate(predicted.ids, rows.ids)
    stranger = np.append(at < 0, False)
    unscreened = np.flatnonzero(stranger[rows.reporter] | stranger[rows.target])
    doubtful = rows.take(unscreened)
    anchors, _ = place(predicted, doubtful, at, model.dt)
    unplaced = np.append(np.isnan(anchors).all(axis=1), False)
    unanchored = unplaced[rows.reporter] | unplaced[rows.target]
    rejected = np.zeros(len(rows), bool)
    pooled = _fit(model, predicted, rows, anchors, {"rejected": rejected, "unanchored": unanchored})
    if gate < 1 and len(unscreened):
        # Strangers had no prediction, so their rows are judged by the fit, which an outlier has bent.
        equations = Equations.of(pooled.belief, doubtful, model.dt, model.sigma_accel)
        y = equations.innovation(pooled.belief.mean)
        S = equations.spread(pooled.belief)
        rejected[unscreened] = outliers(equations, y, S, y * y / S[::2], gate) & ~unanchored[unscreened]
        if np.count_nonzero(rejected):
            return _fit(model, predicted, rows, anchors, pooled.left_out)
    return pooled


def _fit(
    model: FleetModel, predicted: FleetBelief, rows: Rows, anchors: Floats, left_out: dict[str, Bools]
) -> Pooled:
    unwanted = left_out["rejected"] | left_out["unanchored"]
    if np.count_nonzero(unwanted):
        kept = rows.take(~unwanted).compact()
        anchors = anchors[locate(rows.ids, kept.ids)]
        rows = kept
    batch = Batch(predicted.step, rows, anchors, np.zeros(len(rows.ids), bool))
    admitted = model.admit(predicted, batch).jointly()
    equations = Equations.of(admitted, rows, model.dt, model.sigma_accel)
    belief = update(admitted, equations, rough=True) if len(rows) else admitted
    # `admit` takes every row for one of the batch's step.
    latest = np.full(len(belief.ids) + 1, -np.inf)
    np.maximum.at(latest, equations.plus, rows.time)
    np.maximum.at(latest, equations.minus, rows.time)
    seen = np.where(latest[:-1] > -np.inf, np.ceil(latest[:-1]), belief.seen).astype(np.int64)
    return Pooled(batch, belief.last_seen(seen), supply(len(belief.ids), equations), left_out)
