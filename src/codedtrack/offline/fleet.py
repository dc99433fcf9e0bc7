"""The whole log of a fleet whose vehicles measure each other."""

from collections.abc import Iterator
from contextlib import ExitStack

from codedtrack.common.counts import Tally
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.models.fleet.batch import FleetEstimator
from codedtrack.common.models.fleet.unlinked.reweighting import Reweighter, smoother_model
from codedtrack.common.trajectory import Trajectory
from codedtrack.offline.joint_smoother import LinkedSmoother, Weights
from codedtrack.offline.linked import Streams, needs_shards
from codedtrack.offline.log import WholeLog


class LinkedEstimator(FleetEstimator):
    _log: WholeLog

    def __init__(self, log: WholeLog, model: FleetModel) -> None:
        super().__init__(log, model)
        # Shards are work that a cluster can share out. One joint filter is not.
        self.is_quickest = not 0 < log.run.shard_size < log.run.feed.vehicles
        self._tally: Tally = {}

    @property
    def tally(self) -> Tally:
        return self._tally | self._verdicts

    def filtered(self) -> Iterator[Trajectory]:
        streams = Streams(self._log, needs_shards(self._log))
        truth = self._log.read_truth()
        for frames in self.output.batches(streams.frame(step, rows) for step, rows in self._log.steps()):
            yield self.output.trajectory(frames, truth)
        self._tally, self.exact = streams.tally, streams.exact

    def smoothed(self) -> Iterator[Trajectory]:
        """A joint pass is dear, so there is one. Fixes get their weights from each vehicle's own track."""
        log = self._log
        weights = None
        with ExitStack() as stack:
            reweighter = Reweighter(log, self._model, stack)
            if reweighter.is_robust:
                reweighter.take(self._filter)
                weights = Weights(reweighter.weights(), reweighter.least_weight)
            smoother = LinkedSmoother(log, smoother_model(log, self._model), needs_shards(log), weights)
            yield from self._smoothed(smoother.forward(), smoother.backward)
        self._verdicts["rejected"] = smoother.rejected  # Relative rows too.
        self._tally, self.exact = smoother.filter.tally, smoother.streams.exact
