"""A prepared log: every row read, checked, sorted by time and spooled to disk."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from codedtrack.common.arrays import Floats, Ints
from codedtrack.common.io.readers.spool import REPORTER, TARGET, TIME, VALUES, Table
from codedtrack.common.rows import Feed, Rows, in_steps

_INDEX = "recording.json"
_CHUNK_ROWS = 20_000
_CHUNK_VALUES = 500_000


@dataclass(frozen=True)
class Recording:
    feed: Feed
    last_time: float  # of the last report or, for a general model, the last step
    counts: dict[str, int]  # observations left out, by reason
    understood: dict[str, Any]  # by source: how it was read
    names: list[str]
    geodetic: bool
    value_width: int
    table: Table
    sensed_width: int = 0

    @property
    def rows(self) -> int:
        return len(self.table)

    @cached_property
    def _ranks(self) -> tuple[Ints, list[str]]:
        """Each name's place among the sorted names, followed by -1 for no name; and the sorted names."""
        order = sorted(range(len(self.names)), key=self.names.__getitem__)
        ranks = np.full(len(order) + 1, -1)
        ranks[order] = np.arange(len(order))
        return ranks, [self.names[code] for code in order]

    def _rows(self, table: Floats) -> Rows:
        ranks, names = self._ranks
        reporter = ranks[table[:, REPORTER].astype(np.int64)]
        target = ranks[table[:, TARGET].astype(np.int64)]
        used = np.zeros(len(ranks), bool)
        used[reporter] = used[target] = True
        if not used[:-1].all():
            index = np.append(np.cumsum(used[:-1]) - 1, -1)
            reporter = index[reporter]
            target = index[target]
            names = [names[rank] for rank in np.flatnonzero(used[:-1]).tolist()]
        sigmas = VALUES + self.value_width
        sensed = self.table.width - self.sensed_width
        return Rows(
            np.array(names, str),
            table[:, TIME].copy(),
            reporter,
            target,
            table[:, VALUES:sigmas].copy(),
            table[:, sigmas:sensed].copy(),
            self.geodetic,
            table[:, sensed:].copy() if self.sensed_width else None,
        )

    @property
    def _chunk_rows(self) -> int:
        return max(min(_CHUNK_ROWS, _CHUNK_VALUES // self.table.width), 1)

    def chunks(self) -> Iterator[Rows]:
        """The rows in time order, compact. One step's rows may span two chunks."""
        return map(self._rows, self.table.chunks(self._chunk_rows))

    def whole_steps(self, start: float, dt: float) -> Iterator[Rows]:
        """As `chunks`, with times in steps, and with no step's rows in two chunks."""
        rest = self.table
        size = 2 * self._chunk_rows  # These make no messages, and fewer calls cost less.
        while len(rest):
            table = next(rest.chunks(size))
            time = in_steps(table[:, TIME], start, dt)
            cut = (
                len(time) if size >= len(rest) else int(np.searchsorted(time, np.ceil(time[-1]) - 1, "right"))
            )
            if cut < size / 2 < len(rest) - cut:  # Steps are large, and too much would be read twice.
                size *= 2
            if cut:
                yield replace(self._rows(table[:cut]), time=time[:cut])
                rest = replace(rest, first=rest.first + cut)

    def save(self) -> None:
        saved = {field.name: getattr(self, field.name) for field in fields(self)} | {
            "feed": asdict(self.feed),
            "table": asdict(self.table) | {"path": self.table.path.name},
        }
        draft = self.table.path.with_name(f"{_INDEX}.draft")
        draft.write_text(json.dumps(saved))
        draft.replace(draft.with_name(_INDEX))

    @staticmethod
    def is_saved(folder: Path) -> bool:
        return (Path(folder) / _INDEX).exists()

    @staticmethod
    def open(folder: Path) -> "Recording":
        saved = json.loads((Path(folder) / _INDEX).read_text())
        feed, table = saved["feed"], saved["table"]
        feed |= {key: tuple(value) for key, value in feed.items() if isinstance(value, list)}
        saved["feed"] = Feed(**feed)
        saved["table"] = Table(**table | {"path": Path(folder) / table["path"]})
        return Recording(**saved)
