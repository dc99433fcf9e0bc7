"""The chain of a general linear model."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Ints, locate
from codedtrack.common.counts import Tally, statistic
from codedtrack.common.estimation import steady
from codedtrack.common.estimation.sparse import diagonal, dominating
from codedtrack.common.estimation.steady import FixedSystem, SteadyGain
from codedtrack.common.models.linear.sparse import INSTEAD, Matrices, SparseModel, sparse_of
from codedtrack.common.options import Coding, Filtering
from codedtrack.common.roles import runtime
from codedtrack.common.rows import Rows
from codedtrack.common.run import Run
from codedtrack.common.schemes.gain import low_rank
from codedtrack.common.schemes.gain.chain import (
    SAME_SIGMA,
    TELLING,
    UNFIT,
    Chain,
    Linked,
    repeats,
    steady_gain,
)
from codedtrack.common.schemes.gain.low_rank import LowRankBelief
from codedtrack.common.schemes.gain.scheme import GainNotes
from codedtrack.common.tracking.belief import Belief
from codedtrack.common.tracking.gate import MAX_COUNTED_NIS

log = logging.getLogger(__name__)

_LONG_START = 500  # steps
# The counts travel with every step, so more observers than this share one statistic.
_MOST_NAMED = 32


def _matrices(model: SparseModel) -> Matrices:
    if model.matrices is None:
        raise ValueError("only the encoder's own model has all its matrices")
    return model.matrices


def _solved(
    model: SparseModel, coding: Coding, progress: Callable[[str, float], None]
) -> tuple[FixedSystem, SteadyGain]:
    matrices = _matrices(model)
    system = FixedSystem(model.F.matrix, matrices.Q.matrix, matrices.H.matrix, matrices.R.matrix)

    def solve() -> SteadyGain:
        progress("steady gain", 0.0)
        with runtime.all_cores():
            gain = steady.solve(system, lambda share: progress("steady gain", share))
        progress("steady gain", 1.0)
        return gain

    return system, steady_gain(system, coding.gain_dir, solve)


def set_up(filtering: Filtering, coding: Coding, progress: Callable[[str, float], None]) -> None:
    """Have the gain in its file before a run needs it. A fleet's must wait for the first rows."""
    if filtering.model is None:
        return
    _, gain = _solved(sparse_of(filtering.model), coding, progress)
    if gain.spreads.settling > _LONG_START:
        log.warning(
            "this model settles slowly, so --scheme gain is not exact before step %d. Until then its "
            "estimates can be far worse than need be, as their sigmas show. %s",
            gain.spreads.settling,
            INSTEAD,
        )


class GeneralChain(Chain):
    gain: SteadyGain

    def __init__(self, run: Run, coding: Coding, model: SparseModel) -> None:
        super().__init__(run, coding)
        self._model = model
        self._system, self.gain = _solved(model, coding, lambda what, share: None)
        names = np.array([reporter.name for reporter in model.reporters])
        self._order = np.argsort(names)
        self._sorted_names = names[self._order]
        # A step's values as a table, with a line for each reporter.
        self._sigmas = np.full((len(names), model.width), np.inf)
        offsets = np.zeros(self._sigmas.shape)
        for line, sensor in enumerate(model.sensors):
            self._sigmas[line, : len(sensor.columns)] = sensor.sigmas
            offsets[line, : len(sensor.columns)] = sensor.offset
        self._cells = np.flatnonzero(np.isfinite(self._sigmas))  # where H's rows are in it
        self._offsets = offsets.take(self._cells)
        named = len(model.sensors) <= _MOST_NAMED
        self._kinds = [sensor.name for sensor in model.sensors] if named else ["all"]
        self._kind = self._cells // model.width * named

    def _first(self) -> LowRankBelief:
        model = self._model
        root = diagonal(np.sqrt(dominating(_matrices(model).P0.matrix)))
        first = low_rank.start(0 if model.at_first_step else -1, model.x0[:, None], root)
        # If P0 is less than P, the exact filter takes its own time to get there.
        return replace(first, exact_from=self.gain.spreads.settling, controls=np.zeros(len(model.controls)))

    def _prior(self, step: int, basis: Belief | None, given: Floats) -> LowRankBelief:
        """`given` are the step's controls. Each that is NaN stays as it was."""
        before = basis if isinstance(basis, LowRankBelief) else self._first()
        held = self._model.drift(before.controls)[:, None]
        prior = low_rank.predict(self._system, self.gain.spreads, before, step, held)
        if np.isnan(given).all():
            return prior
        controls = np.where(np.isnan(given), before.controls, given)
        change = (self._model.drift(controls)[:, None] - held) * (step > before.step)
        return replace(prior, mean=prior.mean + change, controls=controls)

    def _unfit(self, rows: Rows, lines: Ints, late: Bools) -> Bools:
        if not len(rows):  # An empty step's rows need not have the model's width.
            return late
        expected = self._sigmas[lines]
        differs = ~np.isclose(rows.sigmas, expected, SAME_SIGMA, 0.0) & np.isfinite(rows.values)
        noisy = differs.any(axis=1) & (lines < len(self._model.sensors)) & ~late
        again = repeats(np.where(late, -1, lines)) & ~late
        for unfit, change in ((noisy, "has other sigmas than its R"), (again, "reported twice in one step")):
            if unfit.any():
                self._object_to_change(f"observer {str(rows.ids[rows.reporter[unfit][0]])!r} {change}")
        return np.asarray(noisy | again)

    def _statistics(self, prior: LowRankBelief, innovation: Floats) -> Tally:
        spreads = self.gain.spreads
        if prior.remainder(spreads.states[0]) > TELLING:
            return {}
        present = np.isfinite(innovation)
        squares = innovation**2 / (spreads.innovations[0] + prior.excess(self._system.H)[0])
        sums = np.bincount(self._kind, np.fmin(squares, MAX_COUNTED_NIS) * present, len(self._kinds))
        counts = np.bincount(self._kind, present, len(self._kinds))
        tally: Tally = {}
        for kind, total, count in zip(self._kinds, sums.tolist(), counts.tolist(), strict=True):
            tally |= {statistic("nis", kind): total, statistic("dof", kind): count}
        return tally

    def link(self, step: int, rows: Rows, basis: Belief | None) -> Linked:
        spreads = self.gain.spreads
        controls = len(self._model.controls)
        lines = self._order[locate(self._sorted_names, rows.ids)][rows.reporter]
        late = rows.time <= step - 1
        unfit = self._unfit(rows, lines, late)
        kept = ~(late | unfit)
        table = np.full(self._sigmas.shape, np.nan)
        if kept.any():
            table[lines[kept]] = rows.values[kept]
        prior = self._prior(step, basis, table[-1, :controls])
        if unfit.any():
            prior = replace(prior, exact_from=step + 1 + spreads.settling)
        innovation = (table.take(self._cells) - self._offsets)[:, None] - self._system.H @ prior.mean
        update, columns = low_rank.begin(self._system, spreads, prior, innovation, self._most_rank)
        update = replace(update, steady=update.steady[:1])
        tally = self._statistics(prior, innovation[:, 0]) | {"late": int(late.sum()), UNFIT: int(unfit.sum())}
        return Linked(GainNotes(update), columns, tally, int(kept.sum()), np.zeros(len(rows), bool))
