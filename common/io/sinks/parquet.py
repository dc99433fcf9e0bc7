"""Parquet, which cannot grow: it is unreadable until its footer is written."""

import io
import logging
from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from codedtrack.common.estimate import Estimate
from codedtrack.common.io.sinks.base import INTERVAL, Series, document, replace_file
from codedtrack.common.io.writers.arrow import ParquetWriter, to_table

log = logging.getLogger(__name__)

_FLEET_COLUMNS = 20
_COLUMN_COST = 200  # values that take as long to write as an empty column


def _weight(table: pa.Table) -> float:
    """Its rows or, if it has more columns than a fleet's, as many of those as would cost the same."""
    rows, columns = map(int, table.shape)
    return rows and rows + max(columns / _FLEET_COLUMNS - 1, 0) * (rows + _COLUMN_COST)


class ParquetSink:
    """Replaces its file with a longer one at each write, and starts a further one when that is large."""

    most_rows = 250_000  # as `_weight` counts them
    # Rewriting no more rows a second than this spares the disk. A kill loses up to most_rows / this seconds.
    _ROWS_PER_SECOND = 25_000

    def __init__(self, path: Path) -> None:
        self._series = Series(path)
        self._blank = document(ParquetWriter, [])
        self._current = path
        self._held = to_table([])
        pa.array([0])  # PyArrow may import pandas now, and must not when a step is due.

    def _is_free(self, path: Path) -> bool:
        size = path.stat().st_size if path.exists() else 0
        return not size or (size == len(self._blank) and path.read_bytes() == self._blank)

    def store(self, estimates: Sequence[Estimate]) -> float:
        table = to_table(estimates)
        path = self._current
        if 0 < _weight(self._held) < self.most_rows and self._held.schema == table.schema:
            table = pa.concat_tables([self._held, table]).combine_chunks()
        elif not self._is_free(path):
            path = self._series.further()
        file = io.BytesIO()
        pq.write_table(table, file, use_dictionary=["time", "id", "status"])
        replace_file(path, file.getvalue())
        if path != self._current:
            log.info("%s is kept as it is: writing %s", self._current, path)
        self._current = path
        self._held = table
        return max(INTERVAL, _weight(table) / self._ROWS_PER_SECOND)

    def close(self) -> None:
        """A run without rows still leaves a valid file."""
        if self._current == self._series.first and self._is_free(self._current):
            replace_file(self._current, self._blank)
