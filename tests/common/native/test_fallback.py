"""Whatever keeps a loop from being machine code, it runs as Python, after one warning."""

import importlib
import subprocess
import sys
import threading

import numpy as np
import pytest
from llvmlite import binding

from codedtrack.common.native import compiled, precompile
from codedtrack.common.native.compiled import Loop, Reals

WARNING = "machine code cannot be used"


def double(values: Reals) -> None:
    values[0] *= 2


def beyond_numba(values: Reals) -> None:
    values[0] *= len(dir(sys)) * 0 + 2


LOOPS = [Loop(double)]


@pytest.fixture(autouse=True)
def _afresh(tmp_path, monkeypatch):
    monkeypatch.setattr(compiled, "_folders", lambda: [tmp_path])
    monkeypatch.setattr(compiled, "_FIRST_FAILURE", threading.Lock(), raising=False)


def assert_runs_as_python(function, caplog, cause):
    values = np.ones(1)
    for loop in (Loop(function), Loop(function)):
        loop.prepare(10**9)
        assert not loop.load()
        loop(values)
    assert values[0] == 4
    (warning,) = (record.getMessage() for record in caplog.records if record.levelname == "WARNING")
    assert warning.startswith(WARNING) and cause in warning and "\n" not in warning


def refuse(*_, **__):
    raise OSError("not allowed")


@pytest.mark.parametrize("package", ["numba", "llvmlite"])
def test_a_compiler_is_absent(package, monkeypatch, caplog):
    # A Numba that is half imported, and versions that are remembered as absent, would spoil later tests.
    importlib.import_module("numba")
    assert not Loop(double).is_stored
    monkeypatch.setitem(sys.modules, package, None)
    assert_runs_as_python(double, caplog, package)


def test_a_loop_cannot_be_compiled(caplog):
    assert_runs_as_python(beyond_numba, caplog, "nopython")


def test_a_loop_that_failed_is_not_compiled_again(monkeypatch):
    attempts = []
    monkeypatch.setattr(Loop, "_compile", lambda *_: refuse(attempts.append(1)))
    loop = Loop(double)
    for _ in range(2):
        loop.prepare(10**9)
    assert len(attempts) == 1


@pytest.mark.parametrize("part", ["create_mcjit_compiler", "check_jit_execution"])
def test_stored_code_cannot_be_loaded(part, monkeypatch, caplog):
    Loop(double).prepare(10**9)
    monkeypatch.setattr(binding, part, refuse)
    assert_runs_as_python(double, caplog, "not allowed")


def test_stored_code_lacks_its_function(monkeypatch, caplog):
    Loop(double).prepare(10**9)
    monkeypatch.setattr(binding.ExecutionEngine, "get_function_address", lambda *_: 0)
    assert_runs_as_python(double, caplog, "not found")


def test_no_process_can_be_started_to_compile(monkeypatch):
    monkeypatch.setitem(sys.modules, "loops", sys.modules[__name__])
    monkeypatch.setattr(subprocess, "Popen", refuse)
    precompile.now("loops")
    assert not LOOPS[0].is_stored


def test_track_gives_the_same_file_with_no_compiler(tmp_path):
    rows = (f"{time},{time * 3 + time % 2},{time % 3}" for time in range(30))
    (log := tmp_path / "log.csv").write_text("\n".join(["time,x,y", *rows]))

    def track(first):
        program = f"import sys; {first}; from codedtrack.cli import main; sys.exit(main(sys.argv[1:]))"
        command = [sys.executable, "-c", program, "track", log, "--smooth", "--output=-"]
        return subprocess.run(command, capture_output=True, text=True, check=True)

    without = track(
        "sys.modules.update(numba=None, llvmlite=None); from codedtrack.common.native import compiled;"
        "compiled._WORTH_LOADING = compiled._WORTH_COMPILING = 0"
    )
    assert without.stdout == track("pass").stdout
    assert without.stderr.count(WARNING) == 1 and "Traceback" not in without.stderr
