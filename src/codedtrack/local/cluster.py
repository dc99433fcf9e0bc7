"""A cluster of real processes on this machine, on loopback only, that leaves nothing behind."""

import contextlib
import logging
import os
import random
import re
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from codedtrack.common import wire
from codedtrack.common.catalogue import traits
from codedtrack.common.errors import CodedTrackError
from codedtrack.common.estimate import Health
from codedtrack.common.models.linear.file import CHECKED_SUFFIX
from codedtrack.common.net.messages import Summary
from codedtrack.common.net.subscriber import Subscriber
from codedtrack.common.net.transport import ENCODER_PORT, MONITOR_PORT
from codedtrack.common.options import Network, Trust
from codedtrack.common.roles import runtime
from codedtrack.common.roles.runtime import cores as cores
from codedtrack.common.schemes import BUILT_IN
from codedtrack.common.settings import as_flags
from codedtrack.services.encoder.settings import EncoderSettings

log = logging.getLogger(__name__)

_PORTS = 5
_START_TIMEOUT = 120.0
_MAX_REPLACEMENTS = 100
# Workers yield the cores to the encoder and the monitor, whose lateness no redundancy makes up for.
_NICENESS = {"worker": 5, "dashboard": 10}
# A large fleet may want more than the cores have. The monitor must still publish, and the encoder shed work.
CROWDED_NICENESS = {"observer": 2, "encoder": 2, "worker": 6, "dashboard": 10}
# Without deadlines the workers set the pace.
_REPLAY_NICENESS = {"observer": 5, "encoder": 5, "monitor": 5}


def is_free(port: int) -> bool:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", port))
        except OSError:
            return False
    return True


def reserve_ports(usual: bool = False) -> tuple[Network, socket.socket]:
    """Free ports, and a claim on them that other local clusters respect until the roles have bound them."""
    # Below the range from which systems pick ports for outgoing connections.
    blocks = random.SystemRandom().sample(range(20_000, 32_000, 2 * _PORTS), 200)
    for first in [ENCODER_PORT] * usual + blocks:
        claim = socket.socket(type=socket.SOCK_DGRAM)
        with contextlib.suppress(OSError):
            claim.bind(("127.0.0.1", first))
            if all(map(is_free, range(first, first + _PORTS))):
                return Network(
                    f"127.0.0.1:{first}", f"127.0.0.1:{first + MONITOR_PORT - ENCODER_PORT}"
                ), claim
        claim.close()
    raise CodedTrackError("found no free ports on 127.0.0.1")


@dataclass
class Child:
    role: str
    process: "subprocess.Popen[bytes]"
    said: deque[str] = field(default_factory=lambda: deque(maxlen=12))
    listener: threading.Thread | None = None

    def listen(self) -> None:
        """Pass its warnings on through our own log, so that they do not tear a progress bar."""
        assert self.process.stderr is not None
        with self.process.stderr as stream:
            for raw in stream:
                self.said.append(line := raw.decode(errors="replace").rstrip())
                if warning := re.match(r"\S+ \w+: warning: (.*)", line):
                    log.warning("%s", warning[1])

    def signal(self, number: int) -> None:
        self.process.send_signal(number)

    def obituary(self) -> str:
        if self.listener is not None:
            self.listener.join(1.0)
        code = self.process.returncode
        how = f"was killed by {signal.Signals(-code).name}" if code < 0 else f"stopped with exit code {code}"
        last_words = "\n".join(line.removeprefix("codedtrack: ") for line in self.said) if code > 0 else ""
        who = f"worker {self.process.pid}" if self.role == "worker" else f"the {self.role}"
        return f"{who} {how}" + (f": {last_words}" if last_words else "")


class Cluster:
    """Entering starts the encoder, the monitor and the workers. Call `receive` often: it also supervises."""

    def __init__(
        self,
        settings: EncoderSettings,
        workers: int,
        *,
        stragglers: float = 0.0,
        seed: int = 0,
        monitor_flags: Sequence[str] = (),
        worker_flags: Sequence[str] = (),
        hear: Sequence[type] = (),
        usual_ports: bool = False,
        replace_workers: bool = True,
        niceness: dict[str, int] | None = None,
    ) -> None:
        self._settings, self._stragglers, self._seed = settings, stragglers, seed
        self._size = workers if traits(settings.coding.scheme).needs_workers else 0
        self._monitor_flags, self._hear, self._usual_ports = monitor_flags, hear, usual_ports
        self._worker_flags, self._replace_workers = worker_flags, replace_workers
        model = settings.filtering.model
        self._trust = Trust(settings.coding.scheme, model and model.import_name())
        self._niceness = niceness or (_REPLAY_NICENESS if settings.pacing.replay else _NICENESS)
        self._started = 0
        self._staffed = time.monotonic()
        self._stack = contextlib.ExitStack()
        self.children: list[Child] = []
        self.health: Health | None = None
        self.summary: Summary | None = None

    def __enter__(self) -> "Cluster":
        with self._stack as stack:
            self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="codedtrack-")))
            # Linux ends a child when the thread that started it ends, so one lasting thread starts them all.
            self._spawner = stack.enter_context(ThreadPoolExecutor(1))
            self.network, claim = reserve_ports(self._usual_ports)
            stack.enter_context(claim)
            stack.callback(self._stop)
            self._subscriber = stack.enter_context(Subscriber(self.network, Health, Summary, *self._hear))
            s = self._settings
            filtering = self._settings.filtering
            if self._trust.model is not None:
                filtering = replace(filtering, model=self._trust.model)
            elif filtering.model is not None:
                (path := self.folder / f"model{CHECKED_SUFFIX}").write_bytes(wire.dumps(filtering.model))
                filtering = replace(filtering, model=str(path))
            sensing = s.sensing
            if sensing.anchors is not None:
                sensing.anchors.save(path := self.folder / "anchors.csv")
                sensing = replace(sensing, anchors=str(path))
            self.spawn("monitor", *self._monitor_flags, *as_flags(self._trust))
            self.spawn("encoder", *as_flags(filtering, s.coding, s.safety, s.pacing, sensing))
            for _ in range(self._size):
                self.add_worker()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _environment(self, role: str) -> dict[str, str]:
        # Children get their settings as flags; the variables have already had their say.
        environment = {key: value for key, value in os.environ.items() if not key.startswith("CODEDTRACK_")}
        environment |= {runtime.SUPERVISED: "1", "PYTHONSAFEPATH": "1", "OPENBLAS_NUM_THREADS": "1"}
        if self._settings.pacing.replay and role != "worker":
            environment[runtime.LAZY] = "1"
        if self._trust.model or self._trust.scheme not in (None, *BUILT_IN):
            environment["PYTHONPATH"] = os.pathsep.join(os.path.abspath(path) for path in sys.path)
        return environment

    def spawn(self, role: str, *flags: str, pass_fds: Sequence[int] = ()) -> Child:
        def start() -> Child:
            process = subprocess.Popen(
                [sys.executable, "-m", "codedtrack", role, "--quiet", *flags, *as_flags(self.network)],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                env=self._environment(role),
                pass_fds=pass_fds,
                process_group=0,  # Ctrl-C reaches only the parent, which then stops them in order.
            )
            self.children.append(child := Child(role, process))
            with contextlib.suppress(OSError):
                ours = os.getpriority(os.PRIO_PROCESS, 0)
                os.setpriority(os.PRIO_PROCESS, process.pid, ours + self._niceness.get(role, 0))
            child.listener = threading.Thread(target=child.listen, daemon=True)
            child.listener.start()
            return child

        return self._spawner.submit(start).result()

    def add_worker(self) -> Child:
        self._started += 1
        pauses = [
            f"--stragglers={self._stragglers}",
            f"--pause-seed={self._seed % 2**40 * 1000 + self._started}",
        ]
        return self.spawn("worker", *pauses, *self._worker_flags, *as_flags(self._trust))

    @property
    def workers(self) -> list[Child]:
        return [child for child in self.children if child.role == "worker" and child.process.poll() is None]

    def _supervise(self) -> None:
        for child in [child for child in self.children if child.process.poll() is not None]:
            self.children.remove(child)
            assert child.process.stdin is not None
            child.process.stdin.close()
            code = child.process.returncode
            if child.role in ("worker", "dashboard") and code <= 0:
                if child.role == "worker" and self._replace_workers:
                    self._replace(child.obituary())
            elif code or child.role != "observer" or self._settings.pacing.replay:
                raise CodedTrackError(child.obituary())
        if self.health is None or self.health.waiting_for != "a worker" or not self.health.run:
            self._staffed = time.monotonic()
        elif self._replace_workers and time.monotonic() - self._staffed > 5.0:
            self._staffed = time.monotonic()
            self._replace("no worker answers")

    def _replace(self, why: str) -> None:
        if self._started >= self._size + _MAX_REPLACEMENTS:
            raise CodedTrackError(f"{why}, and {_MAX_REPLACEMENTS} workers have been replaced already")
        log.warning("%s; starting another", why)
        self.add_worker()

    def receive(self, timeout: float = 0.1) -> Any:
        """The monitor's next message, or None. Raises CodedTrackError if the cluster has failed."""
        self._supervise()
        message = self._subscriber.receive(timeout)
        if isinstance(message, Health):
            self.health = message
            if self._settings.pacing.replay and message.dropped.get("unsendable"):
                raise CodedTrackError("the scheme made a message that cannot be sent; see the warning above")
        elif isinstance(message, Summary):
            self.summary = message
            if message.error is not None:
                raise CodedTrackError(message.error)
        return message

    def wait_until_ready(self) -> None:
        end = time.monotonic() + _START_TIMEOUT
        while True:
            if isinstance(health := self.receive(), Health) and health.waiting_for != "the encoder":
                live = sum(worker.state == "live" for worker in health.workers)
                # A replay loses nothing by starting short-handed.
                if live >= min(len(self.workers), self._size if self._settings.pacing.replay is None else 1):
                    return
            if time.monotonic() > end:
                raise CodedTrackError(f"the cluster did not start within {_START_TIMEOUT:g} s")

    @property
    def finished(self) -> bool:
        return self.summary is not None and self.summary.final

    def _stop(self) -> None:
        self._spawner.shutdown()
        # Nothing that a child holds is still wanted, and only SIGKILL reaches one that is frozen.
        for child in self.children:
            child.process.kill()
        for child in self.children:
            child.process.wait()
            assert child.process.stdin is not None
            child.process.stdin.close()
