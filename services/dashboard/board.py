"""What the dashboard remembers of the feed. No sockets and no clock: callers pass the time."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from codedtrack.common.estimate import Estimate, Health

HISTORY_STEPS = 300
_MOST_FORGOTTEN = 100
# Health comes five times a second, so this much silence is no accident.
SILENCE_SECONDS = 2.0

FeedState = Literal["waiting", "live", "silent", "stalled", "lost", "finished"]


@dataclass(frozen=True)
class View:
    """The board at one moment. Requests read this while the feed moves on."""

    feed: FeedState
    estimate: Estimate | None
    health: Health
    since_estimate: float | None  # seconds
    history: tuple[dict[str, Any], ...]
    dropped: dict[str, int]
    forgotten: tuple[tuple[str, float], ...] = ()  # vehicles no longer tracked, and when each was last seen


class Board:
    def __init__(self) -> None:
        self._estimate: Estimate | None = None
        self._health = Health()
        self._heard_at = self._estimate_at = -math.inf
        self._history: deque[dict[str, Any]] = deque(maxlen=HISTORY_STEPS)
        self._dropped: dict[str, int] = {}
        self._forgotten: dict[str, float] = {}

    def take(self, message: Estimate | Health, now: float) -> None:
        self._heard_at = now
        if self._estimate and message.run not in (None, self._estimate.run):
            self._estimate = None
            self._history.clear()
            self._forgotten = {}
        if isinstance(message, Health):
            self._health = message
        elif self._estimate is None or message.step > self._estimate.step:
            self._note_forgotten(message)
            self._estimate = message
            self._estimate_at = now
            self._history.append(_sample(message))

    def _note_forgotten(self, estimate: Estimate) -> None:
        before = self._estimate
        if before is None or before.silent_for is None or np.array_equal(before.names, estimate.names):
            return
        seen = dict(zip(before.names.tolist(), (before.time - before.silent_for).tolist(), strict=True))
        tracked = set(estimate.names.tolist())
        gone = [item for item in (self._forgotten | seen).items() if item[0] not in tracked]
        self._forgotten = dict(gone[-_MOST_FORGOTTEN:])

    def count_dropped(self, dropped: Mapping[str, int]) -> None:
        self._dropped = dict(dropped)

    def feed(self, now: float) -> FeedState:
        if self._health.finished:
            return "finished"
        if now - self._heard_at > SILENCE_SECONDS:
            return "lost" if math.isfinite(self._heard_at) else "waiting"
        if self._estimate is None:
            return "waiting"
        if now - self._estimate_at > SILENCE_SECONDS + 2 * self._estimate.dt:
            return "stalled"
        return "silent" if self._health.silent else "live"

    def view(self, now: float) -> View:
        since = None if self._estimate is None else now - self._estimate_at
        return View(
            self.feed(now),
            self._estimate,
            self._health,
            since,
            tuple(self._history),
            self._dropped,
            tuple(self._forgotten.items()),
        )


def _sample(estimate: Estimate) -> dict[str, Any]:
    """One point of the charts."""
    variances = estimate.cov[:, 0, 0] if estimate.is_fleet else estimate.variances
    return {
        "step": estimate.step,
        "status": estimate.status,
        "latency": estimate.latency,
        "age": estimate.age,
        "sigma": math.sqrt(max(np.median(variances), 0.0)) if len(variances) else None,
        **{key: estimate.errors.get(key) for key in ("rmse", "ideal", "alone", "raw")},
    }
