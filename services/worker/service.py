"""The worker's sockets and clock."""

import logging
import math
import os
import socket
import threading
import time
from dataclasses import replace

import zmq

from codedtrack.common import wire
from codedtrack.common.net import transport
from codedtrack.common.net.messages import Assignment, Hello, Piece, Snapshot, Start, Task
from codedtrack.common.net.transport import Outbox, Transport
from codedtrack.common.options import Network
from codedtrack.common.roles.core import HEARTBEAT, MONITOR
from codedtrack.common.roles.liveness import HealthFile
from codedtrack.services.worker.core import WorkerCore
from codedtrack.services.worker.names import nickname

log = logging.getLogger(__name__)


def new_name() -> str:
    """Distinct for each life: a restarted container has its old host name and process id."""
    return f"{socket.gethostname()[:24]}-{nickname()}-{os.getpid()}"


class _Greeter(threading.Thread):
    """Repeats the latest hello from a thread of its own, so that a long task does not look like death."""

    def __init__(self, outbox: Outbox, hello: Hello) -> None:
        super().__init__(daemon=True)
        self._outbox, self._hello = outbox, hello
        self._news = threading.Event()

    def say(self, hello: Hello) -> None:
        before = self._hello
        self._hello = hello
        moved = (hello.run, hello.epoch, hello.leaving) != (before.run, before.epoch, before.leaving)
        if moved or hello.slices != before.slices:  # The encoder sends a slice's next pieces on hearing.
            self._news.set()

    def run(self) -> None:
        hello = self._hello
        frame = wire.pack(hello)
        while True:
            if hello != self._hello:
                hello = self._hello
                frame = wire.pack(hello)
            sent = self._outbox.offer(frame)
            if hello.leaving:
                self._outbox.socket.close(linger=200 if sent else 0)
                return
            self._news.wait(HEARTBEAT if sent else HEARTBEAT / 5)
            self._news.clear()


def serve(core: WorkerCore, network: Network, stop: threading.Event) -> None:
    with Transport(network, "worker", core.dropped) as sockets:
        tasks = sockets.listen(transport.TASKS, Start, Assignment, Task, Snapshot, Piece)
        port = int(tasks.socket.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2])
        broadcast = sockets.subscribe(*core.interests)
        monitor, encoder = sockets.push(transport.RESULTS), sockets.push(transport.HELLOS)

        def hello() -> Hello:
            return core.hello(port, network.advertise)

        greeter = _Greeter(sockets.push(transport.HELLOS), hello())
        greeter.start()
        log.info("%s listens on port %d", core.name, port)
        alive = HealthFile(network.health_file)
        untold = math.inf  # since when the greeter's hello may be out of date
        try:
            while not stop.is_set():
                alive.touch()
                inboxes = [tasks, broadcast] if core.interests else [tasks]
                waking = inboxes if core.hangs_on_broadcasts else [tasks]
                transport.wait(waking, [monitor, encoder], min(HEARTBEAT, core.wake() - time.time()))
                for inbox in inboxes:
                    for message, _ in inbox.drain():
                        core.receive(message, time.time())
                broadcast.choose(*core.interests)
                if broadcast in inboxes:
                    broadcast.refresh()
                for name, message in core.tick(time.time()):
                    sockets.post(monitor if name == MONITOR else encoder, message)
                # Once a run of tasks is over, and now and then during a long one.
                now = time.monotonic()
                untold = min(untold, now)
                if core.wake() > time.time() or now - untold > HEARTBEAT / 5:
                    greeter.say(hello())
                    untold = math.inf
        finally:
            greeter.say(replace(hello(), leaving=True))
            greeter.join()
