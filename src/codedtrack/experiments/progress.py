"""Progress on standard error: a bar on a terminal, and otherwise a line now and then."""

import logging
import sys
import time

log = logging.getLogger(__name__)

_SECONDS_PER_LINE = 15.0


class Bar:
    def __init__(self, total: int) -> None:
        from rich.console import Console
        from rich.progress import Progress

        self._total = total
        self._logged = time.monotonic()
        self._drawn = sys.stderr.isatty() and log.isEnabledFor(logging.INFO)
        self._bar = Progress(console=Console(stderr=True), transient=True, speed_estimate_period=600)
        self._task = self._bar.add_task("Simulating", total=total)

    def __enter__(self) -> "Bar":
        if self._drawn:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._drawn:
            self._bar.stop()

    def show(self, done: int) -> None:
        if self._drawn:
            self._bar.update(self._task, completed=done)
        elif time.monotonic() - self._logged >= _SECONDS_PER_LINE:
            self._logged = time.monotonic()
            log.info("%d%%: %d of %d steps", 100 * done // self._total, done, self._total)
