"""A fleet's log laid out by cell: one for each step and each vehicle that may be tracked in it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Ints, Texts, ascending, locate, no_texts, same
from codedtrack.common.rows import Rows
from codedtrack.common.tracking.log import Log, steps_of

# Enough to make the calls' overhead slight, and few enough for the arrays to stay in the cache.
MOST_CELLS = 50_000


@dataclass(frozen=True)
class Cells:
    """Some steps' cells, by step and then by name, with the rows in which vehicles measure themselves."""

    steps: Ints  # (s,) some may have no cell
    names: Texts  # sorted
    step: Ints  # (n,)
    vehicle: Ints  # (n,) places in `names`
    first: Ints  # (n + 1,) cell c has the rows from first[c] up to first[c + 1]
    rows: Rows  # their `ids` are `names`
    origin: Ints  # each row's place among those that were given, in the log's order
    given: int

    def __len__(self) -> int:
        return len(self.step)

    @cached_property
    def cell_of_row(self) -> Ints:
        return np.repeat(np.arange(len(self)), np.diff(self.first))

    def take(self, kept: Bools) -> "Cells":
        """Some of the cells, with their rows."""
        first = np.append(0, np.cumsum(np.diff(self.first)[kept]))
        at = kept[self.cell_of_row]
        rows = self.rows.take(at)
        return Cells(
            self.steps,
            self.names,
            self.step[kept],
            self.vehicle[kept],
            first,
            rows,
            self.origin[at],
            self.given,
        )

    @staticmethod
    def of(
        steps: Ints, names: Texts, step: Ints, vehicle: Ints, rows: Rows, counted_in: Ints | None = None
    ) -> "Cells":
        """These cells with those of the rows that belong to one, in their own steps or as `counted_in`.

        `rows.ids` must be `names`, and a reporter that it lacks is -1.
        """
        keys = _keys(steps, names, step, vehicle)
        wanted = _keys(steps, names, steps_of(rows) if counted_in is None else counted_in, rows.reporter)
        wanted[rows.reporter < 0] = -1
        # Where every vehicle has a cell in every step, the keys count the cells.
        cell = wanted if len(keys) == len(steps) * len(names) else locate(keys, wanted)
        given = len(rows)
        order = np.arange(given)
        if np.count_nonzero(cell[1:] < cell[:-1]) or (len(cell) and cell[0] < 0):
            order = ascending(cell + 1, len(step) + 1)[np.count_nonzero(cell < 0) :]
            rows = rows.take(order)
            cell = cell[order]
        first = np.append(0, np.cumsum(np.bincount(cell, minlength=len(step))))
        return Cells(steps, names, step, vehicle, first, rows, order, given)


def _keys(steps: Ints, names: Texts, step: Ints, vehicle: Ints) -> Ints:
    """Numbers that sort as cells do. Counting steps by their place keeps them small across any silence."""
    is_unbroken = steps[-1] - steps[0] == len(steps) - 1
    place = step - steps[0] if is_unbroken else np.searchsorted(steps, step)
    return place * len(names) + vehicle


def renamed(rows: Rows, names: Texts) -> Rows:
    """Rows without targets, as indexing `names`."""
    return Rows(
        names, rows.time, locate(names, rows.ids)[rows.reporter], rows.target, rows.values, rows.sigmas
    )


def carried(table: Floats, before: Texts, now: Texts, blank: Floats | float) -> Floats:
    """A table with a line for each of `before`, rearranged for `now`. Newcomers' lines are `blank`."""
    if same(before, now):
        return table
    at = locate(before, now)
    moved = np.empty((len(now), *table.shape[1:]))
    moved[:] = blank
    moved[at >= 0] = table[at[at >= 0]]
    return moved


class Carried:
    """What a loop carries from one piece of a log to the next: a line for each of the piece's vehicles."""

    def __init__(self, width: int, blank: Floats | float = 0.0) -> None:
        self._blank = blank
        self._names = no_texts()
        self._table = np.empty((0, width))

    def of(self, names: Texts) -> Floats:
        self._table = carried(self._table, self._names, names, self._blank)
        self._names = names
        return self._table


def _candidates(steps: Ints, heard: Floats, rows: Rows, memory: int) -> tuple[Ints, Ints]:
    """The step and vehicle of each cell that is within `memory` steps of a row. Updates `heard`."""
    # The last step with a row, for each step and vehicle.
    latest = np.full((len(steps), len(heard)), -np.inf)
    latest[0] = heard
    at = steps_of(rows)
    latest.ravel()[_keys(steps, rows.ids, at, rows.reporter)] = at
    np.maximum.accumulate(latest, axis=0, out=latest)
    heard[:] = latest[-1]
    place, vehicle = np.divmod(np.flatnonzero(latest >= (steps - float(memory))[:, None]), max(len(heard), 1))
    return steps[place], vehicle


def cells_of(log: Log, memory: int) -> Iterator[Cells]:
    """A log without its links, if it has any. Its gate may yet find a vehicle absent from a cell."""
    names = np.empty(0, "U1")
    heard = np.empty(0)
    for steps, rows in log.pieces(MOST_CELLS):
        rows = rows.take(rows.target < 0).compact() if log.has_links else rows
        now = names if same(names, rows.ids) else np.union1d(names[heard >= steps[0] - memory], rows.ids)
        heard = carried(heard, names, now, -np.inf)
        names = now
        rows = renamed(rows, names)
        yield Cells.of(steps, names, *_candidates(steps, heard, rows, memory), rows)
