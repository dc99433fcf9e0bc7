"""A whole log of vehicles that do not measure each other, in compiled loops."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack

import numpy as np

from codedtrack.common.arrays import Floats
from codedtrack.common.counts import WITHDRAWN, Tally
from codedtrack.common.models.fleet import bias
from codedtrack.common.models.fleet.model import FleetModel
from codedtrack.common.models.fleet.output import FleetOutput, TrackTable
from codedtrack.common.models.fleet.unlinked.batch import UnlinkedFilter
from codedtrack.common.models.fleet.unlinked.reweighting import Reweighter
from codedtrack.common.overlap import ahead
from codedtrack.common.tracking.log import BatchEstimator, Log, Piece, forward_backward
from codedtrack.common.trajectory import Trajectory


class FleetEstimator(BatchEstimator):
    output: FleetOutput

    def __init__(self, log: Log, model: FleetModel) -> None:
        self._log = log
        self._model = model
        self.output = FleetOutput(log.output_settings, model)
        self._filter = UnlinkedFilter(log, model)
        self._verdicts: Tally = {}  # the smoother's, which stand in place of the filter's
        if log.output_settings.gnss_bias == "auto":
            bias.FADE.prepare(log.cells)

    @property
    def tally(self) -> Tally:
        return self._filter.tally | self._verdicts

    def filtered(self) -> Iterator[Trajectory]:
        truth = self._log.read_truth()
        return (self.output.trajectory_of(each.sheet, truth) for each in ahead(self._filter))

    def smoothed(self) -> Iterator[Trajectory]:
        with ExitStack() as stack:
            reweighter = Reweighter(self._log, self._model, stack)
            reweighter.take(self._filter)
            yield from self._smoothed(reweighter.forward(), reweighter.backward)

    def _smoothed(
        self, forward: Iterable[Piece], backward: Callable[[Piece], TrackTable]
    ) -> Iterator[Trajectory]:
        def with_future(piece: Piece) -> tuple[TrackTable, Floats | None]:
            table = backward(piece)
            return table, self.output.look_back(table)

        truth = self._log.read_truth()
        self._verdicts = {"rejected": 0, WITHDRAWN: 0}
        for table, future in forward_backward(forward, with_future, self._log.folder):
            self._verdicts["rejected"] += int(np.count_nonzero(table.rejected))
            yield self.output.trajectory_of(table, truth, future)
            self._log.report("writing", int(table.cells.steps[-1]))
