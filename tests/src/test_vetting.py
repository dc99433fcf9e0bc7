import numpy as np
import pytest

import codedtrack
from codedtrack import terminal
from codedtrack.common.errors import InputError
from codedtrack.replay import vetting


def chain(count, time=0.0, first=0):
    ids = first + np.arange(count)
    measured = {"target": np.minimum(ids + 1, ids[-1]), "dx": np.full(count, 9.0), "dy": 0.0 * ids}
    return {"time": np.full(count, time), "id": ids, "x": 9.0 * ids, "y": 0.0 * ids, **measured}


@pytest.mark.parametrize("options", [{"scheme": "central"}, {"shard_size": "off"}])
def test_too_many_linked_vehicles_are_refused_before_tracking(options):
    with pytest.raises(InputError, match="2,001 vehicles are linked, and without shards the limit is 2,000"):
        codedtrack.track(chain(2001), **options)


def test_only_those_that_are_linked_at_once_count(monkeypatch):
    monkeypatch.setattr(vetting, "MAX_JOINT_VEHICLES", 10)
    logs = [chain(8), chain(8, first=100), chain(8, time=100, first=7)]
    assert codedtrack.track(*logs, scheme="central", dt=1).to_pandas().id.nunique() == 23


def test_a_misreading_is_named_ahead_of_any_hint_about_noise(caplog):
    time = np.arange(100.0)
    log = {"time": time, "x": 10 * time, "y": 0 * time, "speed (m/s)": 36 + 0 * time, "course": 90 + 0 * time}
    summary = codedtrack.track(log, scheme="central").summary
    gated = next(message for message in caplog.messages if "the gate rejected" in message)
    assert gated.index("--speed-unit km/h") < gated.index("--sigma")
    advice = [line for line in terminal.summary_lines(summary) if "--" in line]
    assert "--speed-unit km/h" in advice[0]
    mended = codedtrack.track(log, scheme="central", speed_unit="km/h").summary
    assert not mended["observations"].get("rejected") and "doubts" not in mended


def test_without_a_likely_cause_the_flags_to_check_come_first(caplog):
    time = np.arange(100.0)
    wild = np.random.default_rng(0).normal(0, 60, (2, 100))
    codedtrack.track({"time": time, "x": 10 * time + wild[0], "y": wild[1]}, scheme="central")
    gated = next(message for message in caplog.messages if "the gate rejected" in message)
    assert gated.index("--columns id=NAME") < gated.index("--length-unit") < gated.index("--sigma")
