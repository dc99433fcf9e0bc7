"""Work in a thread keeps its order, and its errors reach the caller."""

import pytest

from codedtrack.common.overlap import Behind, ahead, map_ahead


def test_items_made_ahead_come_in_order_and_then_the_error():
    got = []
    with pytest.raises(ZeroDivisionError):
        got.extend(ahead(6 // n for n in (1, 2, 7, 0)))
    assert got == [6, 3, 0]


@pytest.mark.parametrize("size", [0, 1, 5])
def test_mapping_ahead_gives_every_item_in_order(size):
    assert list(map_ahead(str, range(size))) == list(map(str, range(size)))


@pytest.mark.parametrize("numbers", [(1, 2, 0), (1, 2, 0, 3)])
def test_a_call_behind_fails_the_next_or_the_end(numbers):
    got = []
    with pytest.raises(ZeroDivisionError), Behind() as behind:
        for number in numbers:
            behind.call(lambda n: got.append(6 // n), number)
    assert got == [6, 3]
