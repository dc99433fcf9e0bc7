"""Array types, and the few array idioms that several modules share."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Texts: TypeAlias = NDArray[np.str_]


def no_ints() -> Ints:
    return np.empty(0, np.int64)


def no_texts() -> Texts:
    return np.empty(0, "U1")


def same(a: NDArray[Any], b: NDArray[Any]) -> bool:
    """Whether two lists of names or whole numbers are equal. Comparing bytes is quick."""
    if a.dtype == b.dtype:
        return a is b or (len(a) == len(b) and a.tobytes() == b.tobytes())
    return len(a) == len(b) and bool((a == b).all())


def locate(known: NDArray[Any], wanted: NDArray[Any]) -> Ints:
    """The position of each wanted item in the sorted array `known`, or -1."""
    if not len(known):
        return np.full(len(wanted), -1)
    if same(known, wanted):
        return np.arange(len(known))
    at = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
    return np.where(known[at] == wanted, at, -1)


def ascending(labels: Ints, count: int) -> Ints:
    """The stable order of labels from 0 to count - 1. NumPy sorts 16-bit integers in linear time."""
    return np.argsort(labels.astype(np.uint16) if count < 2**16 else labels, kind="stable")


def places(which: Bools | Ints, size: int) -> Ints:
    """The positions that a mask over this many items marks. Positions stay as they are."""
    given = np.asarray(which)
    if given.dtype.kind != "b":
        return np.asarray(given, np.int64)
    if len(given) != size:
        raise IndexError(f"a mask of {len(given)} for {size} items")
    return given.nonzero()[0]


def expect(name: str, array: NDArray[Any], *shape: int | None) -> None:
    """Raise ValueError unless the array has this shape; None matches any length."""
    found = array.shape
    fits = len(found) == len(shape)
    for wanted, size in zip(shape, found, strict=False):
        fits &= wanted is None or wanted == size
    if not fits:
        raise ValueError(f"{name} has shape {found}, not {shape}")


def expect_indices(name: str, array: Ints, low: int, high: int) -> None:
    if np.count_nonzero(array < low) or np.count_nonzero(array >= high):
        raise ValueError(f"{name} is out of range")
