"""A chaos soak of real processes: does any role leak memory or file descriptors, or miss a step?

One cluster per scheme runs at 10 Hz while its workers are killed, frozen and replaced. A restart
would hide a leak, so the observer, the encoder, the monitor and one worker are only ever frozen
until the last tenth of the run, in which the encoder and the monitor are killed too.
"""

import argparse
import random
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import ExitStack
from pathlib import Path

import psutil

from benchmarks.processes import MIB, ROLES, command
from benchmarks.tables import Target, show
from codedtrack.common.estimate import Estimate, Health
from codedtrack.common.net.subscriber import Subscriber
from codedtrack.common.settings import as_flags
from codedtrack.local.cluster import reserve_ports

SCHEMES = ("mds", "replication")
_WORKERS = 3
# Shares of the run: the two stretches that are compared, and the start of the restarts.
_EARLY, _LATE, _RESTARTS = (0.2, 0.3), (0.8, 0.9), 0.9
_QUIET_END = 15.0  # seconds without faults, so that the counts settle
_MAX_GROWTH = 2.0  # MiB


class Soaked:
    """One cluster, what was done to it, and what was seen of it."""

    def __init__(self, scheme: str, seed: int, stack: ExitStack) -> None:
        self.scheme, self._random = scheme, random.Random(seed)
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self._network, claim = reserve_ports()
        stack.enter_context(claim)
        self._subscriber = stack.enter_context(Subscriber(self._network, Estimate, Health))
        self._flags = {
            "observer": ["--vehicles=5", "--neighbours=2", f"--seed={seed}"],
            "encoder": [f"--scheme={scheme}", "--rate=1/2"],
            "worker": ["--stragglers=0.05"],
            "monitor": [f"--checkpoint={folder}"],
        }
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        stack.callback(self._stop)
        for name in (*ROLES, *(f"worker {number}" for number in range(1, _WORKERS))):
            self._start(name)
        self._thaw: dict[str, float] = {}
        self._next = time.monotonic() + 10.0
        self.faults: Counter[str] = Counter()
        self.samples: dict[str, list[tuple[float, float, int]]] = defaultdict(list)  # when, MiB, descriptors
        self.heard: Counter[str] = Counter()
        self.health = self.before_restarts = Health()
        self._last: Estimate | None = None

    def _start(self, name: str) -> None:
        role = name.split()[0]
        arguments = command(role, *self._flags[role], *as_flags(self._network))
        self._processes[name] = subprocess.Popen(arguments, stdin=subprocess.DEVNULL)

    def _stop(self) -> None:
        for process in self._processes.values():
            process.kill()
            process.wait()

    def listen(self, share: float) -> None:
        while (message := self._subscriber.receive(0.0)) is not None:
            if isinstance(message, Health):
                self.health = message
                self.before_restarts = message if share < _RESTARTS else self.before_restarts
                continue
            if self._last is not None:
                self.heard["disordered"] += message.run != self._last.run or message.step <= self._last.step
                self.heard["missing"] += (message.step - self._last.step - 1) * (share < _RESTARTS)
            self._last = message

    def sample(self, share: float) -> None:
        for name, process in self._processes.items():
            if process.poll() is not None:
                raise RuntimeError(f"the {name} of {self.scheme} ended with exit code {process.returncode}")
        for role in ROLES:
            watched = psutil.Process(self._processes[role].pid)
            self.samples[role].append((share, watched.memory_info().rss / MIB, watched.num_fds()))

    def thaw(self) -> None:
        for name in [name for name, when in self._thaw.items() if when < time.monotonic()]:
            del self._thaw[name]
            self._processes[name].send_signal(signal.SIGCONT)

    def harm(self, share: float) -> None:
        if time.monotonic() < self._next or self.health.step < 0:
            return
        self._next = time.monotonic() + self._random.uniform(3.0, 7.0)
        workers = [name for name in self._processes if name.startswith("worker")]
        mortal = ["encoder", "monitor"] * 3 if share > _RESTARTS else workers[1:]
        choices = [("kill", name) for name in mortal] + [("freeze", name) for name in (*workers, *ROLES)]
        action, name = self._random.choice(choices)
        self.faults[f"{action} {name.split()[0]}"] += 1
        if action == "kill":
            self._processes[name].kill()
            self._processes[name].wait()
            self._start(name)
        else:
            self._processes[name].send_signal(signal.SIGSTOP)
            # Some workers stay away for long enough to have their sockets closed.
            self._thaw[name] = time.monotonic() + self._random.uniform(0.2, 6.0 if name in workers else 1.5)

    def usage(self, role: str) -> tuple[float, float, int, int]:
        """Median MiB early and late, then median descriptors early and late."""
        early, late = ([s for s in self.samples[role] if a <= s[0] < b] for a, b in (_EARLY, _LATE))
        memory = [statistics.median(sample[1] for sample in part) for part in (early, late)]
        descriptors = [statistics.median_high(sample[2] for sample in part) for part in (early, late)]
        return memory[0], memory[1], descriptors[0], descriptors[1]


def soak(seconds: float, seed: int) -> list[Soaked]:
    with ExitStack() as stack:
        clusters = [Soaked(scheme, seed + at, stack) for at, scheme in enumerate(SCHEMES)]
        start = sampled = time.monotonic()
        while (elapsed := time.monotonic() - start) < seconds + _QUIET_END:
            sampling = time.monotonic() > sampled + 1.0
            sampled = time.monotonic() if sampling else sampled
            for cluster in clusters:
                cluster.listen(elapsed / seconds)
                cluster.thaw()
                if sampling:
                    cluster.sample(elapsed / seconds)
                if elapsed < seconds:
                    cluster.harm(elapsed / seconds)
            time.sleep(0.1)
    return clusters


def report(clusters: list[Soaked]) -> list[Target]:
    usage = {(cluster.scheme, role): cluster.usage(role) for cluster in clusters for role in ROLES}
    header = ["Scheme, role", "MiB early", "MiB late", "Descriptors early", "Descriptors late"]
    show("Resources", header, ([f"`{scheme}`, {role}", *row] for (scheme, role), row in usage.items()))
    for title, tables in {
        "Faults": [dict(cluster.faults) for cluster in clusters],
        "Steps": [cluster.health.steps for cluster in clusters],
        "Observations before the restarts": [cluster.before_restarts.observations for cluster in clusters],
        "Observations": [cluster.health.observations for cluster in clusters],
    }.items():
        keys = sorted({key for table in tables for key in table})
        show(title, ["", *SCHEMES], ([key, *(table.get(key, 0) for table in tables)] for key in keys))
    heard = sum((cluster.heard for cluster in clusters), Counter[str]())
    lost = sum(cluster.before_restarts.observations.get("lost", 0) for cluster in clusters)
    return [
        Target("Most MiB that a role grew by", max(u[1] - u[0] for u in usage.values()), most=_MAX_GROWTH),
        Target("Most descriptors that a role gained", max(u[3] - u[2] for u in usage.values()), most=0),
        Target("Estimates repeated or out of order", heard["disordered"], most=0),
        Target("Steps missing while the monitor lived", heard["missing"], most=0),
        Target("Observations lost before the restarts", lost, most=0),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20.0)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    targets = report(soak(60 * args.minutes, args.seed))
    rows = ([t.what, t.measured, t.bounds, "yes" if t.met else "NO"] for t in targets)
    show("Targets", ["", "Measured", "Target", "Met"], rows)
    return int(not all(target.met for target in targets))


if __name__ == "__main__":
    sys.exit(main())
