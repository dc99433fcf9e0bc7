"""The code on the gain's rows. They are cut into k blocks, and a slice is one combination of them.

It is systematic: rows 0 to k − 1 of the generator are the plain blocks. And it is rateless: every
later row is drawn at random by itself, so a new worker changes nobody else's slice.
"""

from collections.abc import Iterable, Mapping
from functools import lru_cache

import numpy as np

from codedtrack.common.arrays import Bools, Floats

_ROWS = 1_000  # more than there can be workers


def share_of(blocks: int, row: int) -> int:
    """The share that stands for this row of the generator for k = `blocks`: 4005 is row 5 for k = 4."""
    return blocks * _ROWS + row


def blocks_of(share: int) -> int:
    return share // _ROWS


def height(states: int, blocks: int) -> int:
    """A slice's rows. An even number, so that no block parts a position from its velocity."""
    return 2 * -(-states // (2 * blocks))


@lru_cache(maxsize=1024)
def _weights(share: int) -> Floats:
    blocks, row = divmod(share, _ROWS)
    if row < blocks:
        return np.eye(1, blocks, row).ravel()
    # The encoder and the monitor each draw it. NumPy promises that this generator never changes.
    return np.random.RandomState([blocks, row]).standard_normal(blocks)


def slice_rows(matrix: Floats, share: int, start: int, stop: int) -> Floats:
    """These rows of a share's slice."""
    size = height(len(matrix), blocks_of(share))
    rows = np.zeros((min(stop, size) - start, matrix.shape[1]))
    for block, weight in enumerate(_weights(share)):
        if weight:
            part = matrix[block * size + start :][: len(rows)]
            rows[: len(part)] += weight * part
    return rows


def best(shares: Iterable[int]) -> tuple[list[int], bool]:
    """The shares of one k that are nearest to being k, and whether they are."""
    by_blocks: dict[int, list[int]] = {}
    for share in sorted(shares):
        if blocks_of(share) > 0:
            by_blocks.setdefault(blocks_of(share), []).append(share)
    blocks = max(by_blocks, key=lambda k: len(by_blocks[k]) / k, default=1)
    found = by_blocks.get(blocks, [])
    return found, len(found) >= blocks


def plain(shares: Iterable[int]) -> list[int]:
    """Those whose slices are blocks of the gain itself."""
    return [share for share in shares if share % _ROWS < blocks_of(share)]


def decode(results: Mapping[int, Floats], states: int) -> tuple[Floats, Bools]:
    """The whole product from its slices, and which of its rows they give. The others are zero."""
    shares, enough = best(results)
    blocks = blocks_of(shares[0])
    shape = height(states, blocks), results[shares[0]].shape[1]
    if any(results[share].shape != shape for share in shares):
        raise ValueError("a result does not fit its task")
    product = np.zeros((blocks, shape[0] * shape[1]))
    known = np.zeros(blocks, bool)
    for share in (given := plain(shares)):
        product[share % _ROWS] = results[share].ravel()
        known[share % _ROWS] = True
    if enough and not known.all():
        mixed = shares[len(given) :]
        C = np.array([_weights(share) for share in mixed])
        rest = np.array([results[share].ravel() for share in mixed]) - C @ product
        product[~known] = _inverse(tuple(mixed), tuple(np.flatnonzero(~known).tolist())) @ rest
        known[:] = True
    if not np.isfinite(product).all():
        raise ValueError("a result is not finite")
    return product.reshape(-1, shape[1])[:states], known.repeat(shape[0])[:states]


@lru_cache(maxsize=256)
def _inverse(mixed: tuple[int, ...], wanted: tuple[int, ...]) -> Floats:
    return np.linalg.pinv(np.array([_weights(share) for share in mixed])[:, wanted])
