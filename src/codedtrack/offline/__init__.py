"""A log tracked as a whole, in this process: with no messages, and with output by columns.

Each kind of model may have a `Method`. A new one is a module here and a line in `_METHODS`.
"""

import importlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

from codedtrack.common.run import Run
from codedtrack.common.trajectory import Trajectory
from codedtrack.offline.log import WholeLog

# Takes every step of `WholeLog.steps` once, in order, in pieces of a bounded size.
Write = Callable[[Trajectory], None]

# By the model's wire name. Loaded on first use, so that no run pays for another kind's imports.
_METHODS: dict[str, str] = {
    "linear_model": "states",
    "affine_model": "states",
    "composed_model": "states",
    "fleet_model": "fleet",
    "cooperative_model": "cooperative",
}


@dataclass(frozen=True)
class Findings:
    """What the summary needs, beyond the log and the trajectory."""

    tally: dict[str, float]  # the sum of the gate's `Verdict.tally`; the rows that it lacks were used
    exact: bool = True  # whether the whole model was solved, and not shards of it
    nees: float | None = None
    summary: dict[str, Any] = field(default_factory=dict)  # further keys


class Method(Protocol):
    """A module with these three functions."""

    def suits(self, log: WholeLog) -> bool:
        """Whether `filter` gives what `replication` would, and sooner."""

    def filter(self, log: WholeLog, write: Write) -> Findings: ...

    def smooth(self, log: WholeLog, write: Write) -> Findings:
        """The same rows and columns, each estimated from the whole log. `suits` has no say in it."""


def method_for(run: Run) -> Method | None:
    name = _METHODS.get(getattr(run.model, "wire_name", ""))
    method: Any = name and importlib.import_module(f"{__name__}.{name}")
    return method or None
