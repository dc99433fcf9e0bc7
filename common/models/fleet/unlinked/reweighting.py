"""Each vehicle smoothed on its own fixes, with less weight on those that lie far from its track.

It is iteratively reweighted least squares for Student's t with four degrees of freedom: each pass divides a
row's R⁻¹ by max(1, (4 + d²)/6), for position and velocity apart. A gate has only the past to judge by, so
it can lock good fixes out; here the future has its say, and no fix is out for good.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from codedtrack.common.arrays import Floats, Ints, Texts
from codedtrack.common.models.fleet.model import FleetModel
from codedtrack.common.models.fleet.output import TrackTable
from codedtrack.common.models.fleet.unlinked import axis, inputs, jumps, smoothing
from codedtrack.common.models.fleet.unlinked.batch import Filtered
from codedtrack.common.models.fleet.unlinked.cells import Carried
from codedtrack.common.native.compiled import Loop
from codedtrack.common.options import GATE_OFF
from codedtrack.common.spill import Spill, reverse
from codedtrack.common.tracking.fleet_belief import START_POSITION_VARIANCE, UNPLACED_VARIANCE
from codedtrack.common.tracking.log import Log, forward_backward

_REVIEW, _FORWARD, _BACKWARD = Loop(jumps.review), Loop(smoothing.forward), Loop(smoothing.backward)

_PASSES = 6
_FREEDOM = 4.0
# White acceleration, in m²/s³. Road vehicles change their speed by about 2 m/s in two seconds.
_AGILITY = 2.0
_LONGEST_AGILE_STEP = 2.0  # seconds; in longer ones, the filter's drift stands for turns and stops


def smoother_model(log: Log, model: FleetModel) -> FleetModel:
    """The filter draws an acceleration anew for each step, so at short steps its tracks are stiff.

    That suits a forecast, but a smoother would cut corners. A model that the user has set stands.
    """
    is_set = log.filtering.sigma_accel is not None or log.filtering.sigma_drift is not None
    if is_set or log.gate == GATE_OFF or model.dt > _LONGEST_AGILE_STEP:
        return model
    # These give Q = q·[[dt³/3, dt²/2], [dt²/2, dt]].
    accel = math.sqrt(_AGILITY / model.dt)
    return replace(model, sigma_accel=accel, sigma_drift=math.sqrt(_AGILITY * model.dt**3 / 12))


def _weights_of(misses: Floats) -> Floats:
    return np.minimum((_FREEDOM + 2) / (_FREEDOM + misses), 1.0)


@dataclass(frozen=True)
class _Excerpt:
    """What every pass reads of a table."""

    names: Texts
    vehicle: Ints
    first: Ints
    starts: Ints
    rows: Floats


class Reweighter:
    """It works from disk, so memory does not grow with the log."""

    def __init__(self, log: Log, model: FleetModel, stack: ExitStack) -> None:
        self._log = log
        self._model = model
        self.is_robust = log.gate != GATE_OFF
        self._limit = float(inputs.gate_limits(log.gate)[2])  # of d², past which a fix is rejected
        self.least_weight = float(_weights_of(np.array(self._limit)))
        self._passes = _PASSES if self.is_robust else 1
        self._noise = inputs.process_noise(smoother_model(log, model))
        self._tables: Spill[TrackTable] = stack.enter_context(Spill(log.folder))
        self._pieces: Spill[_Excerpt] = stack.enter_context(Spill(log.folder))
        self._first_weights: Spill[Floats] = stack.enter_context(Spill(log.folder))
        self._later = Carried(smoothing.LATER)
        self._done = 0  # pieces, over all passes in both directions
        _REVIEW.prepare(log.cells)
        for loop in (_FORWARD, _BACKWARD):
            loop.prepare(log.cells * self._passes)

    def _doubted(self, log: Iterable[Filtered]) -> Iterator[tuple[int, Ints, Floats, Floats]]:
        for index, filtered in enumerate(log):
            table = filtered.sheet
            doubts = np.nan_to_num(np.square(table.offsets(self._model.dt))).sum(axis=1) * table.rejected
            self._tables.append(replace(table, cells=replace(table.cells), beliefs=table.beliefs[:0]))
            yield index, filtered.events, filtered.results, doubts

    def take(self, log: Iterable[Filtered]) -> None:
        """Begin from the filter's verdicts: one fix a continent away would spoil an unweighted pass."""
        restarts = Carried(jumps.NEXT)
        for index, events, results, doubts in reverse(self._doubted(log), self._log.folder):
            cells = self._tables[index].cells
            starts = np.empty(len(cells), np.int64)
            rows = inputs.row_table(cells.rows, self._model)
            _REVIEW(
                *(len(cells), cells.step, cells.vehicle, cells.first, rows),
                *(events, results, self._model.dt, restarts.of(cells.names), starts, doubts),
            )
            self._pieces[index] = _Excerpt(cells.names, cells.vehicle, cells.first, starts, rows)
            # A wild fix's velocity is doubted with it.
            weights = _weights_of(doubts / rows[:, axis.POSITION_NOISE])
            self._first_weights[index] = weights.repeat(2).reshape(-1, 2)

    def _count(self) -> None:
        self._done += 1
        doing = "weighing fixes" if self._log.has_links else "smoothing"
        self._log.progress(doing, self._done / (2 * self._passes * len(self._pieces)))

    def _filter(self, weights: Iterable[Floats]) -> Iterator[tuple[int, Floats]]:
        # A wild first fix is also the prior's mean, so that must say nothing at all.
        vague = UNPLACED_VARIANCE if self.is_robust else START_POSITION_VARIANCE
        earlier = Carried(axis.BELIEF)
        for index, each in enumerate(weights):
            piece = self._pieces[index]
            beliefs = np.empty((len(piece.vehicle), 2, axis.AXIS))
            _FORWARD(
                *(len(beliefs), piece.vehicle, piece.first, piece.starts, piece.rows, each),
                *(self._model.dt, self._noise, vague, earlier.of(piece.names), beliefs),
            )
            self._count()
            yield index, beliefs
        self._later = Carried(smoothing.LATER)

    def _smooth(self, index: int, beliefs: Floats) -> Floats:
        """Smooth a piece's beliefs in place, last piece first. Returns how far they miss each row."""
        piece = self._pieces[index]
        misses = np.empty((len(piece.rows), 2))
        _BACKWARD(
            *(len(beliefs), piece.vehicle, piece.first, piece.starts, piece.rows),
            *(self._model.dt, self._noise, self._later.of(piece.names), beliefs, misses),
        )
        self._count()
        return misses

    def _settled(self) -> Iterator[Floats]:
        """Each piece's weights after all passes but the last."""
        weights = map(self._first_weights.__getitem__, range(len(self._pieces)))
        for _ in range(self._passes - 1):
            misses = forward_backward(
                self._filter(weights), lambda each: self._smooth(*each), self._log.folder
            )
            weights = map(_weights_of, misses)
        return weights

    def weights(self) -> Iterator[Floats]:
        """In place of the last pass: the weights of all rows without a target, in the log's order."""
        for index, settled in enumerate(self._settled()):
            cells = self._tables[index].cells
            weights = np.ones((cells.given, 2))
            weights[cells.origin] = settled
            yield weights

    def forward(self) -> Iterator[tuple[int, Floats]]:
        """The last pass's filter."""
        return self._filter(self._settled())

    def backward(self, piece: tuple[int, Floats]) -> TrackTable:
        rejected = self._smooth(*piece)[:, 0] > self._limit
        return replace(self._tables[piece[0]], beliefs=piece[1], rejected=rejected)
