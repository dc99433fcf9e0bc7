"""The paper's schemes that code nothing: the central filter, the uncoded split, and its replication."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from codedtrack.common.pipeline.history import apply
from codedtrack.common.pipeline.scheme import Decoded, Encoded, Scheme, Step, Worked, batch_of, prior_of
from codedtrack.common.rows import Rows
from codedtrack.common.tracking.belief import Belief
from codedtrack.common.tracking.gate import Batch


def observer_operations(rows: Rows) -> float:
    """The paper's cost of an uncoded update: one inversion of S per observer."""
    sizes = np.bincount(rows.reporter, np.isfinite(rows.values) @ np.ones(rows.values.shape[1]))
    return float((sizes**3).sum())


class Central(Scheme):
    """The monitor filters everything itself."""

    def encode(self, step: Step) -> Encoded:
        return Encoded({}, batch_of(step))

    def work(self, state: None, task: Any, prior: Belief | None) -> Worked:
        raise TypeError("the central filter has no tasks")

    def decode(self, prior: Belief, notes: Batch, results: Mapping[int, Any], memory: None) -> Decoded:
        return Decoded(apply(self.model, prior, notes))


class Uncoded(Scheme):
    """Each observer goes to one worker, and the monitor averages the estimates that come back."""

    exact = False

    def encode(self, step: Step) -> Encoded:
        batch = self.model.reduced(batch_of(step))
        _, observer = np.unique(batch.rows.reporter, return_inverse=True)
        share = observer % step.workers
        tasks = {number: batch.take(share == number) for number in np.unique(share).tolist()}
        return Encoded(tasks, None if tasks else batch, operations=observer_operations(batch.rows))

    def work(self, state: None, task: Batch, prior: Belief | None) -> Worked:
        return Worked(apply(self.model, prior_of(prior), task))

    def decode(self, prior: Belief, notes: Any, results: Mapping[int, Belief], memory: None) -> Decoded:
        if not results:  # The step has only controls, which are its notes.
            return Decoded(self.model.admit(prior, notes))
        beliefs = [results[share] for share in sorted(results)]
        return Decoded(beliefs[0] if len(beliefs) == 1 else self.model.average(beliefs))


class PaperReplication(Uncoded):
    """Every copy updates the broadcast estimate with all rows. A step that none answers is lost."""

    exact = True

    def encode(self, step: Step) -> Encoded:
        copies = min(self.run.copies, step.workers)
        return Encoded({0: batch_of(step)}, copies=copies, operations=copies * observer_operations(step.rows))

    def enough(self, notes: None, planned: Collection[int], arrived: Collection[int]) -> bool:
        return bool(arrived)

    def decode(self, prior: Belief, notes: None, results: Mapping[int, Belief], memory: None) -> Decoded:
        return Decoded(results[0])
