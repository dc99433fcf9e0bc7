"""The file that `monitor --summary` keeps current."""

import json
import logging
import time
from collections.abc import Mapping
from pathlib import Path

from codedtrack.common.io.sinks.archive import check_writable
from codedtrack.common.io.sinks.base import is_stream, replace_file
from codedtrack.common.roles.backlog import Backlog
from codedtrack.common.roles.timers import Complaints

log = logging.getLogger(__name__)

_CLOSING_PATIENCE = 1.0


class SummaryFile:
    def __init__(self, name: str | None) -> None:
        """Without a name it keeps nothing."""
        self._path = Path("/dev/stdout" if name == "-" else name) if name else None
        if self._path:
            check_writable(self._path)
        self._began = time.monotonic()
        self._complaints = Complaints(log)
        self._backlog = Backlog(self._write)

    def update(self, values: Mapping[str, object]) -> None:
        """Until there is a run, the last monitor's summary stays."""
        if values and self._path:
            # `input` says how logs were understood, which only their observers know.
            self._backlog.put({**values, "input": {}, "seconds": round(time.monotonic() - self._began, 3)})

    def _write(self, summaries: list[dict[str, object]]) -> None:
        assert self._path is not None
        content = json.dumps(summaries[-1], indent=2).encode() + b"\n"
        try:
            if is_stream(self._path):
                with self._path.open("ab") as stream:
                    stream.write(content)
            else:
                replace_file(self._path, content)
        except OSError as error:
            self._complaints.warn("write", f"cannot write {self._path}: {error.strerror}")

    def close(self) -> None:
        self._backlog.close(_CLOSING_PATIENCE)
