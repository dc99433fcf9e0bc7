"""The encoder, the workers and the monitor joined by function calls, with no sockets and no deadlines."""

from collections.abc import Callable
from typing import Any

from codedtrack.common.catalogue import traits
from codedtrack.common.errors import CodedTrackError
from codedtrack.common.estimate import Estimate
from codedtrack.common.net.messages import Handover, Observations, Prior, Progress
from codedtrack.common.roles.core import BROADCAST, ENCODER, MONITOR, Core
from codedtrack.services.encoder.core import EncoderCore
from codedtrack.services.encoder.settings import EncoderSettings
from codedtrack.services.monitor.core import MonitorCore
from codedtrack.services.monitor.publisher import Publisher
from codedtrack.services.worker.core import WorkerCore

_ROUND = 0.004  # seconds of pretended time, which only the heartbeats need
_PATIENCE = 5_000  # rounds; all work is done within one, so this many without an estimate is a deadlock


class InProcess:
    def __init__(self, settings: EncoderSettings, publish: Callable[[Estimate], None]) -> None:
        """`settings.pacing.replay` must be set. One worker does every share."""
        self._now = 1.0
        self._publish = publish
        scheme = settings.coding.scheme
        self._encoder, self._monitor = EncoderCore(settings, self._now), MonitorCore(self._now, scheme=scheme)
        self._workers = [WorkerCore("worker", scheme=scheme)] if traits(scheme).needs_workers else []
        self._cores: dict[str, Core] = {ENCODER: self._encoder, **{w.name: w for w in self._workers}}
        self._cores[MONITOR] = self._monitor
        self._idle = 0

    def _deliver(self, destination: str, message: Any) -> None:
        if isinstance(message, Estimate):
            self._idle = 0
            self._publish(message)
        elif destination == BROADCAST and isinstance(message, Prior | Progress | Handover):
            for core in (self._encoder, *(self._workers if isinstance(message, Prior) else ())):
                core.receive(message, self._now)
        elif destination in self._cores:
            self._cores[destination].receive(message, self._now)

    def _round(self) -> None:
        self._now += _ROUND
        self._idle += 1
        if self._idle > _PATIENCE:
            raise CodedTrackError("the filter has stopped making progress; see the warnings above")
        for worker in self._workers:
            self._encoder.receive(worker.hello(), self._now)
        for core in self._cores.values():
            while True:
                for destination, message in core.tick(self._now):
                    self._deliver(destination, message)
                if self._monitor.error is not None:
                    raise CodedTrackError(self._monitor.error)
                if core.wake() > self._now or core is self._encoder:
                    break

    def send(self, message: Observations) -> None:
        self._idle = 0
        while not self._encoder.listening:
            self._round()
        self._encoder.receive(message, self._now)

    def run_until(self, done: Callable[[Publisher], bool]) -> Publisher:
        while (publisher := self._monitor.publisher) is None or not done(publisher):
            self._round()
        return publisher
