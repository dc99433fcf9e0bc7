"""Virtual workers: who is given each task, and when its result comes. Times are in steps."""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from codedtrack.common.net.messages import Task
from codedtrack.common.pipeline.coder import Coded
from codedtrack.experiments.experiment import Experiment
from codedtrack.experiments.timing import back_at, deaths, pauses_of


@dataclass(eq=False)
class Order:
    """One task, however many workers are given it."""

    task: Task
    operations: float  # one copy's part of the paper's count
    handed: int  # when a worker was last given it
    holders: list["Worker"] = field(default_factory=list)
    answered: bool = False


@dataclass(eq=False)
class Worker:
    pauses: Iterator[float]  # seconds
    dies: float
    free: float = 0.0
    heard: float = 0.0  # when its last result came
    batch: int = 0  # tasks left to do before its next pause
    queue: deque[Order] = field(default_factory=deque)


class Crew:
    def __init__(self, experiment: Experiment, seed: int, steps: int, dt: float, stateful: bool) -> None:
        timing = experiment.timing
        self._availability = timing.availability
        self._dt = dt
        self._stateful = stateful
        self._charge = timing.charge / dt
        self._patience = timing.reassign / dt - 1e-9
        self.live = [  # as far as the encoder knows
            Worker(pauses_of(timing, experiment.stragglers, experiment.trace, seed, number), dies / dt)
            for number, dies in enumerate(deaths(timing, experiment.workers, steps * dt, seed))
        ]
        self._streams: dict[int, list[Worker]] = {}
        self._open: list[Order] = []
        self._underway: list[tuple[float, int, Worker, Order]] = []
        self._serial = itertools.count()

    def _give(self, order: Order, workers: list[Worker], now: int) -> None:
        order.handed = now
        order.holders += workers
        for worker in workers:
            worker.queue.append(order)

    def _holders(self, share: int, copies: int) -> list[Worker]:
        """A stream stays with its workers, and makes up its copies from those that hold the fewest."""
        holders = self._streams.setdefault(share, [])
        while len(holders) < copies:
            others = (worker for worker in self.live if worker not in holders)
            worker = min(others, key=lambda w: sum(w in held for held in self._streams.values()))
            self._catch_up(worker, share)
        return holders

    def _catch_up(self, worker: Worker, share: int) -> None:
        """Start a stream at a worker, from the state after the last task that was answered."""
        self._streams[share].append(worker)
        for order in self._open:
            if order.task.share == share and worker not in order.holders:
                self._give(order, [worker], order.handed)

    def hand_out(self, coded: Coded, now: int) -> None:
        if self._stateful:
            going = coded.encoded[0].tasks
            self._streams = {share: held for share, held in self._streams.items() if share in going}
        for position, task in enumerate(coded.tasks):
            encoded = coded.encoded[task.job]
            copies = min(encoded.copies, len(self.live))
            order = Order(task, encoded.operations / len(encoded.tasks) / max(copies, 1), now)
            if self._stateful:
                holders = self._holders(task.share, copies)
            else:
                holders = [self.live[(position * copies + copy) % len(self.live)] for copy in range(copies)]
            self._give(order, holders, now)
            self._open.append(order)

    def reassign(self, now: int, needed: Callable[[Task], bool]) -> None:
        """Give up on workers long dead, and hand what is long unanswered to the one last heard from."""
        self._open = [order for order in self._open if not order.answered and needed(order.task)]
        for worker in [worker for worker in self.live if now - worker.dies >= self._patience]:
            self.live.remove(worker)
            self._streams = {s: [w for w in held if w is not worker] for s, held in self._streams.items()}
        if not self.live or math.isinf(self._patience):
            self._open.clear()
        for order in self._open:
            if now - order.handed < self._patience and any(w in self.live for w in order.holders):
                continue
            others = (worker for worker in self.live if worker not in order.holders)
            other = max(others, key=lambda worker: worker.heard, default=None)
            if other is None:
                continue
            if not self._stateful:
                self._give(order, [other], now)
                continue
            # The whole stream moves, since each of its tasks needs the one before.
            share = order.task.share
            for later in self._open:
                if later.task.share == share:
                    self._give(later, [other], now)
            if share in self._streams and other not in self._streams[share]:
                self._streams[share] = [*self._streams[share][1:], other]

    def _work(self, worker: Worker, step: int, closed: int) -> None:
        """Start all that this worker can before the deadline: first its backlog, then one pause."""
        queue = worker.queue
        if not self._stateful and queue and min(order.task.step for order in queue) <= closed:
            begun = itertools.islice(queue, worker.batch)
            left = sum(order.task.step > closed for order in begun)
            if worker.batch and not left:
                self._pause(worker, worker.free)
            worker.batch = left
            queue = worker.queue = deque(order for order in queue if order.task.step > closed)
        while queue and (start := max(worker.free, step)) < step + 1:
            worker.free = start + self._charge
            if worker.free >= worker.dies:
                queue.clear()
                return
            worker.batch = (worker.batch or len(queue)) - 1
            heapq.heappush(self._underway, (worker.free, next(self._serial), worker, queue.popleft()))
            if not worker.batch:
                self._pause(worker, worker.free)

    def _pause(self, worker: Worker, finished: float) -> None:
        worker.free = back_at(self._availability, finished, next(worker.pauses) / self._dt)

    def results(self, step: int, closed: int) -> Iterator[tuple[Worker, Order]]:
        """The tasks finished during this step, in order of arrival. None up to `closed` is begun."""
        for worker in self.live:
            self._work(worker, step, closed)
        while self._underway and self._underway[0][0] < step + 1:
            arrival, _, worker, order = heapq.heappop(self._underway)
            worker.heard = arrival
            yield worker, order
            order.answered = True
