"""Seeded stories of faults for the virtual network."""

import os
from dataclasses import dataclass

import numpy as np
from virtual import START, Weather

from codedtrack.common.options import GATE_OFF, Coding, Filtering, Safety
from codedtrack.common.roles.core import ENCODER, MONITOR
from codedtrack.common.rows import Feed, Rows
from codedtrack.services.encoder.settings import EncoderSettings, Pacing
from codedtrack.services.observer.reports import Numbering, Report

DT, LAG = 0.25, 3.0
ZERO = START + 0.6  # the time of step 0
SIGMA_ACCEL, SIGMA_GNSS, SIGMA_V2V, SIGMA_SPEED = 0.5, 2.0, 0.5, 1.0
FEED = Feed(DT, 0.0, ZERO, None, "seconds", 3, 6, SIGMA_ACCEL, SIGMA_GNSS, SIGMA_V2V, SIGMA_SPEED)


def seeds(count):
    """FAULT_SCHEDULES multiplies their number."""
    return range(count * int(os.environ.get("FAULT_SCHEDULES", 1)))


def settings(scheme, rate=1 / 2, lag=LAG, gate=GATE_OFF, replay=None, horizon=0.0, **coding):
    pacing = Pacing(replay, finish=replay is not None)
    return EncoderSettings(
        Filtering(gate=gate, lag=lag), Coding(scheme, rate, **coding), Safety(horizon), pacing
    )


def reports(seed, steps, vehicles=2):
    """By step and vehicle: its own fix, and where it sees the next one."""
    rng, ids = np.random.default_rng(seed), np.array([f"v{number}" for number in range(vehicles)])
    truth, found = rng.normal(0, [10, 10, 2, 2], (vehicles, 4)), {}
    sigmas = np.array([[SIGMA_GNSS, SIGMA_SPEED], [SIGMA_V2V, SIGMA_SPEED]])
    for step in range(steps):
        for own in range(vehicles):
            other = (own + 1) % vehicles
            values = rng.normal([truth[own], truth[other] - truth[own]], sigmas.repeat(2, axis=1))
            who = np.array([own, own]), np.array([-1, other])
            found[step, own] = Rows(ids, np.full(2, step * DT), *who, values, sigmas)
        truth[:, :2] += DT * truth[:, 2:]
    return found


class Observers:
    """One observer per vehicle sends each of its reports, in order, at its time plus its lateness."""

    def __init__(self, world, sent, lateness=lambda step: 0.0, feed=FEED):
        self._world, self._feed = world, feed
        self._numberings = {vehicle: Numbering(f"o{vehicle}") for _, vehicle in sent}
        self.rows, self.stopped = 0, False
        last = dict.fromkeys(self._numberings, ZERO - 0.5)
        for vehicle, when in last.items():
            world.at(when, self.send, vehicle, Report())
        for (step, vehicle), rows in sent.items():
            last[vehicle] = max(last[vehicle], ZERO + step * DT + lateness(step))
            world.at(last[vehicle], self.send, vehicle, Report(rows, step * DT))

    def send(self, vehicle, report):
        if not self.stopped:
            self.rows += len(report.rows or ())
            self._world.send("observer", ENCODER, self._numberings[vehicle].message(report, self._feed))


def sometimes_late(rng, chance, most, until):
    return lambda step: rng.uniform(0, most) if step * DT < until and rng.random() < chance else 0.0


@dataclass(frozen=True)
class Fault:
    kind: str
    start: float  # seconds after step 0
    seconds: float
    victim: int = 0  # which of the workers

    def inflict(self, world):
        workers, end, (verb, _, whom) = world.workers, world.now + self.seconds, self.kind.partition(" ")
        names = {
            "encoder": [ENCODER],
            "monitor": [MONITOR],
            "workers": workers,
            "worker": workers and [workers[self.victim % len(workers)]],
        }[whom]
        for name in names:
            if verb in ("kill", "wipe"):
                world.kill(name)
                world.checkpoint = world.checkpoint if verb == "kill" else None
                world.at(end, *((world.add_worker,) if name in workers else (world.start, name)))
            elif verb == "freeze":
                world.freeze(name)
                world.at(end, world.freeze, name, False)
            elif verb == "slow":
                world.at(end, setattr, world.nodes[name], "task_time", 0.001)
                world.nodes[name].task_time = 2 * DT
            elif verb == "add":
                world.add_worker()
            else:
                links = {"cut": [(name, None), (None, name)], "deafen": [(None, name)]}
                for link in links.get(verb, [(name, MONITOR)]):
                    world.cut(*link, self.seconds)


WORKER_FAULTS = [
    f"{verb} {whom}"
    for verb in ("kill", "freeze", "slow", "cut", "deafen", "mute")
    for whom in ("worker", "workers")
] + ["add worker"]
SERVICE_FAULTS = [
    f"{verb} {whom}" for verb in ("kill", "kill", "freeze", "cut") for whom in ("encoder", "monitor")
] + ["wipe monitor"]


def plant(world, faults):
    for fault in faults:
        world.at(ZERO + fault.start, fault.inflict, world)


def storm(world, weather, start, end):
    world.at(ZERO + start, setattr, world, "weather", weather)
    world.at(ZERO + end, setattr, world, "weather", Weather())


def draw_faults(rng, kinds, start, end):
    """One to four faults that begin and heal between these times."""
    starts = [rng.uniform(start, end) for _ in range(rng.randint(1, 4))]
    return [
        Fault(rng.choice(kinds), at, rng.uniform(0.2, 1.0) * (end - at), rng.randrange(6)) for at in starts
    ]


def draw_weather(rng):
    return Weather(rng.choice([0, 0.05, 0.3]), rng.choice([0, 0.2]), rng.choice([0, 0.01, 0.15]))


def size(value, seen):
    """The number of items in every list, dict, set and deque that a core's own objects hold."""
    if id(value) in seen:
        return 0
    seen.add(id(value))
    if isinstance(value, dict):
        return len(value) + sum(size(item, seen) for item in value.values())
    if isinstance(value, list | set | tuple) or type(value).__name__ == "deque":
        return len(value) + sum(size(item, seen) for item in value)
    ours = type(value).__module__.startswith("codedtrack") and type(value).__name__ != "Scores"
    return size(vars(value), seen) if ours else 0
