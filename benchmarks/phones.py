"""Well-behaved phones beside faulty ones, on real processes with no flags, through a killed encoder."""

import json
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

import numpy as np
from pyproj import Geod

import codedtrack
from benchmarks.tables import Target, show
from codedtrack.common.estimate import Estimate, Health
from codedtrack.common.net.subscriber import Subscriber
from codedtrack.common.options import Network
from codedtrack.common.settings import as_flags
from codedtrack.local.cluster import reserve_ports

SPEED = 10.0
NOISE = 2.0
YEAR_1980 = 315_964_800.0
# Seconds from the first line.
KILL = 22.0
CROWD = 45.0
END = 70.0
SILENCE = 14.0
EARTH = Geod(ellps="WGS84")


@dataclass
class Phone:
    name: str
    way: str = "pipe"
    every: float = 1.0
    due: float = 0.5  # its next fix
    clock: Callable[[float, float], float] = lambda now, t: now
    tunnel: tuple[float, float] = (math.inf, math.inf)
    is_good: bool = True
    buffer: list[dict[str, object]] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)

    @property
    def is_at_fault(self) -> bool:
        return not self.is_good or math.isfinite(self.tunnel[1])

    def place(self, t: float, rng: np.random.Generator | None = None) -> tuple[float, float]:
        number = sum(self.name.encode())
        lon, lat, _ = EARTH.fwd(-1.1, 50.8, 37 * number, 5 * (number % 100) + SPEED * t)
        if rng is not None:
            east, north = rng.normal(0, NOISE, 2)
            lon, lat, _ = EARTH.fwd(lon, lat, math.degrees(math.atan2(east, north)), math.hypot(east, north))
        return lat, lon

    def report(self, begin: float, t: float, rng: np.random.Generator) -> list[dict[str, object]]:
        while self.due <= t:
            lat, lon = self.place(self.due, rng)
            stamp = self.clock(begin + self.due, self.due)
            self.buffer.append({"id": self.name, "time": stamp, "lat": lat, "lon": lon})
            self.due += self.every
        if self.tunnel[0] <= t < self.tunnel[1]:
            return []
        sent, self.buffer = self.buffer, []
        return sent


def _phones() -> list[Phone]:
    return [
        Phone("reads 1980", due=0.0, clock=lambda now, t: YEAR_1980, is_good=False),
        Phone("each second"),
        Phone("every 5 s", every=5.0, due=1.0),
        Phone("second pipe, first line 10 s old", "second", due=-2.0, tunnel=(-math.inf, 8.0)),
        Phone("Sender", "sender"),
        Phone("20 s fast", clock=lambda now, t: now + 20, is_good=False),
        Phone("90 s slow", clock=lambda now, t: now - 90, is_good=False),
        Phone("jumps", clock=lambda now, t: now + 300 * (10 < t < 30) - 300 * (40 < t < 55), is_good=False),
        Phone("55 s in a tunnel", tunnel=(6.0, 61.0), is_good=False),
    ]


class _Roles:
    def __init__(self, stack: ExitStack, network: Network, folder: Path) -> None:
        self._stack = stack
        self._network = network
        self._log = stack.enter_context((folder / "log").open("ab"))

    def start(self, role: str, *flags: str) -> "subprocess.Popen[bytes]":
        command = [sys.executable, "-m", "codedtrack", role, *as_flags(self._network), *flags]
        process = self._stack.enter_context(
            subprocess.Popen(command, stdin=subprocess.PIPE, stderr=self._log)
        )
        self._stack.callback(process.kill)
        return process


def _write(pipe: IO[bytes] | None, lines: list[dict[str, object]]) -> None:
    assert pipe is not None
    pipe.write("".join(json.dumps(line) + "\n" for line in lines).encode())
    pipe.flush()


def _score(phones: list[Phone], estimate: Estimate, t: float) -> None:
    """Against where each is on receipt. Without speeds, a phone has a velocity from its second fix."""
    names = estimate.names.tolist()
    for phone in phones:
        if 10 < t < END and (phone.is_good or t > phone.tunnel[1] + 1 or math.isinf(phone.tunnel[1])):
            error = math.inf
            if phone.name in names and estimate.lat_lon is not None:
                here = estimate.lat_lon[names.index(phone.name)]
                error = EARTH.inv(*phone.place(t)[::-1], *here[::-1])[2]
            phone.errors.append(error)


def drive(roles: _Roles, network: Network, phones: list[Phone]) -> tuple[int, Health]:
    """Gives the number of rows sent, and the cluster's last health."""
    encoder = roles.start("encoder")
    for role in ("monitor", "worker", "worker"):
        roles.start(role)
    pipes = {way: roles.start("observer", "-").stdin for way in ("pipe", "second")}
    crowd = [Phone(f"crowd {number}", due=CROWD + number / 300) for number in range(300)]
    rng, sent, health, is_killed = np.random.default_rng(0), 0, Health(), False
    with (
        codedtrack.Sender(network.encoder, timeout=60) as sender,
        Subscriber(network, Estimate, Health) as feed,
    ):
        time.sleep(3)  # For the observers to start.
        begin = time.time()
        while (t := time.time() - begin) < END + SILENCE:
            if t > KILL and not is_killed:
                is_killed = True
                encoder.kill()
                roles.start("encoder")
            for phone in (phones + crowd) if t < END else []:
                lines = phone.report(begin, t, rng)
                sent += len(lines)
                if phone.way != "sender" and lines:
                    _write(pipes[phone.way], lines)
                for line in lines if phone.way == "sender" else []:
                    sender.send(
                        codedtrack.fixes(phone.name, lat_lon=[line["lat"], line["lon"]], time=line["time"])
                    )
            while (message := feed.receive(0.01)) is not None:
                if isinstance(message, Health):
                    health = message
                else:
                    _score(phones, message, time.time() - begin)
    return sent, health


def measure() -> list[Target]:
    network, claim = reserve_ports()
    phones = _phones()
    with claim, tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        sent, health = drive(_Roles(stack, network, Path(folder)), network, phones)
    rows = []
    for phone in phones:
        source = health.sources.get(phone.name)
        left_out = sum(source.left_out.values()) if source else 0
        errors = float(np.median(phone.errors)), max(phone.errors)
        rows.append([phone.name, *errors, left_out, "yes" if source else "no"])
    show("Phones", ["Phone", "Median error, m", "Worst error, m", "Rows left out", "Named"], rows)
    print(f"\nSent {sent} rows; {health.observations}. The scheme ended as {health.scheme}.")
    charged = sum(
        sum(s.left_out.values()) for p in phones if not p.is_good and (s := health.sources.get(p.name))
    )
    named = sum((phone.name in health.sources) == phone.is_at_fault for phone in phones)
    return [
        Target("A good phone's worst error, m", max(max(p.errors) for p in phones if p.is_good), most=20),
        Target("Good phones' fixes not used", sent - health.observations["used"] - charged, most=0),
        Target("Phones named, or not, as they deserve", named, least=len(phones)),
        Target("The silent feed is told", health.silent, least=1),
    ]
