"""The random MDS code: Gaussian generator matrices, and which rows of one each share gets."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, Generic, TypeVar

import numpy as np

from codedtrack.common.arrays import Floats
from codedtrack.common.errors import CodedTrackError
from codedtrack.common.run import MAX_DENSE_VALUES, Run

T = TypeVar("T")


class Recent(Generic[T]):
    """A pure function that remembers its last few results, by the identity of its two arguments.

    The shares of one step need the same matrices, and in the simulator one process does them all.
    """

    def __init__(self, function: Callable[[Any, Any], T]) -> None:
        self._function = function
        # Holding the arguments keeps their ids from being used again.
        self._known: dict[tuple[int, int], tuple[Any, Any, T]] = {}

    def __call__(self, first: Any, second: Any, room: int = 1) -> T:
        key = id(first), id(second)
        if key not in self._known:
            while len(self._known) >= room:
                del self._known[next(iter(self._known))]
            self._known[key] = (first, second, self._function(first, second))
        return self._known[key][2]


def length(run: Run, size: int) -> int:
    """n_C: how many coded values `size` values become."""
    return math.ceil(size / run.rate - 1e-9)


@lru_cache(maxsize=4)
def _draw(seed: int, rows: int, columns: int) -> Floats:
    # Every process draws the matrix for itself. NumPy promises that this generator never changes.
    code = np.random.RandomState([seed % 2**32, rows, columns]).standard_normal((rows, columns))
    code.flags.writeable = False
    return code


def generator(run: Run, size: int) -> Floats:
    """C, of which any `size` rows are independent."""
    rows = length(run, size)
    if size > 2 * MAX_DENSE_VALUES or rows * size > 12 * MAX_DENSE_VALUES**2:
        raise CodedTrackError(f"a step of {size} values is too big for mds; use --scheme replication")
    return _draw(run.seed, rows, size)


def rows_of(share: int, shares: int, rows: int) -> slice:
    """An even split, in which shares differ by at most one row."""
    return slice(share * rows // shares, (share + 1) * rows // shares)


def coded_noise(C: Floats, noise: Floats) -> Floats:
    """The diagonal of C·R·Cᵀ."""
    return np.asarray((C * C) @ noise if noise.ndim == 1 else ((C @ noise) * C).sum(axis=1))
