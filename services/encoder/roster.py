"""Which workers there are. Liveness comes from their hellos, since a frozen peer raises no event."""

import logging
from collections import Counter
from dataclasses import dataclass, field
from functools import reduce
from typing import Literal

from codedtrack.common.errors import CodedTrackError
from codedtrack.common.estimate import WorkerStatus
from codedtrack.common.limits import MAX_WORKERS
from codedtrack.common.net.messages import Hello

log = logging.getLogger(__name__)

GONE = 3.0  # seconds of silence after which its socket is closed
_LISTED = 60.0
_MAX_LISTED_GONE = 16
_MAX_REASONS = 64


@dataclass
class Member:
    hello: Hello
    heard: float
    state: Literal["live", "missing", "gone"] = "live"
    streams: dict[int, tuple[int, int]] = field(default_factory=dict)  # share: step received, step done


def _added(total: Counter[str], member: Member) -> Counter[str]:
    """Workers name their own reasons for dropping messages, so their number needs a bound."""
    total = total.copy() if member.hello.dropped else total
    for reason, count in member.hello.dropped.items():
        total[reason if reason in total or len(total) < _MAX_REASONS else "other"] += count
    return total


class Roster:
    def __init__(self, epoch: int, missing: float) -> None:
        """A worker silent for `missing` seconds is given no more tasks, and its open ones go to others."""
        self.members: dict[str, Member] = {}
        self._epoch, self._missing = epoch, missing
        self._dropped_by_departed: Counter[str] = Counter()

    def hear(self, hello: Hello, now: float) -> bool:
        """True if the worker is new, or back."""
        before = self.members.get(hello.worker)
        if before is not None and before.hello.leaving:
            return False
        if before is None and len(self.reachable()) >= MAX_WORKERS:
            raise CodedTrackError(f"more than {MAX_WORKERS} workers")
        streams = {share: (got, done) for share, got, done in hello.streams if hello.epoch == self._epoch}
        self.members[hello.worker] = Member(hello, now, "gone" if hello.leaving else "live", streams)
        arrived = not hello.leaving and (before is None or before.state != "live")
        if arrived or hello.leaving:
            news = "left" if hello.leaving else "joined" if before is None else "is back"
            log.info("worker %s %s; %d live", hello.worker, news, self._count())
        return arrived

    def renew(self, epoch: int) -> None:
        """The same workers, who are not ready until they have joined this epoch."""
        self._epoch = epoch

    def _count(self) -> int:
        return sum(member.state == "live" for member in self.members.values())

    def age(self, now: float) -> None:
        for name, member in self.members.items():
            silence = now - member.heard
            if member.state == "live" and silence > self._missing:
                member.state = "missing"
                log.warning("worker %s is missing; replanning over %d live", name, self._count())
            if silence > max(GONE, 2 * self._missing):
                member.state = "gone"
        gone = sorted((m.heard, name) for name, m in self.members.items() if m.state == "gone")
        for at, (heard, name) in enumerate(gone):
            if now - heard > _LISTED or at < len(gone) - _MAX_LISTED_GONE:
                self._dropped_by_departed = _added(self._dropped_by_departed, self.members.pop(name))

    def reachable(self) -> dict[str, Hello]:
        return {name: member.hello for name, member in self.members.items() if member.state != "gone"}

    def ready(self, run: str) -> dict[str, Member]:
        """The live workers that know this run and this encoder, in order of name."""
        return {
            name: member
            for name, member in sorted(self.members.items())
            if member.state == "live" and member.hello.run == run and member.hello.epoch == self._epoch
        }

    def statuses(self, now: float) -> list[WorkerStatus]:
        return [WorkerStatus(name, m.state, max(0.0, now - m.heard)) for name, m in self.members.items()]

    def dropped(self) -> Counter[str]:
        return reduce(_added, self.members.values(), self._dropped_by_departed)
