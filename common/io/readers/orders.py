"""The order in which a source writes day, month and year."""

import itertools
import time
from collections.abc import Callable, Iterable

import numpy as np

from codedtrack.common.arrays import Floats, Ints
from codedtrack.common.io.readers import columns, dates
from codedtrack.common.io.readers.notes import Notes, quoted

Days = list[str | None]
_NAMED = {"yymmdd": "ymd", "ddmmyy": "dmy", "mmddyy": "mdy"}


class DateOrder:
    def __init__(self, given: str | None, notes: Notes) -> None:
        self.order = given
        self._notes = notes
        self._has_looked_ahead = False

    def midnights(
        self, parts: dates.Parts, name: str, lines: Ints, ahead: Callable[[], Iterable[Days]]
    ) -> Floats:
        """Each row's date, in seconds from 1970. `name` is the column's, and `ahead` gives all its dates."""
        midnights = np.full(len(parts.days), np.nan)
        for index, text in enumerate(parts.days):
            if not text or not (orders := dates.usual_orders(text)):
                continue
            found = dates.readings(text)
            if dates.is_plain(text):
                midnights[index] = found[min(orders)]
                continue
            self.order = self.order or _named(name) or self._vote(parts.days, ahead)
            if self.order is None and len({found[order] for order in orders}) > 1:
                flags = " or ".join(f"--date-order {order}" for order in sorted(orders))
                if not dates.is_compact(text):
                    cause = f"the day and month of {quoted(text)} are ambiguous. Pass {flags}."
                    raise self._notes.error(cause, lines[np.argmax(parts.day_of == index)])
                self.order = _likelier(parts.days)
                day = np.datetime64(int(found.get(self.order, 0)), "s").astype("datetime64[D]")
                self._notes.warn(f"the date {quoted(text)} is read as {day}. To be sure, pass {flags}.")
            midnights[index] = found.get(self.order or min(orders), np.nan)
        by_row: Floats = midnights[parts.day_of]
        return by_row

    def _vote(self, first: Days, ahead: Callable[[], Iterable[Days]]) -> str | None:
        """The one order that fits the dates that can be read only one way, looking ahead if need be."""
        for days in itertools.chain([first], () if self._has_looked_ahead else ahead()):
            sure = [dates.usual_orders(text) for text in days if text and not dates.is_plain(text)]
            if orders := {order for found in sure if len(found) == 1 for order in found}:
                if len(orders) > 1:
                    raise self._notes.error(
                        f"its dates mix the orders {' and '.join(sorted(orders))}. Choose with --date-order."
                    )
                return orders.pop()
        self._has_looked_ahead = True
        return None


def _named(name: str) -> str | None:
    simple = columns.simplified(name).replace("yyyy", "yy")
    return next((order for pattern, order in _NAMED.items() if pattern in simple), None)


def _likelier(days: Days) -> str:
    """Of yymmdd and ddmmyy, the one that keeps the days together, out of the future, and at best today."""
    found = [dates.readings(text) for text in days if text and dates.is_compact(text)]

    def strain(order: str) -> tuple[float, bool, bool]:
        ago = time.time() - np.array([each[order] for each in found if order in each])
        return float(np.ptp(ago)), ago.min() < -dates.DAY, abs(ago.min()) > 2 * dates.DAY

    return min(("ymd", "dmy"), key=strain)
