"""Imports run one way: a module imports only its own package and those in earlier layers."""

import ast

import pytest
from support import ROOT

# Names on one line may not import each other, unless "+" joins them.
LAYERS = """
common.errors common.arrays common.limits common.counts common.catalogue common.overlap
common.plugins common.text common.wire common.spill common.last_seen common.roles
common.settings common.rows common.native
common.options common.estimate common.estimation common.stamps
common.trajectory common.anchors
common.io common.tracking
common.sensing
common.models
common.run+common.pace
common.net common.simulation
common.pipeline
common.schemes
services.observer services.encoder services.worker services.monitor services.dashboard
offline report experiments measurements client terminal
local direct
replay
api
cli
released
__init__ __main__
"""
RANK = {
    name: (rank, group)
    for rank, line in enumerate(LAYERS.strip().splitlines())
    for group in line.split()
    for name in group.split("+")
}
SOURCES = {
    ".".join((*path.relative_to(base).with_suffix("").parts,)): path
    for base, folder in ((ROOT, "common"), (ROOT, "services"), (ROOT / "src/codedtrack", "."))
    for path in (base / folder).rglob("*.py")
    if path.parent not in (ROOT / "common", ROOT / "services") or path.name != "__init__.py"
}


def package(module):
    parts = module.split(".")
    return ".".join(parts[:2]) if parts[0] in ("common", "services") else parts[0]


def imported(path):
    """Wherever the statement stands: also in a function, and for type checking."""
    for node in ast.walk(ast.parse(path.read_text())):
        assert not getattr(node, "level", 0), f"{path}: a relative import would get past this check"
        if isinstance(node, ast.Import):
            yield from (a.name.removeprefix("codedtrack.") for a in node.names if "codedtrack." in a.name)
        elif isinstance(node, ast.ImportFrom) and (node.module or "").split(".")[0] == "codedtrack":
            yield from (f"{node.module}.{alias.name}".removeprefix("codedtrack.") for alias in node.names)


def breaches(module, names):
    rank, group = RANK[package(module)]
    targets = {package(name) for name in names} - {"common"}
    return sorted(name for name in targets if RANK[name][0] >= rank and RANK[name][1] != group)


def test_every_module_imports_downwards():
    found = {module: breaches(module, imported(path)) for module, path in SOURCES.items()}
    assert len(found) > 300 and {module: names for module, names in found.items() if names} == {}


@pytest.mark.parametrize(
    ("module", "name"),
    [("common.estimation.kalman", "common.models.base"), ("services.worker.core", "services.monitor.core")],
)
def test_a_breach_is_noticed(module, name):
    assert breaches(module, [name, "common.arrays"]) == [package(name)]


def test_nothing_imports_an_adapter_or_a_released_path():
    from codedtrack.released.paths import MODULES

    for module, path in SOURCES.items():
        for name in imported(path) if package(module) != "released" else ():
            assert package(name) != "released" or (module, name) == ("__init__", "released.forwarding")
            assert not any(f"{name}.".startswith(f"{old}.") for old in MODULES), (module, name)
