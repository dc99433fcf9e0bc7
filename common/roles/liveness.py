"""A sign of life that a container's health check can read without starting Python."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from codedtrack.common.roles.timers import Complaints, Every

log = logging.getLogger(__name__)


class HealthFile:
    """Touched once a second by a role's own loop, so a role that hangs stops touching it.

    It says nothing of the role's peers: restarting a worker would not bring a lost encoder back.
    """

    def __init__(self, path: str | None) -> None:
        self._path = Path(path) if path else None
        self._every = Every(1.0)
        self._complaints = Complaints(log)

    def touch(self) -> None:
        if self._path is None or not self._every.due(time.monotonic()):
            return
        try:
            self._path.touch()
        except OSError as error:
            self._complaints.warn("touch", f"cannot touch --health-file {self._path}: {error.strerror}")

    @contextmanager
    def meanwhile(self) -> Iterator[None]:
        """Keep touching it during work that comes before the loop, and may take minutes."""
        done = threading.Event()

        def keep_touching() -> None:
            while not done.wait(1.0):
                self.touch()

        threading.Thread(target=keep_touching, daemon=True).start()
        try:
            yield
        finally:
            done.set()
