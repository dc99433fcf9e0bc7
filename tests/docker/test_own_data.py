"""deploy/compose.data.yml, and a live feed."""

import json

import numpy as np
import pytest
from support import cli, read_csv

pytestmark = [pytest.mark.docker, pytest.mark.timeout(600)]

MODEL = {
    "states": ["height", "climb"],
    "F": [[1, 1], [0, 1]],
    "Q": 0.01,
    "x0": [0, 0],
    "P0": 100,
    "observers": [{"name": "barometer", "columns": ["baro"], "H": [[1, 0]], "R": 4}],
}


def test_a_mounted_log_and_model_give_what_track_gives(stack, tmp_path):
    model, log, output = (tmp_path / name for name in ("model.json", "flight.csv", "states.csv"))
    model.write_text(json.dumps(MODEL))
    heights = np.arange(1000) + np.random.default_rng(0).normal(0, 2, 1000)
    np.savetxt(log, heights, header="baro", comments="")
    for path in (tmp_path, model, log):
        path.chmod(0o755)
    cli("track", log, "--model", model, "--scheme=central", "--output", output)
    settings = {"MODEL": model.name, "LOG": log.name, "DT": 0.2, "LAG": 120}
    variables = {f"CODEDTRACK_{name}": value for name, value in settings.items()}
    rows = read_csv(output)

    def is_as_tracked(estimate):
        # A row that misses its step joins it later, so on a busy machine not every step agrees.
        row = rows[round(estimate.time / estimate.dt)]
        tracked = [float(row[prefix + name]) for prefix in ("", "sigma_") for name in MODEL["states"]]
        return [*estimate.mean, *estimate.sigma] == pytest.approx(tracked, abs=1e-5)

    with stack.up("--scale=worker=2", override="compose.data.yml", DATA=tmp_path, **variables) as audience:
        estimate = audience.estimate(lambda each: each.step >= 10 and is_as_tracked(each))
    assert list(estimate.names) == MODEL["states"]


def test_a_live_feed_from_a_container_and_from_the_host(stack):
    def position(name):
        estimate = audience.estimate(lambda each: name in each.names)
        return estimate.mean[list(estimate.names).index(name), :2]

    flags = ("--scale=worker=2", "--scale=observer=0")
    with stack.up(*flags, CODEDTRACK_STRAGGLERS=0, CODEDTRACK_LAG=120, CODEDTRACK_FORGET=600) as audience:
        audience.health(lambda now: now.waiting_for == "an observer")
        stack.compose("run", "--rm", "-T", "observer", "observer", "-", input="id,x,y\nvan,12,-3.5\n")
        assert position("van") == pytest.approx([12, -3.5], abs=0.01)
        cli("observer", "-", "--encoder", stack.network.encoder, input="id,x,y\nbus,40,7\n")
        assert position("bus") == pytest.approx([40, 7], abs=0.01)
