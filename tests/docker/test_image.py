"""The image has no compiler and less than its dependencies install, and every command works all the same."""

import json
import os
import shutil
import sys

import pandas as pd
import pytest
from images import run
from logs import awkward
from support import ROOT

from codedtrack.common.io.writers import read_output
from codedtrack.common.native import link

pytestmark = [pytest.mark.docker, pytest.mark.timeout(600)]

AWKWARD = ROOT / "tests/common/io/readers/awkward"
# In one process, since starting a container for each would take longer than the commands do.
COMMANDS = """
import json, sys
from codedtrack.cli import main
for command in json.loads(sys.argv[1]):
    assert not main(command), command
"""
TWICE = """
import codedtrack
from codedtrack.common.native import compiled, link

def tables():
    found = [codedtrack.track("log.csv", dt=1, forget=8, smooth=smooth).table for smooth in (False, True)]
    return [repr(table.to_pydict()) for table in found]  # As text, in which NaN equals NaN.

loops = link.every_loop()
compiled._WORTH_LOADING = compiled._WORTH_COMPILING = 10**18
in_python = tables()
assert not any(loop._machine for loop in loops)
for loop in loops:
    assert loop.load(), loop
    print(loop)
    loop._function.__code__ = (lambda *_: 1 / 0).__code__
assert tables() == in_python
"""


@pytest.fixture
def python(stack, tmp_path):
    """Runs a program in the image, as Compose would but with no network, in `tmp_path`."""
    image = run("docker", "images", "-q", f"{stack.name}?worker")
    tmp_path.chmod(0o777)
    flags = ["--rm", "--init", "--read-only", "--tmpfs=/tmp", "--network=none", "--entrypoint=python"]
    # As the folder's owner, who must be able to delete what is written there.
    flags += [f"--volume={tmp_path}:/data", "--workdir=/data", f"--user={os.getuid() or 10001}"]
    return lambda *args: run("docker", "run", *flags, image, "-c", *args)


def test_it_has_no_compiler(python):
    program = """
import importlib.util, pathlib, sys
names = ["numba", "llvmlite", "ziglang"]
print(*filter(importlib.util.find_spec, names), *pathlib.Path(sys.prefix).rglob("*llvm*"))
"""
    assert python(program) == ""


def test_every_loop_runs_as_machine_code_and_gives_the_bits_that_python_does(python, tmp_path):
    log = pd.DataFrame(awkward(0))
    log.assign(z=log.x / 10).to_csv(tmp_path / "log.csv", index=False)
    assert set(python(TWICE).split()) == set(map(str, link.every_loop()))


def test_track_reads_every_format_as_it_does_outside(python, tmp_path):
    commands = []
    for name, case in json.loads((AWKWARD / "expected.json").read_text()).items():
        if "fixes" in case:
            shutil.copy(AWKWARD / name, tmp_path)
            commands.append(["track", name, *case["flags"], f"--output={name}.out.parquet"])
    python(COMMANDS, json.dumps(commands))
    outside = [[*command[:-1], f"--output={command[1]}.expected.parquet"] for command in commands]
    run(sys.executable, "-c", COMMANDS, json.dumps(outside), cwd=tmp_path)
    assert len(commands) > 20
    for command in commands:
        found, expected = (
            pd.read_parquet(tmp_path / f"{command[1]}.{kind}.parquet") for kind in ("out", "expected")
        )
        pd.testing.assert_frame_equal(found, expected, atol=1e-6)


def test_every_output_and_picture_is_written(python, tmp_path):
    log = pd.DataFrame({"time": range(20), "id": "van", "lat": [48 + n / 1e4 for n in range(20)], "lon": 11})
    log.to_csv(tmp_path / "van.csv", index=False)
    outputs = [f"tracks.{kind}" for kind in ("csv", "tsv", "jsonl", "geojson", "parquet", "sqlite", "csv.gz")]
    commands = [
        *(f"track van.csv --output {name}" for name in outputs),
        "generate --steps 30 --output fleet.csv",
        "track fleet.csv --smooth --output smooth.csv --warnings warnings.csv --report smooth.png",
        "track fleet.csv --scheme mds --workers 2 --output mds.csv --report mds.html",
        "generate --layout convoy --vehicles 3 --steps 30 --output convoy.csv",
        "track convoy.csv --smooth --truth convoy-truth.csv --output cooperative.csv",
        "report tracks.sqlite --output history.png",
        "simulate --steps 50 --runs 2",
    ]
    python(COMMANDS, json.dumps([command.split() for command in commands]))
    assert [len(read_output(tmp_path / name)) for name in outputs] == [20] * len(outputs)
    assert all(
        (tmp_path / name).read_bytes().startswith(b"\x89PNG") for name in ("smooth.png", "history.png")
    )
    assert "</html>" in (tmp_path / "mds.html").read_text()


def test_a_figure_is_saved_as_pdf(python, tmp_path):
    """As `reproduce` does, which takes minutes even with --quick."""
    program = """
from matplotlib.figure import Figure
figure = Figure(layout="constrained")
figure.subplots().loglog([0.1, 10], [1, 100], label="Δt")
figure.legend()
figure.savefig("figure.pdf")
"""
    python(program)
    assert b"DejaVuSans" in (tmp_path / "figure.pdf").read_bytes()
