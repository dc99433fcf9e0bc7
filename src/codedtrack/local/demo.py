"""The demo: a local cluster on a simulated fleet, with workers to freeze and kill."""

import contextlib
import logging
import os
import random
import signal
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from codedtrack.common import schemes
from codedtrack.common.catalogue import traits
from codedtrack.common.errors import InputError
from codedtrack.common.estimate import Health
from codedtrack.common.io.atomic import Drafts, write_json
from codedtrack.common.native import precompile
from codedtrack.common.net.transport import MONITOR_PORT
from codedtrack.common.options import Coding, Filtering, Safety, Scenario, Workers
from codedtrack.common.run import SPARE_WAIT, plan_run
from codedtrack.common.schemes.shards import deferred_update
from codedtrack.common.sensing import Sensing
from codedtrack.common.settings import as_flags, integer, number, setting, switch, text
from codedtrack.common.simulation.convoy import simulate
from codedtrack.common.simulation.fleet import refuse_changing
from codedtrack.local.cluster import CROWDED_NICENESS, Child, Cluster, cores, is_free
from codedtrack.services.dashboard.settings import Web
from codedtrack.services.encoder.settings import EncoderSettings, Pacing

log = logging.getLogger(__name__)

View = Callable[[Health, dict[str, Any]], None]

_MAX_WORKERS = 32  # that the dashboard's button may start


@dataclass(frozen=True)
class Showing:
    """Demo"""

    duration: float | None = setting(None, number(above=True), "stop after this much tracking", "SECONDS")
    headless: bool = setting(False, switch, "no dashboard")
    chaos: bool = setting(False, switch, "kill, freeze and replace workers at random, by --seed")
    observers: int = setting(1, integer(1, 16), "observer processes that share the fleet (default: 1)", "N")
    summary: str | None = setting(None, text, "write the run's summary as JSON", "FILE")


@dataclass(frozen=True)
class Demo:
    showing: Showing
    web: Web
    scenario: Scenario
    filtering: Filtering
    coding: Coding
    workers: Workers
    safety: Safety
    sensing: Sensing = field(default_factory=Sensing)


class Hands:
    """Does to the cluster's own workers what a button or the chaos asks."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self.frozen: list[Child] = []

    def running(self) -> list[Child]:
        self.frozen = [child for child in self.frozen if child in self._cluster.workers]
        return [child for child in self._cluster.workers if child not in self.frozen]

    def do(self, action: str, child: Child | None = None) -> None:
        if action == "add" and len(self._cluster.workers) < _MAX_WORKERS:
            log.info("started worker %d", self._cluster.add_worker().process.pid)
        elif child is not None and action in ("kill", "freeze", "thaw"):
            child.signal({"kill": signal.SIGKILL, "freeze": signal.SIGSTOP, "thaw": signal.SIGCONT}[action])
            self.frozen = [other for other in self.frozen if other is not child] + [child] * (
                action == "freeze"
            )
            log.info(
                "%s worker %d",
                {"kill": "killed", "freeze": "froze", "thaw": "thawed"}[action],
                child.process.pid,
            )

    def obey(self, line: str) -> None:
        action, _, name = line.strip().partition(" ")
        pid = name.rpartition("-")[2]
        self.do(
            action, next((child for child in self._cluster.workers if str(child.process.pid) == pid), None)
        )


class Chaos:
    """Every second or two, one more mishap or one mended. At least one worker always runs."""

    def __init__(self, hands: Hands, seed: int, size: int) -> None:
        self._hands = hands
        self._random = random.Random(seed)
        self._size = size
        self._next = time.monotonic() + 2.0

    def tick(self) -> None:
        if time.monotonic() < self._next:
            return
        self._next = time.monotonic() + self._random.uniform(1.0, 2.0)
        running = self._hands.running()
        frozen = self._hands.frozen
        choices = ["kill", "freeze"] * (len(running) - 1) + ["thaw"] * 3 * len(frozen)
        choices += ["add"] * 3 * (max(self._size, 2) - len(running) - len(frozen))
        action = self._random.choice(choices or ["add"])
        # The newest may still be starting, so it never counts as the one that is left.
        victims = frozen if action == "thaw" else running[1:]
        self._hands.do(action, self._random.choice(victims) if victims else None)


def _open_dashboard(cluster: Cluster, web: Web, stack: contextlib.ExitStack) -> int:
    """Start it, and return the pipe on which its buttons speak."""
    reading, writing = os.pipe()
    stack.callback(os.close, reading)
    os.set_blocking(reading, False)
    cluster.spawn("dashboard", *as_flags(web), f"--control-fd={writing}", pass_fds=[writing])
    os.close(writing)
    log.info("dashboard: http://127.0.0.1:%d", web.port)
    return reading


def _free_port(web: Web) -> Web:
    """The usual port gives way to the next free one. One that was asked for does not."""
    if not web.port:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            return replace(web, port=probe.getsockname()[1])
    for port in range(web.port, web.port + (50 if web.port == Web().port else 1)):
        if is_free(port):
            return replace(web, port=port)
    raise InputError(f"--port {web.port} is in use; name another, or use --headless")


def _start_observers(cluster: Cluster, demo: Demo) -> None:
    count = demo.showing.observers
    flags = as_flags(demo.scenario, demo.filtering, demo.sensing)
    flags += [f"--duration={demo.showing.duration}"] if demo.showing.duration else []
    flags += [f"--start-at={time.time() + 2.0 + count / 2}"] if count > 1 else []
    for part in range(count):
        cluster.spawn("observer", *flags, f"--part={part + 1}/{count}")


def _settings(demo: Demo) -> EncoderSettings:
    if demo.filtering.model is not None:
        raise InputError(
            "the demo simulates a fleet; for your own model use: codedtrack track LOG --model FILE"
        )
    schemes.check_name(demo.coding.scheme)
    refuse_changing(demo.scenario, demo.coding.scheme)
    feed = simulate(demo.scenario, demo.filtering, demo.sensing).feed
    run = plan_run(demo.filtering, demo.coding, feed, sensing=demo.sensing)
    if demo.coding.scheme is None and run.model.codable and run.scheme != "mds":
        log.info("using replication: %d vehicles are too many for mds to keep up", demo.scenario.vehicles)
    pacing = Pacing(finish=demo.showing.duration is not None, code_seed=demo.scenario.seed)
    return EncoderSettings(
        demo.filtering, replace(demo.coding, scheme=run.scheme), demo.safety, pacing, demo.sensing
    )


def advising(view: View) -> View:
    """For a demo in which nothing pauses or fails: say once if the machine cannot keep up."""
    said = False

    def show(health: Health, summary: dict[str, Any]) -> None:
        nonlocal said
        steps = health.steps.get("steps", 0)
        # A steady gain's set-up holds a run up once, for some seconds.
        enough = 200 if traits(health.scheme).steady else 40
        if not said and steps >= enough and health.steps["complete"] < steps / 2:
            said = True
            log.warning("these cores cannot keep up; raise --dt, or lower --vehicles")
        view(health, summary)

    return show


def _attend(cluster: Cluster, chaos: Chaos | None, hands: Hands, buttons: int | None, view: View) -> None:
    while not cluster.finished:
        if isinstance(health := cluster.receive(), Health):
            view(health, cluster.summary.values if cluster.summary else {})
        if chaos is not None and cluster.health and cluster.health.step >= 0:
            chaos.tick()
        with contextlib.suppress(BlockingIOError):
            for line in os.read(buttons, 65536).decode(errors="replace").splitlines() if buttons else ():
                hands.obey(line)


def run(demo: Demo, view: View) -> dict[str, Any]:
    """The summary, which is empty if the demo was interrupted before its first step."""
    settings = _settings(demo)
    showing = demo.showing
    seed = demo.scenario.seed
    size = demo.workers.workers or 6
    stragglers = 0.1 if demo.workers.stragglers is None else demo.workers.stragglers
    web = None if showing.headless else _free_port(demo.web)
    sharded = 0 < settings.coding.shard_size < demo.scenario.vehicles
    # Shards keep the cores busy, and a spare copy that shares one delays the first.
    crowded = size >= cores() and not stragglers and sharded
    cluster = Cluster(
        settings,
        size,
        stragglers=stragglers,
        seed=seed,
        worker_flags=[f"--spare-wait={SPARE_WAIT}"] * crowded,
        usual_ports=True,
        replace_workers=False,
        niceness=CROWDED_NICENESS if sharded else None,
    )
    with Drafts() as drafts, contextlib.ExitStack() as stack:
        summary_file = drafts.of(showing.summary) if showing.summary else None
        stack.enter_context(cluster)
        buttons = _open_dashboard(cluster, web, stack) if web else None
        network = cluster.network
        log.info(
            "starting %d workers, an encoder at %s and a monitor at %s",
            len(cluster.workers),
            network.encoder,
            network.monitor,
        )
        if not network.monitor.endswith(f":{MONITOR_PORT}"):
            log.info("the usual ports are taken, so `status` and `watch` need --monitor %s", network.monitor)
        if sharded and settings.coding.scheme == "replication":
            precompile.now(deferred_update.__name__)
        cluster.wait_until_ready()
        _start_observers(cluster, demo)
        hands = Hands(cluster)
        view = view if stragglers or showing.chaos else advising(view)
        with contextlib.suppress(KeyboardInterrupt):
            _attend(cluster, Chaos(hands, seed, size) if showing.chaos else None, hands, buttons, view)
        summary = cluster.summary.values if cluster.summary else {}
        if summary_file is not None:
            write_json(summary_file, summary)
    return summary
