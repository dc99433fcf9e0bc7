"""Check the numbers and names that a user gives for a model, and say what is wrong with them."""

from collections import Counter
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import scipy

from codedtrack.common.arrays import Floats
from codedtrack.common.errors import InputError
from codedtrack.common.estimation import sparse
from codedtrack.common.limits import (
    MAX_GAIN_STATES,
    MAX_GAIN_VALUES,
    MAX_ID_LENGTH,
    MAX_STATES,
    UNUSED_VARIANCE,
)

# Forgives a covariance printed to eight digits or so.
TOLERANCE = 1e-7


# A small matrix is dense. One that is given sparse, or has over MAX_STATES rows when square, is a Csr.
Matrix: TypeAlias = Any


def shape_of(array: Matrix) -> str:
    return " × ".join(map(str, array.shape)) if array.ndim != 1 else f"a list of {len(array)}"


def dense(matrix: Matrix) -> Floats:
    return np.asarray(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())


def _diagonal(values: Floats) -> Matrix:
    return np.diag(values) if len(values) <= MAX_STATES else sparse.diagonal(values)


def _scaled(matrix: Matrix, scale: Floats) -> Matrix:
    """diag(scale)·matrix·diag(scale), where 0 clears even an infinite entry."""
    if isinstance(matrix, np.ndarray):
        return np.where(np.outer(scale != 0, scale != 0), matrix, 0.0) * scale * scale[:, None]
    return sparse.csr(sparse.diagonal(scale) @ matrix @ sparse.diagonal(scale))


def _is_semidefinite(correlation: Matrix) -> bool:
    size = correlation.shape[0]
    if isinstance(correlation, np.ndarray):
        return bool(np.linalg.eigvalsh(correlation)[0] >= -TOLERANCE * size)
    if sparse.dominating(correlation).max() <= 2:  # No row's other entries outweigh its diagonal.
        return True
    shifted = sparse.csr(correlation + sparse.diagonal(np.full(size, TOLERANCE * size)))
    try:
        if shifted.nnz > size * size / 20:
            np.linalg.cholesky(shifted.toarray())
            return True
        # Without pivoting, this is Cholesky's elimination, of which SciPy has no sparse form.
        factors = scipy.sparse.linalg.splu(shifted.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    except (np.linalg.LinAlgError, RuntimeError):
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())


class Checker:
    most_states = MAX_GAIN_STATES
    most_values = MAX_GAIN_VALUES
    is_large = False  # whether the model is too large to be dense, as far as is known

    def __init__(self, where: str, folder: Path = Path()) -> None:
        """Errors begin with `where`, and paths of matrices count from `folder`."""
        self._where = where
        self._folder = folder

    def refuse(self, name: str, cause: str) -> InputError:
        return InputError(f"{self._where}: {name} {cause}")

    too_big = refuse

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
            raise self.refuse(
                name, f"is too big: the limits are {self.most_states} states, {self.most_values} values"
            )
        return value

    def _sparse(self, name: str, given: Any) -> Matrix:
        try:
            if hasattr(given, "check_format"):
                given.check_format()  # SciPy trusts the indices in a file, and crashes on wrong ones.
            made = sparse.csr(given.reshape(-1, given.shape[-1])) if given.dtype.kind in "fiu" else None
        except ValueError:
            made = None
        if made is None or np.isnan(made.data).any() or not all(made.shape):
            raise self.refuse(name, "must be a matrix with a number in every place")
        # A row or a column may stand for a list.
        return dense(made).reshape(given.shape) if 1 in made.shape else made

    def numbers(self, name: str, value: Any) -> Floats:
        return dense(self.matrix(name, value))

    def matrix(self, name: str, value: Any) -> Matrix:
        """As it was given: a number, a list, or a dense or sparse matrix."""
        value = self.loaded(name, value)
        if hasattr(value, "tocsr"):
            return self._sparse(name, value)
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

    def finite(self, name: str, array: Matrix) -> Matrix:
        if not (np.abs(array if isinstance(array, np.ndarray) else array.data) < UNUSED_VARIANCE).all():
            raise self.refuse(name, "must be finite and below 1e300; for an unknown state, 1e18 will do")
        return array

    def _is_number(self, array: Matrix) -> bool:
        """A large model's matrices are sparse, and so cannot be plain numbers."""
        return not array.shape or (self.is_large and array.shape in ((1,), (1, 1)))

    def square(self, name: str, array: Matrix, size: int, per: str, diagonal: bool = True) -> Matrix:
        """A number is that many times the identity, and a list is the diagonal."""
        if (
            array.shape == (1,)
            or self._is_number(array)
            or (diagonal and array.shape in ((size,), (1, size), (size, 1)))
        ):
            return _diagonal(np.broadcast_to(dense(array).ravel(), size))
        if array.shape != (size, size):
            raise self.refuse(name, f"must be {size} × {size}, one row per {per}, but is {shape_of(array)}")
        return dense(array) if size <= MAX_STATES else sparse.csr(array)

    def covariance(self, name: str, array: Matrix, size: int, per: str) -> Matrix:
        cov = self.square(name, array, size, per)
        variance = cov.diagonal().copy()
        if (variance < 0).any():
            at = int(variance.argmin())
            raise self.refuse(name, f"has a negative variance, {variance[at]:g}, at [{at}][{at}]")
        unused = variance >= UNUSED_VARIANCE
        cov = self.finite(name, _scaled(cov, np.where(unused, 0.0, 1.0)))
        correlation = _scaled(cov, 1 / np.sqrt(np.where((variance > 0) & ~unused, variance, 1.0)))
        asymmetry = abs(correlation - correlation.T)
        if asymmetry.max() > TOLERANCE:
            i, j = divmod(int(asymmetry.argmax()), size)
            raise self.refuse(
                name, f"is not symmetric: [{i}][{j}] is {cov[i, j]:g} but [{j}][{i}] is {cov[j, i]:g}"
            )
        if abs(cov[np.flatnonzero(variance == 0)]).sum() or not _is_semidefinite(correlation):
            raise self.refuse(name, "is not positive semidefinite: it implies a negative variance")
        return cov / 2 + cov.T / 2 + _diagonal(np.where(unused, np.inf, 0.0))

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
        array: Floats = self.finite(name, self.numbers(name, value))
        if array.ndim and array.shape not in ((size,), (size, 1), (1, size)):
            raise self.refuse(name, f"must have {size} values, one per {per}, but is {shape_of(array)}")
        return np.broadcast_to(array.ravel(), size).copy()
