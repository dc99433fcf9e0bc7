"""A live source's clock, and when each of its rows goes out. No sockets and no clock: callers pass the time.

Devices' rows go out at once, whatever their stamps say. A recording comes faster than it happened, so its
rows wait for their time. They wait side by side, so that one with a wrong stamp holds up no other.
"""

import heapq
import itertools
import logging
import math
import statistics
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from codedtrack.common.arrays import Floats
from codedtrack.common.limits import MAX_VEHICLES
from codedtrack.common.rows import Feed, Rows, TimeFormat
from codedtrack.common.stamps import PUNCTUAL, is_unix, near_present, unix_start
from codedtrack.services.observer.reports import Report, in_time_order

log = logging.getLogger(__name__)

CLOCKS = ("auto", "wall", "feed", "arrival")
_READ_AHEAD = 20_000  # rows
_STRAY = 60.0  # seconds from its neighbours past which a row's stamp says nothing of its turn
_NEIGHBOURS = 5
_BURST = 5.0  # seconds of stamps that, coming at once, suggest a recording
_STARTING = 15.0  # seconds that may pass between stamping a recording with the present and reading it
_PROBATION = 1.5  # seconds for which such a recording has to show itself
_STEADY = 3.0  # seconds for which a live device keeps pace with the clock
_LONGEST_GAP = 600.0


@dataclass
class _Headstart:
    """By how many seconds one device's stamps run before their arrival."""

    first: float
    latest: float
    since: float  # it has stayed near `kept` from this moment...
    kept: float
    heard: float  # ...to this one

    @property
    def is_steady(self) -> bool:
        return self.heard - self.since >= _STEADY


class _Held(NamedTuple):
    turn: float  # the Unix time at which it is due
    order: int
    read: float
    rows: Rows


def _to_wall(feed: Feed) -> float:
    return (feed.wall or 0.0) - (feed.start or 0.0)


def _opening(stamps: Floats) -> float:
    """The earliest of the first stamps, strays apart."""
    first = np.sort(stamps[:25])
    leaps = np.flatnonzero(np.diff(first[: len(first) // 2 + 1]) > _STRAY)
    return float(first[leaps[-1] + 1 if len(leaps) else 0])


def _turns(stamps: Floats, present: float) -> Floats:
    """Each row's stamp or, if that is far ahead of the rows on both sides of it, theirs."""
    turns = stamps.copy()
    coming = np.flatnonzero(stamps > present - _STRAY)
    if len(coming) > 1:
        padded = np.pad(stamps[coming], _NEIGHBOURS, "reflect")
        low = np.sort(sliding_window_view(padded, _NEIGHBOURS), axis=1)[:, 1]
        around = np.maximum(low[: len(coming)], low[_NEIGHBOURS + 1 :])
        # After a true pause, nothing later in the stream is earlier.
        overtaken = np.minimum.accumulate(stamps[coming][::-1])[::-1] < stamps[coming] - _STRAY
        stray = overtaken & (stamps[coming] > around + _STRAY)
        turns[coming[stray]] = around[stray]
    return turns


class Playback:
    def __init__(self, clock: str = "auto", dt: float | None = None) -> None:
        self.feed: Feed | None = None
        self._clock = clock
        self._dt = dt
        self._held: list[_Held] = []  # a heap
        self._order = itertools.count()
        self._rows = 0
        self._paced = False
        self._paced_until = math.inf
        self._was_full = False
        self._was_live = False
        self._leads: dict[str, _Headstart] = {}
        self._reach = -math.inf  # how far a recording's stamps have come without a leap

    @property
    def is_full(self) -> bool:
        return self._rows >= _READ_AHEAD

    @property
    def is_empty(self) -> bool:
        return not self._held

    @property
    def wake(self) -> float:
        return min(self._held[0].turn, self._paced_until) if self._held else math.inf

    def _hurry(self, latest: float) -> None:
        self._held = sorted(held._replace(turn=min(held.turn, latest)) for held in self._held)

    def _unix(self, stamps: Floats, time_format: TimeFormat, now: float) -> Feed:
        start = unix_start(stamps, now)
        return Feed(self._dt, start, start, time_format=time_format)

    def _begin(self, stamps: Floats, time_format: TimeFormat, now: float) -> Feed:
        if time_format == "step" and len(stamps):
            self._paced = True
            return Feed(self._dt or 1.0, _opening(stamps), now, time_format=time_format)
        guessing = self._clock == "auto"
        if not len(stamps) or self._clock == "wall" or (guessing and near_present(stamps, now).any()):
            if guessing and len(stamps) and -_STARTING <= _opening(stamps) - now <= 3 * PUNCTUAL:
                self._paced = True
                self._paced_until = now + _PROBATION
            return self._unix(stamps, "seconds" if time_format == "step" else time_format, now)
        self._paced = True
        self._reach = start = _opening(stamps)
        if guessing:
            log.info("the stamps are not within an hour of the present, so they keep their own clock")
        is_recording = ((stamps > start + _BURST) & (stamps < start + _STRAY)).sum() > 1
        return Feed(self._dt, start, now, time_format=time_format, provisional=guessing and not is_recording)

    def _shows_unix(self, stamps: Floats, now: float) -> bool:
        """Whether a device has the present time, as against a recording that runs up to it."""
        later = np.sort(np.append(stamps[stamps > self._reach], self._reach))
        leaps = np.flatnonzero(np.diff(later) > _LONGEST_GAP)
        self._reach = float(later[leaps[0] if len(leaps) else -1])
        return bool(near_present(stamps[stamps > self._reach], now).any())

    def _note_leads(self, rows: Rows, leads: Floats, now: float) -> None:
        timed = np.isfinite(leads)
        lowest = np.full(len(rows.ids), np.inf)
        highest = np.full(len(rows.ids), -np.inf)
        np.minimum.at(lowest, rows.reporter[timed], leads[timed])
        np.maximum.at(highest, rows.reporter[timed], leads[timed])
        for name, low, high in zip(rows.ids.tolist(), lowest.tolist(), highest.tolist(), strict=True):
            if low > high or (name not in self._leads and len(self._leads) >= MAX_VEHICLES):
                continue
            lead = self._leads.setdefault(name, _Headstart(low, high, now, high, now))
            if abs(high - lead.kept) > PUNCTUAL / 2 or high - low > 2 * PUNCTUAL:
                lead.since = now
                lead.kept = high
            lead.latest = high
            lead.heard = now

    def _judge_pace(self, feed: Feed, now: float) -> None:
        """Tell a recording from live devices by how their stamps keep pace with the clock."""
        leads = self._leads.values()
        racing = sum(lead.latest > max(lead.first, 0.0) + _BURST for lead in leads)
        if 2 * racing > len(leads):
            self._paced_until = math.inf
        steady = sum(lead.is_steady for lead in leads)
        early = sum(lead.latest > PUNCTUAL and not lead.is_steady for lead in leads)
        if not steady or steady < early:
            return
        latest = [lead.latest for lead in leads]
        punctual = sum(abs(lead) <= 2 * PUNCTUAL for lead in latest)
        if 2 * punctual < len(latest) and not (self._was_live or is_unix(feed)):
            log.info("the first stamp was not on the clock that most devices keep; taking theirs")
            start = now - _to_wall(feed) + statistics.median_low(latest)
            self.feed = replace(feed, start=start, wall=now)
        self._stop_pacing()

    def _stop_pacing(self) -> None:
        self._paced = False
        self._paced_until = math.inf
        self._was_live = True
        self._leads = {}
        self._hurry(-math.inf)

    def take(self, rows: Rows, time_format: TimeFormat, now: float) -> None:
        """Rows that have just been read."""
        if self._clock == "arrival":
            rows = replace(rows, time=np.full(len(rows), np.nan))
        stamps = rows.time[np.isfinite(rows.time)]
        if self.feed is None:
            self.feed = self._begin(stamps, time_format, now)
        if self._clock == "auto" and math.isfinite(self._reach) and self._shows_unix(stamps, now):
            log.info("a device's stamps are near the present, so all are now taken as Unix time")
            self.feed = self._unix(stamps, time_format, now)
            self._reach = -math.inf
            self._stop_pacing()
        to_wall = _to_wall(self.feed)
        if not (self._paced or is_unix(self.feed)):
            # A recording that came slowly at first.
            coming = np.unique(stamps[stamps + to_wall > now + PUNCTUAL])
            self._paced = len(coming) > 2 and coming[-1] - coming[0] > _BURST
        parts = [(-math.inf, rows)]
        if self._paced:
            turns = _turns(rows.time, now - to_wall)
            parts = list(in_time_order(rows, (self._dt or 0.1) / 4, turns))
        for turn, part in parts:
            heapq.heappush(self._held, _Held(turn + to_wall, next(self._order), now, part))
        self._rows += len(rows)
        # Counted steps never came from a device's clock. Once reading waits for room, any source keeps pace.
        if self._paced and time_format != "step" and not self._was_full:
            self._note_leads(rows, rows.time + to_wall - now, now)
            self._judge_pace(self.feed, now)
        self._was_full |= self._paced and self.is_full

    def finish(self, now: float) -> None:
        """The source has ended, so no later row will show that the last ones are strays."""
        turns = np.array([now, *sorted(held.turn for held in self._held if held.turn > now)])
        leaps = np.flatnonzero(np.diff(turns) > max(_STRAY, 3 * (self._dt or 0.0)))
        if len(leaps) and len(turns) - 1 - leaps[-1] <= 2:
            self._hurry(float(turns[leaps[-1]]))

    def due(self, now: float) -> list[Report]:
        if now >= self._paced_until:
            self._stop_pacing()
        reports = []
        while self._held and self._held[0].turn <= now:
            turn, _, read, rows = heapq.heappop(self._held)
            self._rows -= len(rows)
            reports.append(Report(rows, waited=0.0 if math.isfinite(turn) else max(now - read, 0.0)))
        return reports
