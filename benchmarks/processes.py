"""Run a `codedtrack` command as a user would, and watch its processes from outside."""

import contextlib
import json
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil

from codedtrack.common.estimate import Estimate
from codedtrack.common.net.subscriber import Subscriber
from codedtrack.common.options import Network

ROLES = ("observer", "encoder", "worker", "monitor")
MIB = 2**20
_SAMPLE_EVERY = 0.25  # seconds
_TIMEOUT = 300.0


def command(*arguments: str | float | Path) -> list[str]:
    return [sys.executable, "-m", "codedtrack", *map(str, arguments), "--quiet"]


def machine_clock() -> tuple[float, float]:
    """Seconds so far that the cores have worked, and for which a virtual machine's host kept them waiting."""
    times = psutil.cpu_times()
    return times.user + times.nice + times.system, getattr(times, "steal", 0.0)


def stolen(first: tuple[float, float], last: tuple[float, float]) -> float:
    """The share of the time wanted between two readings that the host withheld."""
    worked, waited = (after - before for before, after in zip(first, last, strict=True))
    return waited / (worked + waited)


@dataclass(frozen=True)
class Mishap:
    """What befalls the busiest workers once this step is published."""

    step: int
    killed: int = 1
    frozen: int = 0


@dataclass(frozen=True)
class Sample:
    step: int
    cpu: dict[int, float]  # seconds so far, by process id
    memory: dict[int, int]  # resident bytes
    loopback: int  # bytes so far
    clock: tuple[float, float]  # as `machine_clock` gives it


@dataclass
class Watched:
    roles: dict[int, str] = field(default_factory=dict)  # by process id
    samples: list[Sample] = field(default_factory=list)
    published: list[tuple[int, str, float]] = field(default_factory=list)  # step, status and latency
    exact: list[int] = field(default_factory=list)  # the steps whose estimates said that they were
    errors: dict[int, dict[str, float]] = field(default_factory=dict)  # of each step that was scored
    killed_at: int | None = None  # the last step published before a worker was killed
    summary: dict[str, Any] = field(default_factory=dict)

    def _steady(self) -> tuple[Sample, Sample]:
        """The ends of the run's middle, which leaves out start-up and whatever runs ahead of the monitor."""
        steps = self.summary["steps"]
        middle = [sample for sample in self.samples if 0.1 * steps <= sample.step <= 0.8 * steps]
        return middle[0], middle[-1]

    def cpu(self, role: str) -> list[float]:
        """Milliseconds per step of each process in this role."""
        first, last = self._steady()
        mine = [pid for pid in last.cpu if self.roles[pid] == role and pid in first.cpu]
        return [1e3 * (last.cpu[pid] - first.cpu[pid]) / (last.step - first.step) for pid in mine]

    def memory(self, role: str | None = None) -> float:
        """Peak MiB of all processes in this role together, or of all the command's."""
        totals = (
            sum(n for pid, n in s.memory.items() if role in (None, self.roles[pid])) for s in self.samples
        )
        return max(totals) / MIB

    @property
    def dt(self) -> float:
        return float(self.summary["settings"]["dt"])

    @property
    def stolen(self) -> float:
        return stolen(self.samples[0].clock, self.samples[-1].clock)

    @property
    def bytes_per_step(self) -> float:
        first, last = self._steady()
        return (last.loopback - first.loopback) / (last.step - first.step)


def _members(parent: psutil.Process) -> dict[str, list[psutil.Process]]:
    found = defaultdict(list, command=[parent])
    for child in parent.children():
        with contextlib.suppress(psutil.Error, IndexError):
            if (role := child.cmdline()[3]) in ROLES:
                found[role].append(child)
    return found


def _sample(step: int, members: dict[str, list[psutil.Process]], watched: Watched) -> None:
    cpu, memory = {}, {}
    for role, processes in members.items():
        for process in processes:
            with contextlib.suppress(psutil.Error):
                watched.roles[process.pid], times = role, process.cpu_times()
                cpu[process.pid], memory[process.pid] = times.user + times.system, process.memory_info().rss
    counters = psutil.net_io_counters(pernic=True)
    loopback = sum(counters[name].bytes_sent for name in ("lo", "lo0") if name in counters)
    watched.samples.append(Sample(step, cpu, memory, loopback, machine_clock()))


def _monitor_of(parent: psutil.Process) -> str:
    while not (monitors := _members(parent)["monitor"]):
        if parent.status() == psutil.STATUS_ZOMBIE:
            raise RuntimeError("the command ended before its monitor started")
        time.sleep(0.02)
    words = " ".join(monitors[0].cmdline()).replace("=", " ").split()
    return words[words.index("--monitor") + 1] if "--monitor" in words else Network().monitor


def _strike(workers: list[psutil.Process], mishap: Mishap) -> None:
    busiest = sorted(workers, key=lambda worker: -worker.cpu_times().user)
    for worker in busiest[: mishap.killed]:
        worker.kill()
    for worker in busiest[mishap.killed :][: mishap.frozen]:
        worker.suspend()


def _follow(process: "subprocess.Popen[bytes]", mishap: Mishap | None) -> Watched:
    watched, parent, end = Watched(), psutil.Process(process.pid), time.monotonic() + _TIMEOUT
    members, sampled = dict[str, list[psutil.Process]](), 0.0
    with Subscriber(Network(monitor=_monitor_of(parent)), Estimate) as subscriber:
        while process.poll() is None:
            if time.monotonic() > end:
                raise RuntimeError(f"the command did not end within {_TIMEOUT:g} s")
            if (estimate := subscriber.receive(0.1)) is None:
                continue
            watched.published.append((estimate.step, estimate.status, estimate.latency or 0.0))
            watched.exact += [estimate.step] * estimate.exact
            if "rmse" in estimate.errors:
                watched.errors[estimate.step] = estimate.errors
            members = members or _members(parent)
            if time.monotonic() > sampled + _SAMPLE_EVERY:
                sampled = time.monotonic()
                _sample(estimate.step, members, watched)
            if mishap and watched.killed_at is None and estimate.step >= mishap.step:
                _strike(members["worker"], mishap)
                watched.killed_at = estimate.step
    return watched


def watch(
    arguments: Sequence[str | float | Path],
    mishap: Mishap | None = None,
    environment: Mapping[str, str] | None = None,
) -> Watched:
    """Run `demo` or `track`."""
    with tempfile.TemporaryDirectory() as folder:
        summary = Path(folder, "summary.json")
        with subprocess.Popen(command(*arguments, "--summary", summary), env=environment) as process:
            try:
                watched = _follow(process, mishap)
            finally:
                process.terminate()
        if process.returncode:
            raise RuntimeError(f"codedtrack {arguments[0]} ended with exit code {process.returncode}")
        watched.summary = json.loads(summary.read_text())
    return watched
