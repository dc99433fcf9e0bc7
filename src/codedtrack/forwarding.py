"""Where each released module and name now lives, so that programs written against a release still run.

Nothing in the package imports through this table. tests/released checks it against the released names.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, SourceFileLoader
from types import ModuleType
from typing import Any

# A package stands for its modules too. Paths leave out "codedtrack.".
MODULES = {
    "common.coded": "common.estimation.coded",
    "common.collisions": "common.estimation.collisions",
    "common.core": "common.roles.core",
    "common.geodesy": "common.estimation.geodesy",
    "common.history": "common.pipeline.history",
    "common.kalman": "common.estimation.kalman",
    "common.keys": "common.net.keys",
    "common.liveness": "common.roles.liveness",
    "common.messages": "common.net.messages",
    "common.metrics": "common.estimation.metrics",
    "common.models.fleet_belief": "common.models.fleet.belief",
    "common.models.fleet_equations": "common.models.fleet.equations",
    "common.models.fleet_filter": "common.models.fleet.filter",
    "common.models.fleet_gate": "common.models.fleet.gate",
    "common.models.fleet_information": "common.models.fleet.information",
    "common.models.fleet_inverse": "common.models.fleet.inverse",
    "common.patience": "common.roles.patience",
    "common.runtime": "common.roles.runtime",
    "common.scenario": "common.models.fleet.scenario",
    "common.subscriber": "common.net.subscriber",
    "common.text": "common.io.text",
    "common.transport": "common.net.transport",
    "common.wire": "common.net.wire",
    "services.monitor.files": "common.io.writers.files",
    "services.monitor.writers": "common.io.writers",
    "services.observer.logs": "common.io.readers",
}

# By today's module: each name that it has lost, and its new name, or "module:name" if it has left.
NAMES: dict[str, dict[str, str]] = {
    "common.io.readers.cells": {"Batch": "RawRows"},
    "common.io.readers.general": {"Observer": "SensorColumns"},
    "common.io.readers.intake": {"Intake": "LogReader"},
    "common.io.readers.recording": {"prepare": "common.io.readers.preparing:prepare"},
    "common.models.base": {"Tally": "common.counts:Tally", "add": "common.counts:add"},
    "common.models.linear": {"Observer": "LinearSensor"},
    "common.net.transport": {"Link": "Channel"},
    "common.schemes.mds": {"Notes": "MdsNotes"},
    "common.schemes.shards.blend": {"View": "ShardView"},
    "common.schemes.shards.roster": {"Roster": "Census"},
    "common.schemes.shards.seating": {"Stream": "Membership"},
    "experiments.pool": {"Job": "Call"},
    "replay": {"Job": "Request", "Tracking": "Replaying"},
    "report.layout": {"Report": "Page", "Table": "Listing"},
    "services.monitor.publisher": {"ON_TIME": "services.monitor.timetable:ON_TIME"},
}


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
