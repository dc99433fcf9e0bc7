"""All that a loop's machine code depends on, found without importing a compiler."""

import hashlib
import importlib.util
import platform
import sys
from collections.abc import Iterator
from enum import Enum
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_FORMAT = "codedtrack machine code 3"


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


@cache
def compilers() -> list[str]:
    """Numba's and llvmlite's versions, from their folders' names: `importlib.metadata` is slow to load."""
    found = []
    for name in ("numba", "llvmlite"):
        if (spec := importlib.util.find_spec(name)) is not None and spec.origin is not None:
            found += sorted(path.name for path in Path(spec.origin).parents[1].glob(f"{name}-*-info"))
    return found


def _names(code: CodeType) -> Iterator[str]:
    """Of the globals and attributes that it reads, also in its inner functions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


class Source:
    """A function with the helpers that it may call, and the constants that compiling freezes into them."""

    def __init__(self, function: Any) -> None:
        self._package = function.__module__.partition(".")[0]
        self.functions: list[FunctionType] = [function]
        # The list grows as helpers are met.
        described = [self._function(each) for each in self.functions]
        where = sys.platform, platform.machine(), sys.implementation.cache_tag
        self.fingerprint = digest(_FORMAT, where, function.__annotations__, described)

    def _function(self, function: FunctionType) -> object:
        names = sorted(set(_names(function.__code__)))
        own = [function.__code__, function.__defaults__, *(function.__kwdefaults__ or {}).items()]
        own += [cell.cell_contents for cell in function.__closure__ or ()]
        return [self._value(each, names) for each in own], self._read(function.__globals__, names)

    def _read(self, variables: dict[str, Any], names: list[str]) -> object:
        # Modules may import each other, so no name is followed twice.
        return [
            (name, self._value(variables[name], [other for other in names if other != name]))
            for name in names
            if name in variables
        ]

    def _value(self, value: Any, names: list[str]) -> object:
        """As something whose repr is the same in every process. `names` may be read of a module."""
        if isinstance(value, FunctionType) and value.__module__.startswith(self._package):
            if value not in self.functions:
                self.functions.append(value)
            return "helper", self.functions.index(value)
        if isinstance(value, CodeType):
            signature = value.co_argcount, value.co_kwonlyargcount, value.co_varnames, value.co_freevars
            constants = self._value(value.co_consts, names)
            return value.co_code, value.co_exceptiontable, value.co_names, signature, constants
        if isinstance(value, ModuleType) and value.__name__.startswith(self._package):
            return self._read(vars(value), names)
        if isinstance(value, tuple):
            return self._value(type(value), names), [self._value(each, names) for each in value]
        if isinstance(value, type) and hasattr(value, "_fields"):
            defaults = tuple(getattr(value, "_field_defaults", {}).items())
            return value.__name__, value._fields, self._value(defaults, names)
        if isinstance(value, type) and issubclass(value, Enum):
            return list(value.__members__.items())
        if isinstance(value, np.ndarray):
            return value.dtype.descr, value.shape, value.tobytes()
        if isinstance(value, frozenset):
            return sorted(map(repr, value))
        if value is None or isinstance(value, int | float | complex | str | bytes | np.generic | Enum):
            return value
        # Another project's function, class or module. Anything else only shares an attribute's name.
        return getattr(value, "__name__", None)
