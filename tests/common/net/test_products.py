import random
from dataclasses import replace

import numpy as np
import pytest

from codedtrack.common import wire
from codedtrack.common.net import products
from codedtrack.common.net.messages import Hello, Result

PRODUCT = Result("run", 2**50, 7, 0, 4005, "wörker", np.arange(6.0).reshape(3, 2))


def test_a_product_is_opened_whole():
    frame = wire.pack(PRODUCT)
    assert wire.pack(products.unpack(frame)) == frame


@pytest.mark.parametrize(
    "change",
    [
        {"payload": None},
        {"payload": np.ones(3)},
        {"payload": np.ones((3, 1), int)},
        {"tally": {"late": 1.0}},
        {"rejected": np.array([1])},
        {"error": "no"},
        {"worker": "w" * 257},
        {"step": 2**51},
    ],
)
def test_any_other_result_is_declined(change):
    assert products.unpack(wire.pack(replace(PRODUCT, **change))) is None


def test_another_kind_or_version_is_declined():
    assert products.unpack(wire.pack(Hello("w"))) is None
    assert products.unpack(wire.pack(PRODUCT).replace(b"result\x01", b"result\x02")) is None


def test_whatever_it_takes_of_damaged_frames_the_usual_reader_takes_alike():
    chance = random.Random(0)
    taken = 0
    for _ in range(5_000):
        frame = bytearray(wire.pack(PRODUCT))
        at = chance.randrange(len(frame))
        frame[at : at + chance.choice([0, 1, 1, 1])] = chance.randbytes(chance.choice([0, 1, 1, 1]))
        if (quick := products.unpack(bytes(frame))) is not None:
            taken += 1
            assert wire.pack(quick) == wire.pack(wire.unpack(bytes(frame)))
    assert 500 < taken < 4_000
