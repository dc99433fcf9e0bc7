"""Who does which task, for schemes whose tasks any worker can do; and what all dispatchers share."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

from codedtrack.common.net.messages import Job, Plan, Progress, Snapshot, Task
from codedtrack.common.pace import ReplayPace
from codedtrack.common.pipeline.coder import Coded
from codedtrack.common.roles.core import MONITOR, Outgoing
from codedtrack.common.schemes import Scheme
from codedtrack.services.encoder.roster import Member

Live = dict[str, Member]

WINDOW = int(ReplayPace.window)
_MONITOR_SILENCE = 1.0


class Dispatcher(ABC):
    """Keeps what it sent until the monitor has it, and sends again what was lost."""

    def __init__(self, scheme: Scheme) -> None:
        self.scheme = scheme
        self.run = scheme.run
        self.pace = scheme.run.pace
        self.patience = self.pace.patience
        self.progress = Progress(None, 0)
        self._heard = -math.inf
        self._plans: dict[int, tuple[Plan, float]] = {}

    def hear(self, progress: Progress, now: float) -> None:
        self.progress, self._heard = progress, now

    def monitor_is_up(self, now: float) -> bool:
        return now - self._heard < _MONITOR_SILENCE

    def awaits_monitor(self, now: float) -> bool:
        """Whether the monitor has gone, and it alone has the filter, so that what is sent may be lost."""
        return (
            self.scheme.stages().ledger.feeds_back
            and math.isfinite(self._heard)
            and not self.monitor_is_up(now)
        )

    def expired(self, now: float) -> int:
        """The last step for which the monitor wants nothing more, even if it restarts."""
        return self.pace.settled(self.pace.overdue(now) - 1, self.progress.closed)

    def unwanted(self, now: float) -> int:
        """The last step that workers must be told to drop, or -1. They can tell what is overdue."""
        closed = self.expired(now)
        return closed if closed > self.pace.overdue(now) else -1

    def accepts(self) -> bool:
        return sum(step > self.progress.closed for step in self._plans) < self.pace.window

    def is_idle(self) -> bool:
        """Whether the monitor has all that was planned, or has given it up."""
        done = set(self.progress.done)
        return all(step <= self.progress.closed or step in done for step in self._plans)

    def unfinished(self) -> int:
        """How many steps were sent after the newest that the monitor has complete."""
        newest = max([self.progress.closed, *self.progress.done])
        return sum(step > newest for step in self._plans)

    def send(self, plan: Plan, coded: Coded, live: Live, now: float) -> Outgoing:
        tasks = self._place(coded, live, now)
        plan = replace(plan, workers=sorted({name for name, _ in tasks}))
        self._plans[plan.step] = (plan, now)
        return [(MONITOR, plan), *tasks]

    def tick(self, live: Live, now: float) -> Outgoing:
        out: Outgoing = []
        expired = self.expired(now)
        planned = set(self.progress.planned)
        for step, (plan, sent) in list(self._plans.items()):
            lacking = step > self.progress.closed and step not in planned
            if step <= expired:
                del self._plans[step]
            elif lacking and now - sent > self.patience / 2 and self.monitor_is_up(now):
                self._plans[step] = (plan, now)
                out.append((MONITOR, plan))
        return out + self._mend(live, now)

    def keep(self, snapshot: Snapshot) -> None:  # noqa: B027  Only streams have snapshots.
        """Take a worker's snapshot."""

    def streams_of(self, worker: str) -> list[int]:
        return []

    @abstractmethod
    def _place(self, coded: Coded, live: Live, now: float) -> Outgoing: ...

    @abstractmethod
    def _mend(self, live: Live, now: float) -> Outgoing: ...

    @abstractmethod
    def spare(self, live: Live) -> int:
        """How many workers could be lost at once without an incomplete step."""


@dataclass
class _Sent:
    task: Task
    workers: list[str]
    at: float
    tries: int = 0


class TaskDispatcher(Dispatcher):
    def __init__(self, scheme: Scheme) -> None:
        super().__init__(scheme)
        self._open: dict[int, list[_Sent]] = {}
        self._latest: tuple[Job, list[_Sent]] | None = None

    def _place(self, coded: Coded, live: Live, now: float) -> Outgoing:
        names = list(live)
        sent = list[_Sent]()
        turn = 0
        for task in coded.tasks:
            copies = min(coded.encoded[task.job].copies, len(names))
            sent.append(_Sent(task, [names[(turn + copy) % len(names)] for copy in range(copies)], now))
            turn += copies
        if sent:
            self._open[sent[0].task.step] = sent
        if coded.jobs:
            self._latest = (coded.jobs[-1], [each for each in sent if each.task.job == len(coded.jobs) - 1])
        return [(name, replace(each.task, worker=name)) for each in sent for name in each.workers]

    def _unanswered(self) -> Iterator[_Sent]:
        done, received = set(self.progress.done), set(self.progress.received)
        for step, sent in self._open.items():
            if step > self.progress.closed and step not in done:
                yield from (s for s in sent if (step, s.task.job, s.task.share) not in received)

    def _mend(self, live: Live, now: float) -> Outgoing:
        expired = self.expired(now)
        self._open = {step: sent for step, sent in self._open.items() if step > expired}
        if not (live and self.monitor_is_up(now)):
            return []
        unanswered = list(self._unanswered())
        out = Outgoing()
        # Whoever sits on the fewest overdue tasks is likeliest to answer.
        behind = Counter(name for s in unanswered if now - s.at > self.patience / 2 for name in s.workers)
        given: Counter[str] = Counter()
        for each in unanswered:
            abandoned = not any(name in live for name in each.workers)
            if abandoned or now - each.at > self.patience * 2 ** min(each.tries, self.pace.doublings):
                name = min(live, key=lambda name: (name in each.workers, behind[name], given[name]))
                given[name] += 1
                each.workers, each.at, each.tries = [name], now, each.tries + (not abandoned)
                out.append((name, replace(each.task, worker=name)))
        return out

    def spare(self, live: Live) -> int:
        if self._latest is None:
            return 0
        job, sent = self._latest
        load = Counter(name for each in sent for name in each.workers if name in live)
        left = set(live)
        spare = 0
        for name in sorted(live, key=lambda name: -load[name]):
            left.discard(name)
            if not self.scheme.enough(
                job.notes, job.shares, [s.task.share for s in sent if left & {*s.workers}]
            ):
                break
            spare += 1
        return spare
