"""Who holds which stream, for schemes whose workers keep state.

Each stream is a replicated state machine: a snapshot and a log of the tasks since. Any worker given
both reaches the same state, so a stream survives the loss of all its holders.

A spare copy may *rest*: it keeps the tasks undone, and is passed each of the first copy's snapshots, so that
it has only a few to catch up on when it must stand in.
"""

from collections import Counter, deque
from dataclasses import dataclass, field, replace

from codedtrack.common import wire
from codedtrack.common.net.messages import Snapshot, Task
from codedtrack.common.pipeline.coder import Coded
from codedtrack.common.roles.core import HEARTBEAT, Outgoing
from codedtrack.common.roles.timers import Every
from codedtrack.common.schemes import Scheme
from codedtrack.services.encoder.dispatch import WINDOW, Dispatcher, Live

_SNAPSHOT_EVERY = 20  # steps
_RESTING_SNAPSHOT_EVERY = 15  # at most so many steps to catch up on
_FIRST_LEEWAY = 4  # steps, which cost about as much as taking in a snapshot
_SLOW = 1.0  # seconds behind after which a stream gets another holder


@dataclass
class _Holder:
    sent: int  # the last step sent
    since: float  # when it last showed progress, or had all that was sent
    joined: int  # the stream's newest step when it was given the stream
    given: int  # the step of the snapshot that it was given
    received: int = -1
    done: int = -1
    retiring: bool = False
    resting: bool = False


@dataclass
class _StreamLog:
    base: Snapshot
    log: deque[Task] = field(default_factory=deque)
    newer: list[Snapshot] = field(default_factory=list)  # not yet safe to trim the log to
    holders: dict[str, _Holder] = field(default_factory=dict)  # in order of rank
    count: int = 0  # tasks so far
    saves: set[int] = field(default_factory=set)  # steps after which to take a snapshot
    done: int = -1  # the furthest that any holder has got
    cost: float = 1.0
    ended: bool = False

    @property
    def head(self) -> int:
        return self.log[-1].step if self.log else self.base.step

    @property
    def is_unsaved(self) -> bool:
        """Whether the first copy has long sent no snapshot."""
        return len(self.log) > 2 * _SNAPSHOT_EVERY + WINDOW

    def behind(self, name: str) -> int:
        """Steps that a holder has yet to do, not counting those from before it was given the stream."""
        holder = self.holders[name]
        return self.head - max(holder.received if holder.resting else holder.done, holder.joined)

    def is_ready(self, holder: _Holder) -> bool:
        """Whether it could stand in."""
        return (holder.received if holder.resting else holder.done) >= self.base.step


class StreamDispatcher(Dispatcher):
    def __init__(self, scheme: Scheme) -> None:
        super().__init__(scheme)
        self._streams: dict[int, _StreamLog] = {}
        self._copies = 1
        self._balance = Every(HEARTBEAT)  # News of the workers comes no faster.
        self._stalled = (-2, 0.0, 0)  # the monitor's closed step, since when, and how often redone

    def accepts(self) -> bool:
        # What is in a log is never given up, so steps wait in the encoder while workers are behind.
        room = max(self.run.lag, WINDOW)
        long = [stream for stream in self._streams.values() if len(stream.log) > room]
        behind = any(stream.log[-room].step > stream.done or self._is_full(stream) for stream in long)
        return super().accepts() and not behind

    def _is_full(self, stream: _StreamLog) -> bool:
        return len(stream.log) > max(self.run.lag, WINDOW) + 20 * _SNAPSHOT_EVERY

    def streams_of(self, worker: str) -> list[int]:
        return [share for share, stream in self._streams.items() if worker in stream.holders]

    def spare(self, live: Live) -> int:
        held = (sum(map(stream.is_ready, stream.holders.values())) for stream in self._streams.values())
        return max(0, min(held, default=1) - 1)

    def keep(self, snapshot: Snapshot) -> None:
        stream = self._streams.get(snapshot.share)
        if stream and snapshot.step in stream.saves and snapshot.state is not None:
            stream.saves.discard(snapshot.step)
            stream.newer.append(snapshot)

    def _loads(self, primaries: bool = False) -> dict[str, float]:
        loads: dict[str, float] = Counter()  # type: ignore[assignment]
        for stream in self._streams.values():
            for name in list(stream.holders)[: 1 if primaries else None]:
                loads[name] += stream.cost
        return loads

    def _task(self, stream: _StreamLog, name: str, task: Task) -> tuple[str, Task]:
        rank = list(stream.holders).index(name)
        save = task.step in stream.saves and (rank == 0 or stream.is_unsaved)
        holder = stream.holders[name]
        holder.sent = task.step
        # Only a copy that works can make a snapshot, or replace another holder.
        holder.resting &= rank > 0 and not stream.is_unsaved and len(stream.holders) <= self._copies
        return name, replace(task, rank=rank, save=save, worker=name, rests=holder.resting)

    def _rebuild(self, stream: _StreamLog, name: str, now: float) -> Outgoing:
        stream.holders[name] = _Holder(stream.base.step, now, stream.head, stream.base.step)
        return [(name, stream.base), *(self._task(stream, name, task) for task in stream.log)]

    def _fill(self, stream: _StreamLog, live: Live, now: float, copies: int) -> Outgoing:
        out: Outgoing = []
        while len(stream.holders) < min(copies, len(live)):
            out += self._rebuild(stream, self._next_holder(stream, live), now)
        return out

    def _next_holder(self, stream: _StreamLog, live: Live) -> str:
        loads = self._loads()
        if not stream.holders:
            first = self._loads(primaries=True)
            return min(live, key=lambda name: (first[name], loads[name]))
        # One worker's spare copies are spread out, so that several share the work of standing in for it.
        owner = next(iter(stream.holders))
        for other in self._streams.values():
            if next(iter(other.holders), None) == owner:
                for name in other.holders:
                    loads[name] += other.cost
        return min((name for name in live if name not in stream.holders), key=lambda name: loads[name])

    def _place(self, coded: Coded, live: Live, now: float) -> Outgoing:
        (encoded,) = coded.encoded
        out: Outgoing = []
        self._copies = encoded.copies
        for share, stream in self._streams.items():
            stream.ended = share not in encoded.tasks
        for task in sorted(coded.tasks, key=lambda task: -encoded.costs.get(task.share, 1.0)):
            if task.share not in self._streams:
                self._streams[task.share] = _StreamLog(Snapshot(task.run, task.epoch, task.share, -1, None))
            stream = self._streams[task.share]
            stream.cost = encoded.costs.get(task.share, 1.0)
            stream.count += 1
            rests = any(holder.resting for holder in stream.holders.values())
            # Staggered, so that no step carries every stream's snapshot.
            if (stream.count + 7 * task.share) % (_RESTING_SNAPSHOT_EVERY if rests else _SNAPSHOT_EVERY) == 0:
                stream.saves.add(task.step)
            if rests:
                task = replace(task, payload=wire.Packed(wire.dumps(task.payload)))
            stream.log.append(task)
            for name, holder in stream.holders.items():
                if holder.received >= holder.sent:
                    holder.since = now
                holder.resting = task.share in encoded.restful and name in live and live[name].hello.rests
                out.append(self._task(stream, name, task))
            out += self._fill(stream, live, now, 1)
        for task in coded.tasks:  # Spare copies go where the first copies leave room.
            out += self._fill(self._streams[task.share], live, now, self._copies)
        return sorted(out, key=lambda item: getattr(item[1], "rank", -1))

    def _trim(self, stream: _StreamLog) -> None:
        safe = [s for s in stream.newer if s.step <= self.pace.settled(s.step, self.progress.closed)]
        if safe:
            stream.base = max([stream.base, *safe], key=lambda snapshot: snapshot.step)
            stream.newer = [snapshot for snapshot in stream.newer if snapshot.step > stream.base.step]
            stream.saves = {step for step in stream.saves if step > stream.base.step}
            while stream.log and stream.log[0].step <= stream.base.step:
                stream.log.popleft()

    def _follow(self, share: int, stream: _StreamLog, live: Live, now: float) -> Outgoing:
        """Note each holder's progress, and send again from wherever it got stuck."""
        out: Outgoing = []
        for name, holder in list(stream.holders.items()):
            if name not in live:
                del stream.holders[name]
                continue
            received, holder.done = live[name].streams.get(share, (-1, -1))
            stream.done = max(stream.done, holder.done)
            if received != holder.received:
                holder.received, holder.since = received, now
            stuck = received < holder.sent and now - holder.since > self.patience
            if holder.resting and max(holder.done, holder.given) < stream.base.step <= received:
                holder.given = stream.base.step
                out.append((name, replace(stream.base, optional=True)))
            # A copy far behind skips to the snapshot. Otherwise its queue would grow without end. One that
            # has just become the first has less time to lose.
            leeway = _FIRST_LEEWAY if name == next(iter(stream.holders)) else 2 * _SNAPSHOT_EVERY
            oldest = stream.base.step - self.pace.trailing(leeway)
            outrun = received >= 0 and max(holder.done, holder.given) < oldest
            # A full log gets no new task, and so no new snapshot: the lost ones must be made again.
            idle = holder.done >= stream.head and now - holder.since > 2 * self.patience
            unsaved = idle and self._is_full(stream) and not stream.newer
            if (stuck and received < stream.base.step) or outrun or unsaved:
                live[name].streams.pop(share, None)
                out += self._rebuild(stream, name, now)
            elif stuck:
                holder.since = now
                out += [self._task(stream, name, task) for task in stream.log if task.step > received]
        return out

    def _shed(self, stream: _StreamLog) -> None:
        """Once a new holder has caught up, let go of the one that it replaces."""
        holders = stream.holders
        if len(holders) > self._copies and list(holders.values())[-1].done >= max(stream.done - 1, 0):
            del holders[
                min(list(holders)[:-1], key=lambda name: (not holders[name].retiring, holders[name].done))
            ]
        if len(holders) <= self._copies:
            for holder in holders.values():
                holder.retiring = False

    def _move(self, live: Live, now: float) -> Outgoing:
        """Start one stream on its way from a slow or overloaded worker to a better one."""
        running = [stream for stream in self._streams.values() if not stream.ended]
        moving = {list(s.holders)[-1] for s in running if len(s.holders) > self._copies}
        slack = self.pace.trailing(max(3.0, _SLOW / self.run.dt))
        slow = {name for stream in running for name in stream.holders if stream.behind(name) > slack}
        loads = self._loads()
        for stream in running:
            for name, holder in stream.holders.items():
                loads[name] -= stream.cost * holder.retiring

        def urgency(stream: _StreamLog) -> tuple[float, int]:
            """The load of its busiest holder; and that one's rank, so that first copies stay spread."""
            return max(((loads[name], rank) for rank, name in enumerate(stream.holders)), default=(0.0, 0))

        for stream in sorted(running, key=urgency, reverse=True):
            free = [name for name in live if name not in stream.holders and name not in slow | moving]
            if not free or len(stream.holders) != self._copies:
                continue
            taker = min(free, key=lambda name: loads[name])
            giver = max(stream.holders, key=lambda name: (name in slow, loads[name]))
            if slow.issuperset(stream.holders) or loads[giver] - loads[taker] > 1.25 * stream.cost:
                stream.holders[giver].retiring = True
                return self._rebuild(stream, taker, now)
        return []

    def _redo(self, now: float) -> Outgoing:
        """Without deadlines, a result that was lost on its way must be computed again."""
        closed, _, tries = self._stalled
        undone = set(self.progress.planned) - set(self.progress.done)
        waited = [step for step in undone if step > self.pace.settled(step, self.progress.closed)]
        if closed != self.progress.closed or not waited:
            self._stalled = (self.progress.closed, now, 0)
        if not waited or now - self._stalled[1] < self.patience * 2 ** min(tries, 5):
            return []
        self._stalled = (closed, now, tries + 1)
        step = min(waited)
        out: Outgoing = []
        for share, stream in self._streams.items():
            lacking = (step, 0, share) not in self.progress.received and any(
                t.step == step for t in stream.log
            )
            for name in [name for name, h in stream.holders.items() if lacking and h.done >= step][:1]:
                out += self._rebuild(stream, name, now)
        return out

    def _mend(self, live: Live, now: float) -> Outgoing:
        out: Outgoing = []
        for share, stream in list(self._streams.items()):
            self._trim(stream)
            out += self._follow(share, stream, live, now)
            if stream.ended and self.pace.settled(stream.done, self.progress.closed) >= stream.head:
                del self._streams[share]
                continue
            self._shed(stream)
            out += self._fill(stream, live, now, self._copies)
        if self._balance.due(now):
            out += self._move(live, now)
        return out + self._redo(now)
