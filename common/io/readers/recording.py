"""A prepared log: every row read, checked, sorted by time and spooled to disk."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from codedtrack.common.io.readers.spool import REPORTER, TARGET, TIME, VALUES, Table
from codedtrack.common.rows import Feed, Rows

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

    def chunks(self) -> Iterator[Rows]:
        """The rows in time order. One step's rows may span two chunks."""
        sigmas = VALUES + self.value_width
        sensed = self.table.width - self.sensed_width
        for rows in self.table.chunks(max(min(_CHUNK_ROWS, _CHUNK_VALUES // self.table.width), 1)):
            reporter, target = rows[:, REPORTER].astype(np.int64), rows[:, TARGET].astype(np.int64)
            used = np.zeros(len(self.names) + 1, bool)
            used[reporter] = used[target] = True
            codes = np.flatnonzero(used[:-1])
            index = np.full(len(used), -1)
            index[codes] = np.arange(len(codes))
            yield Rows(
                np.array([self.names[code] for code in codes.tolist()], str),
                rows[:, TIME].copy(),
                index[reporter],
                index[target],
                rows[:, VALUES:sigmas].copy(),
                rows[:, sigmas:sensed].copy(),
                self.geodetic,
                rows[:, sensed:].copy() if self.sensed_width else None,
            ).compact()

    def save(self) -> None:
        fields = vars(self) | {
            "feed": asdict(self.feed),
            "table": asdict(self.table) | {"path": self.table.path.name},
        }
        draft = self.table.path.with_name(f"{_INDEX}.draft")
        draft.write_text(json.dumps(fields))
        draft.replace(draft.with_name(_INDEX))

    @staticmethod
    def is_saved(folder: Path) -> bool:
        return (Path(folder) / _INDEX).exists()

    @staticmethod
    def open(folder: Path) -> "Recording":
        fields = json.loads((Path(folder) / _INDEX).read_text())
        feed, table = fields["feed"], fields["table"]
        feed |= {key: tuple(value) for key, value in feed.items() if isinstance(value, list)}
        fields["feed"] = Feed(**feed)
        fields["table"] = Table(**table | {"path": Path(folder) / table["path"]})
        return Recording(**fields)
