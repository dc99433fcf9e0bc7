"""The manual's radar, in a module of its own, through `track` and on a live cluster."""

import shutil

import numpy as np
import pytest
import radars
from support import ROOT, cli, hear, read_csv, wait_for

import codedtrack
from codedtrack.common.estimate import Estimate, Health
from codedtrack.common.net.subscriber import Subscriber

MODEL = "--model=radar:MODEL"


@pytest.fixture
def folder(tmp_path):
    shutil.copy(ROOT / "examples/radar.py", tmp_path)
    return tmp_path


def test_the_manual_prints_the_example_and_it_is_short():
    code = (ROOT / "examples/radar.py").read_text()
    assert code.partition("\n\n")[2] in (ROOT / "docs/guides/models.md").read_text()
    assert len(code.splitlines()) < 25


@pytest.mark.parametrize("flags", [[], ["--workers=2"]], ids=str)
def test_track(folder, flags):
    z = radars.flight(40)
    np.savetxt(folder / "radar.csv", z, delimiter=",", header="range,bearing", comments="")
    cli("track", "radar.csv", MODEL, "--output=out.csv", *flags, cwd=folder)
    found = [[float(row[state]) for state in ("x", "y", "vx", "vy")] for row in read_csv(folder / "out.csv")]
    np.testing.assert_allclose(found, radars.filterpy(z)[0], rtol=0, atol=1e-8)


def test_live_with_a_worker_killed(folder, roles, monkeypatch):
    monkeypatch.syspath_prepend(folder)
    dt, z = 0.1, radars.flight(30, 0.1)
    roles.start("monitor", MODEL, cwd=folder)
    roles.start("encoder", MODEL, f"--dt={dt}", "--rate=1/2", "--lag=60", cwd=folder)
    workers = [roles.start("worker", MODEL, cwd=folder) for _ in range(2)]
    stranger = roles.start("worker", cwd=folder)
    np.savetxt(folder / "radar.csv", z, delimiter=",", header="range,bearing", comments="")
    with Subscriber(roles.network, Estimate, Health) as subscriber:
        hear(subscriber, lambda m: isinstance(m, Health) and len(m.workers) == 3)
        roles.start("observer", "radar.csv", MODEL, f"--dt={dt}", cwd=folder)
        hear(subscriber, lambda m: isinstance(m, Estimate) and m.status == "complete" and m.step >= 3)
        workers[0].kill()
        hear(subscriber, lambda m: isinstance(m, Health) and m.observations.get("used") == len(z))
        last = hear(subscriber, lambda m: isinstance(m, codedtrack.Estimate) and m.status == "complete")
    silence = np.full((last.step + 1 - len(z), 2), np.nan)
    mean, cov = radars.filterpy(np.vstack([z, silence]), dt)
    np.testing.assert_allclose(last.mean, mean[-1], rtol=0, atol=1e-8)
    np.testing.assert_allclose(last.cov, cov[-1], rtol=0, atol=1e-8)
    wait_for(lambda: "give this process the same --model" in stranger.log.read_text())
