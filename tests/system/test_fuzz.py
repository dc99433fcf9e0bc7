"""Seeded fuzzing of the decoder and of the cores. A failing test's name holds its seed."""

import copy
import random
from collections import Counter
from dataclasses import replace
from functools import cache

import msgpack
import numpy as np
import pytest
from audit import check_order, recovered
from schedules import DT, ZERO, Fault, Observers, plant, reports, seeds, settings
from virtual import World

from codedtrack.common import wire
from codedtrack.common.estimate import Estimate, Health
from codedtrack.common.models.linear.model import LinearModel, LinearSensor
from codedtrack.common.net.messages import Observations, Prior, Summary
from codedtrack.common.roles.core import BROADCAST, DISK, ENCODER, MONITOR
from codedtrack.common.rows import Reference

NUMBERS = [0, 1, -1, 2, 7, 1000, 2**31, 2**50, 2**63 - 1, -(2**63), 2**64 - 1]
FLOATS = [0.0, -1.0, 0.3, 1e-300, 1e-9, 1e11, -1e12, 1e150, 1e308, np.inf, -np.inf, np.nan]
OTHERS = [
    None,
    True,
    "",
    "x",
    ":monitor",
    "\0",
    "x" * 300,
    b"",
    b"\xff",
    [],
    [[]],
    {},
    {"$": "run"},
    {"$": []},
]
ONE = np.eye(4)
SENSORS = [LinearSensor(name, list("abcd"), ONE, ONE) for name in ("v0", "v1", "new0", "new1")]
MODEL = LinearModel(ONE, ONE, np.zeros(4), ONE, ["new0", *"bcd"], SENSORS)
SCHEMES = ["mds", "replication", "mds linear", "replication linear"]
# Hostile numbers overflow, and NumPy says so. What matters is what happens next.
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def places(tree, shunned):
    """Every container and key in a decoded message."""
    for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
        if key not in shunned:
            yield from [(tree, key)] * (4 if isinstance(value, bytes) else 1)
            if isinstance(value, dict | list):
                yield from places(value, shunned)


def like(value, holder, rng):
    """Another value of the same type, which has a chance of passing the decoder."""
    if isinstance(value, bytes) and isinstance(holder, dict) and holder.get("dtype") in ("<f8", "<i8"):
        cells = np.frombuffer(value, holder["dtype"], len(value) // 8).copy()
        if len(cells):
            where = rng.choice([slice(None), rng.randrange(len(cells))])
            cells[where] = rng.choice(FLOATS if holder["dtype"] == "<f8" else NUMBERS[:-1])
        return cells.tobytes()
    if isinstance(value, bool):
        return not value
    if isinstance(value, int):
        return rng.choice([*NUMBERS, *[value % 2**62 + rng.randint(-3, 3)] * 8])
    if isinstance(value, list):
        return rng.choice([value[:-1], value[::-1], value * 2])
    if isinstance(value, str) and rng.random() < 0.7:
        return rng.choice([other for other in OTHERS if isinstance(other, str)])
    return rng.choice(FLOATS if isinstance(value, float) else [*OTHERS, *NUMBERS, *FLOATS])


def mutated(frame, rng):
    """A valid message with a field or two changed, swapped or left out."""
    message = msgpack.unpackb(frame)
    for _ in range(rng.randint(1, 2)):
        # A broken array header is refused at once, so most changes go elsewhere.
        shunned = ("$", "dtype", "shape") if rng.random() < 0.9 else ()
        if not (found := list(places(message[2], shunned))):
            break
        (holder, key), (other, at), how = rng.choice(found), rng.choice(found), rng.random()
        if how < 0.1:
            del holder[key]
        else:
            holder[key] = copy.deepcopy(other[at] if how < 0.2 else like(holder[key], holder, rng))
    return msgpack.packb(message)


def garbled(frame, rng):
    data, at = bytearray(frame), rng.randrange(len(frame))
    data[at : at + rng.choice([0, 1, 1, 8, len(data)])] = rng.randbytes(rng.choice([0, 1, 1, 8]))
    return bytes(data)


def cluster(scheme, seed, steps=24):
    chosen, sent = settings(scheme.split()[0], lag=1.0, gate=0.999999, horizon=3.0), reports(seed, steps)
    if "linear" in scheme:
        chosen = replace(chosen, filtering=replace(chosen.filtering, model=MODEL))
        sent = {key: rows.take(slice(1)) for key, rows in sent.items()}
    world = World(chosen, seed, 2)
    Observers(world, sent)
    for step in range(0, steps, 3):
        scored = Observations("o0", references=[Reference(step * DT, sent[step, 0].take(slice(1)))])
        world.at(ZERO + step * DT, world.send, "observer", ENCODER, scored)
    return world


@cache
def samples():
    """Real traffic, by kind of message."""
    found = {}
    for scheme in ("mds", "replication"):
        world = cluster(scheme, 0)
        world.spies.append(lambda *sent: found.setdefault(sent[2].wire_name, []).append(wire.pack(sent[2])))
        plant(world, [Fault("kill encoder", 1.0, 0.1)])
        world.run(ZERO + 3)
    return found


@pytest.mark.parametrize("seed", seeds(2), ids="seed{}".format)
def test_the_decoder_gives_a_message_or_a_wire_error(seed):
    rng, outcomes = random.Random(seed), Counter()
    for frames in samples().values():
        for _ in range(300):
            frame = rng.choice([mutated, garbled])(rng.choice(frames), rng)
            try:
                outcomes[hasattr(wire.unpack(frame), "wire_name")] += 1
            except wire.WireError as error:
                outcomes[error.reason] += 1
    assert {True, "malformed"} <= outcomes.keys() <= {True, "malformed", "version", "oversize"}


def meddle(world, rng, kinds, start, end, copies):
    """Between these times, send mutated copies ahead of each message of these kinds."""
    passed = []

    def spy(source, destination, message):
        if isinstance(message, Health | Summary | Estimate):
            wire.unpack(wire.pack(message))  # Whatever came in, what goes out must be readable.
        elif destination != DISK and isinstance(message, kinds) and ZERO + start <= world.now < ZERO + end:
            for _ in range(int(copies + rng.random())):
                try:
                    changed = wire.unpack(mutated(wire.pack(message), rng))
                except wire.WireError:
                    continue
                passed.append(changed)
                listeners = [ENCODER, *world.workers * isinstance(message, Prior)]
                for name in listeners if destination == BROADCAST else [destination]:
                    world.hand(name, changed)

    world.spies.append(spy)
    return passed


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("seed", seeds(5), ids="seed{}".format)
def test_no_observer_can_stop_the_tracking(scheme, seed):
    world = cluster(scheme, seed, 32)
    passed = meddle(world, random.Random(seed), Observations, 0.0, 2.0, 8)
    world.spies.append(lambda *sent: sent[1] != DISK and wire.unpack(wire.pack(sent[2])))
    world.run(ZERO + 2)
    # The forged messages may have used up the observers' serial numbers, so a new one reports.
    for (step, vehicle), rows in reports(seed + 1, 32).items():
        if step * DT > 2:
            renamed = replace(rows.take(slice(1)), ids=np.array(["new0", "new1"]))
            world.at(ZERO + step * DT, world.send, "new", ENCODER, Observations(f"new{vehicle}", renamed))
    assert len(passed) > 20
    assert world.run(ZERO + 8, lambda: recovered(world, 3.0))
    assert "new0" in world.estimates[-1][1].names
    assert not any(node.core.dropped["internal"] for node in world.nodes.values())
    check_order(world)


@pytest.mark.parametrize("scheme", [*SCHEMES, "central"])
@pytest.mark.parametrize("seed", seeds(8), ids="seed{}".format)
def test_no_message_ends_a_core(scheme, seed):
    """Roles trust each other's numbers, so a forgery may spoil estimates. It must not raise, or hang."""
    world, rng = cluster(scheme, seed, 12), random.Random(seed)
    passed = meddle(world, rng, object, rng.choice([-1.0, 0.5]), 2.0, rng.choice([0.3, 2]))
    plant(world, [Fault(rng.choice(["kill encoder", "kill monitor", "kill worker"]), 1.0, 0.1)])
    world.run(ZERO + 3)
    beats = []
    world.spies.append(lambda source, *_: beats.append(source))
    world.run(ZERO + 3.5)
    assert passed
    assert {ENCODER, MONITOR} <= set(beats)
