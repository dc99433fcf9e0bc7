"""Read and check a general model, from JSON, TOML or Python values. docs/models.md is the manual."""

import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from codedtrack.common.arrays import Floats
from codedtrack.common.errors import InputError
from codedtrack.common.io.text import read_text
from codedtrack.common.limits import MAX_ID_LENGTH, MAX_MODEL_VALUES, MAX_STATES, UNUSED_VARIANCE
from codedtrack.common.models.linear import LinearModel, LinearSensor
from codedtrack.common.net import wire
from codedtrack.common.settings import refuse_unknown

FORMAT_VERSION = 1
# How a local cluster hands its children a model that it has already checked.
CHECKED_SUFFIX = ".checked"
_OBSERVER_KEYS = ("name", "columns", "H", "R", "sigma_columns")
_KEYS = ("version", "F", "Q", "x0", "P0", "states", "prior", "observers", *_OBSERVER_KEYS[1:])
_PRIORS = ("before_first_step", "at_first_step")
# Forgives a covariance printed to eight digits or so.
_TOLERANCE = 1e-7


def _shape(array: Floats) -> str:
    return " × ".join(map(str, array.shape)) if array.ndim != 1 else f"a list of {len(array)}"


class _Reader:
    def __init__(self, where: str, folder: Path) -> None:
        self._where, self._folder = where, folder

    def refuse(self, name: str, cause: str) -> InputError:
        return InputError(f"{self._where}: {name} {cause}")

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

    def numbers(self, name: str, value: Any) -> Floats:
        if value is None:
            raise self.refuse(name, "is missing")
        if isinstance(value, str | Path) and Path(value).suffix.lower() in (".npy", ".npz"):
            value = self._from_file(name, self._folder / value)
        if max(getattr(value, "shape", ()), default=0) > MAX_MODEL_VALUES:
            raise self.refuse(
                name, f"is too big: the limits are {MAX_STATES} states, {MAX_MODEL_VALUES} values"
            )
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
            raise self.refuse(name, f"must be {size} × {size}, one row per {per}, but is {_shape(array)}")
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
        if asymmetry.max() > _TOLERANCE:
            i, j = np.unravel_index(asymmetry.argmax(), cov.shape)
            raise self.refuse(
                name, f"is not symmetric: [{i}][{j}] is {cov[i, j]:g} but [{j}][{i}] is {cov[j, i]:g}"
            )
        if cov[variance == 0].any() or np.linalg.eigvalsh(correlation)[0] < -_TOLERANCE * size:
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
        if repeated := [item for at, item in enumerate(names) if item in names[:at]]:
            raise self.refuse(name, f"would give the name {repeated[0]!r} twice")

    def observer(self, fields: Any, number: int, d: int, first_column: int) -> LinearSensor:
        if not isinstance(fields, Mapping):
            raise self.refuse(f"observers[{number}]", "must be a table with name, columns, H and R")
        refuse_unknown(fields, _OBSERVER_KEYS, f"{self._where}: observers[{number}]")
        (name,) = self.names(f"the name of observers[{number}]", fields.get("name", f"sensor{number}"), 1)
        of = f"of observer {name!r}"
        columns = self.names(f"columns {of}", fields["columns"]) if "columns" in fields else None
        given = H = self.finite(f"H {of}", self.numbers(f"H {of}", fields.get("H")))
        if H.ndim == 0 and (d == 1 or len(columns or ()) == d):
            H = H * np.eye(d)
        elif H.ndim == 1 or (d > 1 and H.shape == (d, 1) and len(columns or "z") == 1):
            H = H.reshape(-1, 1) if d == 1 else H.reshape(1, -1)
        columns = columns or [f"z{first_column + at}" for at in range(len(np.atleast_2d(H)))]
        if H.shape != (len(columns), d):
            cause = f"must be {len(columns)} × {d}, a row per column of the log and a column per state"
            raise self.refuse(f"H {of}", f"{cause}, but is {_shape(given) or 'one number'}")
        R = self.covariance(f"R {of}", self.numbers(f"R {of}", fields.get("R")), len(H), "column of the log")
        sigmas = fields.get("sigma_columns")
        return LinearSensor(
            name, columns, H, R, self.names(f"sigma_columns {of}", sigmas, len(H)) if sigmas else []
        )

    def observers(self, fields: Mapping[str, Any], d: int) -> list[LinearSensor]:
        shorthand = {key: fields[key] for key in _OBSERVER_KEYS if key in fields}
        if shorthand and "observers" in fields:
            raise self.refuse(next(iter(shorthand)), "belongs inside one of the observers")
        listed = [shorthand] if shorthand else fields.get("observers")
        listed = [listed] if isinstance(listed, Mapping) else listed
        if not (isinstance(listed, list | tuple) and listed):
            raise self.refuse("observers", "must list at least one observer, with name, columns, H and R")
        found, values = list[LinearSensor](), 0
        for number, each in enumerate(listed):
            found.append(self.observer(each, number, d, values))
            if (values := values + len(found[-1].columns)) > MAX_MODEL_VALUES:
                raise self.refuse(
                    "observers", f"have more than the limit of {MAX_MODEL_VALUES} values per step"
                )
        self.distinct("observers", [observer.name for observer in found])
        return found

    def model(self, fields: Any) -> LinearModel:
        if not isinstance(fields, Mapping):
            raise self.refuse("the model", "must be a table with F, Q, x0, P0 and observers")
        refuse_unknown(fields, _KEYS, self._where)
        if fields.get("version", FORMAT_VERSION) != FORMAT_VERSION:
            raise self.refuse("version", f"is {fields['version']!r}, and this release reads {FORMAT_VERSION}")
        F, Q, x0, P0 = (self.finite(k, self.numbers(k, fields.get(k))) for k in ("F", "Q", "x0", "P0"))
        if F.ndim == 2 and F.shape[0] != F.shape[1]:
            raise self.refuse("F", f"must be square, but is {_shape(F)}")
        d = len(F) if F.ndim == 2 else max(x0.size, *Q.shape, *P0.shape, 1)
        if d > MAX_STATES:
            raise self.refuse("F", f"has {d} states, and the limit is {MAX_STATES}")
        if x0.ndim and x0.shape not in ((d,), (d, 1), (1, d)):
            raise self.refuse("x0", f"must have {d} values, one per state, but is {_shape(x0)}")
        states = (
            self.names("states", fields["states"], d) if "states" in fields else [f"x{i}" for i in range(d)]
        )
        self.distinct("states", ["step", "status", *states, *(f"sigma_{state}" for state in states)])
        if (prior := str(fields.get("prior", _PRIORS[0])).strip().lower()) not in _PRIORS:
            raise self.refuse("prior", f"must be {' or '.join(_PRIORS)}, not {fields['prior']!r}")
        return LinearModel(
            self.square("F", F, d, "state", diagonal=False),
            self.covariance("Q", Q, d, "state"),
            np.broadcast_to(x0.ravel(), d).copy(),
            self.covariance("P0", P0, d, "state"),
            states,
            self.observers(fields, d),
            prior == "at_first_step",
        )


def _parse(path: Path) -> Any:
    def once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(table := dict(pairs)) < len(pairs):
            keys = [key for key, _ in pairs]
            raise InputError(f"{path}: the key {max(keys, key=keys.count)!r} is given twice")
        return table

    content, suffix = read_text(path), path.suffix.lower()
    is_json = suffix == ".json" or (suffix != ".toml" and re.match(r"\s*\{", content))
    try:
        return json.loads(content, object_pairs_hook=once) if is_json else tomllib.loads(content)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}, column {error.colno}: not valid JSON: {error.msg}"
        ) from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid {'JSON' if is_json else 'TOML'}: {error}") from None


def load_model(source: str | Path | Mapping[str, Any] | LinearModel) -> LinearModel:
    """A checked model from a JSON or TOML file, or from a mapping with the same keys."""
    if isinstance(source, LinearModel):
        return source
    if isinstance(source, Mapping):
        return _Reader("model", Path()).model(source)
    path = Path(source)
    if path.suffix == CHECKED_SUFFIX:
        return load_model(wire.loads(path.read_bytes()))
    return _Reader(str(path), path.parent).model(_parse(path))
