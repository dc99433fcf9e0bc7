"""Who is at fault: each device's wrong clock and rows left out, for the log and for `status`."""

import heapq
import logging
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from codedtrack.common.errors import printable
from codedtrack.common.estimate import SourceStatus
from codedtrack.common.limits import MAX_LISTED_SOURCES, MAX_VEHICLES
from codedtrack.common.stamps import duration

log = logging.getLogger(__name__)

ClockState = Literal["ok", "ahead", "behind", "stuck"]

_QUIET = 10.0  # seconds between two lines on one subject
_MOST_NAMED = 5  # in one line, or in one go
_ARRIVAL = "use observer --clock arrival"
_HINTS = {
    "late": "they are older than --lag, and of a linked vehicle or older than its last fix; raise --lag",
    "early": f"they are over a minute ahead of the run's clock; check the device's clock, or {_ARRIVAL}",
    "wrong_model": "they do not fit the run's model, or mix latitude and longitude with x and y",
    "unknown_observer": "the model has no observer of that name",
    "over_limit": "there are too many rows or vehicles; see docs/reference/limits.md",
    "lost": "no worker could take them within --lag",
    "lost_in_transit": "they were sent but never arrived",
}


@dataclass
class _DeviceRecord:
    clock: ClockState = "ok"
    offset: float = 0.0
    is_corrected: bool = False
    corrected: int = 0
    overdue: int = 0
    left_out: Counter[str] = field(default_factory=Counter)
    said: str = ""
    said_at: float = -math.inf

    @property
    def weight(self) -> tuple[bool, int, int]:
        return self.clock != "ok", self.left_out.total(), self.corrected + self.overdue

    @property
    def on_time(self) -> str:
        """What there is to say of its clock and its delays."""
        if self.clock == "stuck":
            return f"its clock stands still, so its rows count as they arrive; set it, or {_ARRIVAL}"
        size = duration(abs(self.offset))
        if self.is_corrected:
            return f"its clock is {size} {self.clock}, which is corrected for; set it, or {_ARRIVAL}"
        if self.clock != "ok":
            doubt = "which is taken as delay" if self.clock == "behind" else "and not yet corrected"
            return f"its stamps are {size} {self.clock}, {doubt}; if its clock is wrong, set it or {_ARRIVAL}"
        if self.corrected:
            return f"its clock is right again, after {self.corrected} rows were corrected"
        return (
            f"{self.overdue} of its fixes were older than --lag, and were still used" if self.overdue else ""
        )

    def status(self) -> SourceStatus:
        hints = [
            f"{reason.replace('_', ' ')}: {_HINTS[reason]}" for reason in self.left_out if reason in _HINTS
        ]
        advice = ". ".join(filter(None, [self.on_time, *hints]))
        return SourceStatus(
            self.clock, round(self.offset, 3), self.corrected, self.overdue, dict(self.left_out), advice
        )


@dataclass
class _Unsaid:
    """The rows left out for one reason since its last line in the log."""

    count: int = 0
    by_device: Counter[str] = field(default_factory=Counter)
    due: float | None = None
    said_at: float = -math.inf


class Sources:
    def __init__(self, inherited: Mapping[str, SourceStatus] | None = None, gather: float = 0.0) -> None:
        """A line in the log waits `gather` seconds, so that it counts the whole of a burst."""
        self._gather = gather
        self._sources = {
            name: _DeviceRecord(s.clock, s.offset, False, s.corrected, s.overdue, Counter(s.left_out))
            for name, s in (inherited or {}).items()
        }
        for source in self._sources.values():
            source.is_corrected = source.clock != "ok" and source.corrected > 0
        self._unsaid: dict[str, _Unsaid] = {}
        self._changed = {name for name, source in self._sources.items() if source.clock != "ok"}
        self._look: float | None = None

    def __contains__(self, name: str) -> bool:
        return name in self._sources

    def _source(self, name: str) -> _DeviceRecord:
        """Kept in order of last use, so that the longest quiet gives way."""
        self._sources[name] = source = self._sources.pop(name, None) or _DeviceRecord()
        if len(self._sources) > MAX_VEHICLES:
            del self._sources[oldest := next(iter(self._sources))]
            self._changed.discard(oldest)
        return source

    def note_clock(
        self, name: str, clock: ClockState, offset: float, corrected: int, is_corrected: bool = False
    ) -> None:
        source = self._source(name)
        source.clock = clock
        source.offset = offset
        source.is_corrected = is_corrected
        source.corrected += corrected
        self._changed.add(name)

    def note_overdue(self, name: str, count: int) -> None:
        """Only a device that was seen to be late is charged. The others' rows waited in the cluster."""
        if name in self._sources:
            self._sources[name].overdue += count
            self._changed.add(name)

    def leave_out(self, reason: str, count: int, by_device: Mapping[str, int]) -> None:
        for name, rows in by_device.items():
            self._source(name).left_out[reason] += rows
        if reason in _HINTS:
            unsaid = self._unsaid.setdefault(reason, _Unsaid())
            unsaid.count += count
            if len(unsaid.by_device) < MAX_VEHICLES:
                unsaid.by_device.update(by_device)

    def statuses(self) -> tuple[dict[str, SourceStatus], int]:
        """The worst, and how many more there are."""
        faulty = [item for item in self._sources.items() if any(item[1].weight)]
        worst = heapq.nlargest(MAX_LISTED_SOURCES, faulty, key=lambda item: item[1].weight)
        return {name: source.status() for name, source in worst}, len(faulty) - len(worst)

    def narrate(self, now: float, totals: Mapping[str, float]) -> None:
        for reason, unsaid in self._unsaid.items():
            if unsaid.count and unsaid.due is None:
                unsaid.due = max(now + self._gather, unsaid.said_at + _QUIET)
            if unsaid.due is not None and now >= unsaid.due:
                _say_left_out(reason, unsaid, round(totals.get(reason, 0)))
                self._unsaid[reason] = _Unsaid(said_at=now)
        if self._changed and self._look is None:
            self._look = now + self._gather
        if self._look is not None and now >= self._look:
            self._look = None
            self._say_clocks(now)

    def _say_clocks(self, now: float) -> None:
        news = []
        for name in sorted(self._changed):
            source = self._sources[name]
            if now - source.said_at < _QUIET:
                continue
            self._changed.discard(name)
            gist = source.on_time if source.clock == "ok" else f"{source.clock} {source.is_corrected}"
            if gist and gist != source.said:
                source.said = gist
                source.said_at = now
                news.append((name, source))
        for name, source in news[:_MOST_NAMED]:
            log.warning("device %s: %s", printable(name), source.on_time)
        if len(news) > _MOST_NAMED:
            log.warning("likewise %d more devices; `codedtrack status` lists them", len(news) - _MOST_NAMED)


def _say_left_out(reason: str, unsaid: _Unsaid, total: int) -> None:
    named = [f"{count} of {printable(name)}" for name, count in unsaid.by_device.most_common(_MOST_NAMED)]
    if (others := len(unsaid.by_device) - len(named)) > 0:
        named.append(f"and of {others} more devices")
    whose = f" ({', '.join(named)})" if named else ""
    in_all = f", {total} in all" if total > unsaid.count else ""
    log.warning("left out %d observations as %s%s%s: %s", unsaid.count, reason, whose, in_all, _HINTS[reason])
