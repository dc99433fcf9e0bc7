"""The worker's stage: run tasks, and keep the state of each stream."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from codedtrack.common import wire
from codedtrack.common.counts import Tally, add
from codedtrack.common.net.messages import Piece, Prior, Result, Snapshot, Task
from codedtrack.common.pipeline.priors import Priors
from codedtrack.common.pipeline.scheme import Scheme, Worked, stage_class


@dataclass(frozen=True)
class Stream:
    step: int = -1
    state: Any = None
    tally: Tally = field(default_factory=dict)


class Runner:
    """For a stateless scheme. Called with any other, it makes that scheme's own."""

    listens = True  # to the monitor's broadcast
    stateful = False  # whether its tasks are those of streams

    def __new__(
        cls, scheme: Scheme | None = None, name: str = "", priors: Priors | None = None, *_: Any, **__: Any
    ) -> "Runner":
        return object.__new__(cls if scheme is None else stage_class(cls, scheme.stages().runner))

    def __init__(self, scheme: Scheme, name: str, priors: Priors | None = None) -> None:
        self.scheme, self.name = scheme, name
        self.priors = priors or Priors(scheme.run, scheme.run.lag + 2)
        self.streams: dict[int, Stream] = {}

    def hear(self, prior: Prior) -> None:
        self.priors.add(prior.belief, prior.complete)

    def hold(self, piece: Piece) -> None:
        raise ValueError("this scheme has no slices")

    def holdings(self) -> list[tuple[int, int]]:
        """The share of each slice, and how many of its rows have come."""
        return []

    def keep(self, shares: Collection[int]) -> None:
        """Let go of all others."""
        self.streams = {share: stream for share, stream in self.streams.items() if share in shares}

    def still_wanted(self, waiting: list[Task]) -> list[Task]:
        """Those of some stateless tasks that none of the others makes needless."""
        return waiting

    def has_more(self, task: Task, now: float) -> bool:
        """Whether work that the worker has missed will come once this task is done."""
        return False

    def can_run(self, task: Task) -> bool:
        return self.priors.newest >= task.after

    def run(self, task: Task) -> Result:
        return self._result(
            task, self.scheme.work(None, task.payload, self.priors.predicted(task.target)), {}
        )

    def _result(self, task: Task, worked: Worked, tally: Tally) -> Result:
        head = task.run, task.epoch, task.step, task.job, task.share
        return Result(*head, self.name, worked.result, tally, worked.rejected)

    def follow(self, task: Task) -> None:
        """Keep a stream up to date with a task whose result nobody needs."""
        stream = self.streams.get(task.share, Stream())
        worked = self.scheme.follow(wire.opened(stream.state), wire.opened(task.payload))
        self.streams[task.share] = Stream(task.step, worked.state, add(stream.tally, worked.tally))

    def skip(self, task: Task) -> None:
        """Move a stream past a task that failed, which would fail on every other worker too."""
        if (stream := self.streams.get(task.share, Stream())).step == task.after:
            self.streams[task.share] = Stream(
                task.step, stream.state, add(stream.tally, {"failed": task.rows})
            )

    def save(self, task: Task) -> Snapshot:
        """The stream's state just after this task."""
        stream = self.streams[task.share]
        state = wire.dumps(self.scheme.save(wire.opened(stream.state)))
        return Snapshot(task.run, task.epoch, task.share, stream.step, state, stream.tally)

    def restore(self, snapshot: Snapshot) -> None:
        state = None if snapshot.state is None else wire.Packed(snapshot.state)
        if not snapshot.optional:  # A resting copy will most likely get the next before it needs this one.
            state = wire.opened(state)
        self.streams[snapshot.share] = Stream(snapshot.step, state, snapshot.tally)
