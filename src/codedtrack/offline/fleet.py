"""The `Method` of a fleet. The modules for links load only for a log that has some."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack

import numpy as np

from codedtrack.common.arrays import Floats
from codedtrack.common.counts import WITHDRAWN, Tally
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.models.fleet.output import Finisher, TrackTable
from codedtrack.common.models.fleet.unlinked.batch import UnlinkedFilter
from codedtrack.common.models.fleet.unlinked.reweighting import Reweighter, smoother_model
from codedtrack.common.overlap import ahead
from codedtrack.common.spill import Spill
from codedtrack.offline import Findings, Write
from codedtrack.offline.log import WholeLog


def _model(log: WholeLog) -> FleetModel:
    assert isinstance(log.run.model, FleetModel)
    return log.run.model


def suits(log: WholeLog) -> bool:
    """Shards are work that a cluster can share out. One joint filter is not."""
    return not log.has_links or not 0 < log.run.shard_size < log.run.feed.vehicles


def filter(log: WholeLog, write: Write) -> Findings:
    finisher = Finisher(log, _model(log), write)
    if log.has_links:
        return _filter_linked(log, finisher)
    for filtered in ahead(vehicles := UnlinkedFilter(log, _model(log))):
        finisher.write(filtered.sheet)
    return Findings(vehicles.tally, nees=finisher.nees)


def _filter_linked(log: WholeLog, finisher: Finisher) -> Findings:
    from codedtrack.offline import linked

    streams = linked.Streams(log, linked.needs_shards(log))
    score = linked.JointScore(log)

    def frames() -> Iterator[linked.Frame]:
        for step, rows in log.steps():
            yield streams.frame(step, rows)
            if log.truth is not None:
                score.add(streams.belief)

    for sheet in linked.sheets_of(frames()):
        finisher.write(sheet)
    return Findings(streams.tally, streams.exact, score.nees)


def _write_in_order(log: WholeLog, backward: Iterable[TrackTable], finisher: Finisher) -> int:
    """Returns how many rows the sheets reject."""
    rejected = 0
    with Spill[tuple[TrackTable, Floats | None]](log.folder) as shelf:
        for sheet in backward:
            shelf.append((sheet, finisher.look_back(sheet)))
            rejected += int(np.count_nonzero(sheet.rejected))
        for index in reversed(range(len(shelf))):
            finisher.write(*shelf[index])
            log.progress("writing", 1 - index / len(shelf))
    return rejected


def _rejecting(tally: Tally, rejected: int) -> Tally:
    """The filter's tally with the smoother's verdicts."""
    return tally | {"rejected": rejected, WITHDRAWN: 0}


def smooth(log: WholeLog, write: Write) -> Findings:
    finisher = Finisher(log, _model(log), write)
    if log.has_links:
        return _smooth_linked(log, finisher)
    with ExitStack() as stack:
        reweighter = Reweighter(log, _model(log), stack)
        reweighter.take(vehicles := UnlinkedFilter(log, _model(log)))
        rejected = _write_in_order(log, reweighter.smoothed(), finisher)
    return Findings(_rejecting(vehicles.tally, rejected), nees=finisher.nees)


def _smooth_linked(log: WholeLog, finisher: Finisher) -> Findings:
    """A joint pass is dear, so there is one. Fixes get their weights from each vehicle's own track."""
    from codedtrack.offline.linked import needs_shards
    from codedtrack.offline.linked_smoother import LinkedSmoother, Weights

    model = _model(log)
    weights = None
    with ExitStack() as stack:
        reweighter = Reweighter(log, model, stack)
        if reweighter.is_robust:
            reweighter.take(UnlinkedFilter(log, model))
            weights = Weights(reweighter.weights(), reweighter.least_weight)
        smoother = LinkedSmoother(log, smoother_model(log, model), needs_shards(log), weights)
        _write_in_order(log, smoother.smoothed(), finisher)
    return Findings(
        _rejecting(smoother.filter.tally, smoother.rejected), smoother.streams.exact, finisher.nees
    )
