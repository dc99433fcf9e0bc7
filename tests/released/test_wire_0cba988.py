"""Frames that 0cba988 packed have the same effect today, and it would understand today's."""

import msgpack
import pytest
from released import scenes
from released.compare import assert_holds, plain

from codedtrack.common.net import wire

# Digests of overdue fixes, in tasks and in plans; a snapshot with strikes; plans with GNSS heights.
RECORDINGS = ["digest-replication", "digest-central", "digest-mds", "strikes", "gauges"]
WITH_WORKERS = [name for name in RECORDINGS if name != "digest-central"]
ROUNDING = 1e-7


@pytest.mark.parametrize("name", RECORDINGS)
def test_a_monitor_gives_the_same_estimates_from_the_same_plans_and_results(name):
    recording = scenes.stored(f"wire-{name}")
    assert {each["status"] for each in recording["estimates"]} == {"complete"}
    assert_holds(scenes.shown(scenes.publish(recording["to_monitor"])), recording["estimates"], ROUNDING)


@pytest.mark.parametrize("name", WITH_WORKERS)
def test_a_worker_gives_the_same_results_and_snapshots_from_the_same_tasks(name):
    recording = scenes.stored(f"wire-{name}")
    assert recording["answers"]
    answers = scenes.work(recording["to_worker"])
    assert_holds(list(map(plain, answers)), list(map(plain, recording["answers"])), ROUNDING)


def packed_inside(value):
    """The bytes of snapshots' states and of packed payloads, which a message passes on unopened."""
    if isinstance(value, bytes):
        yield value
    elif isinstance(value, list) or (isinstance(value, dict) and value.get("$") != "array"):
        for each in value.values() if isinstance(value, dict) else value:
            yield from packed_inside(each)


@pytest.mark.parametrize("name", RECORDINGS)
def test_a_frame_that_is_opened_and_packed_again_keeps_every_field(name):
    recording = scenes.stored(f"wire-{name}")
    frames = [
        *(frame for _, frame in recording["to_monitor"]),
        *recording["to_worker"],
        *recording["answers"],
    ]
    for frame in frames:
        assert_holds(plain(wire.pack(wire.unpack(frame))), plain(frame))
        for data in packed_inside(msgpack.unpackb(frame)):
            assert_holds(plain(wire.dumps(wire.loads(data))), plain(data))


@pytest.mark.parametrize(
    "found", [{"a": [2.0]}, {"a": [-2]}, {"a": []}, {"b": [-2.0]}, {"a": [float("nan")]}]
)
def test_a_changed_field_is_noticed(found):
    with pytest.raises(AssertionError):
        assert_holds(found, {"a": [-2.0]}, ROUNDING)
