"""The chain of a fleet with fixed neighbours.

Its first steps tell who measures whom. Meanwhile, and while the slices are dealt, the encoder does the
filtering: jointly if the fleet is small, and otherwise each vehicle on its own fixes. That also spares the
steady gain a start from unknown velocities.
"""

import logging
from dataclasses import replace

import numpy as np
import scipy

from codedtrack.common.arrays import Bools, Floats, Ints, locate, no_ints
from codedtrack.common.counts import Tally, statistic
from codedtrack.common.errors import InputError
from codedtrack.common.estimation import steady
from codedtrack.common.estimation.sparse import csr
from codedtrack.common.limits import MAX_GAIN_STATES
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.models.fleet.management import rule
from codedtrack.common.models.linear.sparse import INSTEAD
from codedtrack.common.options import Coding
from codedtrack.common.rows import Rows
from codedtrack.common.run import Run
from codedtrack.common.schemes.gain import low_rank
from codedtrack.common.schemes.gain.chain import TELLING, UNFIT, Chain, Linked, steady_gain
from codedtrack.common.schemes.gain.low_rank import LowRankBelief
from codedtrack.common.schemes.gain.pattern import Pattern
from codedtrack.common.schemes.gain.scheme import FleetGainNotes, GainNotes
from codedtrack.common.tracking.belief import Belief
from codedtrack.common.tracking.fleet_belief import (
    START_POSITION_VARIANCE,
    START_VELOCITY_VARIANCE,
    FleetBelief,
)
from codedtrack.common.tracking.gate import MAX_COUNTED_NIS, gate_limits
from codedtrack.common.tracking.management import Tracks

log = logging.getLogger(__name__)

CENSUS = 10  # steps with rows from which the pattern is taken
SHORTEST_WARM_UP, LONGEST_WARM_UP = 30, 100  # steps with rows before the gain is used
_MOST_JOINT = 256  # vehicles that the encoder can filter jointly meanwhile, and keep up at 10 Hz
_FULL = 0.75  # the least share of the pattern's rows that those steps must have had
_NEWCOMER = np.sqrt([START_POSITION_VARIANCE, START_VELOCITY_VARIANCE])


def _thin_of(belief: FleetBelief, pattern: Pattern) -> LowRankBelief:
    n = len(belief.ids)
    mean = belief.mean.reshape(-1, 2)
    if belief.groups:
        order = np.arange(2 * n).reshape(2, n).T.ravel()  # Each velocity after its position.
        cov = belief.joint_cov(np.arange(n))[0][np.ix_(order, order)]
        return low_rank.from_exact(belief.step, mean, cov, pattern.covariance(lambda _: None).cov)
    # The errors are independent, so each vehicle has a Cholesky factor of its own.
    pp, pv, vv = belief.own[..., 0].T
    root = np.zeros((n, 2, 2))
    root[:, 0, 0] = np.sqrt(pp)
    root[:, 1, 0] = pv / root[:, 0, 0]
    root[:, 1, 1] = np.sqrt(np.maximum(vv - root[:, 1, 0] ** 2, 0.0))
    return low_rank.start(
        belief.step, mean, csr(scipy.sparse.bsr_array((root, np.arange(n), np.arange(n + 1))))
    )


def _change(rows: Rows, faults: dict[str, Bools]) -> str | None:
    for fault, which in faults.items():
        if which.any():
            return f"a row from {str(rows.ids[rows.reporter[which][0]])!r} {fault}"
    return None


class FleetChain(Chain):
    def __init__(self, run: Run, coding: Coding, model: FleetModel, inherited: FleetBelief | None) -> None:
        super().__init__(run, coding)
        self._model = model
        self._pattern: Pattern | None = None
        self._census: list[Rows] = []
        self._early = inherited or model.start(0)  # the last estimate without the gain
        self._warmed = 0
        self._jointly = inherited is None  # An inherited estimate lacks the correlations.
        self._origin: LowRankBelief | None = None  # the same, once the gain is in use
        self._seen = no_ints()
        self._strikes: Tracks = {}

    def _learn(self, rows: Rows) -> None:
        pattern = Pattern.of(self._model, rows)
        change = _change(rows, pattern.place(rows)[1])
        if change is None and len(rows) < _FULL * CENSUS * len(pattern.keys):
            change = "who measures whom differs from step to step"
        if change is not None:
            raise InputError(f"--scheme gain needs a fleet that never changes, and {change}. {INSTEAD}")
        if len(unplaced := pattern.without_fixes()):
            name = str(unplaced[0])
            raise InputError(
                f"--scheme gain needs fixes from every vehicle, and {name!r} has none. {INSTEAD}"
            )
        if 2 * len(pattern.ids) > MAX_GAIN_STATES:
            raise InputError(f"--scheme gain takes at most {MAX_GAIN_STATES // 2} vehicles. {INSTEAD}")

        def progress(share: float) -> None:
            log.info("steady gain: %.0f%%", 100 * share)

        system = pattern.system
        self.gain = steady_gain(
            system, self._folder, lambda: steady.gain_of(system, pattern.covariance(progress))
        )
        self._pattern = pattern

    def _take_census(self, rows: Rows) -> None:
        self._census.append(rows)
        if len(self._census) == CENSUS:
            census = Rows.join(self._census)
            self._census = []
            try:
                self._learn(census)
            except InputError as error:
                self._object(str(error), "the encoder filters by itself, and estimates are not exact")

    def _warm_up(self, step: int, rows: Rows, late: Bools) -> Linked:
        model = self._model
        if not late.all():
            self._warmed += 1
            if self._pattern is None:
                self._take_census(rows.take(~late).compact())
        belief = model.predict(self._early, step)
        if self._jointly and len(np.union1d(belief.ids, rows.ids)) > _MOST_JOINT:
            self._jointly = False
            belief = replace(belief, groups=[])
        taken = np.flatnonzero(((rows.target < 0) | self._jointly) & ~late)
        tally: Tally = {}
        used = 0
        rejected = np.zeros(len(rows), bool)
        if len(taken):
            verdict = model.judge(belief, rows.take(taken).compact(), self._run.gate, self._strikes)
            belief = model.update(model.admit(belief, verdict.batch), verdict.batch)
            self._strikes = verdict.strikes
            tally = verdict.tally()
            used = len(verdict.batch.rows)
            rejected[taken] = verdict.left_out["rejected"]
        self._early = belief
        tally |= {"late": int(late.sum()), "warm_up": int((~late).sum()) - len(taken)}
        return Linked(GainNotes(early=replace(belief, groups=[])), None, tally, used, rejected)

    def _is_warm(self) -> bool:
        """A joint filter is the ideal one, so it goes on until the rest of its start is thin."""
        wanted = self.gain.spreads.settling // 3 if self.gain and self._jointly else 0
        return self._warmed >= min(max(wanted, SHORTEST_WARM_UP), LONGEST_WARM_UP)

    def _switch(self, step: int) -> None:
        """To the gain once every vehicle is placed, and back when all are forgotten."""
        if self._origin is not None and self._seen.max() < step - self._model.memory:
            self._origin = None
            self._early = self._model.start(step)
            self._warmed = 0
        elif self._origin is None and self._pattern is not None and self._is_warm():
            known = self._early.take(self._early.among(self._pattern.ids))
            if len(known.ids) == len(self._pattern.ids):
                self._origin = _thin_of(known, self._pattern)
                self._seen = known.seen
                self._strikes = {}

    def _judge(self, pattern: Pattern, prior: LowRankBelief, values: Floats) -> tuple[Floats, Floats, Bools]:
        """By slot: the innovations (slots, position or velocity, axis), their normalised squares, and
        whether the gate rejects them. The test is that of the fleet's exact filter."""
        assert self.gain is not None
        H = pattern.system.H
        cells = pattern.cells
        y = np.full((2 * len(values), 2), np.nan)
        y[cells] = values.reshape(-1, 2)[cells] - H @ prior.mean
        S = np.ones((2, len(y)))
        S[:, cells] = self.gain.spreads.innovations + prior.excess(H)
        present = np.isfinite(y[:, 0])
        position, velocity = (np.where(present[part::2], y[part::2].T, 0.0) for part in (0, 1))
        squares = np.array([position**2 / S[0, ::2], velocity**2 / S[0, 1::2]])
        # Per axis, yᵀS⁻¹y = y_p²/S_pp + (y_v − b·y_p)²/(S_vv − b·S_pv), with the slope b = S_pv/S_pp.
        slope = S[1, ::2] / S[0, ::2] * (present[::2] & present[1::2])
        total = squares[0] + (velocity - slope * position) ** 2 / (S[0, 1::2] - slope * S[1, ::2])
        freedom = 2 * present[::2] + 2 * present[1::2]
        return y.reshape(-1, 2, 2), squares, total[0] + total[1] > gate_limits(self._run.gate, 4)[freedom]

    def _statistics(self, pattern: Pattern, y: Floats, squares: Floats) -> Tally:
        own = pattern.keys % (len(pattern.ids) + 1) == len(pattern.ids)
        position, velocity = np.fmin(squares, MAX_COUNTED_NIS).sum(axis=1)
        tally: Tally = {}
        for kind, sums, counted in (
            ("gnss", position, np.isfinite(y[:, 0, 0]) & own),
            ("v2v", position, np.isfinite(y[:, 0, 0]) & ~own),
            ("speed", velocity, np.isfinite(y[:, 1, 0])),
        ):
            tally[statistic("nis", kind)] = float(sums @ counted)
            tally[statistic("dof", kind)] = 2.0 * np.count_nonzero(counted)
        return tally

    def _restarted(self, pattern: Pattern, prior: LowRankBelief, vehicles: Ints) -> LowRankBelief:
        """After a lasting jump a vehicle is as unknown as a newcomer, which is two more columns of U."""
        sigmas = np.zeros((len(pattern.ids), 2))
        sigmas[vehicles] = _NEWCOMER
        return low_rank.widen(prior, sigmas.ravel(), self._most_rank)

    def _update(self, pattern: Pattern, prior: LowRankBelief, rows: Rows, slot: Ints) -> Linked:
        """With rows that all have slots."""
        assert self.gain is not None
        spreads = self.gain.spreads
        place = locate(pattern.ids, rows.ids)
        values = np.full((len(pattern.keys), 4), np.nan)
        values[slot] = rows.values
        y, squares, outliers = self._judge(pattern, prior, values)
        tally = self._statistics(pattern, y, squares) if prior.remainder(spreads.states[0]) <= TELLING else {}
        everyone = FleetBelief.fresh(prior.step, pattern.ids)
        ruling = rule(everyone, rows, outliers[slot], self._strikes, self._model.dt, has_newcomers=False)
        self._strikes = ruling.strikes
        if ruling.restart:
            prior = self._restarted(pattern, prior, place[ruling.restart])
            y, _, outliers = self._judge(pattern, prior, values)
        y[outliers] = np.nan
        innovation = y.reshape(-1, 2)[pattern.cells]
        update, columns = low_rank.begin(pattern.system, spreads, prior, innovation, self._most_rank)
        rejected = outliers[slot]
        self._seen = self._seen.copy()
        self._seen[place[rows.reporter[~rejected]]] = prior.step
        self._seen[place[rows.target[~rejected & (rows.target >= 0)]]] = prior.step
        tally["rejected"] = int(rejected.sum())
        notes = FleetGainNotes(update, ids=pattern.ids, seen=self._seen)
        return Linked(notes, columns, tally, int((~rejected).sum()), rejected)

    def link(self, step: int, rows: Rows, basis: Belief | None) -> Linked:
        late = rows.time <= step - 1
        self._switch(step)
        if self._origin is None or self._pattern is None or self.gain is None:
            return self._warm_up(step, rows, late)
        pattern = self._pattern
        spreads = self.gain.spreads
        before = (
            basis if isinstance(basis, LowRankBelief) and basis.step > self._origin.step else self._origin
        )
        prior = low_rank.predict(pattern.system, spreads, before, step)
        slot, faults = pattern.place(rows)
        unfit = np.any(list(faults.values()), axis=0) & ~late
        if unfit.any():
            self._object_to_change(str(_change(rows, {key: which & ~late for key, which in faults.items()})))
            prior = replace(prior, exact_from=step + 1 + spreads.settling)
        kept = ~(late | unfit)
        linked = self._update(pattern, prior, rows if kept.all() else rows.take(kept), slot[kept])
        rejected = np.zeros(len(rows), bool)
        rejected[kept] = linked.rejected
        tally = linked.tally | {"late": int(late.sum()), UNFIT: int(unfit.sum())}
        return replace(linked, tally=tally, rejected=rejected)
