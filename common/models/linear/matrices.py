"""Check the numbers and names that a user gives for a model, and say what is wrong with them."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from codedtrack.common.arrays import Floats
from codedtrack.common.errors import InputError
from codedtrack.common.limits import MAX_ID_LENGTH, MAX_MODEL_VALUES, MAX_STATES, UNUSED_VARIANCE

# Forgives a covariance printed to eight digits or so.
TOLERANCE = 1e-7


def shape_of(array: Floats) -> str:
    return " × ".join(map(str, array.shape)) if array.ndim != 1 else f"a list of {len(array)}"


class TooBig(InputError):
    """For the checker that says so. Another may have higher limits."""


class Checker:
    most_states = MAX_STATES
    most_values = MAX_MODEL_VALUES

    def __init__(self, where: str, folder: Path = Path()) -> None:
        """Errors begin with `where`, and paths of matrices count from `folder`."""
        self._where = where
        self._folder = folder

    def refuse(self, name: str, cause: str) -> InputError:
        return InputError(f"{self._where}: {name} {cause}")

    def too_big(self, name: str, cause: str) -> TooBig:
        return TooBig(f"{self._where}: {name} {cause}")

    def _from_file(self, name: str, path: Path) -> Any:
        try:
            if path.suffix.lower() == ".npy":
                return np.load(path, mmap_mode="r", allow_pickle=False)
            from scipy.sparse import load_npz

            return load_npz(path)
        except OSError as error:
            raise self.refuse(name, f"cannot be read from {path}: {error.strerror or error}") from None
        except Exception:  # NumPy, SciPy and zipfile each have their own.
            raise self.refuse(
                name, f"cannot be read: {path} is not from numpy.save or sparse.save_npz"
            ) from None

    def loaded(self, name: str, value: Any) -> Any:
        """The value itself, or what is in the file that it names."""
        if value is None:
            raise self.refuse(name, "is missing")
        if isinstance(value, str | Path) and Path(value).suffix.lower() in (".npy", ".npz"):
            value = self._from_file(name, self._folder / value)
        if max(getattr(value, "shape", ()), default=0) > self.most_values:
            raise self.too_big(
                name, f"is too big: the limits are {self.most_states} states, {self.most_values} values"
            )
        return value

    def numbers(self, name: str, value: Any) -> Floats:
        value = self.loaded(name, value)
        value = value.toarray() if hasattr(value, "toarray") else value
        try:
            plain = value if isinstance(value, np.ndarray) else np.array(value, object)
            if plain.dtype.kind in "bc" or (
                plain.dtype == object and any(isinstance(v, bool) for v in plain.flat)
            ):
                raise ValueError
            array = np.array(plain, np.float64)
        except (ValueError, TypeError, OverflowError):
            cause = "must be numbers in rows of equal length, or the path of a .npy or .npz file"
            raise self.refuse(name, cause) from None
        if np.isnan(array).any() or not array.size or array.ndim > 2:
            raise self.refuse(name, "must be a matrix with a number in every place")
        return array

    def finite(self, name: str, array: Floats) -> Floats:
        if not (np.abs(array) < UNUSED_VARIANCE).all():
            raise self.refuse(name, "must be finite and below 1e300; for an unknown state, 1e18 will do")
        return array

    def square(self, name: str, array: Floats, size: int, per: str, diagonal: bool = True) -> Floats:
        """A number is that many times the identity, and a list is the diagonal."""
        if array.ndim == 0 or array.shape == (1,):
            return np.diag(np.full(size, array.item()))
        if diagonal and array.shape in ((size,), (1, size), (size, 1)):
            return np.diag(array.ravel())
        if array.shape != (size, size):
            raise self.refuse(name, f"must be {size} × {size}, one row per {per}, but is {shape_of(array)}")
        return array

    def covariance(self, name: str, array: Floats, size: int, per: str) -> Floats:
        cov = self.square(name, array, size, per).copy()
        variance = cov.diagonal().copy()
        if (variance < 0).any():
            at = int(variance.argmin())
            raise self.refuse(name, f"has a negative variance, {variance[at]:g}, at [{at}][{at}]")
        unused = variance >= UNUSED_VARIANCE
        cov[unused] = cov[:, unused] = 0.0
        scale = np.sqrt(np.where((variance > 0) & ~unused, variance, 1.0))
        correlation = self.finite(name, cov) / scale / scale[:, None]
        asymmetry = np.abs(correlation - correlation.T)
        if asymmetry.max() > TOLERANCE:
            i, j = np.unravel_index(asymmetry.argmax(), cov.shape)
            raise self.refuse(
                name, f"is not symmetric: [{i}][{j}] is {cov[i, j]:g} but [{j}][{i}] is {cov[j, i]:g}"
            )
        if cov[variance == 0].any() or np.linalg.eigvalsh(correlation)[0] < -TOLERANCE * size:
            raise self.refuse(name, "is not positive semidefinite: it implies a negative variance")
        cov = cov / 2 + cov.T / 2
        np.fill_diagonal(cov, np.where(unused, np.inf, variance))
        return cov

    def names(self, name: str, value: Any, count: int | None = None) -> list[str]:
        value = [value] if isinstance(value, str) else value
        if not (isinstance(value, list | tuple) and value and all(isinstance(item, str) for item in value)):
            raise self.refuse(name, "must be text" if count == 1 else "must be a list of names")
        names = [item.strip() for item in value]
        for item in names:
            if not (0 < len(item) <= MAX_ID_LENGTH and item.isprintable()):
                raise self.refuse(name, f"must have 1 to {MAX_ID_LENGTH} printable characters: {item[:40]!r}")
        if count is not None and len(names) != count:
            raise self.refuse(name, f"must have {count} names, not {len(names)}")
        return names

    def distinct(self, name: str, names: list[str]) -> None:
        if repeated := [item for item, count in Counter(names).items() if count > 1]:
            raise self.refuse(name, f"would give the name {repeated[0]!r} twice")

    def states(self, value: Any, count: int | None = None) -> list[str]:
        """Names that can all be columns of one output."""
        states = self.names("states", value, count)
        self.distinct("states", ["step", "status", *states, *(f"sigma_{state}" for state in states)])
        return states

    def vector(self, name: str, value: Any, size: int, per: str) -> Floats:
        """A number stands for every place."""
        array = self.finite(name, self.numbers(name, value))
        if array.ndim and array.shape not in ((size,), (size, 1), (1, size)):
            raise self.refuse(name, f"must have {size} values, one per {per}, but is {shape_of(array)}")
        return np.broadcast_to(array.ravel(), size).copy()
