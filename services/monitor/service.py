"""The monitor's sockets, clock and disk."""

import math
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import zmq

from codedtrack.common import wire
from codedtrack.common.estimate import Estimate
from codedtrack.common.io.sinks.archive import Archive, file_outlets
from codedtrack.common.io.writers.files import Files
from codedtrack.common.net import transport
from codedtrack.common.net.gathering import Gathering
from codedtrack.common.net.messages import Plan, Pulse, Result, Start, Summary
from codedtrack.common.net.transport import Transport
from codedtrack.common.options import Network
from codedtrack.common.roles.core import DISK
from codedtrack.common.roles.liveness import HealthFile
from codedtrack.common.rows import Reference
from codedtrack.common.settings import setting, text
from codedtrack.services.monitor.checkpoint import Store
from codedtrack.services.monitor.core import MonitorCore
from codedtrack.services.monitor.summary_file import SummaryFile

_MAX_TOPICS = 1_000
_READING = 0.004  # seconds for which waiting messages may hold up an estimate that is due


@dataclass(frozen=True)
class Persistence:
    """State"""

    checkpoint: str | None = setting(
        None, text, "folder in which to keep the state, and resume from it", "DIR"
    )
    summary: str | None = setting(None, text, "keep the run's summary here, as JSON", "FILE")


class Outputs(Protocol):
    @property
    def unstored(self) -> dict[str, int]: ...

    def write(self, estimate: Estimate) -> None: ...

    def finish_run(self) -> None: ...

    def close(self) -> None: ...


class _Audience:
    """What subscribers have asked for, so that a large message that nobody reads is never packed."""

    def __init__(self, sockets: Transport) -> None:
        self._sockets = sockets
        self._socket = sockets.bind(zmq.XPUB, transport.BROADCAST)
        self._topics: set[bytes] = set()
        self._wanted: dict[type, bool] = {}

    def _listen(self) -> None:
        for _ in range(_MAX_TOPICS):
            if (frame := transport.receive(self._socket)) is None:
                return
            self._wanted.clear()
            if (note := frame.bytes).startswith(b"\x01"):
                self._topics.add(note[1:64] if len(self._topics) < _MAX_TOPICS else b"")
            elif note.startswith(b"\x00") and len(note) <= 64:
                self._topics.discard(note[1:])

    def _wants(self, message: object) -> bool:
        kind = type(message)
        if kind not in self._wanted:
            topic = wire.topic(kind)
            self._wanted[kind] = any(topic.startswith(ask) or ask.startswith(topic) for ask in self._topics)
        return self._wanted[kind]

    def tell(self, messages: list[object]) -> None:
        """All are packed and then all sent, so that they wake ZeroMQ's thread once."""
        if messages:
            self._listen()
        for frame in [self._sockets.pack(message) for message in messages if self._wants(message)]:
            if frame is not None:
                transport.send(self._socket, frame)


def serve(
    network: Network,
    files: Files,
    persistence: Persistence,
    scheme: str | None,
    stop: threading.Event,
    open_outputs: Callable[[Files], Outputs] = lambda files: Archive(file_outlets(files)),
) -> None:
    with ExitStack() as stack:
        sockets = stack.enter_context(Transport(network, "monitor"))
        # The ports come first: a second monitor must fail before it touches the first one's files.
        audience = _Audience(sockets)
        gathering = Gathering(
            sockets.listen(transport.PLANS, Start, Pulse, Plan, Reference),
            sockets.listen(transport.RESULTS, Result),
        )
        store = (
            stack.enter_context(closing(Store(Path(persistence.checkpoint))))
            if persistence.checkpoint
            else None
        )
        core = MonitorCore(time.time(), store.load() if store else None, scheme, time.time)
        core.dropped = sockets.dropped
        summary = stack.enter_context(closing(SummaryFile(persistence.summary)))
        outputs = open_outputs(files)

        def count_unstored() -> None:
            for reason, rows in outputs.unstored.items():
                core.dropped[reason] = rows
            if store is not None and store.unstored:
                core.dropped["unstored_checkpoints"] = store.unstored

        @stack.callback
        def finish() -> None:
            outputs.close()
            count_unstored()
            if core.publisher:
                dropped = core.health(time.time()).dropped
                summary.update(core.publisher.summary() | {"dropped_messages": dropped})

        finished: str | None = None
        alive = HealthFile(network.health_file)
        while not stop.is_set():
            alive.touch()
            gathering.wait(core.awaited, core.wake() - time.time())
            deadline = core.publisher.deadline() if core.publisher else math.inf
            for message, came in gathering.messages(until=max(time.time(), deadline) + _READING):
                core.receive(message, came)
            count_unstored()
            outgoing = core.tick(time.time())
            for destination, message in outgoing:
                if destination == DISK and store is not None:
                    store.save(message)
            # A summary goes last, since whoever hears that the run is over may read its files at once.
            news = [message for destination, message in outgoing if destination != DISK]
            audience.tell([message for message in news if not isinstance(message, Summary)])
            for message in news:
                if isinstance(message, Estimate):
                    outputs.write(message)
                elif isinstance(message, Summary):
                    summary.update(message.values)
                    if message.final and core.publisher and finished != core.publisher.run.id:
                        finished = core.publisher.run.id
                        outputs.finish_run()
                    audience.tell([message])
