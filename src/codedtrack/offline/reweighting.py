"""Each vehicle smoothed on its own fixes, with less weight on those that lie far from its track.

It is iteratively reweighted least squares for Student's t with four degrees of freedom: each pass divides a
row's R⁻¹ by max(1, (4 + d²)/6), for position and velocity apart. A gate has only the past to judge by, so
it can lock good fixes out; here the future has its say, and no fix is out for good.
"""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from codedtrack.common.arrays import Floats, Ints, Texts, no_texts
from codedtrack.common.estimation.compiled import Loop
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.models.fleet.belief import START_POSITION_VARIANCE, UNPLACED_VARIANCE
from codedtrack.common.models.fleet.unlinked import axis, inputs, smoothing
from codedtrack.common.options import GATE_OFF
from codedtrack.offline.cells import carried
from codedtrack.offline.log import WholeLog
from codedtrack.offline.sheets import Sheet
from codedtrack.offline.shelf import Shelf
from codedtrack.offline.unlinked import Filtered

_FORWARD, _BACKWARD = Loop(smoothing.forward), Loop(smoothing.backward)

_PASSES = 6
_FREEDOM = 4.0


def weights_of(misses: Floats) -> Floats:
    return np.minimum((_FREEDOM + 2) / (_FREEDOM + misses), 1.0)


@dataclass(frozen=True)
class _Piece:
    """What every pass reads of a sheet."""

    names: Texts
    vehicle: Ints
    first: Ints
    starts: Ints
    rows: Floats


class Reweighter:
    def __init__(self, log: WholeLog, model: FleetModel, stack: ExitStack) -> None:
        self._log = log
        self._model = model
        self._is_robust = log.run.gate != GATE_OFF
        self._noise = inputs.process_noise(model)
        self._sheets: Shelf[Sheet] = stack.enter_context(Shelf(log.folder))
        self._pieces: Shelf[_Piece] = stack.enter_context(Shelf(log.folder))
        self._weights: Shelf[Floats] = stack.enter_context(Shelf(log.folder))
        self._beliefs: Shelf[Floats] = stack.enter_context(Shelf(log.folder))

    def take(self, log: Iterable[Filtered]) -> None:
        for filtered in log:
            sheet, cells = filtered.sheet, filtered.sheet.cells
            rows = inputs.row_table(cells.rows, self._model)
            self._sheets.append(replace(sheet, beliefs=sheet.beliefs[:0]))
            self._pieces.append(_Piece(cells.names, cells.vehicle, cells.first, sheet.arrives, rows))
            self._weights.append(np.ones((len(rows), 2)))

    def _forward(self) -> None:
        # A wild first fix is also the prior's mean, so that must say nothing at all.
        vague = UNPLACED_VARIANCE if self._is_robust else START_POSITION_VARIANCE
        names, state = no_texts(), np.empty((0, axis.BELIEF))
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

    def _backward(self) -> Iterator[tuple[int, Floats, Floats]]:
        names, state = no_texts(), np.empty((0, smoothing.LATER))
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

    def smoothed(self) -> Iterator[tuple[Sheet, Floats]]:
        """Last sheet first, each with its rows' weights."""
        passes = _PASSES if self._is_robust else 1
        for loop in (_FORWARD, _BACKWARD):
            loop.prepare(self._log.cells * passes)
        for _ in range(passes - 1):
            self._forward()
            for index, _, misses in self._backward():
                self._weights[index] = weights_of(misses)
        self._forward()
        limit = inputs.gate_limits(self._log.run.gate)[2]
        for index, beliefs, misses in self._backward():
            sheet = replace(self._sheets[index], beliefs=beliefs, rejected=misses[:, 0] > limit)
            yield sheet, self._weights[index]
