import csv

import numpy as np

from codedtrack.cli import main
from codedtrack.experiments import cache, plan, reproduction
from codedtrack.experiments.trial import run_trial

TINY = plan.Effort((0.1, 0.25), (8, 16), plan.Size(2, 4), plan.Size(2, 6))


def test_it_writes_every_file_and_resumes(tmp_path, monkeypatch, capsys):
    started = []

    def interrupted_once(*arguments):
        started.append(arguments)
        if len(started) == 5:
            raise KeyboardInterrupt
        return run_trial(*arguments)

    monkeypatch.setattr(plan, "QUICK", TINY)
    monkeypatch.setattr(reproduction, "run_trial", interrupted_once)
    command = ["reproduce", "--quick", "--jobs", "1", "--output", str(tmp_path)]
    assert main(command) == 130
    assert main(command) == 0
    out, err = capsys.readouterr()
    assert f"4 of {len(started) - 1} runs are already done" in err
    assert out == (tmp_path / "table.md").read_text() and "0.264" in out
    for name in ("error-vs-dt", "error-vs-workers", "gains"):
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (tmp_path / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    rows = list(csv.DictReader((tmp_path / "error-vs-dt.csv").read_text().splitlines()))
    assert len(rows) == 2 * 26 and all(float(row["rmse_p90"]) > 0 and row["steps"] == "4" for row in rows)
    assert len({row["ideal_rmse_p90"] for row in rows if row["method"] != "hold"}) == 2
    assert len({row["ideal_rmse_p90"] for row in rows if row["method"] == "hold"}) == 2
    pauses = {(row["method"], row["availability"]) for row in rows}
    assert {("hold", "immediate"), ("literal", "immediate"), ("as published", "whole-steps")} <= pauses
    assert "beats replication from" in out and "hypothesis" in out


def test_the_table_has_the_papers_count_unless_quick():
    for effort in (plan.DEFAULT, plan.FULL):
        assert {p.size for p in plan.points(effort) if p.part == "table"} == {plan.Size(10, 10_000)}


def test_the_cache_serves_only_whole_runs_of_the_same_experiment_code_and_version(tmp_path, monkeypatch):
    point = plan.points(TINY)[0]
    experiment, stored = point.experiment(0, "whole-steps"), cache.Cache(tmp_path)
    trial = run_trial(experiment, 0, 6)
    stored.put(experiment, 0, trial)
    np.testing.assert_array_equal(stored.get(experiment, 0, 4).table, trial.table[:4])
    assert stored.get(experiment, 0, 7) is None and stored.get(experiment, 1, 4) is None
    assert stored.get(point.experiment(1, "whole-steps"), 0, 4) is None
    with monkeypatch.context() as patch:
        patch.setattr(cache, "_code_digest", lambda: "edited")
        assert cache.Cache(tmp_path).get(experiment, 0, 4) is None
        patch.setattr(cache, "VERSION", cache.VERSION + 1)
        assert stored.get(experiment, 0, 4) is None
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-30])
    assert stored.get(experiment, 0, 4) is None


def test_an_output_that_is_a_file_is_refused(tmp_path, capsys):
    (tmp_path / "taken").touch()
    assert main(["reproduce", "--output", str(tmp_path / "taken")]) == 2
    assert "--output" in capsys.readouterr().err
