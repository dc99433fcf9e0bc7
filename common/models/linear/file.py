"""Read and check a general model, from JSON, TOML or Python values. See docs/reference/formats.md."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from codedtrack.common import wire
from codedtrack.common.arrays import Floats
from codedtrack.common.errors import InputError
from codedtrack.common.estimation.sparse import Sparse
from codedtrack.common.limits import MAX_MODEL_VALUES, MAX_MOTION_ENTRIES, MAX_STATES
from codedtrack.common.models.base import AnyModel, Model
from codedtrack.common.models.driven import CONTROLS
from codedtrack.common.models.linear.affine import AffineModel
from codedtrack.common.models.linear.matrices import Checker, dense, shape_of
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


class _KnownTerms(NamedTuple):
    controls: list[str]
    B: Floats
    state_offset: Floats
    offsets: list[Floats]  # by sensor


class ModelReader(Checker):
    def observer_name(self, fields: Any, number: int) -> str:
        if not isinstance(fields, Mapping):
            raise self.refuse(f"observers[{number}]", "must be a table with name, columns, H and R")
        refuse_unknown(fields, _OBSERVER_KEYS, f"{self._where}: observers[{number}]")
        (name,) = self.names(f"the name of observers[{number}]", fields.get("name", f"sensor{number}"), 1)
        return name

    def observer(self, fields: Any, number: int, d: int, first_column: int) -> LinearSensor:
        """Its H and R may still be sparse."""
        name = self.observer_name(fields, number)
        of = f"of observer {name!r}"
        columns = self.names(f"columns {of}", fields["columns"]) if "columns" in fields else None
        given = H = self.finite(f"H {of}", self.matrix(f"H {of}", fields.get("H")))
        if self._is_number(H) and (d == 1 or len(columns or ()) == d):
            H = self.square(f"H {of}", H, d, "state")
        elif H.ndim == 1 or (d > 1 and H.shape == (d, 1) and len(columns or "z") == 1):
            H = H.reshape(-1, 1) if d == 1 else H.reshape(1, -1)
        columns = columns or [f"z{first_column + at}" for at in range(H.shape[0] if H.ndim else 1)]
        if H.shape != (len(columns), d):
            cause = f"must be {len(columns)} × {d}, a row per column of the log and a column per state"
            raise self.refuse(f"H {of}", f"{cause}, but is {shape_of(given) or 'one number'}")
        R = self.covariance(
            f"R {of}", self.matrix(f"R {of}", fields.get("R")), len(columns), "column of the log"
        )
        sigmas = fields.get("sigma_columns")
        return LinearSensor(
            name, columns, H, R, self.names(f"sigma_columns {of}", sigmas, len(columns)) if sigmas else []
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
            if (values := values + len(found[-1].columns)) > self.most_values:
                raise self.refuse(
                    "observers", f"have more than the limit of {self.most_values} values per step"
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

    def _known_terms(self, fields: Mapping[str, Any], d: int, sensors: list[LinearSensor]) -> _KnownTerms:
        controls, B = self.inputs(fields, d)
        self.distinct("observers", [CONTROLS] * bool(controls) + [sensor.name for sensor in sensors])
        offsets = [
            self.vector(
                f"offset of observer {s.name!r}", given.get("offset", 0), len(s.columns), "column of the log"
            )
            for s, given in zip(sensors, self.listed(fields), strict=True)
        ]
        state_offset = self.vector("state_offset", fields.get("state_offset", 0), d, "state")
        return _KnownTerms(controls, B, state_offset, offsets)

    def with_known_terms(self, linear: LinearModel, fields: Mapping[str, Any]) -> LinearModel | AffineModel:
        known = self._known_terms(fields, len(linear.states), linear.observers)
        offsets = np.array([np.pad(offset, (0, linear.width - len(offset))) for offset in known.offsets])
        if not (known.controls or known.state_offset.any() or offsets.any()):
            return linear
        return AffineModel(linear, known.B, known.state_offset, offsets, linear.states, known.controls)

    def _sparse_model(self, linear: LinearModel, fields: Mapping[str, Any]) -> AnyModel:
        """Of a model whose matrices are too large to be dense."""
        from codedtrack.common.models.linear import sparse

        known = self._known_terms(fields, len(linear.states), linear.observers)
        model = sparse.of_linear(linear, known.offsets)
        return replace(model, B=Sparse.of(known.B), state_offset=known.state_offset, controls=known.controls)

    def _columns(self, fields: Mapping[str, Any]) -> int:
        """How many the observers name, before any is checked."""
        listed = fields.get("observers", [fields])
        named = (
            [each.get("columns") for each in listed if isinstance(each, Mapping)]
            if isinstance(listed, list)
            else []
        )
        return sum(len(columns) for columns in named if isinstance(columns, list))

    def is_at_first_step(self, fields: Mapping[str, Any]) -> bool:
        if (prior := str(fields.get("prior", _PRIORS[0])).strip().lower()) not in _PRIORS:
            raise self.refuse("prior", f"must be {' or '.join(_PRIORS)}, not {fields['prior']!r}")
        return prior == "at_first_step"

    def model(self, fields: Any) -> AnyModel:
        if not isinstance(fields, Mapping):
            raise self.refuse("the model", "must be a table with F, Q, x0, P0 and observers")
        refuse_unknown(fields, _KEYS, self._where)
        if fields.get("version", FORMAT_VERSION) != FORMAT_VERSION:
            raise self.refuse("version", f"is {fields['version']!r}, and this release reads {FORMAT_VERSION}")
        F, Q, x0, P0 = (self.finite(k, self.matrix(k, fields.get(k))) for k in ("F", "Q", "x0", "P0"))
        if F.ndim == 2 and F.shape[0] != F.shape[1]:
            raise self.refuse("F", f"must be square, but is {shape_of(F)}")
        given = max([*x0.shape, *Q.shape, *P0.shape, 1])
        d = F.shape[0] if F.ndim == 2 and (F.shape[0] > 1 or given <= MAX_STATES) else given
        if d > self.most_states:
            raise self.refuse("F", f"has {d} states, and the limit is {self.most_states}")
        if d > MAX_STATES and (entries := int((F != 0).sum())) > MAX_MOTION_ENTRIES:
            cause = f"has {entries} entries that are not 0, and the limit is {MAX_MOTION_ENTRIES}"
            raise self.refuse("F", f"{cause}: every role holds F, so it must be sparse")
        self.is_large |= d > MAX_STATES or self._columns(fields) > MAX_MODEL_VALUES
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
        if d > MAX_STATES or sum(len(sensor.columns) for sensor in linear.observers) > MAX_MODEL_VALUES:
            return self._sparse_model(linear, fields)
        sensors = [replace(sensor, H=dense(sensor.H), R=dense(sensor.R)) for sensor in linear.observers]
        return self.with_known_terms(replace(linear, observers=sensors), fields)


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


def load_model(source: str | Path | Mapping[str, Any] | AnyModel) -> AnyModel:
    """A checked model from a JSON or TOML file, or from a mapping with the same keys."""
    if isinstance(source, Model):
        return source
    if isinstance(source, Mapping):
        return ModelReader("model").model(source)
    path = Path(source)
    if path.suffix == CHECKED_SUFFIX:
        return load_model(wire.loads(path.read_bytes()))
    return ModelReader(str(path), path.parent).model(_parse(path))
