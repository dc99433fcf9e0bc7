"""A process with deadlines gets machine code without compiling it."""

import subprocess
import sys

import pytest

LOOPS = """
from pathlib import Path
from codedtrack.common.native import compiled

compiled._folders = lambda: [Path(__file__).with_name("code")]

def double(values: compiled.Reals) -> None:
    values[0] *= 2

LOOPS = [compiled.Loop(double)]
"""
PROGRAM = """
import sys, threading, numpy, loops
from codedtrack.common.native import precompile

(loop,), values = loops.LOOPS, numpy.ones(1)
precompile.soon("loops")
loop(values)
print(loop._machine is not None)
for thread in threading.enumerate()[1:]:
    thread.join()
loop(values)
print(loop._machine is not None, values[0], "numba" in sys.modules)
"""


@pytest.fixture
def said(tmp_path, monkeypatch):
    (tmp_path / "loops.py").write_text(LOOPS)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    return lambda: subprocess.check_output([sys.executable, "-c", PROGRAM], text=True).split()


def test_loops_run_as_python_while_another_process_compiles_them_once(said):
    assert said() == ["False", "True", "4.0", "False"]
    assert said() == ["True", "True", "4.0", "False"]


def test_where_nothing_can_be_kept_the_process_compiles_for_itself(said, tmp_path):
    (tmp_path / "code").touch()
    assert said() == ["False", "True", "4.0", "True"]
