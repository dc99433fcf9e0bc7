"""Observers' clocks: what a first message says about one, and what to do when it is not the run's."""

import logging
from dataclasses import replace

import numpy as np

from codedtrack.common.estimation import geodesy
from codedtrack.common.limits import MAX_OBSERVERS
from codedtrack.common.net.messages import Observations
from codedtrack.common.rows import Feed
from codedtrack.common.run import Run

log = logging.getLogger(__name__)

_TOLERANCE = 2.0  # seconds by which two clocks may differ and still be the same one
_FIRST_SECONDS = 5.0


def feed_of(message: Observations, now: float) -> Feed | None:
    """The observer's feed, with what it left open taken from its first rows. None if it is too soon."""
    feed, rows = message.feed or Feed(), message.rows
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
    return replace(feed, wall=feed.wall or now, vehicles=feed.vehicles or len(rows.ids))


def _skew(feed: Feed, run: Run) -> float:
    return ((feed.start or 0.0) - run.time(0)) - ((feed.wall or 0.0) - run.wall(0))


class Strangers:
    """Live observers whose clock, or whose kind of position, is not the run's."""

    def __init__(self) -> None:
        self.feeds: dict[str, Feed] = {}
        self._shifts: dict[str, float] = {}

    def meet(self, name: str, feed: Feed, declared: bool, run: Run, now: float) -> None:
        skew = _skew(feed, run)
        # Within the lag, rows can still join their own steps, so they keep their times. Yet a declared clock
        # that far off is another one, such as a restarted simulation's, and may be due a run of its own.
        same_clock = abs(skew) <= max(_TOLERANCE, run.lag * run.dt)
        fits = abs(skew) <= _TOLERANCE if declared else same_clock
        if (fits and (feed.origin is None) == (run.feed.origin is None)) or len(self.feeds) >= MAX_OBSERVERS:
            return
        self.feeds[name] = feed
        # An undeclared clock that is not Unix time is more likely broken than merely different.
        is_present = abs((feed.start or 0.0) - now) <= _TOLERANCE
        if not same_clock and (declared or is_present):
            self._shifts[name] = round(skew / run.dt) * run.dt
            # One that merely stamps its rows with the present has done nothing to be warned of.
            (log.info if is_present else log.warning)(
                "observer %s has its own clock, %+.1f s from the run's; shifting its times", name, skew
            )

    def align(self, message: Observations) -> Observations:
        if (shift := self._shifts.get(message.observer)) is None:
            return message
        rows = message.rows and replace(message.rows, time=message.rows.time - shift)
        until = None if message.until is None else message.until - shift
        return replace(message, rows=rows, until=until, references=[])
