"""The real encoder, workers and monitor under a seeded clock and network.

Every message crosses `wire`. As over TCP, a link keeps its order and holds messages for a peer that is
restarting; unlike TCP, it can also be told to lose, repeat and reorder them.
"""

import heapq
import itertools
import math
import random
from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import lru_cache

from codedtrack.common import wire
from codedtrack.common.estimate import Estimate
from codedtrack.common.net.messages import Handover, Observations, Plan, Prior, Progress, Result, Snapshot
from codedtrack.common.roles.core import BROADCAST, DISK, ENCODER, HEARTBEAT, MONITOR
from codedtrack.services.encoder.core import EncoderCore
from codedtrack.services.monitor.checkpoint import Checkpoint, from_bytes, resumed, to_bytes
from codedtrack.services.monitor.core import MonitorCore
from codedtrack.services.worker.core import WorkerCore

START = 1_700_000_000.0
HOP = 0.001
_TURN = 0.0005  # seconds that one turn of a service's loop takes
_KEPT = Observations | Plan | Result | Snapshot
# Messages are immutable, so a broadcast or a repeated heartbeat need be decoded only once.
_unpack = lru_cache(64)(wire.unpack)


@dataclass(frozen=True)
class Weather:
    loss: float = 0.0
    repeats: float = 0.0
    jitter: float = 0.0  # the mean of an extra delay, which reorders


@dataclass
class Node:
    core: object
    inbox: list = field(default_factory=list)
    frozen: bool = False
    turn: float = math.inf  # when its loop next runs
    free: float = 0.0  # not before this
    task_time: float = _TURN


class World:
    def __init__(self, settings, seed=0, workers=3, stragglers=0.0, spare_wait=0.0):
        self.spare_wait = spare_wait
        self.settings, self.random, self.stragglers = settings, random.Random(seed), stragglers
        self.now, self.weather = START, Weather()
        self.nodes, self.cuts = {}, []
        self.estimates = []  # the monitor's life, and the estimate
        self.lives = 0
        self.checkpoint = self.cursor = None
        self.spies = []  # each is called with the sender, the destination and the message
        self.witnesses = []  # each is called with the receiver and the message that it just took in
        self.blocked = ()  # kinds of message that are all lost
        self._events, self._order, self._hired = [], itertools.count(), itertools.count()
        self._held = defaultdict(list)
        self.start(MONITOR)
        self.start(ENCODER)
        for _ in range(workers):
            self.add_worker()

    @property
    def encoder(self):
        return self.nodes[ENCODER].core

    @property
    def monitor(self):
        return self.nodes[MONITOR].core

    @property
    def workers(self):
        return [name for name in self.nodes if name not in (ENCODER, MONITOR)]

    def at(self, when, action, *args):
        heapq.heappush(self._events, (when, next(self._order), action, args))

    def run(self, until, done=lambda: False):
        """Until this time, or until `done`. True in the second case."""
        while self._events and self._events[0][0] <= until:
            when, _, action, args = heapq.heappop(self._events)
            self.now = max(self.now, when)
            action(*args)
            if done():
                return True
        self.now = until
        return False

    def _add(self, name, core):
        self.nodes[name] = node = Node(core)
        self._schedule(name, node, self.now)
        for source, frame in self._held.pop(name, ()):
            self.at(self.now + 0.05, self._arrive, source, name, node, frame)
        return node

    def start(self, name, skew=0.0):
        """`skew` is how wrong the encoder's clock is at the moment when it starts."""
        if name in self.nodes:
            return
        if name == ENCODER:
            self._add(name, EncoderCore(self.settings, self.now + skew))
        else:
            self.lives += 1
            saved = self.checkpoint and resumed(from_bytes(self.checkpoint, Checkpoint), self.cursor)
            self._add(name, MonitorCore(self.now, saved))

    def add_worker(self):
        name = f"w{next(self._hired)}"
        core = WorkerCore(name, self.stragglers, self.random.getrandbits(32), spare_wait=self.spare_wait)
        self._greet(name, self._add(name, core))
        return name

    def kill(self, name):
        self.nodes.pop(name, None)

    def freeze(self, name, frozen=True):
        if (node := self.nodes.get(name)) is not None:
            node.frozen, node.turn = frozen, math.inf
            self._schedule(name, node, self.now)

    def cut(self, source, destination, seconds):
        """Lose all that is sent this way. None stands for anyone."""
        self.cuts.append(link := (source, destination))
        self.at(self.now + seconds, self.cuts.remove, link)

    def _greet(self, name, node):
        if self.nodes.get(name) is node:
            if not node.frozen:
                self.send(name, ENCODER, replace(node.core.hello(), port=1))
            self.at(self.now + HEARTBEAT, self._greet, name, node)

    def send(self, source, destination, message):
        try:
            frame = wire.pack(message)
        except TypeError:  # As a shell does.
            self.nodes[source].core.dropped["unsendable"] += 1
            return
        for spy in self.spies:
            spy(source, destination, message)
        if isinstance(message, self.blocked):
            return
        if destination == DISK:
            if isinstance(message, Checkpoint):
                self.checkpoint = to_bytes(message)
            else:
                self.cursor = message
        elif isinstance(message, Estimate):
            self.estimates.append((self.lives, wire.unpack(frame)))
        elif destination != BROADCAST:
            self._carry(source, destination, frame, isinstance(message, _KEPT))
        elif isinstance(message, Prior | Progress | Handover):
            heard = isinstance(message, Prior | Progress if self.spare_wait else Prior)
            for name in [ENCODER, *self.workers * heard]:
                self._carry(source, name, frame, False)

    def _carry(self, source, destination, frame, kept):
        if (node := self.nodes.get(destination)) is None:
            if kept and destination in (ENCODER, MONITOR):
                self._held[destination].append((source, frame))
            return
        weather, draw = self.weather, self.random.random
        if draw() < weather.loss:
            return
        for _ in range(1 + (draw() < weather.repeats)):
            delay = HOP + weather.jitter * self.random.expovariate(1.0)
            self.at(self.now + delay, self._arrive, source, destination, node, frame)

    def _arrive(self, source, name, node, frame):
        if not any(a in (source, None) and b in (name, None) for a, b in self.cuts):
            try:
                self.hand(name, _unpack(frame), node)
            except wire.WireError as error:
                node.core.dropped[error.reason] += 1

    def hand(self, name, message, node=None):
        """Put a message straight into a service's inbox."""
        if node := node or self.nodes.get(name):
            node.inbox.append(message)
            self._schedule(name, node, self.now)

    def _schedule(self, name, node, when):
        if (when := max(when, node.free)) < node.turn and not node.frozen:
            node.turn = when
            self.at(when, self._turn, name, node, when)

    def _turn(self, name, node, when):
        if self.nodes.get(name) is not node or node.turn != when:
            return
        core, messages, node.inbox = node.core, node.inbox, []
        for message in messages:
            if isinstance(message, Observations) and not core.listening:
                node.inbox.append(message)
            else:
                core.receive(message, self.now)
                for witness in self.witnesses:
                    witness(name, message)
        out = core.tick(self.now)
        node.turn, node.free = math.inf, self.now + (node.task_time if out else _TURN)
        for destination, message in out:
            if name != ENCODER or destination == MONITOR or destination in core.roster.reachable():
                self.send(name, destination, message)
        # As a poll does, wake a little after the time asked for.
        self._schedule(name, node, min(core.wake() + _TURN, self.now + HEARTBEAT))
