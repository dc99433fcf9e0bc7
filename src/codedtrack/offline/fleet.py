"""The `Method` of a fleet."""

from collections.abc import Iterable
from contextlib import ExitStack

import numpy as np

from codedtrack.common.arrays import Floats
from codedtrack.common.counts import WITHDRAWN
from codedtrack.common.errors import InputError
from codedtrack.common.models.fleet import FleetModel
from codedtrack.offline import Findings, Write
from codedtrack.offline.log import WholeLog
from codedtrack.offline.reweighting import Reweighter
from codedtrack.offline.sheets import Finisher, Sheet
from codedtrack.offline.shelf import Shelf
from codedtrack.offline.unlinked import UnlinkedFilter


def _model(log: WholeLog) -> FleetModel:
    assert isinstance(log.run.model, FleetModel)
    return log.run.model


def suits(log: WholeLog) -> bool:
    return not log.has_links


def filter(log: WholeLog, write: Write) -> Findings:
    finisher = Finisher(log, _model(log), write)
    for filtered in (vehicles := UnlinkedFilter(log, _model(log))):
        finisher.write(filtered.sheet)
    return Findings(vehicles.tally, nees=finisher.nees)


def _write_in_order(log: WholeLog, backward: Iterable[Sheet], finisher: Finisher) -> int:
    """Returns how many rows the sheets reject."""
    rejected = 0
    with Shelf[tuple[Sheet, Floats | None]](log.folder) as shelf:
        for sheet in backward:
            shelf.append((sheet, finisher.look_back(sheet)))
            rejected += int(np.count_nonzero(sheet.rejected))
        for index in reversed(range(len(shelf))):
            finisher.write(*shelf[index])
            log.progress("writing", 1 - index / len(shelf))
    return rejected


def smooth(log: WholeLog, write: Write) -> Findings:
    if log.has_links:
        raise InputError("--smooth does not yet take a log with links")
    finisher = Finisher(log, _model(log), write)
    with ExitStack() as stack:
        reweighter = Reweighter(log, _model(log), stack)
        reweighter.take(vehicles := UnlinkedFilter(log, _model(log)))
        rejected = _write_in_order(log, (sheet for sheet, _ in reweighter.smoothed()), finisher)
    return Findings(vehicles.tally | {"rejected": rejected, WITHDRAWN: 0}, nees=finisher.nees)
