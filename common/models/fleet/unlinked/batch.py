"""A log in which no vehicle measures another, filtered in one compiled loop."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from codedtrack.common.arrays import Floats, Ints
from codedtrack.common.counts import WITHDRAWN, Tally, statistic
from codedtrack.common.models.fleet.model import FleetModel
from codedtrack.common.models.fleet.output import TrackTable
from codedtrack.common.models.fleet.unlinked import axis, filtering, inputs
from codedtrack.common.models.fleet.unlinked.cells import Carried, cells_of
from codedtrack.common.native.compiled import Loop
from codedtrack.common.overlap import ahead
from codedtrack.common.tracking.log import Log

_FILTER = Loop(filtering.filter_cells)


@dataclass(frozen=True)
class Filtered:
    sheet: TrackTable
    events: Ints  # (n,) what happened in each cell, as `filtering` names it
    results: Floats  # (n, filtering.CELL)


class UnlinkedFilter:
    def __init__(self, log: Log, model: FleetModel) -> None:
        self._log = log
        self._model = model
        self._sums = np.zeros(filtering.SUMS)
        self._counts: Counter[str] = Counter()

    @property
    def tally(self) -> Tally:
        sums = self._sums.tolist()
        return {
            **self._counts,
            statistic("nis", "gnss"): sums[filtering.POSITION_SQUARES],
            statistic("dof", "gnss"): sums[filtering.POSITIONS],
            statistic("nis", "speed"): sums[filtering.VELOCITY_SQUARES],
            statistic("dof", "speed"): sums[filtering.VELOCITIES],
        }

    def __iter__(self) -> Iterator[Filtered]:
        log = self._log
        model = self._model
        _FILTER.prepare(log.cells)
        noise = inputs.process_noise(model)
        limits = inputs.gate_limits(log.gate)
        blank = np.zeros(filtering.STATE)
        blank[filtering.SEEN] = -math.inf
        states = Carried(filtering.STATE, blank)
        for cells in ahead(cells_of(log, model.memory)):
            state = states.of(cells.names)
            results = np.empty((len(cells), filtering.CELL))
            events = np.empty(len(cells), np.int64)
            weights = np.empty((len(cells.rows), 2))
            _FILTER(
                *(len(cells), cells.step, cells.vehicle, cells.first),
                *(inputs.row_table(cells.rows, model), cells.rows.sigmas[:, 0].copy()),
                *(model.dt, model.memory, noise, limits),
                *(state, results, events, weights, self._sums),
            )
            rejected = weights[:, 0] == 0
            self._counts["rejected"] += int(np.count_nonzero(rejected))
            self._counts["unanchored"] += int(np.count_nonzero(np.isnan(weights[:, 0])))
            self._counts[WITHDRAWN] += int(np.count_nonzero(events == filtering.STARTS_OVER))
            if not (present := events != filtering.ABSENT).all():
                rejected = rejected[present[cells.cell_of_row]]
                cells = cells.take(present)
                results = results[present]
                events = events[present]
            beliefs = results[:, : axis.BELIEF].reshape(-1, 2, axis.AXIS)
            arrives = (events == filtering.ARRIVES).astype(np.int64)
            table = TrackTable(cells, beliefs, results[:, filtering.SEEN], arrives, rejected)
            yield Filtered(table, events, results)
