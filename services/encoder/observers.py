"""Who reports, how far each has got, and what went missing on the way."""

import math
from dataclasses import dataclass

from codedtrack.common.errors import CodedTrackError
from codedtrack.common.limits import MAX_OBSERVERS
from codedtrack.common.net.messages import Observations

_SILENCE = 2.0  # seconds after which no step waits for an observer
_FORGET = 600.0
_MAX_MISSING = 2**36  # a wild claim must not take the counts past what a message can hold


@dataclass
class _Heard:
    heard: float = -math.inf
    serial: int = -1
    sent: int | None = None
    until: float = -math.inf
    final: bool = False


class Observers:
    def __init__(self, sent: dict[str, int] | None = None) -> None:
        """`sent` is how many rows of each an earlier encoder had accounted for."""
        self._inherited = dict(sent or {})
        self._known: dict[str, _Heard] = {}
        self._resent: dict[str, int] = {}  # the last serial

    def hear(self, message: Observations, now: float) -> int | None:
        """How many of this observer's rows never arrived, or None if the message is a repeat."""
        if message.observer not in self._known and len(self._known) >= MAX_OBSERVERS:
            self._known = {name: o for name, o in self._known.items() if now - o.heard < _SILENCE}
            if len(self._known) >= MAX_OBSERVERS:
                raise CodedTrackError(f"more than {MAX_OBSERVERS} observers")
        observer = self._known.get(message.observer) or _Heard(sent=self._inherited.get(message.observer))
        missing = 0
        if message.serial is not None:
            if message.serial <= observer.serial or self._was_counted(message):
                return None
            missing = 0 if observer.sent is None else min(max(0, message.sent - observer.sent), _MAX_MISSING)
            observer.serial = message.serial
            observer.sent = message.sent + len(message.rows or ()) + sum(message.skipped.values())
        self._known[message.observer] = observer
        self._inherited.pop(message.observer, None)
        observer.heard = now
        observer.final = message.final
        if message.until is not None:
            observer.until = max(observer.until, message.until)
        return missing

    def _was_counted(self, message: Observations) -> bool:
        """A new encoder knows no serials, but can tell rows that the last one counted."""
        # A client that never fills in `sent` never says that it waited either.
        is_numbered = message.sent > 0 or message.waited > 0
        return is_numbered and message.sent < self._inherited.get(message.observer, 0)

    def is_resent(self, message: Observations) -> bool:
        """True once for each message that only an earlier encoder has heard."""
        name, serial = message.observer, message.serial
        if serial is None or not self._was_counted(message) or serial <= self._resent.get(name, -1):
            return False
        self._resent[name] = serial
        return True

    def has_heard(self, name: str) -> bool:
        return name in self._known

    def inherited(self, name: str) -> bool:
        return name in self._inherited

    def active(self, now: float) -> set[str]:
        """Those still reporting."""
        self._known = {name: o for name, o in self._known.items() if now - o.heard <= _FORGET}
        return {name for name, o in self._known.items() if self._counts(o, now)}

    def sent(self, now: float) -> dict[str, int]:
        """The rows so far of those that number their messages, and were heard lately."""
        known = self._known.items()
        return {name: o.sent for name, o in known if o.sent is not None and now - o.heard < _SILENCE}

    @staticmethod
    def _counts(observer: _Heard, now: float) -> bool:
        return not observer.final and now - observer.heard < _SILENCE

    def reported(self, now: float | None) -> float:
        """The time up to which everyone has reported. Without `now`, silent ones are waited for too."""
        waited = [o for o in self._known.values() if not o.final and (now is None or self._counts(o, now))]
        return min((o.until for o in waited), default=math.inf if self.finished else -math.inf)

    @property
    def finished(self) -> bool:
        return bool(self._known) and all(observer.final for observer in self._known.values())

    @property
    def furthest(self) -> float:
        return max((observer.until for observer in self._known.values()), default=-math.inf)
