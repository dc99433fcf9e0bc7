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

from codedtrack.common.arrays import Floats, Ints, Texts, no_texts
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.models.fleet.output import TrackTable
from codedtrack.common.models.fleet.unlinked import axis, inputs, jumps, smoothing
from codedtrack.common.models.fleet.unlinked.batch import Filtered
from codedtrack.common.models.fleet.unlinked.cells import carried
from codedtrack.common.native.compiled import Loop
from codedtrack.common.options import GATE_OFF
from codedtrack.common.spill import Spill
from codedtrack.common.tracking.fleet_belief import START_POSITION_VARIANCE, UNPLACED_VARIANCE
from codedtrack.offline.log import WholeLog

_REVIEW, _FORWARD, _BACKWARD = Loop(jumps.review), Loop(smoothing.forward), Loop(smoothing.backward)

_PASSES = 6
_FREEDOM = 4.0
# White acceleration, in m²/s³. Road vehicles change their speed by about 2 m/s in two seconds.
_AGILITY = 2.0
_LONGEST_AGILE_STEP = 2.0  # seconds; in longer ones, the filter's drift stands for turns and stops


def smoother_model(log: WholeLog, model: FleetModel) -> FleetModel:
    """The filter draws an acceleration anew for each step, so at short steps its tracks are stiff.

    That suits a forecast, but a smoother would cut corners. A model that the user has set stands.
    """
    is_set = log.filtering.sigma_accel is not None or log.filtering.sigma_drift is not None
    if is_set or log.run.gate == GATE_OFF or model.dt > _LONGEST_AGILE_STEP:
        return model
    # These give Q = q·[[dt³/3, dt²/2], [dt²/2, dt]].
    accel = math.sqrt(_AGILITY / model.dt)
    return replace(model, sigma_accel=accel, sigma_drift=math.sqrt(_AGILITY * model.dt**3 / 12))


def _weights_of(misses: Floats) -> Floats:
    return np.minimum((_FREEDOM + 2) / (_FREEDOM + misses), 1.0)


@dataclass(frozen=True)
class _Excerpt:
    """What every pass reads of a sheet."""

    names: Texts
    vehicle: Ints
    first: Ints
    starts: Ints
    rows: Floats


class Reweighter:
    """It works from disk, so memory does not grow with the log."""

    def __init__(self, log: WholeLog, model: FleetModel, stack: ExitStack) -> None:
        self._log = log
        self._model = model
        self.is_robust = log.run.gate != GATE_OFF
        self._limit = float(inputs.gate_limits(log.run.gate)[2])  # of d², past which a fix is rejected
        self.least_weight = float(_weights_of(np.array(self._limit)))
        self._passes = _PASSES if self.is_robust else 1
        self._noise = inputs.process_noise(smoother_model(log, model))
        self._sheets: Spill[TrackTable] = stack.enter_context(Spill(log.folder))
        self._pieces: Spill[_Excerpt] = stack.enter_context(Spill(log.folder))
        self._weights: Spill[Floats] = stack.enter_context(Spill(log.folder))
        self._beliefs: Spill[Floats] = stack.enter_context(Spill(log.folder))
        self._done = 0  # pieces, over all passes in both directions
        _REVIEW.prepare(log.cells)
        for loop in (_FORWARD, _BACKWARD):
            loop.prepare(log.cells * self._passes)

    def take(self, log: Iterable[Filtered]) -> None:
        """Begin from the filter's verdicts: one fix a continent away would spoil an unweighted pass."""
        dt = self._model.dt
        names = no_texts()
        state = np.empty((0, jumps.NEXT))
        with Spill[tuple[Ints, Floats, Floats]](self._log.folder) as verdicts:
            for filtered in log:
                sheet = filtered.sheet
                doubts = np.nan_to_num(np.square(sheet.offsets(dt))).sum(axis=1) * sheet.rejected
                verdicts.append((filtered.events, filtered.results, doubts))
                self._sheets.append(replace(sheet, cells=replace(sheet.cells), beliefs=sheet.beliefs[:0]))
            for index in reversed(range(len(verdicts))):
                cells = self._sheets[index].cells
                events, results, doubts = verdicts[index]
                state = carried(state, names, cells.names, 0.0)
                names = cells.names
                starts = np.empty(len(cells), np.int64)
                rows = inputs.row_table(cells.rows, self._model)
                _REVIEW(
                    *(len(cells), cells.step, cells.vehicle, cells.first, rows),
                    *(events, results, dt, state, starts, doubts),
                )
                self._pieces[index] = _Excerpt(names, cells.vehicle, cells.first, starts, rows)
                # A wild fix's velocity is doubted with it.
                self._weights[index] = (
                    _weights_of(doubts / rows[:, axis.POSITION_NOISE]).repeat(2).reshape(-1, 2)
                )

    def _count(self) -> None:
        self._done += 1
        doing = "weighing fixes" if self._log.has_links else "smoothing"
        self._log.progress(doing, self._done / (2 * self._passes * len(self._pieces)))

    def _forward(self) -> None:
        # A wild first fix is also the prior's mean, so that must say nothing at all.
        vague = UNPLACED_VARIANCE if self.is_robust else START_POSITION_VARIANCE
        names = no_texts()
        state = np.empty((0, axis.BELIEF))
        for index in range(len(self._pieces)):
            piece = self._pieces[index]
            state = carried(state, names, piece.names, 0.0)
            names = piece.names
            beliefs = np.empty((len(piece.vehicle), 2, axis.AXIS))
            _FORWARD(
                *(len(beliefs), piece.vehicle, piece.first, piece.starts, piece.rows, self._weights[index]),
                *(self._model.dt, self._noise, vague, state, beliefs),
            )
            self._beliefs[index] = beliefs
            self._count()

    def _backward(self) -> Iterator[tuple[int, Floats, Floats]]:
        names = no_texts()
        state = np.empty((0, smoothing.LATER))
        for index in reversed(range(len(self._pieces))):
            piece, beliefs = self._pieces[index], self._beliefs[index]
            state = carried(state, names, piece.names, 0.0)
            names = piece.names
            misses = np.empty((len(piece.rows), 2))
            _BACKWARD(
                *(len(beliefs), piece.vehicle, piece.first, piece.starts, piece.rows),
                *(self._model.dt, self._noise, state, beliefs, misses),
            )
            yield index, beliefs, misses
            self._count()

    def _settle(self) -> None:
        for _ in range(self._passes - 1):
            self._forward()
            for index, _, misses in self._backward():
                self._weights[index] = _weights_of(misses)

    def weights(self) -> Iterator[Floats]:
        """In place of `smoothed`: the final weights of all rows without a target, in the log's order."""
        self._settle()
        for index in range(len(self._sheets)):
            cells = self._sheets[index].cells
            weights = np.ones((cells.given, 2))
            weights[cells.origin] = self._weights[index]
            yield weights

    def smoothed(self) -> Iterator[TrackTable]:
        """Last sheet first."""
        self._settle()
        self._forward()
        for index, beliefs, misses in self._backward():
            yield replace(self._sheets[index], beliefs=beliefs, rejected=misses[:, 0] > self._limit)
