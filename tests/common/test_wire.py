from dataclasses import dataclass, field

import msgpack
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from codedtrack.common import wire
from codedtrack.common.estimate import Estimate
from codedtrack.common.net.messages import Hello, Observations, Result

ROWS = {
    "$": "rows",
    "ids": ["a", "b"],
    "time": [None],
    "reporter": [0],
    "target": [1],
    "values": [[1, 2.5, None, None]],
    "sigmas": [[None, None]],
}


def observations(version=1, **fields):
    return msgpack.packb(["observations", version, {"observer": "o", **fields}])


def array(dtype="<f8", shape=(1,), data=bytes(8)):
    return {"$": "array", "dtype": dtype, "shape": shape, "data": data}


def test_the_bytes_of_version_1():
    fields = {"run": "r", "epoch": 1, "step": 2, "job": 0, "share": 3, "worker": "w"}
    frame = wire.pack(Result(**fields, payload=np.array([[1.0]])))
    rest = {"tally": {}, "rejected": array("<i8", [0], b""), "error": None}
    one = array("<f8", [1, 1], b"\0\0\0\0\0\0\xf0\x3f")
    assert frame == msgpack.packb(["result", 1, {**fields, "payload": one, **rest}])
    assert frame.startswith(wire.topic(Result))
    assert not frame.startswith(wire.topic(Hello))


@pytest.mark.parametrize(
    "value",
    [
        np.array([np.nan, -np.inf, 5e-324, 0.1]),
        np.arange(6.0).reshape(2, 3).T,
        np.arange(3, dtype=">i4"),
        np.array([[True, False]]),
        np.empty((0, 4)),
        np.array(["007", "é<b>", ""]),
    ],
)
def test_arrays_come_back_the_same(value):
    back = wire.loads(wire.dumps({"in": [value]}))["in"][0]
    assert (back.shape, back.dtype.kind) == (value.shape, value.dtype.kind)
    assert_array_equal(back, value)


def test_remembered_names_are_bounded_and_cannot_be_changed():
    for number in range(2 * wire._MAX_NAME_LISTS):
        names = wire.loads(wire.dumps(np.array(["a", str(number)])))
        assert names.tolist() == ["a", str(number)]
        assert not names.flags.writeable
    many = np.char.mod("v%05d", np.arange(2_000))
    assert_array_equal(wire.loads(wire.dumps(many)), many)
    assert 0 < len(wire._NAMES) <= wire._MAX_NAME_LISTS
    assert max(kept.nbytes for kept in wire._NAMES.values()) <= wire._MAX_NAME_BYTES


def test_plain_lists_unknown_fields_and_missing_optional_ones_are_welcome():
    message = wire.unpack(observations(rows=ROWS | {"later": 1}, until=3, later=[{}]))
    assert (type(message), message.until, message.final) == (Observations, 3.0, False)
    assert_array_equal(message.rows.values, [[1, 2.5, np.nan, np.nan]])
    assert message.rows.reporter.dtype == np.int64


MALFORMED = {
    "empty": b"",
    "not a list": msgpack.packb({"a": 1}),
    "too short": msgpack.packb(["hello", 1]),
    "cut off": observations()[:-1],
    "more after it": observations() + b"\0",
    "unknown kind": msgpack.packb(["gossip", 1, {}]),
    "version is not a number": observations(True),
    "a field is missing": msgpack.packb(["observations", 1, {}]),
    "wrong type": observations(final="yes"),
    "wrong record": observations(rows={"$": "feed"}),
    "not finite": observations(until=float("nan")),
    "negative count": observations(skipped={"empty": -1}),
    "absurd count": observations(skipped={"empty": 10**17}),
    "integer key": observations(skipped={1: 1}),
    "extension": observations(later=msgpack.ExtType(1, b"code")),
    "deep": observations()[:-12] + b"\x81\xa1x" + b"\x91" * 5000 + b"\0",
    "object array": observations(later=array("|O")),
    "shape and bytes differ": observations(later=array(shape=[2**28, 2**28])),
    "text as an array's bytes": observations(later=array(data="12345678")),
    "a list as a name": observations(rows=ROWS | {"ids": ["a", ["b"]]}),
    "negative shape": observations(later=array(shape=[-1, -1])),
    "floats as indices": observations(rows=ROWS | {"reporter": array()}),
    "index out of range": observations(rows=ROWS | {"target": [2]}),
    "ragged": observations(rows=ROWS | {"values": [[1], [2, 3]]}),
    "lengths differ": observations(rows=ROWS | {"time": [0, 1]}),
    "text as a number": observations(rows=ROWS | {"time": ["1"]}),
    "long id": observations(rows=ROWS | {"ids": ["a", "b" * 129]}),
    "a worker named as a role": msgpack.packb(["hello", 1, {"worker": ":monitor"}]),
}


def reason(frame):
    with pytest.raises(wire.WireError) as caught:
        wire.unpack(frame)
    return caught.value.reason


@pytest.mark.parametrize("case", MALFORMED)
def test_what_is_malformed(case):
    assert reason(MALFORMED[case]) == "malformed"


def test_another_version_is_named_as_such_whatever_it_holds():
    assert reason(observations(2, rows={"$": "rows of the future"})) == "version"


def test_a_small_frame_cannot_fill_the_memory():
    assert reason(observations(later=[[[]] * 1000] * 500)) == "oversize"


def test_size_is_checked_on_both_sides(monkeypatch):
    frame = wire.pack(message := Hello("w" * 100))
    monkeypatch.setattr(wire, "MAX_MESSAGE_BYTES", len(frame) - 1)
    assert reason(frame) == "oversize"
    with pytest.raises(wire.WireError, match="oversize"):
        wire.pack(message)


def test_only_records_can_be_sent():
    with pytest.raises(TypeError, match="cannot send a set"):
        wire.dumps({1})


def test_remembered_names_give_the_same_bytes_as_fresh_ones():
    for prefix in "ab":
        names = np.array([f"{prefix}_{n}" for n in range(3_000)])
        names.flags.writeable = False
        for step in range(2):
            rest = (np.full(len(names), float(step)), np.ones(len(names)), 1.0)
            kept, fresh = (Estimate("r", step, 0.0, "complete", n, *rest) for n in (names, names.copy()))
            assert wire.pack(kept) == wire.pack(fresh)


def test_a_users_record_is_made_by_its_own_class(monkeypatch):
    monkeypatch.setattr(wire, "_RECORDS", dict(wire._RECORDS))

    @wire.record("doubled")
    @dataclass
    class Doubled:
        value: int
        others: list[int] = field(default_factory=list)

        def __post_init__(self):
            self.twice = 2 * self.value

    first, second = wire.loads(msgpack.packb([{"$": "doubled", "value": 2}] * 2))
    assert (first.twice, first.others) == (4, [])
    assert first.others is not second.others


@pytest.mark.parametrize("size", [499, 500, 1_023, 1_024, 8_191, 8_192, 70_000])
def test_large_values_have_the_bytes_that_msgpack_gives_them(size):
    names = [f"é{n}" for n in range(size)]
    numbers = np.arange(2.0 * size).reshape(size, 2)
    value = [np.array(names), numbers[:, 0], {"x": numbers.T}, wire.Packed(bytes(size)), np.array(names), 1]
    texts = {"$": "texts", "items": names}
    column, turned = (array("<f8", each.shape, each.tobytes()) for each in (numbers[:, 0], numbers.T))
    expected = [texts, column, {"x": turned}, {"$": "packed", "data": bytes(size)}, texts, 1]
    assert wire.dumps(value) == msgpack.packb(expected)
