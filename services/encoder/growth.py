"""When a live fleet has outgrown the scheme that was chosen for it."""

from dataclasses import replace

import numpy as np

from codedtrack.common.catalogue import traits
from codedtrack.common.options import Coding
from codedtrack.common.rows import Feed, Rows
from codedtrack.common.run import Run, choose_scheme
from codedtrack.common.tracking.belief import Belief


class Growth:
    def __init__(self, run: Run, coding: Coding, memory: int, known: list[str], step: int) -> None:
        """`known` are the vehicles that are tracked at this step."""
        self._run = run
        self._coding = coding
        self._memory = memory
        self._seen = dict.fromkeys(known, step)

    def outgrown(self, rows: Rows, step: int) -> Feed | None:
        """The feed as it has become, if a run that began with it would have had another scheme."""
        if not len(rows):
            return None
        self._seen = {name: seen for name, seen in self._seen.items() if step - seen <= self._memory}
        self._seen.update(dict.fromkeys(rows.ids.tolist(), step))
        # Late rows are coded with the others of their own step.
        most = int(np.unique(np.ceil(rows.time), return_counts=True)[1].max())
        run = self._run
        feed = replace(run.feed, vehicles=len(self._seen), rows_per_step=most)
        return None if choose_scheme(self._coding, run.model, feed, run.scheme) == run.scheme else feed


def growth_of(run: Run, coding: Coding, inherited: Belief | None) -> Growth | None:
    """None if the scheme is there to stay: it was asked for, takes any size, or the size was known ahead."""
    memory = run.pace.pick(run.model.memory, None)
    if memory is None or coding.scheme is not None or coding.paper or not traits(run.scheme).dense:
        return None
    if inherited is None:
        return Growth(run, coding, memory, [], 0)
    return Growth(run, coding, memory, run.model.describe(inherited)[0].tolist(), inherited.step)
