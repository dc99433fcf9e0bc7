"""The day on which a time of day falls, told by the order of the rows."""

from collections.abc import Hashable, Sequence

import numpy as np

from codedtrack.common.arrays import Floats, Ints

DAY = 86400.0
_MOST_VEHICLES = 100_000
_GLITCH_ROWS = 3


class Midnights:
    """Counts the midnights of one source.

    A clock that falls by nearly a day has passed midnight, and one that leaps by as much has gone back over
    it. A shorter fall is a night without reports, but only in a log that otherwise runs forwards.
    """

    def __init__(self, disorder: float) -> None:
        """Rows may be out of order by `disorder` seconds."""
        self.nights = 0  # the days that were begun by a shorter fall
        self._disorder = disorder
        self._day = 0
        self._previous = np.nan
        self._latest: dict[Hashable, float] = {}  # each vehicle's last clock
        self._rises = 0
        self._falls = 0
        self._rows = 0
        self._last_night = (-_GLITCH_ROWS - 1, np.nan)  # its row, and the clock before it
        self._is_stopwatch = False

    def unwrap(self, clock: Floats, names: Sequence[Hashable] = (None,), who: Ints | None = None) -> Floats:
        """Seconds since the first midnight. `who` is each row's place in `names`."""
        known = np.flatnonzero(~np.isnan(clock))
        # Some write 24 for the hour after midnight, but a 25 is on no clock.
        self._is_stopwatch |= bool((clock >= DAY + 3600).any())
        if not len(known) or self._is_stopwatch:
            return clock + self._day * DAY
        time = clock[known]
        who = np.zeros(len(time), np.int64) if who is None else who[known]
        jumps = np.diff(time, prepend=self._previous)
        change = (jumps < self._disorder - DAY).astype(int) - (jumps > DAY - self._disorder)
        # Where the next vehicle's rows begin, a stopwatch past 24 hours starts again.
        change[1:][(who[1:] != who[:-1]) & (np.maximum(time[1:], time[:-1]) > DAY)] = 0
        self._rises += int((jumps > 0).sum())
        self._falls += int((jumps < 0).sum())
        long = np.flatnonzero((change == 0) & (np.abs(jumps) > self._disorder / 2))
        if self._rises >= 2 * self._falls and len(long) <= 1000:
            for row in long.tolist():
                earlier = np.flatnonzero(who[:row] == who[row])
                own = time[earlier[-1]] if len(earlier) else self._latest.get(names[who[row]], np.nan)
                change[row] = self._night(self._rows + row, time[row], jumps[row], own)
        days = self._day + np.cumsum(change)
        self._day = int(days[-1])
        self._previous = time[-1]
        self._rows += len(time)
        if len(self._latest) < _MOST_VEHICLES:
            last = np.full(len(names), np.nan)
            last[who] = time
            self._latest.update((names[i], last[i]) for i in np.flatnonzero(~np.isnan(last)).tolist())
        result = clock.copy()
        result[known] += days * DAY
        return result

    def _night(self, row: int, clock: float, jump: float, own: float) -> int:
        """The days that a long jump adds. `own` is this vehicle's last clock."""
        if jump > 0:
            at, before = self._last_night
            was_glitch = row - at <= _GLITCH_ROWS and 0 <= clock - before < self._disorder / 2
            change = -1 if was_glitch else 0
        elif np.isnan(own):
            change = -self.nights  # the log lists one vehicle after another
        elif own - clock > self._disorder / 2:
            self._last_night = (row, clock - jump)
            change = 1
        else:
            change = 0
        self.nights += change
        return change
