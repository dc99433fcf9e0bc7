"""A filter that updates its covariance once per *stretch* of steps, since that is most of its cost.

The belief at the start of a stretch is its *base*. Each step's rows are screened against the base and held.
At the end `pool` takes them all in by one update. The estimates in between are drafts, which `redraft`
makes with the base's covariance as a fixed gain. Nothing is built on a draft, so its errors do not last.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Ints, expect, locate
from codedtrack.common.counts import Tally, statistic
from codedtrack.common.models.fleet.equations import Equations
from codedtrack.common.models.fleet.filter import predict_mean, predict_own, update
from codedtrack.common.models.fleet.gate import are_outliers
from codedtrack.common.models.fleet.initiation import place
from codedtrack.common.models.fleet.model import FleetModel
from codedtrack.common.native.compiled import Loop
from codedtrack.common.rows import Rows
from codedtrack.common.schemes.shards import fixed_gain
from codedtrack.common.tracking.fleet_belief import FleetBelief
from codedtrack.common.tracking.gate import Batch, gate_limits
from codedtrack.common.wire import record

LONGEST = 10  # steps
_SHORTEST = 3
# A stretch lasts at most this many times the steps in which process noise doubles a variance.
_DOUBLINGS = 1.4
# Nor longer than it takes the variances, at their present rate, to shrink by this share.
_SHRINKAGE = 0.15
# Once the filter has settled, var(v)/Q_v is √2 times its time constant in steps. Before, it is far more.
_SETTLED = 2.5
# A draft discounts a relative row whose prediction is this many times as uncertain as the median one.
_SURPRISING = 2.0
# Vehicles that lose their links to the rest still get as many rows, from each other, so a draft cannot tell.
# A group of m then gains 1/m of what silence would add, and more for the correlations that it has lost.
_CUT_OFF = 1.5

_SENSORS = {"gnss": fixed_gain.GNSS, "v2v": fixed_gain.V2V, "speed": fixed_gain.SPEED}
_STATISTICS = {statistic("nis", sensor): at for sensor, at in _SENSORS.items()}
_STATISTICS |= {statistic("dof", sensor): at + 1 for sensor, at in _SENSORS.items()}
LOOPS = _SCREEN, _PULL, _SETTLE = Loop(fixed_gain.screen), Loop(fixed_gain.pull), Loop(fixed_gain.settle)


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
    """One step's rows beside the base, without those about a vehicle that it lacks."""

    ends: Ints  # (r, 2) the vehicle that each row adds, and the one that it subtracts
    table: Floats  # (r, fixed_gain.WIDTH)
    spreads: Floats  # (relative rows, position or velocity) H·P·Hᵀ at the base's step
    places: Ints  # of the rows' `ids` in the base, or -1
    tally: Tally  # as the ordinary gate would give it
    is_refused: bool  # a row is an outlier, or has x without y


def screen(model: FleetModel, base: FleetBelief, rows: Rows, origin: Ints, gate: float) -> Screened:
    """Only rows whose `origin` is not negative enter the tally."""
    n = len(base.ids)
    count = len(rows)
    cov = np.ascontiguousarray(base.groups[0].cov)
    # Machine code checks no bounds.
    shapes = cov.shape, rows.values.shape, rows.sigmas.shape, origin.shape
    if shapes != ((1, 2 * n, 2 * n), (count, 4), (count, 2), (count,)):
        raise ValueError("a stretch needs a fleet's rows, and one covariance for all vehicles")
    is_single = cov.dtype == np.float32
    either = (cov, np.empty(0)) if is_single else (np.empty(0, np.float32), cov)
    noise = model.dt, model.sigma_accel, model.sigma_drift, gate_limits(gate, 4)
    places = locate(base.ids, rows.ids)
    columns: list[Any] = [rows.time, rows.reporter, rows.target, rows.values, rows.sigmas, origin]
    columns = [np.ascontiguousarray(column) for column in columns]
    ends = np.empty((count, 2), np.int64)
    table = np.empty((count, fixed_gain.WIDTH))
    spreads = np.empty((count, 2))
    findings = np.zeros(fixed_gain.FINDINGS)
    state = n, base.step, np.ascontiguousarray(base.mean), is_single, *either
    _SCREEN(*state, *noise, count, places, *columns, ends, table, spreads, findings)
    found = findings.tolist()
    tally = {key: found[at] for key, at in _STATISTICS.items()}
    kept = int(found[fixed_gain.KEPT])
    links = int(found[fixed_gain.LINKS])
    return Screened(
        ends[:kept], table[:kept], spreads[:links], places, tally, bool(found[fixed_gain.IS_REFUSED])
    )


def supply(n: int, equations: Equations) -> Floats:
    """The information that these rows bring: (position or velocity, n vehicles and then all fixes)."""
    weight = equations.present[:, 0] / equations.variance
    # Whoever subtracts nobody is a fix, and lands in the last cell. So does a stranger, with no weight.
    ends = np.concatenate([equations.plus, equations.minus])
    ends[ends < 0] = n
    return np.array([np.bincount(ends, np.concatenate([each, each]), n + 1) for each in weight])


def supply_of(base: FleetBelief, rows: Rows) -> Floats:
    """The `supply` of those rows whose vehicles the base has."""
    is_known = np.append(locate(base.ids, rows.ids) >= 0, True)
    known = rows.take(is_known[rows.reporter] & is_known[rows.target])
    return supply(len(base.ids), Equations.of(base, known, 0.0, 0.0))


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

    def margin(self, model: FleetModel, base: FleetBelief, links: float) -> Floats:
        """(n, 3) what `own` may lack if the links, of which each vehicle makes this many, have changed."""
        motion = model.dt, model.sigma_accel, model.sigma_drift
        growth = predict_own(base.own, self.step - base.step, motion)[..., 0] - base.own[..., 0]
        return min(_CUT_OFF / (links + 1), 1.0) * self.steadiness(base)[:, None] * growth


def _surprising(spreads: Floats) -> list[float]:
    """The spreads of position and velocity past which a relative row is discounted."""
    if not len(spreads):
        return [0.0, 0.0]
    middle = len(spreads) // 2
    return [_SURPRISING * median for median in np.partition(spreads, middle, 0)[middle].tolist()]


def redraft(
    model: FleetModel, base: FleetBelief, usual: Floats, draft: Draft, step: int, screened: Screened
) -> Draft:
    """The draft at a later step: x = x̃ + P·g, with the base's P and g = HᵀR⁻¹(z − H·x̃).

    `usual` is the `supply` per step that led to the base.
    """
    n = len(base.ids)
    steps = step - draft.step
    mean = predict_mean(draft.mean, steps * model.dt)
    if not (count := len(screened.ends)):
        return Draft(step, mean, draft.seen, draft.fed)
    if len(mean) != n or usual.shape != (2, n + 1):
        raise ValueError("a draft does not match its base")
    since = (step - base.step) * model.dt
    rows = count, screened.ends, screened.table
    weights = np.empty((count, 2))
    supplied = np.zeros((2, n + 1))
    g = np.zeros((2, 2 * n))
    _PULL(n, since, mean, *rows, screened.spreads, *_surprising(screened.spreads), weights, supplied, g)
    P = base.groups[0].cov[0]
    change = np.asarray(g.astype(P.dtype, copy=False) @ P, float)
    seen = draft.seen.copy()
    fed = draft.fed.copy()
    usual = np.ascontiguousarray(usual)
    _SETTLE(n, since, step, steps, *rows, weights, supplied, usual, g, change, mean, seen, fed)
    return Draft(step, mean, seen, fed)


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
        rejected[unscreened] = are_outliers(equations, y, S, gate) & ~unanchored[unscreened]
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
