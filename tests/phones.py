"""Phones with faulty clocks and links, and the ways by which their fixes reach the virtual encoder."""

import math
import random
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from virtual import START

from codedtrack import fixes
from codedtrack.common.net.messages import Observations
from codedtrack.common.roles.core import ENCODER
from codedtrack.common.rows import Rows
from codedtrack.services.observer.playback import Playback
from codedtrack.services.observer.reports import Numbering, Report

BEGIN = START + 0.5
SPEED, NOISE = 10.0, 2.0
YEAR_1980 = 315_964_800.0
LATITUDE, LONGITUDE = 50.8, -1.1
# Metres per degree of longitude and of latitude there, on WGS 84.
DEGREE = np.array([70_498.0, 111_244.0])


def right(t):
    return BEGIN + t


def off_by(seconds, start=-math.inf, end=math.inf):
    return lambda t: BEGIN + t + seconds * (start <= t < end)


def stuck_at(stamp, start=-math.inf, end=math.inf):
    return lambda t: stamp if start <= t < end else BEGIN + t


def tunnel(start, end):
    return lambda t: end if start <= t < end else t


@dataclass
class Phone:
    """Times are seconds from BEGIN. It drives straight, in a direction of its own."""

    name: str
    clock: Callable = right  # the stamp of a fix taken at this time
    link: Callable = lambda t: t  # when that is sent
    every: float = 1.0
    first: float = 0.0
    last: float = math.inf
    has_speed: bool = False

    @property
    def velocity(self):
        angle = random.Random(self.name).uniform(0, 2 * math.pi)
        return SPEED * np.array([math.cos(angle), math.sin(angle)])

    def at(self, t):
        rng = random.Random(self.name + "start")
        return np.array([rng.uniform(-2000, 2000), rng.uniform(-2000, 2000)]) + t * self.velocity

    def fix(self, t, rng, geodetic):
        xy = self.at(t) + rng.normal(0, NOISE, 2)
        place = {"lat_lon": (xy / DEGREE + (LONGITUDE, LATITUDE))[::-1]} if geodetic else {"xy": xy}
        return fixes(
            self.name, **place, velocity=self.velocity if self.has_speed else None, time=self.clock(t)
        )

    def sends(self, start, end, taken_by=math.inf):
        """How many fixes it sends between these times."""
        return sum(start <= self.link(t) < end for t in np.arange(self.first, min(end, taken_by), self.every))

    def error(self, estimate):
        """Metres from where it is at the estimate's moment, and the estimate's own sigma."""
        (at,) = np.flatnonzero(estimate.names == self.name)
        xy = estimate.mean[at, :2]
        if estimate.lat_lon is not None:
            xy = (estimate.lat_lon[at, ::-1] - (LONGITUDE, LATITUDE)) * DEGREE
        return float(np.hypot(*(xy - self.at(estimate.time - BEGIN)))), float(estimate.sigma[at, 0])


class Raw:
    """A client that declares nothing and numbers nothing."""

    def __init__(self, world, name):
        self.world, self.name = world, name

    def send(self, rows):
        self.world.send(self.name, ENCODER, Observations(self.name, rows))


class Program(Raw):
    """As a Sender: it numbers its messages, and sends the latest again to a new encoder."""

    feed = None

    def __init__(self, world, name):
        super().__init__(world, name)
        self._numbering, self._peer = Numbering(name), None
        self._queued, self._sent = [], []

    def post(self, report):
        world = self.world
        self._queued.append((world.now, self._numbering.message(report, self.feed)))
        if (peer := world.nodes.get(ENCODER)) is None:
            return
        if peer is not self._peer:
            self._queued = [each for each in self._sent if each[0] >= self._sent[-1][0] - 10] + self._queued
            self._peer, self._sent = peer, []
        for made, message in self._queued:
            world.send(self.name, ENCODER, replace(message, waited=message.waited + world.now - made))
        self._sent += self._queued
        self._queued = []

    def send(self, rows):
        self.post(Report(rows))


class Pipe(Program):
    """As `observer -`, or one that reads a broker."""

    def __init__(self, world, name, clock="auto"):
        super().__init__(world, name)
        self._playback = Playback(clock)

    def send(self, rows):
        is_first = self.feed is None
        self._playback.take(rows, "seconds", self.world.now)
        self.feed = self._playback.feed
        self._release()
        if is_first:
            self._keep_alive()

    def _release(self):
        for report in self._playback.due(self.world.now):
            self.post(report)
        if math.isfinite(self._playback.wake):
            self.world.at(self._playback.wake, self._release)

    def _keep_alive(self):
        self.post(Report())
        self.world.at(self.world.now + 0.5, self._keep_alive)


WAYS = {"pipe": Pipe, "sender": Program, "raw": Raw}


def drive(world, way, phones, seconds, geodetic=False, seed=0):
    """Schedule the phones' fixes; what is sent at one moment is one piece. Gives how many each takes."""
    rng, pieces, counts = np.random.default_rng(seed), {}, Counter()
    for phone in phones:
        for t in np.arange(phone.first, min(phone.last, seconds), phone.every).tolist():
            pieces.setdefault(phone.link(t), []).append(phone.fix(t, rng, geodetic))
            counts[phone.name] += 1
    for moment, piece in pieces.items():
        world.at(BEGIN + moment + 0.03, way.send, Rows.join(piece))
    return counts


def worst_error(world, phone, start, end=math.inf):
    """Over the estimates of that time, in all of which it must be."""
    estimates = [e for _, e in world.estimates if start <= e.time - BEGIN < min(end, 3600)]
    assert estimates
    return max(phone.error(estimate)[0] for estimate in estimates)
