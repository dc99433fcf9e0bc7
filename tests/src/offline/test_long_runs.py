"""A log that is tracked as a whole shows its progress, and stops at Ctrl-C."""

import signal
import subprocess

import pytest
from logs import drive
from support import COMMAND, wait_for

import codedtrack
from codedtrack import replay
from codedtrack.common.models.fleet.unlinked import cells


@pytest.mark.parametrize(("smooth", "phases"), [(False, []), (True, ["smoothing", "writing"])])
def test_each_phase_shows_its_progress(smooth, phases, monkeypatch):
    shares, run = {}, replay.run
    monkeypatch.setattr(cells, "MOST_CELLS", 20)
    monkeypatch.setattr(
        replay, "run", lambda job: run(job, lambda what, share: shares.setdefault(what, []).append(share))
    )
    codedtrack.track(drive(100)[0], smooth=smooth)
    assert list(shares) == ["reading", "tracking", *phases]
    for what in ("tracking", *phases):
        assert len(shares[what]) >= 5
        assert shares[what] == sorted(shares[what])
        assert shares[what][-1] == 1


def test_a_general_models_smoother_ends_at_100_percent(monkeypatch):
    shares, run = {}, replay.run
    monkeypatch.setattr(replay, "run", lambda job: run(job, shares.__setitem__))
    model = {"F": 1, "Q": 1, "H": 1, "R": 1, "x0": 0, "P0": 1}
    codedtrack.track({"z0": [1.0, 2.0, 3.0]}, model=model, smooth=True)
    assert shares["smoothing"] == 1


def test_ctrl_c_stops_a_long_run_and_leaves_the_good_output_alone(tmp_path):
    (log := tmp_path / "log.csv").write_text("time,x,y\n0,0,0\n1,1,1\n1000000,2,2\n")
    (output := tmp_path / "out.parquet").write_text("good")
    command = [*COMMAND, "track", log, "--dt=0.001", "--forget=1e7", "--output", output, "--quiet"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            wait_for(lambda: any(draft.stat().st_size for draft in tmp_path.glob(".draft*")))
        finally:
            process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == 130
    assert sorted(tmp_path.iterdir()) == [log, output]
    assert output.read_text() == "good"
