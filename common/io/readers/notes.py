"""What one source tells the user: how it was understood, and what was left out."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from codedtrack.common.arrays import Bools, Ints
from codedtrack.common.errors import InputError
from codedtrack.common.io.readers.supply import LiveSupply, Supply

log = logging.getLogger(__package__)
_MOST_MESSAGES = 200


class NoRows(InputError):
    """A source that holds nothing, which is only a warning when others hold something."""


@dataclass
class _Fault:
    place: str
    example: str
    count: int = 0


def quoted(value: object) -> str:
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


@contextmanager
def silenced() -> Iterator[None]:
    """For reading again what has been read, and remarked on."""
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)


class Notes:
    def __init__(self, name: str, *, live: bool = False, quiet: bool = False) -> None:
        self.name = name
        self.live = live
        self.supply = LiveSupply() if live else Supply()
        self.unit = "line"  # what a position in this source is called
        self.counts: Counter[str] = Counter()  # observations left out, by reason
        self.understood: dict[str, Any] = {}
        self._faults: dict[str, _Fault] = {}
        self._said: set[str] = set()
        self._quiet = quiet

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(f"{self.name}{'' if line is None else f', {self.unit} {line}'}: {cause}")

    def info(self, message: str) -> None:
        self._say(logging.INFO, message)

    def warn(self, message: str) -> None:
        self._say(logging.WARNING, message)

    def doubt(self, message: str) -> None:
        """Warn of a likely misreading. It outranks any later hint about noise."""
        if message not in self._said and len(self._said) < _MOST_MESSAGES:
            self.understood.setdefault("doubts", []).append(message)
        self.warn(message)

    def _say(self, level: int, message: str) -> None:
        if not self._quiet and message not in self._said and len(self._said) < _MOST_MESSAGES:
            self._said.add(message)
            log.log(level, "%s: %s", self.name, message)

    def leave_out(self, reason: str | None, what: str, line: int, example: str = "", count: int = 1) -> None:
        """Count observations under `reason`; None is for values whose observation is still used."""
        if reason:
            self.counts[reason] += count
        if what not in self._faults and len(self._faults) >= _MOST_MESSAGES:
            what = "other faults"
        fault = self._faults.setdefault(what, _Fault(f"{self.unit} {line}", example))
        fault.count += count
        if self.supply.is_worth_telling(fault.count - count, fault.count):
            self._tell(what, fault)

    def leave_out_rows(
        self,
        reason: str | None,
        what: str,
        which: Bools,
        lines: Ints,
        cell: Callable[[int], Any] | None = None,
    ) -> None:
        if which.any():
            first = int(np.argmax(which))
            value = cell(first) if cell else None
            example = "" if value is None else quoted(value)
            self.leave_out(reason, what, int(lines[first]), example, int(which.sum()))

    def faults(self) -> list[str]:
        return [self._describe(what, fault) for what, fault in self._faults.items()]

    def finish(self) -> None:
        for what, fault in self._faults.items():
            self._tell(what, fault)
        if self._faults:
            self.understood["left_out"] = {what: fault.count for what, fault in self._faults.items()}

    def _tell(self, what: str, fault: _Fault) -> None:
        log.warning("%s: left out %s", self.name, self._describe(what, fault))

    @staticmethod
    def _describe(what: str, fault: _Fault) -> str:
        where = f"at {fault.place}" if fault.count == 1 else f"{fault.count:,}, the first at {fault.place}"
        return f"{what} ({where}{': ' if fault.example else ''}{fault.example})"
