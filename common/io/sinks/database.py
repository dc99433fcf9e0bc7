"""SQLite as a history, with old steps deleted."""

import sqlite3
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from codedtrack.common.estimate import Estimate
from codedtrack.common.io.sinks.base import INTERVAL
from codedtrack.common.io.writers.sqlite import Database
from codedtrack.common.trajectory import Trajectory


class DatabaseSink:
    def __init__(self, path: Path, retention: float | None) -> None:
        """Refuses a file that is not a history of ours. A disk that fails is tried again at each write."""
        self._path = path
        self._retention = retention
        self._database: Database | None = None
        with suppress(sqlite3.OperationalError):
            self._opened()

    def _opened(self) -> Database:
        if not self._path.exists():
            self.close()  # It was deleted or moved away, and rows would go where nobody finds them.
        if self._database is None:
            self._database = Database(self._path)
        return self._database

    def store(self, estimates: Sequence[Estimate]) -> float:
        database = self._opened()
        now = time.time()
        if self._retention is not None:
            # First, since that makes room on a full disk.
            database.expire(now - self._retention, len(estimates))
        database.add(Trajectory.of(estimates), now)
        return INTERVAL

    def close(self) -> None:
        if (database := self._database) is not None:
            self._database = None
            database.close()
