"""Stored machine code is used again while all that went into it is the same, and no longer."""

import subprocess
import sys
from types import ModuleType

import numpy as np
import pytest

from codedtrack.common.native import compiled
from codedtrack.common.native.compiled import Loop

HEAD = """
import enum, math, numpy
from math import ceil, floor
from typing import NamedTuple
from codedtrack.common.native.compiled import Reals

def loop(out: Reals) -> None:
    out[0] = value()
"""
PAIR = "class Pair(NamedTuple):\n {}\ndef first(pair): return pair.a\n"
# A program, and two ways to fill its gap that give different values.
CHANGES = {
    "tuple": ("T = (1.0, {})\ndef value(): return T[1]", 2.0, 3.0),
    "nested tuple": ("T = (1.0, (2, {}))\ndef value(): return T[1][1]", 2, 3),
    "bool": ("T = (1.0, {})\ndef value(): return 1.0 if T[1] else 2.0", True, False),
    "numpy number": ("N = numpy.int64({})\ndef value(): return N", 2, 3),
    "array": ("A = numpy.zeros(2000); A[999] = {}\ndef value(): return A[999]", 2, 3),
    "default": ("def value(a={}): return a", 2.0, 3.0),
    "closure": ("def make(a):\n def value(): return a\n return value\nvalue = make({})", 2.0, 3.0),
    "global of inner code": ("A = {}\ndef value():\n def inner(): return A\n return inner()", 2.0, 3.0),
    "helper of inner code": (
        "def far(): return {}\ndef value():\n def inner(): return far()\n return inner()",
        2.0,
        3.0,
    ),
    "order of fields": (
        PAIR + "def value(): return first(Pair(1.0, 2.0))",
        "a: float; b: float",
        "b: float; a: float",
    ),
    "fields of a constant": (
        PAIR + "P = Pair(1.0, 2.0)\ndef value(): return first(P)",
        "a: float; b: float",
        "b: float; a: float",
    ),
    "enum": ("class Kind(enum.IntEnum):\n A = {}\ndef value(): return Kind.A.value", 2, 3),
    "foreign function": ("rounded = {}\ndef value(): return rounded(1.5)", "floor", "ceil"),
    "names of parameters": (
        "def minus({0}): return {0[0]} - {0[3]}\ndef value(): return minus(a=1.0, b=2.0)",
        "a, b",
        "b, a",
    ),
    "constant of a module": (
        "other = type(math)('loops.other'); other.other = other; other.A = {}\ndef value(): return other.A",
        2.0,
        3.0,
    ),
}


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(compiled, "_folders", lambda: [tmp_path])


def loop_of(program):
    exec(HEAD + program, vars(module := ModuleType("loops")))
    return Loop(module.loop)


def value_of(loop):
    loop(out := np.zeros(1))
    return out[0]


@pytest.mark.parametrize(("program", "before", "after"), CHANGES.values(), ids=CHANGES)
def test_code_is_kept_until_a_constant_changes(program, before, after):
    in_python = [value_of(loop_of(program.format(each))) for each in (before, after)]
    assert in_python[0] != in_python[1]
    loop_of(program.format(before)).prepare(10**9)
    same, changed = loop_of(program.format(before)), loop_of(program.format(after))
    assert same.load()
    changed.prepare(10**9)
    assert changed.load()
    assert [value_of(same), value_of(changed)] == in_python


def test_the_default_of_a_field_counts_though_numba_cannot_use_one_yet():
    programs = (PAIR.format(f"a: float = {a}") + "def value(): return first(Pair())" for a in (1.0, 2.0))
    assert len({loop_of(program)._name for program in programs}) == 2


NAME = """
import sys
from codedtrack.common.native.compiled import Loop, Reals

def loop(out: Reals) -> None:
    def inner(a):
        return a in {"a", "b", "c", "d"}

print(Loop(loop)._name, *{"numba", "llvmlite", "importlib.metadata"} & set(sys.modules))
"""


def name_beside(folder, **versions):
    """In a new process that finds these versions installed."""
    for package, version in versions.items():
        (folder / package).mkdir(parents=True)
        (folder / package / "__init__.py").touch()
        (folder / f"{package}-{version}.dist-info").mkdir()
    (name,) = subprocess.check_output([sys.executable, "-c", NAME], cwd=folder, text=True).split()
    return name


def test_code_is_named_after_its_compilers_versions_without_importing_them(tmp_path):
    first = name_beside(tmp_path / "first", numba="1.0", llvmlite="1.0")
    assert name_beside(tmp_path / "same", numba="1.0", llvmlite="1.0") == first
    assert name_beside(tmp_path / "numba", numba="1.1", llvmlite="1.0") != first
    assert name_beside(tmp_path / "llvmlite", numba="1.0", llvmlite="1.1") != first
