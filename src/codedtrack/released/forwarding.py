"""Imports a released path or name from where `paths` says that it now is."""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, SourceFileLoader
from types import CodeType, ModuleType
from typing import Any

from codedtrack.released.paths import MODULES, NAMES


def _present_path(path: str) -> str | None:
    package = path
    while package and package not in MODULES:
        package = package.rpartition(".")[0]
    return MODULES[package] + path.removeprefix(package) if package else None


class _Alias:
    """Loads a released path as the very module that replaced it, so that no class exists twice."""

    def __init__(self, present: str) -> None:
        self._present = present

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def get_code(self, name: str) -> CodeType:
        """For `python -m`."""
        program = f"import runpy; runpy.run_module('codedtrack.{self._present}', None, '__main__', True)"
        return compile(program, name, "exec")

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(f"codedtrack.{self._present}")


class _WithReleasedNames(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        path = module.__name__.removeprefix("codedtrack.")

        def released(name: str) -> Any:
            if name not in NAMES[path]:
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            home, _, present = NAMES[path][name].rpartition(":")
            return getattr(importlib.import_module(f"codedtrack.{home or path}"), present)

        vars(module)["__getattr__"] = released
        super().exec_module(module)


class _Finder:
    def find_spec(
        self, name: str, folders: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        root, _, path = name.partition(".")
        if root != "codedtrack":
            return None
        if (present := _present_path(path)) is not None:
            return ModuleSpec(name, _Alias(present))  # type: ignore[arg-type]
        if path not in NAMES:
            return None
        others = (finder.find_spec(name, folders) for finder in sys.meta_path if finder is not self)
        spec = next(filter(None, others), None)
        if spec is not None and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _WithReleasedNames(name, spec.loader.path)
        return spec


def install() -> None:
    # First, or a module of a moved package would be found in its folder and loaded a second time.
    sys.meta_path.insert(0, _Finder())
