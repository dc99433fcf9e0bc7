"""Loops as shared libraries, which need no compiler."""

import math
import shutil
import subprocess
import sys

import numpy as np
import pytest

from codedtrack.common.native import compiled, link
from codedtrack.common.native.compiled import Loop, Reals

needs_a_linker = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("ld"), reason="needs Linux's ld"
)
FACTOR = 2.0


def grow(size: int, values: Reals) -> None:
    for at in range(size):
        values[at] = FACTOR * math.exp(values[at])


def refuse(values: Reals) -> None:
    if values[0] < 0:
        raise ValueError


@pytest.fixture
def _own_folders(tmp_path, monkeypatch):
    monkeypatch.setattr(compiled, "_folders", lambda: [tmp_path / "code"])
    monkeypatch.setattr(compiled, "_LIBRARIES", tmp_path / "linked")


@needs_a_linker
@pytest.mark.usefixtures("_own_folders")
def test_a_linked_loop_gives_the_same_bits_with_no_compiler_until_its_source_changes(monkeypatch):
    link.link(Loop(grow), ["ld"])
    for package in ("numba", "llvmlite"):
        monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.setattr(compiled, "compilers", list)
    linked, values = Loop(grow), np.linspace(-3, 3, 50)
    expected = [2 * math.exp(value) for value in values]
    assert linked.is_stored and linked.load()
    linked(len(values), values)
    assert values.tolist() == expected
    monkeypatch.setitem(globals(), "FACTOR", 3.0)
    assert not Loop(grow).load()


@pytest.mark.usefixtures("_own_folders")
def test_a_damaged_library_leaves_the_loop_to_python_and_fails_the_check(monkeypatch):
    loop, values = Loop(grow), np.zeros(1)
    loop.library.parent.mkdir()
    loop.library.write_bytes(b"damaged")
    monkeypatch.setattr(link, "every_loop", lambda: [loop])
    with pytest.raises(SystemExit, match="grow"):
        link.main([])
    loop(1, values)
    assert values[0] == 2


def test_a_loop_that_needs_numbas_own_library_is_refused():
    with pytest.raises(ValueError, match="refuse cannot run without Numba"):
        Loop(refuse).object_code()


def test_a_loop_is_found_in_any_module_however_it_is_kept(tmp_path):
    (package := tmp_path / "added").mkdir()
    (package / "__init__.py").touch()
    (package / "deep.py").write_text(
        "from codedtrack.common.native.compiled import Loop\n"
        "def hidden(): ...\n"
        "class Owner: loops = {'a': [Loop(hidden)]}\n"
    )
    program = (
        "import sys, codedtrack; codedtrack.__path__.append(sys.argv[1]);"
        "from codedtrack.common.native import link; print(*link.every_loop())"
    )
    found = subprocess.check_output([sys.executable, "-c", program, tmp_path], text=True).split()
    assert "codedtrack.added.deep.hidden" in found


def test_every_loop_of_the_package_compiles_to_code_that_needs_no_numba():
    """Any other would run as Python, and pass every test of its results."""
    loops = [Loop(loop._function) for loop in link.every_loop()]
    for loop in loops:
        loop.prepare(sys.maxsize)
    assert loops and [str(loop) for loop in loops if not loop.is_stored] == []
