"""Observers' clocks: what a first message says about one, and what to do when it is not the run's.

`devices` deals with the clocks of the devices behind an observer.
"""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from codedtrack.common.estimation import geodesy
from codedtrack.common.limits import MAX_OBSERVERS
from codedtrack.common.net.messages import Observations
from codedtrack.common.rows import Feed
from codedtrack.common.run import Run
from codedtrack.common.stamps import PUNCTUAL, is_unix, near_present, unix_start
from codedtrack.services.encoder.devices import Doubt

log = logging.getLogger(__name__)

_TOLERANCE = 2.0  # seconds by which two clocks may differ and still be the same one
_FIRST_SECONDS = 5.0
_KEPT_ALIVE = 2.0  # seconds within which an observer that declares its feed is heard again
_USUAL_SILENCE = 30.0


def feed_of(message: Observations, now: float) -> Feed | None:
    """The observer's feed, with what it left open taken from its first rows. None if it is too soon."""
    feed = message.feed or Feed()
    rows = message.rows
    if not rows:
        return replace(feed, wall=feed.wall or now) if feed.start is not None else None
    if feed.start is None:
        times = np.sort(rows.time[np.abs(rows.time) < 1e13])
        # The earliest time near the middle one, so that a stray clock does not set the start.
        start = float(times[times >= times[len(times) // 2] - _FIRST_SECONDS][0]) if len(times) else now
        feed = replace(feed, start=start)
    if rows.geodetic and feed.origin is None:
        lon, lat = rows.values[rows.target < 0, :2].T
        if not (real := (np.abs(lat) <= 90) & (np.abs(lon) <= 360) & ((lat != 0) | (lon != 0))).any():
            return None
        feed = replace(feed, origin=geodesy.centre(lon[real], lat[real]))
    vehicles = feed.vehicles or len(rows.ids)
    return replace(feed, wall=feed.wall or now, vehicles=vehicles, sensors=feed.sensors or rows.sensors)


def live_feed(message: Observations, now: float) -> Feed | None:
    """As `feed_of`. A clock left open is Unix time if any stamp suggests so, and otherwise a guess."""
    declared = message.feed or Feed()
    rows = message.rows
    now -= message.waited
    if declared.wall is None and declared.start is not None:
        if near_present(np.array(declared.start), now):
            declared = replace(declared, wall=declared.start)
    elif declared.wall is None and rows:
        stamps = rows.time[np.isfinite(rows.time)]
        if not len(stamps) or near_present(stamps, now).any():
            start = unix_start(stamps, now)
            declared = replace(declared, start=start, wall=start)
        else:
            declared = replace(declared, provisional=True)
    # Only rows can say whether a live source's positions are metres or degrees.
    if not (rows or declared.origin or declared.vehicles) and (is_unix(declared) or declared.provisional):
        return None
    return feed_of(replace(message, feed=declared), now)


def skew(feed: Feed, run: Run) -> float:
    """Seconds by which the feed's clock is ahead of the run's."""
    return ((feed.start or 0.0) - run.time(0)) - ((feed.wall or 0.0) - run.wall(0))


def _shows_present(message: Observations, now: float) -> bool:
    """Whether its stamps show Unix time, and it does not say that they are something else."""
    may_be = message.feed is None or message.feed.wall is None or is_unix(message.feed)
    return may_be and message.rows is not None and bool(near_present(message.rows.time, now).any())


@dataclass
class _Met:
    declared: Feed | None
    feed: Feed
    is_placed: bool  # its kind of position is known
    heard: float = -math.inf
    is_final: bool = False


class Strangers:
    """Live observers whose clock, or whose kind of position, is not the run's. One may get a new run."""

    def __init__(self, taken_over: float = -math.inf) -> None:
        """`taken_over` is when this encoder joined the run, if another began it."""
        self.feeds: dict[str, Feed] = {}
        self._shifts: dict[str, float] = {}
        self._met: dict[str, _Met] = {}
        self._taken_over = taken_over
        self._last_rows = taken_over

    def meet(self, name: str, feed: Feed, declared: bool, run: Run, now: float) -> None:
        """Judge an observer's feed, in place of any that it had."""
        ahead = skew(feed, run)
        # Within the lag, rows can still join their own steps, so they keep their times. Yet a declared clock
        # that far off is another one, such as a restarted simulation's, and may be due a run of its own.
        same_clock = abs(ahead) <= max(_TOLERANCE, run.lag * run.dt)
        fits = abs(ahead) <= _TOLERANCE if declared else same_clock
        before = self._shifts.pop(name, math.inf)
        self.feeds.pop(name, None)
        if feed.provisional and is_unix(run.feed) and now - self._last_rows < _silence(run):
            # Its first device's clock is wrong, which is no reason to forget everyone else.
            fits = same_clock = True
        if not (fits and (feed.origin is None) == (run.feed.origin is None)):
            self.feeds[name] = feed
        # An undeclared clock that is not Unix time is more likely broken than merely different.
        if not same_clock and (declared or is_unix(feed)):
            # A recording's steps stay on the run's. Unix time has none.
            self._shifts[name] = ahead if is_unix(feed) else round(ahead / run.dt) * run.dt
            if abs(ahead - before) > _TOLERANCE:
                # One that merely stamps its rows with the present has done nothing to be warned of.
                (log.info if is_unix(feed) else log.warning)(
                    "observer %s has its own clock, %+.1f s from the run's; shifting its times", name, ahead
                )

    def hear(self, message: Observations, run: Run, now: float, inherited: bool = False) -> None:
        """`inherited` is whether an earlier encoder of this run heard this observer."""
        name, rows = message.observer, message.rows
        met = self._met.get(name)
        is_placed = bool(met and met.is_placed)
        is_news = met is None or met.declared != message.feed or (not is_placed and rows and rows.has_fix)
        if is_news or (met and not is_unix(met.feed) and _shows_present(message, now)):
            if (feed := live_feed(message, now)) is None:
                return
            is_placed = bool(rows and rows.has_fix)
            if not is_placed:
                feed = replace(feed, origin=feed.origin or run.feed.origin)
            if inherited and not is_unix(feed) and (message.feed or Feed()).wall is None:
                # Rows that queued while no encoder ran are old, and say nothing of an undeclared clock.
                feed = replace(feed, start=run.feed.start, wall=run.feed.wall)
            self.meet(name, feed, message.feed is not None, run, now)
            met = _Met(message.feed, feed, is_placed)
        assert met is not None
        met.heard = now
        met.is_final = message.final
        self._met.pop(name, None)
        self._met[name] = met
        if len(self._met) > MAX_OBSERVERS:
            longest_silent = next(iter(self._met))
            for table in (self._met, self.feeds, self._shifts):
                table.pop(longest_silent, None)
        if rows:
            self._last_rows = now

    def successor(self, message: Observations, run: Run, now: float, is_empty: bool) -> Feed | None:
        """The feed of a new run, if this message calls for one. `is_empty`: the run has used no row."""
        if (feed := self.feeds.get(message.observer)) is None:
            return None
        other_kind = (feed.origin is None) != (run.feed.origin is None)
        if run.feed.provisional and not other_kind and is_unix(feed) and _shows_present(message, now):
            return feed
        if other_kind and is_empty:
            return feed
        # A log played again, or a simulation restarted, has a clock of its own. It gets a new run once the
        # old one has no observer left. Those of a run that was taken over need a moment to be heard.
        natives = (met for name, met in self._met.items() if name not in self.feeds and not met.is_final)
        if now - self._taken_over < _KEPT_ALIVE or any(_is_present(met, run, now) for met in natives):
            return None
        return feed

    def doubt(self, message: Observations, run: Run) -> Doubt:
        """How far to doubt the stamps of its devices."""
        met = self._met.get(message.observer)
        if met is None:
            return "none"  # A replay's observers are never met.
        if is_unix(met.feed) or (met.feed.provisional and is_unix(run.feed)):
            return "strict"
        rows, until = message.rows, message.until
        is_vouched = rows is not None and until is not None and not (rows.time > until + PUNCTUAL).any()
        return "none" if is_vouched else "patient"

    def align(self, message: Observations) -> Observations:
        if (shift := self._shifts.get(message.observer)) is None:
            return message
        rows = message.rows and replace(message.rows, time=message.rows.time - shift)
        until = None if message.until is None else message.until - shift
        return replace(message, rows=rows, until=until, references=[])


def _silence(run: Run) -> float:
    """Seconds without rows after which the run has no vehicle left to lose."""
    return _USUAL_SILENCE if run.model.memory is None else run.model.memory * run.dt


def _is_present(met: _Met, run: Run, now: float) -> bool:
    """A program on Unix time may well report seldom, and send nothing in between."""
    is_sparse = met.declared is None and is_unix(run.feed)
    return now - met.heard < (_silence(run) if is_sparse else _KEPT_ALIVE)
