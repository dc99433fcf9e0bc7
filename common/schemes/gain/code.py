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
    return _best(frozenset(shares))


@lru_cache(maxsize=1024)
def _best(shares: frozenset[int]) -> tuple[list[int], bool]:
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
    shares, unmix, known = _decoder(frozenset(results), states)
    parts = [results[share] for share in shares]
    width = parts[0].shape[1]
    if {part.shape for part in parts} != {(height(states, len(unmix)), width)}:
        raise ValueError("a result does not fit its task")
    product = unmix.dot(np.concatenate(parts).reshape(len(parts), -1))
    if not np.isfinite(product).all():
        raise ValueError("a result is not finite")
    return product.reshape(-1, width)[:states], known


@lru_cache(maxsize=256)
def _decoder(arrived: frozenset[int], states: int) -> tuple[list[int], Floats, Bools]:
    """The shares to use, the matrix that takes their results to the blocks, and the rows that it gives."""
    shares, enough = best(arrived)
    blocks = blocks_of(shares[0])
    given = [share % _ROWS for share in plain(shares)]
    unmix = np.zeros((blocks, len(shares)))
    unmix[given, np.arange(len(given))] = 1.0
    known = np.isin(np.arange(blocks), given)
    if enough and not known.all():
        # The mixed results, less what the plain blocks put into them, are equations for the lost blocks.
        C = np.array([_weights(share) for share in shares[len(given) :]])
        unmix[~known] = np.linalg.pinv(C[:, ~known]) @ (np.eye(len(shares))[len(given) :] - C @ unmix)
        known[:] = True
    rows = known.repeat(height(states, blocks))[:states]
    rows.flags.writeable = False
    return shares, unmix, rows
