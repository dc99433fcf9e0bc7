"""Loops give the same bits as Python and as machine code, which is kept from run to run."""

import subprocess
import sys

import numpy as np
import pytest
from logs import awkward

import codedtrack
from codedtrack.common.models.fleet import bias
from codedtrack.common.models.fleet.unlinked import batch, reweighting
from codedtrack.common.native import compiled
from codedtrack.common.native.compiled import Loop, Reals

FACTOR = 2.0


def scale(size: int, values: Reals) -> None:
    for at in range(size):
        values[at] *= FACTOR


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(compiled, "_folders", lambda: [tmp_path / "file" / "unwritable", tmp_path / "code"])
    (tmp_path / "file").touch()
    return tmp_path / "code"


def scaled(rounds=10**6):
    loop, values = Loop(scale), np.ones(3)
    loop.prepare(rounds)
    loop(3, values)
    return values.tolist()


def test_a_fleets_loops_give_the_same_bits_either_way(folder, monkeypatch):
    def run():
        for module in (reweighting, bias, batch):
            for name, loop in vars(module).items():
                if isinstance(loop, Loop):
                    monkeypatch.setattr(module, name, Loop(loop._function))
        return [codedtrack.track(awkward(0), dt=1, forget=8, smooth=smooth).table for smooth in (False, True)]

    in_python = run()
    assert not folder.exists()
    monkeypatch.setattr(compiled, "_WORTH_LOADING", 0)
    monkeypatch.setattr(compiled, "_WORTH_COMPILING", 0)
    assert run() == in_python
    assert len(list(folder.iterdir())) == 5
    monkeypatch.setattr(Loop, "_compile", lambda *_: pytest.fail("the stored code was not used"))
    assert run() == in_python


def test_stored_code_that_is_damaged_or_out_of_date_is_made_again(folder, monkeypatch):
    assert scaled() == [2, 2, 2]
    (path,) = folder.iterdir()
    whole = path.read_bytes()
    path.write_bytes(whole[:-50])
    assert scaled() == [2, 2, 2]
    assert len(path.read_bytes()) > len(whole) - 50
    monkeypatch.setitem(scale.__globals__, "FACTOR", 3.0)
    assert scaled() == [3, 3, 3]


def test_an_array_of_the_wrong_kind_is_refused():
    for values in (np.ones(6)[::2], np.ones(3, np.int64)):
        with pytest.raises(TypeError):
            Loop(scale)(3, values)


def test_a_small_log_loads_no_compiler_and_no_library_that_it_can_do_without(tmp_path):
    (log := tmp_path / "log.csv").write_text("time,x,y\n0,0,0\n1,1,1\n2,2,2\n")
    program = (
        "import sys; from codedtrack.cli import main; main(sys.argv[1:]);"
        "slow = {'llvmlite', 'numba', 'pandas', 'scipy.linalg', 'scipy.special', 'zmq'};"
        "slow |= {'codedtrack.common.models.' + name for name in ('cooperative', 'linear')};"
        "print(*slow & set(sys.modules))"
    )
    command = [sys.executable, "-c", program, "track", log, "--output", tmp_path / "out.parquet"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip() == ""
    assert (tmp_path / "out.parquet").exists()
