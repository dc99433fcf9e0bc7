"""Estimates in an SQLite database, which holds any number of runs. See docs/reference/formats.md."""

import json
import logging
import shutil
import sqlite3
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import compress
from pathlib import Path
from typing import BinaryIO

from codedtrack.common.errors import InputError
from codedtrack.common.io.writers.base import Writer
from codedtrack.common.io.writers.table import FLEET_COLUMNS, Columns, tabulate
from codedtrack.common.trajectory import Trajectory

log = logging.getLogger(__name__)

MAGIC = b"SQLite format 3\0"
SCHEMA_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"CTRK")
_MOST_COLUMNS = 2_000  # in SQLite as it is usually built, so also for whoever reads the file
_MOST_STATES = (_MOST_COLUMNS - len(("run", "step", "status", "exact"))) // 2
_LOCK_PATIENCE = 30.0  # seconds to wait for another writer
_STEPS_EXPIRED_AT_ONCE = 200
_ROWS_READ_AT_ONCE = 50_000
_SCHEMA = (
    "CREATE TABLE runs (run TEXT PRIMARY KEY, dt REAL, time_format TEXT, columns TEXT NOT NULL)",
    "CREATE TABLE steps (run TEXT NOT NULL, step INTEGER NOT NULL, stored REAL NOT NULL, UNIQUE (run, step))",
    "CREATE INDEX steps_by_age ON steps (stored)",
    "CREATE TABLE estimates (run TEXT NOT NULL, step INTEGER NOT NULL)",
    "CREATE INDEX estimates_by_step ON estimates (run, step)",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {SCHEMA_VERSION}",
)
# A time is a number or an ISO date, so its column has no type.
_FLEET_TYPES = {"time": "", "id": "TEXT", "status": "TEXT"}
_GENERAL_TYPES = {"status": "TEXT"}


def check_states(count: int) -> None:
    if count > _MOST_STATES:
        raise InputError(
            f"an SQLite output holds at most {_MOST_STATES} states, and this model has {count:,}: each takes "
            f"two of a table's {_MOST_COLUMNS:,} columns. Write Parquet or CSV."
        )


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _has_schema(connection: sqlite3.Connection, path: Path) -> bool:
    """False for an empty database. Refuses one that is not ours to use."""
    try:
        application, version, tables = connection.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
        ).fetchone()
    except sqlite3.OperationalError:
        raise  # The disk is at fault, not the file.
    except sqlite3.DatabaseError as error:
        raise InputError(f"{path}: {error}. It is untouched; name another file.") from None
    if application != _APPLICATION_ID and (application or tables):
        raise InputError(f"{path}: is another program's database. It is untouched; name another file.")
    if application and version != SCHEMA_VERSION:
        raise InputError(
            f"{path}: has schema version {version}, and this release knows version {SCHEMA_VERSION}. "
            "It is untouched."
        )
    return bool(application)


class Database:
    """Each call is one transaction, so a step is there whole or not at all."""

    def __init__(self, path: Path) -> None:
        self._path = path
        # One thread opens it and another writes, never both at once.
        self._sql = sqlite3.connect(path, _LOCK_PATIENCE, isolation_level=None, check_same_thread=False)
        try:
            _has_schema(self._sql, path)
            # With a write-ahead log, readers and the writer never wait for each other.
            for pragma in ("journal_mode = WAL", "synchronous = NORMAL", f"journal_size_limit = {2**24}"):
                self._sql.execute(f"PRAGMA {pragma}")
            with self._transaction():
                for statement in () if _has_schema(self._sql, path) else _SCHEMA:
                    self._sql.execute(statement)
        except BaseException:
            self._sql.close()
            raise

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._sql:
            self._sql.execute("BEGIN IMMEDIATE")
            yield

    def prepare_for_fleet(self) -> None:
        """Lets a reader name the usual columns before the first row is there."""
        with self._transaction():
            self._add_columns(FLEET_COLUMNS[:-1], _FLEET_TYPES)

    def _add_columns(self, names: Sequence[str], types: dict[str, str]) -> None:
        known = {
            name.lower() for (name,) in self._sql.execute("SELECT name FROM pragma_table_info('estimates')")
        }
        if len(known.union(map(str.lower, names))) > _MOST_COLUMNS:
            raise InputError(
                f"with those of earlier runs, this run's columns would pass SQLite's {_MOST_COLUMNS:,}. "
                "Name another file."
            )
        for name in names:
            if name.lower() not in known:
                self._sql.execute(
                    f"ALTER TABLE estimates ADD COLUMN {_quoted(name)} {types.get(name, 'REAL')}"
                )

    def _note_run(self, trajectory: Trajectory, names: list[str]) -> None:
        found = self._sql.execute("SELECT columns FROM runs WHERE run = ?", [trajectory.run]).fetchone()
        known = json.loads(found[0]) if found else []
        if set(names) <= set(known):
            return
        folded = [name.lower() for name in ("run", *names)]
        if clash := next((name for name in folded if folded.count(name) > 1), None):
            raise InputError(f"SQLite ignores case, and would have two columns {clash!r}. Rename the state.")
        self._add_columns(names, _FLEET_TYPES if trajectory.is_fleet else _GENERAL_TYPES)
        if trajectory.is_fleet:
            self._sql.execute("CREATE INDEX IF NOT EXISTS estimates_by_vehicle ON estimates (id, time)")
        columns = json.dumps(list(dict.fromkeys([*known, *names])))
        self._sql.execute(
            "INSERT OR REPLACE INTO runs VALUES (?, ?, ?, ?)",
            [trajectory.run, trajectory.dt, trajectory.time_format, columns],
        )

    def _is_new(self, run: str, step: int, now: float) -> bool:
        return (
            self._sql.execute("INSERT OR IGNORE INTO steps VALUES (?, ?, ?)", [run, step, now]).rowcount > 0
        )

    def add(self, trajectory: Trajectory, now: float) -> None:
        """A step that is there already stays as it is. `now` is the Unix time from which its age counts."""
        if not trajectory.is_fleet:
            check_states(len(trajectory.names))
        table = tabulate(trajectory, rounded=False)
        steps = trajectory.steps.tolist()
        columns = {"run": [trajectory.run] * len(table.numbers), "step": table.per_row(steps)}
        columns |= zip(table.names, _cells(table), strict=True)
        insert = (
            f"INSERT INTO estimates ({', '.join(map(_quoted, columns))}) "
            f"VALUES ({', '.join('?' * len(columns))})"
        )
        with self._transaction():
            self._note_run(trajectory, table.names)
            is_new = table.per_row([self._is_new(trajectory.run, step, now) for step in steps])
            self._sql.executemany(insert, compress(zip(*columns.values(), strict=True), is_new))

    def expire(self, before: float, at_least: int) -> None:
        """Delete steps stored before this Unix time: only some, so that new ones need not wait long."""
        old = self._sql.execute(
            "SELECT run, step FROM steps WHERE stored < ? ORDER BY stored LIMIT ?",
            [before, at_least + _STEPS_EXPIRED_AT_ONCE],
        ).fetchall()
        if not old:
            return
        with self._transaction():
            for table in ("estimates", "steps"):
                self._sql.executemany(f"DELETE FROM {table} WHERE run = ? AND step = ?", old)
            self._sql.execute("DELETE FROM runs WHERE NOT EXISTS (SELECT 1 FROM steps WHERE run = runs.run)")

    def close(self) -> None:
        """Leaves one plain file, which opens on a read-only disk too, unless someone is reading it."""
        with closing(self._sql):
            self._sql.execute("PRAGMA busy_timeout = 0")
            try:
                self._sql.execute("PRAGMA journal_mode = DELETE")
            except sqlite3.OperationalError as error:
                log.debug("%s keeps its write-ahead log: %s", self._path, error)


def _cells(table: Columns) -> list[list[object]]:
    """The output's columns. SQLite stores NaN as NULL."""
    keys = [table.per_row(table.times), *([] if table.ids is None else [table.ids])]
    return [*keys, *table.numbers.T.tolist(), table.per_row(table.statuses), *table.after_status.T.tolist()]


class SqliteWriter(Writer):
    """A database of one finished run. SQLite needs a path, so it is made aside and copied into the file."""

    def __init__(self, file: BinaryIO) -> None:
        super().__init__()
        self._file = file
        self._folder = tempfile.TemporaryDirectory(prefix="codedtrack-")
        self._path = Path(self._folder.name) / "estimates.sqlite"
        with self._as_os_error():
            self._database = Database(self._path)
        self._is_empty = True

    @contextmanager
    def _as_os_error(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise OSError(f"{self._path}: {error}") from None

    def _emit(self, trajectory: Trajectory) -> None:
        self._is_empty = False
        with self._as_os_error():
            self._database.add(trajectory, time.time())

    def _finish(self) -> None:
        with self._folder, self._as_os_error():
            if self._is_empty:
                self._database.prepare_for_fleet()
            self._database.close()
            with self._path.open("rb") as made:
                shutil.copyfileobj(made, self._file)
        self._file.flush()


def read_run(path: Path, run: str | None) -> Iterator[dict[str, Sequence[object]]]:
    """One run's output columns, some rows at a time. By default it is the run that was stored last."""
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as connection:
            connection.execute("BEGIN")  # One view of it, whatever is written meanwhile.
            runs = _runs(connection) if _has_schema(connection, path) else {}
            if run is not None and run not in runs:
                raise InputError(f"{path}: has no run {run!r}. {_listing(runs)}")
            if not runs:
                return
            chosen = run or next(iter(runs))
            if run is None and len(runs) > 1:
                log.warning(
                    "%s: reading the latest run, %s; --run picks another. %s", path, chosen, _listing(runs)
                )
            names = runs[chosen]
            cursor = connection.execute(
                f"SELECT {', '.join(map(_quoted, names))} FROM estimates WHERE run = ? ORDER BY step, rowid",
                [chosen],
            )
            while rows := cursor.fetchmany(_ROWS_READ_AT_ONCE):
                yield dict(zip(names, zip(*rows, strict=True), strict=True))
    except sqlite3.Error as error:
        raise InputError(f"{path}: {error}") from None


def _runs(connection: sqlite3.Connection) -> dict[str, list[str]]:
    """The columns of each run that has rows, the latest run first."""
    found = connection.execute(
        "SELECT run, columns, (SELECT rowid FROM estimates WHERE run = runs.run ORDER BY step DESC LIMIT 1) "
        "AS last FROM runs WHERE last IS NOT NULL ORDER BY last DESC"
    )
    return {run: json.loads(columns) for run, columns, _ in found}


def _listing(runs: dict[str, list[str]]) -> str:
    return f"Its runs, the latest first: {', '.join(list(runs)[:10]) or 'none'}{', ...' * (len(runs) > 10)}"
