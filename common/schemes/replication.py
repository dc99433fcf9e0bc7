"""Replication with state: each copy keeps the filter, so a returning worker catches up by itself."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from codedtrack.common.history import History, advance
from codedtrack.common.models.base import Belief
from codedtrack.common.schemes.base import Decoded, Encoded, Scheme, Step, Worked
from codedtrack.common.schemes.baselines import observer_operations


class Replication(Scheme):
    stateful = True

    def encode(self, step: Step) -> Encoded:
        start = None
        if step.memory is None:
            start = self.model.start(0) if step.prior is None else step.prior
        copies = min(self.run.copies, step.workers)
        task = {"step": step.number, "rows": step.rows, "start": start}
        operations = copies * observer_operations(step.rows)
        return Encoded({0: task}, copies=self.run.copies, memory=True, operations=operations)

    def work(self, state: History | None, task: dict[str, Any], prior: None) -> Worked:
        done = advance(self.run, state or History.starting(task["start"]), task["step"], task["rows"])
        return Worked(done.history.belief, done.history, done.tally, np.flatnonzero(done.rejected))

    def decode(self, prior: Belief, notes: None, results: Mapping[int, Belief], memory: None) -> Decoded:
        return Decoded(results[0])

    def save(self, state: History) -> History:
        return state.thinned()
