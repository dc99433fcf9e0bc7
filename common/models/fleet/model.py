"""The paper's fleet model, for vehicles that come and go and report at any time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from codedtrack.common.arrays import Floats, Ints, Texts, locate
from codedtrack.common.estimation import kalman
from codedtrack.common.estimation.kalman import Gaussian
from codedtrack.common.estimation.two_state import Covariance, held_acceleration
from codedtrack.common.models.base import Model, Problem
from codedtrack.common.models.fleet.equations import Equations
from codedtrack.common.models.fleet.filter import predict, update
from codedtrack.common.models.fleet.gate import judge
from codedtrack.common.models.fleet.output import FleetOutput
from codedtrack.common.models.fleet.tracklets import widened
from codedtrack.common.models.height_yaw import HeightYawSettings, RateFilter, part_off
from codedtrack.common.rows import TRACKLET, Feed, Rows
from codedtrack.common.tracking.fleet_belief import FleetBelief, with_axes
from codedtrack.common.tracking.gate import Batch, Verdict
from codedtrack.common.tracking.log import BatchEstimator, Log
from codedtrack.common.tracking.management import Tracks
from codedtrack.common.tracking.output import OutputSettings
from codedtrack.common.wire import record

# No vehicle is this many metres away, and a sigma this large says nothing.
_MAX_VALUE = 1e12


@record("fleet_model")
@dataclass(frozen=True)
class FleetModel(Model[FleetBelief]):
    """The defaults are the paper's."""

    codable = True

    dt: float = 0.1
    sigma_accel: float = 0.3
    sigma_gnss: float = 2.0
    sigma_v2v: float = 0.5
    sigma_speed: float = 10.0
    forget: float = 30.0
    sigma_drift: float = 0.0  # metres per step that the step's change of velocity does not explain

    def check(self) -> None:
        if not (self.dt > 0 and all(0 <= value < 1e15 for value in vars(self).values())):
            raise ValueError("a fleet model's settings must be finite and not negative")

    @property
    def memory(self) -> int:
        return math.floor(self.forget / self.dt + 1e-6)

    @property
    def tracks(self) -> "FleetModel":
        return self

    def process_noise(self, steps: float) -> Covariance[float]:
        """Q of one axis over some whole steps."""
        return held_acceleration(steps, self.dt, self.sigma_accel, self.sigma_drift)

    def size(self, feed: Feed) -> tuple[int, int]:
        return feed.vehicles, 2 * feed.rows_per_step

    def settings(self) -> dict[str, float]:
        return dict(vars(self))

    def gauges(self, gauging: HeightYawSettings) -> dict[str, RateFilter]:
        return RateFilter.both(gauging, self.forget, self.dt)

    def part_off(self, rows: Rows, gauging: HeightYawSettings) -> tuple[Rows, Rows | None]:
        return part_off(rows, gauging, self.sigma_gnss)

    def fixes(self, rows: Rows) -> Ints:
        return np.flatnonzero((rows.target < 0) & np.isfinite(rows.values[:, 0] + rows.values[:, 1]))

    def can_postpone(self, batch: Batch) -> bool:
        # As with out-of-sequence rows, linked vehicles keep their exactness instead. A tracklet is of one step.
        return not np.count_nonzero((batch.rows.target >= 0) | batch.rows.are(TRACKLET))

    def start(self, step: int) -> FleetBelief:
        return FleetBelief.fresh(step - 1)

    def clean(self, rows: Rows) -> tuple[Rows, dict[str, int]]:
        if rows.values.shape[1] != 4 or rows.sigmas.shape[1] != 2:
            return rows.take(slice(0)), {"wrong_model": len(rows)}
        sigmas = rows.sigmas
        own = rows.target < 0
        if np.count_nonzero(unset := np.isnan(sigmas)):
            default = np.array([[self.sigma_v2v, self.sigma_speed], [self.sigma_gnss, self.sigma_speed]])
            sigmas = np.where(unset, default.take(own.view(np.int8), 0), sigmas)
        itself = rows.target == rows.reporter
        # As in most rows: each has an x, and every other value is sound or missing.
        plain = len(rows) and not np.count_nonzero(itself | np.isnan(rows.values[:, 0]))
        plain = plain and np.fmax.reduce(np.abs(rows.values), axis=None) < _MAX_VALUE
        if plain and sigmas.min() >= 0 and sigmas.max() < _MAX_VALUE:
            filled = Rows(rows.ids, rows.time, rows.reporter, rows.target, rows.values, sigmas, rows.geodetic)
            return filled, {"self_target": 0, "empty": 0}
        sound = (sigmas >= 0) & (sigmas < _MAX_VALUE)
        usable = (np.abs(rows.values) < _MAX_VALUE) & np.repeat(sound, 2, axis=1)
        empty = ~(usable @ np.ones(4, bool)) & ~itself
        rows = replace(
            rows, values=np.where(usable, rows.values, np.nan), sigmas=np.where(sound, sigmas, 1.0)
        )
        counts = {"self_target": int(itself.sum()), "empty": int(empty.sum())}
        return (rows.take(~(itself | empty)) if any(counts.values()) else rows), counts

    def predict(self, belief: FleetBelief, step: int) -> FleetBelief:
        if step == belief.step:
            return belief
        remembered = belief.take(belief.seen >= step - self.memory)
        return predict(remembered, step, (self.dt, self.sigma_accel, self.sigma_drift))

    def regroup(self, predicted: FleetBelief, leaving: Texts, joining: FleetBelief | None) -> FleetBelief:
        belief = predicted.take(~predicted.among(leaving)) if len(leaving) else predicted
        if joining is None:
            return belief
        joining = self.predict(joining, belief.step)
        return FleetBelief.join([belief.take(~belief.among(joining.ids)), joining])

    def judge(self, predicted: FleetBelief, rows: Rows, gate: float, strikes: Tracks) -> Verdict:
        return judge(predicted, rows, gate, strikes, self.dt, self.sigma_accel)

    def admit(self, predicted: FleetBelief, batch: Batch) -> FleetBelief:
        belief = predicted
        ids = batch.rows.ids
        if np.count_nonzero(batch.restart):
            belief = belief.take(~belief.among(ids[batch.restart]))
        if belief.has_only(ids):
            return belief.last_seen(np.full(len(ids), belief.step))
        at = locate(belief.ids, ids)
        seen = belief.seen.copy()
        seen[at[at >= 0]] = belief.step
        belief = belief.last_seen(seen)
        if (new := at < 0).any():
            fresh = FleetBelief.fresh(belief.step, ids[new], batch.anchors[new])
            return FleetBelief.join([belief, widened(fresh, batch.rows, self.dt)])
        return belief

    def _equations(self, belief: FleetBelief, batch: Batch) -> Equations:
        return Equations.of(belief, batch.rows, self.dt, self.sigma_accel)

    def update(self, admitted: FleetBelief, batch: Batch) -> FleetBelief:
        if not len(batch.rows):
            return admitted
        return update(admitted, self._equations(admitted, batch))

    def expected(self, admitted: FleetBelief, batch: Batch) -> tuple[Floats, Floats]:
        equations = self._equations(admitted, batch)
        # One scale for both axes, so that they can still share a covariance once coded.
        S = equations.spread(admitted)[::2]
        spread = np.sqrt(np.maximum(S[:, 0], S[:, -1]))
        return equations.expected(admitted.mean).reshape(4, -1).T.copy(), spread.T.repeat(2, axis=1)

    def words(self, batch: Batch, joint: bool = False) -> list[Ints]:
        x = np.isfinite(batch.rows.values).reshape(-1, 2).T
        # Flattened, the values alternate between x and y.
        axes = [2 * x[0].nonzero()[0], 2 * x[1].nonzero()[0] + 1]
        return [np.concatenate(axes)] if joint else axes

    def problems(self, admitted: FleetBelief, batch: Batch, joint: bool = False) -> list[Problem]:
        """Each axis's state is all positions, then all velocities; the joint one is x's, then y's."""
        n = len(admitted.ids)
        equations = self._equations(admitted, batch)
        words = self.words(batch)
        everyone = np.arange(n)
        roots = [kalman.root_of(cov) for cov in admitted.joint_cov(everyone)]
        mean = admitted.mean.swapaxes(0, 1).reshape(2 * n, 2)
        x = equations.dense(everyone, n, 0)
        y = x if equations.symmetric else equations.dense(everyone, n, 1)
        if joint:
            prior = Gaussian(mean.T.reshape(-1, 1), _diagonal(roots[0], roots[-1]))
            cells = np.concatenate(words)[:, None]
            return [Problem(prior, _diagonal(x[0], y[0]), np.append(x[1], y[1]), cells, (0,))]
        if len(roots) == 1 and x is y:
            return [Problem(Gaussian(mean, roots[0]), *x, np.column_stack(words), (0, 1))]
        return [
            Problem(Gaussian(mean[:, [axis]], root), *matrices, words[axis][:, None], (axis,))
            for axis, root, matrices in ((0, roots[0], x), (1, roots[-1], y))
        ]

    def rebuild(self, admitted: FleetBelief, posteriors: Sequence[Gaussian]) -> FleetBelief:
        size = 2 * len(admitted.ids)
        mean = np.concatenate([posterior.mean.T.ravel() for posterior in posteriors]).reshape(2, 2, -1).T
        covs = [posterior.cov for posterior in posteriors]
        if len(covs[0]) > size:
            covs = [covs[0][:size, :size], covs[0][size:, size:]]
        return admitted.as_one_group(np.ascontiguousarray(mean), np.array(covs))

    def average(self, beliefs: Sequence[FleetBelief]) -> FleetBelief:
        everyone = np.arange(len(beliefs[0].ids))
        cov = np.mean(np.broadcast_arrays(*(belief.joint_cov(everyone) for belief in beliefs)), axis=0)
        return beliefs[0].as_one_group(np.mean([belief.mean for belief in beliefs], axis=0), cov)

    def describe(self, belief: FleetBelief) -> tuple[Texts, Floats, Floats]:
        return belief.ids, belief.mean.reshape(-1, 4), with_axes(*belief.own.transpose(1, 2, 0))

    def output(self, settings: OutputSettings) -> FleetOutput:
        return FleetOutput(settings, self)

    def estimator(self, log: Log) -> BatchEstimator:
        from codedtrack.common.models.fleet.batch import FleetEstimator

        return FleetEstimator(log, self)

    def silent_for(self, belief: FleetBelief) -> Floats:
        """Seconds since the last step that measured each vehicle."""
        return (belief.step - belief.seen).astype(np.float64) * self.dt


def _diagonal(a: Floats, b: Floats) -> Floats:
    both = np.zeros((len(a) + len(b), a.shape[1] + b.shape[1]))
    both[: len(a), : a.shape[1]] = a
    both[len(a) :, a.shape[1] :] = b
    return both
