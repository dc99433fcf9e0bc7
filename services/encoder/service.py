"""The encoder's sockets and clock."""

import ipaddress
import threading
import time
from collections import defaultdict
from dataclasses import replace
from functools import lru_cache

import zmq

from codedtrack.common.limits import MAX_OBSERVATION_BYTES, MAX_WORKERS
from codedtrack.common.net import transport
from codedtrack.common.net.messages import (
    Assignment,
    Handover,
    Hello,
    Observations,
    Prior,
    Progress,
    Pulse,
    Snapshot,
)
from codedtrack.common.net.transport import Outbox, Transport
from codedtrack.common.options import Network
from codedtrack.common.roles.core import MONITOR, Outgoing
from codedtrack.common.roles.liveness import HealthFile
from codedtrack.services.encoder.core import EncoderCore
from codedtrack.services.encoder.settings import EncoderSettings


@lru_cache(MAX_WORKERS)
def _parsed(address: str) -> str:
    return str(ipaddress.IPv4Address(address))


def _addressed(hello: Hello, frame: zmq.Frame, network: Network) -> Hello:
    """The hello with a numeric address. An encoder on loopback dials nothing beyond it."""
    address = _parsed(hello.address or str(frame.get("Peer-Address")))
    if not hello.port or (transport.is_loopback(network.bind) and not transport.is_loopback(address)):
        raise ValueError(f"worker {hello.worker} cannot be reached at {address}:{hello.port}")
    return replace(hello, address=address)


class _WorkerSockets:
    """One PUSH per worker: a shared one would deal a frozen worker its share of every step."""

    def __init__(self, sockets: Transport) -> None:
        self._sockets = sockets
        self._addresses: dict[str, tuple[str, int]] = {}
        self.outboxes: dict[str, Outbox] = {}

    def follow(self, hellos: dict[str, Hello]) -> None:
        wanted = {name: (hello.address or "", hello.port) for name, hello in hellos.items()}
        for name, address in self._addresses.items():
            if wanted.get(name) != address:
                self.outboxes.pop(name).close()
        for name in wanted.keys() - self.outboxes.keys():
            self.outboxes[name] = self._sockets.push(transport.TASKS, wanted[name])
        self._addresses = wanted


def _post(sockets: Transport, outgoing: Outgoing, outboxes: dict[str, Outbox]) -> None:
    """Each peer's messages are all packed and then all sent, so that they wake it once."""
    by_peer = defaultdict(list)
    for name, message in outgoing:
        if name in outboxes:
            by_peer[name].append(message)
    for name, messages in by_peer.items():
        outbox = outboxes[name]
        for message, frame in [(message, sockets.pack(message)) for message in messages]:
            if frame is not None and not isinstance(message, Pulse | Assignment):
                outbox.send(frame)
            elif frame is not None and not outbox.waiting:  # A heartbeat is not worth keeping for later.
                outbox.offer(frame)


def serve(settings: EncoderSettings, network: Network, stop: threading.Event) -> None:
    core = EncoderCore(settings, time.time())
    with Transport(network, "encoder", core.dropped, replay=settings.pacing.replay is not None) as sockets:
        observations: transport.Inbox | None = None
        hellos = sockets.listen(transport.HELLOS, Hello, Snapshot)
        broadcast = sockets.subscribe(Prior, Progress, Handover)
        monitor = sockets.push(transport.PLANS)
        workers = _WorkerSockets(sockets)
        alive = HealthFile(network.health_file)
        while not stop.is_set():
            alive.touch()
            if observations is None and core.listening:
                # No sooner: an observer starts its clock on connecting, and its first steps would be lost.
                observations = sockets.listen(
                    transport.OBSERVATIONS, Observations, limit=MAX_OBSERVATION_BYTES
                )
            urgent = [broadcast, *([observations] if observations and core.listening else [])]
            # Waking costs more than a hello does, and the core wakes twice per heartbeat anyway.
            transport.wait(urgent, [monitor, *workers.outboxes.values()], core.wake() - time.time())
            # Hellos last, or workers would look silent for as long as a backlog of rows took to read.
            for inbox in (*urgent, hellos):
                for message, frame in inbox.drain():
                    try:
                        message = (
                            _addressed(message, frame, network) if isinstance(message, Hello) else message
                        )
                    except (ValueError, zmq.ZMQError) as error:
                        sockets.drop("malformed", str(error))
                        continue
                    core.receive(message, time.time())
                    if inbox is observations and not core.listening:
                        break
            outgoing = core.tick(time.time())
            workers.follow(core.roster.reachable())
            _post(sockets, outgoing, {MONITOR: monitor, **workers.outboxes})
