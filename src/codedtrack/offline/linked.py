"""A fleet whose vehicles measure each other, filtered step by step with no messages between the stages."""

from dataclasses import replace
from typing import Any

import numpy as np

from codedtrack.common.arrays import Bools
from codedtrack.common.counts import Tally, add
from codedtrack.common.io.readers import survey
from codedtrack.common.models.base import needed
from codedtrack.common.models.fleet.output import FleetOutput, Frame
from codedtrack.common.pipeline.scheme import Step, Worked
from codedtrack.common.rows import Rows
from codedtrack.common.schemes.replication import Replication
from codedtrack.common.schemes.shards.dealer import StreamTask
from codedtrack.common.tracking.fleet_belief import FleetBelief, as_fleet
from codedtrack.offline.log import WholeLog


def needs_shards(log: WholeLog) -> bool:
    size = log.run.shard_size
    if log.run.scheme == "central" or not 0 < size < log.run.feed.vehicles:
        return False
    return survey.linked(log.recording.table, np.ones(len(log.recording.names), bool)) > size


class Streams:
    """What a cluster would do for `replication`."""

    def __init__(self, log: WholeLog, sharded: bool) -> None:
        run = replace(log.run, lag=0, bare=False, shard_size=log.run.shard_size if sharded else 0)
        self.scheme = Replication(run)
        self._output = FleetOutput(log.output_settings, needed(run.model.tracks))
        self._truth = log.read_truth()
        self.belief = FleetBelief.fresh(-1)
        self.tally: Tally = {}
        self.exact = True
        self.notes: Any = None  # the last step's
        self._memory: Any = None
        self._states: dict[int, Any] = {}

    def _work(self, share: int, state: Any, task: StreamTask) -> Worked:
        return self.scheme.work(state, task, None)

    def step(self, step: int, rows: Rows) -> Bools:
        """Returns which rows the gate rejected."""
        prior = None if self._memory is None else self.belief
        encoded = self.scheme.encode(Step(step, 1, rows, None, prior, True, self._memory))
        worked = {
            share: self._work(share, self._states.get(share), task) for share, task in encoded.tasks.items()
        }
        self._memory = encoded.memory
        self._states = {share: each.state for share, each in worked.items()}
        self.notes = encoded.notes
        self.belief = self.decode(step, self.notes, {share: each.result for share, each in worked.items()})
        rejected = np.zeros(len(rows), bool)
        self.tally = add(self.tally, encoded.left_out)
        for each in worked.values():
            self.tally = add(self.tally, each.tally)
            rejected[each.rejected] = True
        return rejected

    def decode(self, step: int, notes: Any, results: dict[int, Any]) -> FleetBelief:
        decoded = self.scheme.decode(replace(self.belief, step=step), notes, results, None)
        self.exact &= decoded.exact
        return as_fleet(decoded.belief)

    def frame(self, step: int, rows: Rows) -> Frame:
        """Take a step."""
        rejected = self.step(step, rows)
        own = np.flatnonzero(rows.target < 0)
        return self._output.frame(self.belief, rows.take(own), rejected[own], self._truth)
