"""Every module, function, class and method of each release can be imported and called as it was."""

import importlib
from functools import reduce
from itertools import groupby
from pathlib import Path

import pytest
from released.record import parameters

BY_MODULE = {
    f"{file.stem.removeprefix('names-')}-{module}": [line.split() for line in lines]
    for file in sorted(Path(__file__).parent.glob("names-*.txt"))
    for module, lines in groupby(file.read_text().splitlines(), lambda line: line.partition(":")[0])
}


def breaks(before, now):
    """What a call that suited the parameters `before` could trip over."""
    positional = [[p.rstrip("=") for p in each if p[0] not in "*:"] for each in (before, now)]
    names = [{p.strip(":="): p.endswith("=") for p in each} for each in (before, now)]
    if positional[1][: len(positional[0])] != positional[0]:
        yield f"takes {positional[1]}"
    yield from (f"lost {name}" for name in names[0] if name not in names[1])
    for name, optional in names[1].items():
        if not optional and name[0] != "*" and names[0].get(name, True):
            yield f"needs {name}"


@pytest.mark.parametrize("module", BY_MODULE)
def test_released_names(module):
    loaded = importlib.import_module(BY_MODULE[module][0][0])
    for name, *before in BY_MODULE[module][1:]:
        value = reduce(getattr, name.partition(":")[2].split("."), loaded)
        assert not before or list(breaks(before, parameters(value))) == [], name


@pytest.mark.parametrize("now", [["b", "a="], ["a"], ["a", "b"], ["a", "b=", ":c"]])
def test_a_changed_signature_is_noticed(now):
    assert list(breaks(["a", "b="], now))


def test_a_released_path_is_the_present_module():
    from codedtrack.common import wire
    from codedtrack.common.io.readers import cells
    from codedtrack.common.net import wire as present

    assert wire is present
    assert importlib.import_module("codedtrack.services.observer.logs.cells") is cells
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("codedtrack.services.observer.logs.absent")
