"""The worker's logic: queue tasks, do one at a time, and pause if asked to straggle."""

import logging
import math
import random
from typing import Any

from codedtrack.common import schemes
from codedtrack.common.errors import cause_of
from codedtrack.common.net.messages import (
    Assignment,
    Hello,
    Piece,
    Prior,
    Progress,
    Result,
    Snapshot,
    Start,
    Task,
)
from codedtrack.common.pipeline.runner import Runner, Stream
from codedtrack.common.roles.core import ENCODER, MONITOR, Core, Outgoing
from codedtrack.common.roles.timers import Every
from codedtrack.common.run import Run
from codedtrack.services.worker.hedging import Hedging

log = logging.getLogger(__name__)

_MAX_QUEUED = 20_000
_ENCODER_SILENCE = 3.0
_UNSTARTED = Stream()


class WorkerCore(Core):
    def __init__(
        self,
        name: str,
        stragglers: float = 0.0,
        seed: int | None = None,
        scheme: str | None = None,
        spare_wait: float = 0.0,
    ) -> None:
        """`scheme` is the one user's scheme that this worker may load.

        With `spare_wait`, spare copies and snapshots wait for a `Hedging`.
        """
        super().__init__(log)
        self.name, self._trusted = name, scheme
        self._stragglers = stragglers
        self._random = random.Random(seed)
        self._runner: Runner | None = None
        self._epoch = 0
        self._tasks: dict[tuple[int, int, int], Task] = {}  # stateless: by step, job and share
        self._queues: dict[int, dict[int, Task]] = {}  # stateful: by share, then the step before
        self._ranks: dict[int, int] = {}  # as last told, so that a promotion hurries the backlog too
        self._resting: set[int] = set()  # spare copies that work only to stand in
        self._unsaved: dict[int, Task] = {}  # by share: the last task done, if it asked for a snapshot
        self._early_prior: Prior | None = None
        self._closed = -1
        self._heard = -math.inf
        self._resume = -math.inf
        self.lull = Hedging(spare_wait)
        self._held = math.inf
        self._began: float | None = None  # when the last tick started a task
        self._was_first = False  # whether that was a first copy's
        self._working_since = math.inf  # on first copies, without a break
        self._swamped = False  # for more than a step
        self._owed = 0  # tasks left of those that were waiting when the last pause ended
        self._pause_next = False
        self._busy = False
        self._remind = Every(10.0)

    @property
    def interests(self) -> tuple[type, ...]:
        """What it needs of the monitor's broadcast. Whatever else it heard would cost both of them time."""
        if self._runner is not None and not self._runner.listens:
            return ()
        return (Prior, Progress) if self.lull.wait else (Prior,)

    def hello(self, port: int = 0, address: str | None = None) -> Hello:
        streams = []
        if self._runner is not None:
            for share in self._runner.streams.keys() | self._queues.keys():
                received = done = self._runner.streams.get(share, _UNSTARTED).step
                queue = self._queues.get(share, {})
                while received in queue:
                    received = queue[received].step
                streams.append((share, received, done))
        run = self._runner.scheme.run if self._runner else None
        return Hello(
            self.name,
            port,
            address,
            run=run.id if run else None,
            epoch=self._epoch,
            streams=streams,
            dropped=dict(+self.dropped),
            slices=self._runner.holdings() if self._runner else [],
            rests=bool(run and self._may_keep_quiet(run)),
            swamped=self._swamped,
        )

    def _may_keep_quiet(self, run: Run) -> bool:
        """A worker with no first copy answers for its spare ones, or it would look as if it had failed."""
        return self.lull.applies(run) and 0 in self._ranks.values()

    def _start(self, start: Start) -> None:
        before = self._runner and self._runner.scheme.run
        if before and (start.epoch, start.run.made) <= (self._epoch, before.made):
            return
        self._runner = Runner(schemes.load(start.run, self._trusted), self.name)
        self._runner.scheme.warm_up()
        self._epoch = start.epoch
        self._forget_tasks()
        if self._early_prior and self._early_prior.run == start.run.id:
            self._runner.hear(self._early_prior)
        log.info("joined run %s (%s)", start.run.id, start.run.scheme)

    def _queued(self) -> int:
        return len(self._tasks) + sum(map(len, self._queues.values()))

    def _take(self, runner: Runner, task: Task, now: float) -> None:
        if task.worker != self.name or (runner.stateful and task.after >= task.step):
            self.dropped["stale"] += 1
        elif self._queued() >= _MAX_QUEUED:
            self.dropped["overflow"] += 1
        elif not runner.stateful:
            self._tasks[task.step, task.job, task.share] = task
        elif task.step > runner.streams.get(task.share, _UNSTARTED).step:
            self._queues.setdefault(task.share, {})[task.after] = task
            self._ranks[task.share] = task.rank
            self._resting = self._resting | {task.share} if task.rests else self._resting - {task.share}
            self.lull.note_task(task.step, now)

    def _restore(self, runner: Runner, snapshot: Snapshot) -> None:
        if snapshot.optional and snapshot.step <= runner.streams.get(snapshot.share, _UNSTARTED).step:
            return
        runner.restore(snapshot)
        self._unsaved.pop(snapshot.share, None)
        queue = self._queues.get(snapshot.share, {})
        self._queues[snapshot.share] = {at: task for at, task in queue.items() if at >= snapshot.step}

    def _receive(self, message: Any, now: float) -> None:
        runner = self._runner
        if isinstance(message, Start):
            self._start(message)
        elif isinstance(message, Prior):
            self._early_prior = message
            if runner and message.run == runner.scheme.run.id:
                runner.hear(message)
            return
        elif isinstance(message, Progress):
            if runner and (message.run, message.epoch) == (runner.scheme.run.id, self._epoch):
                self.lull.hear(message)
            return
        elif runner is None or (message.run, message.epoch) != (runner.scheme.run.id, self._epoch):
            self.dropped["stale"] += 1
        elif isinstance(message, Task):
            self._take(runner, message, now)
        elif isinstance(message, Piece):
            runner.hold(message)
        elif isinstance(message, Snapshot):
            self._restore(runner, message)
        elif isinstance(message, Assignment):
            self._closed = message.closed
            kept = set(message.streams)
            self._resting &= kept
            runner.keep(kept)
            self._queues = {share: queue for share, queue in self._queues.items() if share in kept}
            self._ranks = {share: rank for share, rank in self._ranks.items() if share in kept}
            self._unsaved = {share: task for share, task in self._unsaved.items() if share in kept}
        self._heard = now

    def _runnable(self, runner: Runner, now: float) -> list[Task]:
        run = runner.scheme.run
        closed = max(self._closed, run.pace.overdue(now))
        for key in [key for key in self._tasks if key[0] <= closed]:
            del self._tasks[key]
            self.dropped["stale"] += run.pace.survives_failure  # Otherwise another has done it first.
        if len(wanted := runner.still_wanted([*self._tasks.values()])) < len(self._tasks):
            self._tasks = {(task.step, task.job, task.share): task for task in wanted}
        awake = (share for share in self._queues if share not in self._resting or self.lull.lacks(share))
        heads = (self._queues[share].get(runner.streams.get(share, _UNSTARTED).step) for share in awake)
        return [task for task in (*self._tasks.values(), *heads) if task is not None and runner.can_run(task)]

    def _do(self, runner: Runner, task: Task) -> Outgoing:
        self._tasks.pop((task.step, task.job, task.share), None)
        self._queues.get(task.share, {}).pop(task.after, None)
        overdue = self._save(runner, task.share) if task.share in self._unsaved else []
        try:
            answer = self._answer(runner, task)
        except Exception as error:  # The task came from the network, and the scheme may be a user's.
            if runner.stateful and runner.scheme.run.pace.survives_failure:
                runner.skip(task)
            return [*self._failed(task, error), *overdue]
        if task.save and runner.stateful:
            self._unsaved[task.share] = task
        return [*answer, *overdue]

    def _answer(self, runner: Runner, task: Task) -> Outgoing:
        is_backlog = task.step in self._queues.get(task.share, {})
        is_spare = runner.stateful and self._rank(task) > 0 and self._may_keep_quiet(runner.scheme.run)
        if (is_backlog or is_spare) and task.step <= self.lull.complete:
            runner.follow(task)
            return []
        return [(MONITOR, runner.run(task))]

    def _save(self, runner: Runner, share: int) -> Outgoing:
        task = self._unsaved.pop(share)
        try:
            return [(ENCODER, runner.save(task))]
        except Exception as error:  # A user's scheme may keep a state that cannot be sent.
            return self._failed(task, error)

    def _failed(self, task: Task, error: Exception) -> Outgoing:
        self.dropped["failed"] += 1
        text = f"working on step {task.step} failed: {cause_of(error)}"
        if self._runner is None or self._runner.scheme.run.pace.survives_failure:  # A replay ends with it.
            self.complaints.warn("failed", text)
        result = Result(task.run, task.epoch, task.step, task.job, task.share, self.name, error=text)
        return [(MONITOR, result)]

    def _recover(self, cause: str, now: float) -> bool:
        self._runner = None
        self._early_prior = None
        self._epoch = 0
        self._busy = False
        self._forget_tasks()
        return True

    def _forget_tasks(self) -> None:
        self.dropped["stale"] += self._queued()
        self._closed = -1
        self.lull = Hedging(self.lull.wait)
        self._resting = set()
        self._tasks = {}
        self._queues = {}
        self._ranks = {}
        self._unsaved = {}

    def _rank(self, task: Task) -> int:
        return self._ranks.get(task.share, task.rank)

    def _priority(self, task: Task) -> tuple[int, bool, int]:
        """The least goes first."""
        return self._rank(task), task.share in self._resting, task.step

    def _tick(self, now: float) -> Outgoing:
        if now - self._heard > _ENCODER_SILENCE and self._remind.due(now):
            log.info("waiting for the encoder to give it a run")
        if self._began is not None:
            self.lull.took = now - self._began
            if self._was_first:
                self.lull.note_first_copy(now)
        if not (self._busy and self._was_first) or self._pause_next:
            self._working_since = now
        self._busy = self._swamped = False
        self._held = math.inf
        self._began = None
        if self._pause_next:
            self._pause_next = False
            self._resume = now + self._random.expovariate(1 / self._stragglers)
        if self._runner is None or now < self._resume:
            return []
        self._resume = -math.inf
        runnable = self._runnable(self._runner, now)
        task = min(runnable, key=self._priority, default=None)
        if task is None:
            self._owed = 0
        if task is None or self._rank(task):
            wakes = task is not None and task.share in self._resting and not self._unsaved
            opening = self.lull.waking if wakes else self.lull.opening
            if (task or self._unsaved) and now < (start := opening(self._runner.scheme.run, now)):
                self._held = start
                return []
            if self._unsaved:
                self._busy = True
                return self._save(self._runner, next(iter(self._unsaved)))
        if task is None:
            return []
        # A returning worker does all that it missed before it pauses again.
        self._owed = (self._owed or self._queued()) - 1
        out = self._do(self._runner, task)
        self._busy = True
        self._began = now
        self._was_first = not self._rank(task)
        self._swamped = self._was_first and now - self._working_since > self._runner.scheme.run.dt
        behind = self._runner.has_more(task, now)
        if self._stragglers and not (behind or (self._owed and self._runnable(self._runner, now))):
            self._pause_next = True
            self._owed = 0
        return out

    @property
    def hangs_on_broadcasts(self) -> bool:
        """Whether a broadcast could release any work. If not, it can wait until the worker next wakes."""
        spares = {share for share, rank in self._ranks.items() if rank}
        return not self._resting or not spares <= self._resting

    def wake(self) -> float:
        return -math.inf if self._busy else self._held if self._resume == -math.inf else self._resume
