"""All the outputs of a live run. None can stop or delay it: what they cannot take is said and counted."""

import errno
import itertools
import logging
import os
import re
import sqlite3
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from codedtrack.common.errors import CodedTrackError, InputError, cause_of
from codedtrack.common.estimate import Estimate
from codedtrack.common.io import writers
from codedtrack.common.io.sinks.base import DISK_FULL, INTERVAL, OpenFormatter, Sink, is_stream
from codedtrack.common.io.sinks.database import DatabaseSink
from codedtrack.common.io.sinks.stream import StreamSink
from codedtrack.common.io.sinks.text import FRAMINGS, GzipSink, TextSink
from codedtrack.common.io.writers.files import Files, FixesWriter, WarningsWriter
from codedtrack.common.roles.backlog import Backlog
from codedtrack.common.roles.timers import Complaints
from codedtrack.common.settings import setting

log = logging.getLogger(__name__)

_STALLED = 3.0  # seconds that a write may take before that is worth a warning
_CLOSING_PATIENCE = 5.0  # well within the ten seconds that Docker allows
_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}


def _duration(value: object) -> float | None:
    written = str(value).strip().lower()
    if written == "forever":
        return None
    found = re.fullmatch(r"([0-9]{1,12}(?:\.[0-9]+)?) ?([smhd]?)", written)
    if not found or not float(found[1]):
        raise ValueError("must be a time such as 90s, 30m, 12h or 7d, or forever")
    return float(found[1]) * _SECONDS[found[2]]


@dataclass(frozen=True)
class Retention:
    """History"""

    retention: float | None = setting(
        None,
        _duration,
        "delete steps from a .sqlite output after this long, as in 7d (default: forever)",
        "TIME",
    )


def _estimates(estimate: Estimate) -> int:
    return len(estimate.names) if estimate.is_fleet else 1


def _fixes(estimate: Estimate) -> int:
    return 0 if estimate.fixes is None else len(estimate.fixes.ids)


def _warnings(estimate: Estimate) -> int:
    return 0 if estimate.warnings is None else len(estimate.warnings.first)


# How many rows a step has in each kind of output.
_ROWS: dict[str, Callable[[Estimate], int]] = {
    "estimates": _estimates,
    "fixes": _fixes,
    "warnings": _warnings,
}


class Outlet:
    """One sink, with the steps that wait for it and the count of the rows that it never got."""

    most_bytes = 64 * 2**20

    def __init__(self, name: str, kind: str, sink: Sink, batch_size: int = 500) -> None:
        self.name = name
        self.kind = kind
        self.unstored = 0
        self._sink = sink
        self._rows = _ROWS[kind]
        self._is_failing = False
        self._has_no_reader = False
        self._counting = threading.Lock()
        self._complaints = Complaints(log)
        self._backlog = Backlog(self._store, self.most_bytes, batch_size)

    def _lose(self, estimates: Sequence[Estimate]) -> str:
        with self._counting:
            self.unstored += sum(map(self._rows, estimates))
        return f"{self.unstored:,} {self.kind} were not stored"

    def _store(self, estimates: list[Estimate]) -> float:
        rest = INTERVAL
        for _, group in itertools.groupby(estimates, lambda estimate: estimate.run):
            steps = list(group)
            try:
                rest = self._sink.store(steps)
            except Exception as error:  # Whatever fails, the run goes on.
                if isinstance(error, BrokenPipeError) and self.name == "-":
                    self._has_no_reader = True
                    break
                self._is_failing = True
                self._complaints.warn(
                    "failed", f"cannot write {self.name}: {_cause(error)}; {self._lose(steps)} so far"
                )
            else:
                if self._is_failing:
                    self._is_failing = False
                    self._complaints.warn("mended", f"writing {self.name} again; {self._lose([])}")
        return rest

    def put(self, estimate: Estimate) -> None:
        if self._has_no_reader:
            raise BrokenPipeError  # As in `| head`, which ends any command.
        if not self._rows(estimate):
            return
        # Roughly what it holds on to: the covariances, and as much again for each of the rest and the fixes.
        weight = 2_000 + 3 * estimate.cov.nbytes + 100 * (_fixes(estimate) + _warnings(estimate))
        if dropped := self._backlog.put(estimate, weight):
            self._complaints.warn("overflow", f"{self.name} is too slow; {self._lose(dropped)} so far")
        elif (seconds := self._backlog.busy_for) > _STALLED:
            self._complaints.warn(
                "stalled",
                f"{self.name} is slow: a write has taken {seconds:.0f} s; later rows wait in memory",
            )

    def wait_for_room(self) -> None:
        self._backlog.wait_for_room(_STALLED)

    def settle(self, timeout: float) -> None:
        self._backlog.settle(timeout)

    def close(self, timeout: float) -> None:
        if left := self._backlog.close(timeout):
            self._lose(left)  # The sink is still in use, and cannot be closed.
        else:
            closer = threading.Thread(target=self._close_sink, daemon=True)
            closer.start()
            closer.join(max(timeout, 1.0))
        if self.unstored:
            log.warning("%s: %s", self.name, self._lose([]))

    def _close_sink(self) -> None:
        try:
            self._sink.close()
        except Exception as error:
            log.warning("cannot finish %s: %s", self.name, _cause(error))


def _cause(error: Exception) -> str:
    if isinstance(error, OSError | sqlite3.Error):
        return getattr(error, "strerror", None) or str(error)
    return cause_of(error)


def check_writable(path: Path, *, create: bool = False) -> None:
    """A name that can never work is refused at the start. A full disk is not, since it may be cleared."""
    try:
        if path.is_dir():
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
        if is_stream(path):
            return
        if create:
            path.open("ab").close()
        else:
            tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        if error.errno not in DISK_FULL:
            raise CodedTrackError(f"{path}: {error.strerror}") from None


def _sink(name: str, format: str, open_formatter: OpenFormatter, retention: float | None = None) -> Sink:
    if "://" in name:
        raise InputError("an output here is a file. To publish to a broker, run `watch --output mqtt://...`.")
    path = Path(name)
    if name != "-":
        check_writable(path, create=format != "parquet")
    if format == "sqlite" and name != "-":
        return DatabaseSink(path, retention)
    if name == "-" or is_stream(path):
        return StreamSink(name, open_formatter)
    if format == "parquet":
        from codedtrack.common.io.sinks.parquet import ParquetSink  # PyArrow is slow to load.

        return ParquetSink(path)
    if (plain := format.removesuffix(".gz")) != format:
        return GzipSink(path, partial(writers.open_writer, format=plain), FRAMINGS[plain])
    return TextSink(path, open_formatter, FRAMINGS[format])


def file_outlets(files: Files, retention: float | None = None) -> Iterator[Outlet]:
    names = [os.path.realpath(name) for name in (files.output, files.fixes, files.warnings) if name]
    if twice := next((name for name in names if names.count(name) > 1 and name != os.devnull), None):
        raise InputError(f"{twice} is named for two outputs")
    if files.output is not None:
        format = writers.output_format(files.output, files.output_format)
        if retention is not None and format != "sqlite":
            log.warning("--retention applies only to SQLite, so %s keeps everything", files.output)
        sink = _sink(files.output, format, partial(writers.open_writer, format=format), retention)
        yield Outlet(files.output, "estimates", sink)
    if files.fixes is not None:
        yield Outlet(files.fixes, "fixes", _sink(files.fixes, "csv", FixesWriter))
    if files.warnings is not None:
        yield Outlet(files.warnings, "warnings", _sink(files.warnings, "csv", WarningsWriter))


class Archive:
    def __init__(self, outlets: Iterable[Outlet]) -> None:
        self._outlets = list(outlets)

    @property
    def unstored(self) -> dict[str, int]:
        """Rows so far, under the names that `Health.dropped` gives them."""
        return {f"unstored_{outlet.kind}": outlet.unstored for outlet in self._outlets if outlet.unstored}

    def write(self, estimate: Estimate) -> None:
        for outlet in self._outlets:
            if estimate.on_time is None:
                outlet.wait_for_room()  # A replay has no deadline, and can outrun any disk.
            outlet.put(estimate)

    def finish_run(self) -> None:
        """Whoever hears that a run is over may read its files at once, unless the disk has stalled."""
        end = time.monotonic() + _STALLED
        for outlet in self._outlets:
            outlet.settle(end - time.monotonic())

    def close(self) -> None:
        closers = [threading.Thread(target=each.close, args=[_CLOSING_PATIENCE]) for each in self._outlets]
        for closer in closers:
            closer.start()
        for closer in closers:
            closer.join()
