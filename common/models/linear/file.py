"""Read and check a general model, from JSON, TOML or Python values. docs/models.md is the manual."""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from codedtrack.common import wire
from codedtrack.common.arrays import Floats
from codedtrack.common.errors import InputError
from codedtrack.common.limits import MAX_MODEL_VALUES, MAX_STATES
from codedtrack.common.models.base import AnyModel, Model
from codedtrack.common.models.driven import CONTROLS
from codedtrack.common.models.linear.affine import AffineModel
from codedtrack.common.models.linear.matrices import Checker, TooBig, shape_of
from codedtrack.common.models.linear.model import LinearModel, LinearSensor
from codedtrack.common.settings import refuse_unknown
from codedtrack.common.text import parse_toml, read_text

FORMAT_VERSION = 1
# How a local cluster hands its children a model that it has already checked.
CHECKED_SUFFIX = ".checked"
_OBSERVER_KEYS = ("name", "columns", "H", "R", "sigma_columns", "offset")
_KNOWN_TERMS = ("B", "controls", "state_offset")
_KEYS = ("version", "F", "Q", "x0", "P0", "states", "prior", "observers", *_OBSERVER_KEYS[1:], *_KNOWN_TERMS)
_PRIORS = ("before_first_step", "at_first_step")


class ModelReader(Checker):
    def observer_name(self, fields: Any, number: int) -> str:
        if not isinstance(fields, Mapping):
            raise self.refuse(f"observers[{number}]", "must be a table with name, columns, H and R")
        refuse_unknown(fields, _OBSERVER_KEYS, f"{self._where}: observers[{number}]")
        (name,) = self.names(f"the name of observers[{number}]", fields.get("name", f"sensor{number}"), 1)
        return name

    def observer(self, fields: Any, number: int, d: int, first_column: int) -> LinearSensor:
        name = self.observer_name(fields, number)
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
            raise self.refuse(f"H {of}", f"{cause}, but is {shape_of(given) or 'one number'}")
        R = self.covariance(f"R {of}", self.numbers(f"R {of}", fields.get("R")), len(H), "column of the log")
        sigmas = fields.get("sigma_columns")
        return LinearSensor(
            name, columns, H, R, self.names(f"sigma_columns {of}", sigmas, len(H)) if sigmas else []
        )

    def listed(self, fields: Mapping[str, Any]) -> Sequence[Any]:
        """Each observer's own keys."""
        shorthand = {key: fields[key] for key in _OBSERVER_KEYS if key in fields}
        if shorthand and "observers" in fields:
            raise self.refuse(next(iter(shorthand)), "belongs inside one of the observers")
        listed = [shorthand] if shorthand else fields.get("observers")
        listed = [listed] if isinstance(listed, Mapping) else listed
        if not (isinstance(listed, list | tuple) and listed):
            raise self.refuse("observers", "must list at least one observer, with name, columns, H and R")
        return listed

    def observers(self, fields: Mapping[str, Any], d: int) -> list[LinearSensor]:
        found: list[LinearSensor] = []
        values = 0
        for number, each in enumerate(self.listed(fields)):
            found.append(self.observer(each, number, d, values))
            if (values := values + len(found[-1].columns)) > MAX_MODEL_VALUES:
                raise self.too_big(
                    "observers", f"have more than the limit of {MAX_MODEL_VALUES} values per step"
                )
        self.distinct("observers", [observer.name for observer in found])
        return found

    def inputs(self, fields: Mapping[str, Any], d: int) -> tuple[list[str], Floats]:
        """The controls' columns, and B."""
        if "B" not in fields and "controls" not in fields:
            return [], np.zeros((d, 0))
        B = self.finite("B", self.numbers("B", fields.get("B")))
        if B.ndim < 2 and (d == 1 or B.size == d):
            B = B.reshape(d, -1)
        if B.ndim < 2 or len(B) != d:
            cause = f"must have {d} rows, one per state, and a column per control"
            raise self.refuse("B", f"{cause}, but is {shape_of(B) or 'one number'}")
        count = B.shape[1]
        controls = self.names("controls", fields.get("controls", [f"u{at}" for at in range(count)]), count)
        self.distinct("controls", controls)
        return controls, B

    def with_known_terms(self, linear: LinearModel, fields: Mapping[str, Any]) -> LinearModel | AffineModel:
        d = len(linear.states)
        controls, B = self.inputs(fields, d)
        state_offset = self.vector("state_offset", fields.get("state_offset", 0), d, "state")
        offsets = np.zeros((len(linear.observers), linear.width))
        for row, sensor, given in zip(offsets, linear.observers, self.listed(fields), strict=True):
            name = f"offset of observer {sensor.name!r}"
            size = len(sensor.columns)
            row[:size] = self.vector(name, given.get("offset", 0), size, "column of the log")
        if not (controls or state_offset.any() or offsets.any()):
            return linear
        if controls:
            self.distinct("observers", [CONTROLS, *(sensor.name for sensor in linear.observers)])
        return AffineModel(linear, B, state_offset, offsets, linear.states, controls)

    def is_at_first_step(self, fields: Mapping[str, Any]) -> bool:
        if (prior := str(fields.get("prior", _PRIORS[0])).strip().lower()) not in _PRIORS:
            raise self.refuse("prior", f"must be {' or '.join(_PRIORS)}, not {fields['prior']!r}")
        return prior == "at_first_step"

    def model(self, fields: Any) -> LinearModel | AffineModel:
        if not isinstance(fields, Mapping):
            raise self.refuse("the model", "must be a table with F, Q, x0, P0 and observers")
        refuse_unknown(fields, _KEYS, self._where)
        if fields.get("version", FORMAT_VERSION) != FORMAT_VERSION:
            raise self.refuse("version", f"is {fields['version']!r}, and this release reads {FORMAT_VERSION}")
        F, Q, x0, P0 = (self.finite(k, self.numbers(k, fields.get(k))) for k in ("F", "Q", "x0", "P0"))
        if F.ndim == 2 and F.shape[0] != F.shape[1]:
            raise self.refuse("F", f"must be square, but is {shape_of(F)}")
        d = len(F) if F.ndim == 2 else max(x0.size, *Q.shape, *P0.shape, 1)
        if d > MAX_STATES:
            raise self.too_big("F", f"has {d} states, and the limit is {MAX_STATES}")
        states = self.states(fields.get("states", [f"x{i}" for i in range(d)]), d)
        linear = LinearModel(
            self.square("F", F, d, "state", diagonal=False),
            self.covariance("Q", Q, d, "state"),
            self.vector("x0", x0, d, "state"),
            self.covariance("P0", P0, d, "state"),
            states,
            self.observers(fields, d),
            self.is_at_first_step(fields),
        )
        return self.with_known_terms(linear, fields)


def _parse(path: Path) -> Any:
    def once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(table := dict(pairs)) < len(pairs):
            keys = [key for key, _ in pairs]
            raise InputError(f"{path}: the key {max(keys, key=keys.count)!r} is given twice")
        return table

    content = read_text(path)
    suffix = path.suffix.lower()
    is_json = suffix == ".json" or (suffix != ".toml" and re.match(r"\s*\{", content))
    if not is_json:
        return parse_toml(content, path)
    try:
        return json.loads(content, object_pairs_hook=once)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}, column {error.colno}: not valid JSON: {error.msg}"
        ) from None
    except RecursionError as error:
        raise InputError(f"{path}: not valid JSON: {error}") from None


def _read(where: str, folder: Path, fields: Any) -> AnyModel:
    try:
        return ModelReader(where, folder).model(fields)
    except TooBig:
        pass
    from codedtrack.common.models.linear.sparse_file import SparseReader  # It builds on this module.

    return SparseReader(where, folder).sparse_model(fields)


def load_model(source: str | Path | Mapping[str, Any] | AnyModel) -> AnyModel:
    """A checked model from a JSON or TOML file, or from a mapping with the same keys."""
    if isinstance(source, Model):
        return source
    if isinstance(source, Mapping):
        return _read("model", Path(), source)
    path = Path(source)
    if path.suffix == CHECKED_SUFFIX:
        return load_model(wire.loads(path.read_bytes()))
    return _read(str(path), path.parent, _parse(path))
