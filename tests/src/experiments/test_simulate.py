import json
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import pytest

from codedtrack.cli import main
from codedtrack.common.options import Coding, Filtering, Scenario, Workers
from codedtrack.experiments import statistics
from codedtrack.experiments.cluster import VirtualCluster
from codedtrack.experiments.experiment import settle
from codedtrack.experiments.meter import Meter
from codedtrack.experiments.timing import Timing
from codedtrack.experiments.trial import run_trial

EXAMPLES = Path(__file__).parents[3] / "examples"
SMALL = "--vehicles 4 --neighbours 2 --runs 1 --steps 40 --jobs 1"


@pytest.fixture
def simulate(capsys):
    def run(flags):
        assert main(["simulate", "--json", *f"{SMALL} {flags}".split()]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def test_a_seed_gives_the_same_summary_on_any_number_of_processes(simulate):
    one, two, other = (simulate(f"--runs 3 {flags}") for flags in ("", "--jobs 2", "--seed 1"))
    for summary in (one, two):
        assert all(role.pop("cpu_ms") > 0 for role in summary["work"].values())
    assert one == two
    assert one["rmse_p90"] != other["rmse_p90"]
    assert one["rmse_p90_interval"][0] < one["rmse_p90"] < one["rmse_p90_interval"][1]


@pytest.mark.parametrize("scheme", ["central", "replication", "mds", "replication --paper"])
def test_without_pauses_exact_schemes_equal_the_ideal_filter(simulate, scheme):
    summary = simulate(f"--scheme {scheme} --stragglers 0")
    assert summary["rmse_p90"] == pytest.approx(summary["ideal_rmse_p90"], rel=1e-8)
    assert summary["exact"] and summary["complete"] == summary["steps"] == 40
    assert summary["age"] == pytest.approx(0.1)
    assert summary["observations"] == {"read": 480, "used": 480}


def test_published_replication_loses_the_steps_that_no_copy_answers(simulate):
    published, ours = (simulate(f"--scheme replication --workers 2 --steps 200 {f}") for f in ("--paper", ""))
    assert published["complete"] == ours["complete"] and published["rate"] == 1 / 2
    assert published["observations"]["lost"] == 12 * published["predicted"] > 0
    assert published["operations"] == 2 * 4 * 12**3
    assert ours["exact"] and not published["exact"]
    assert ours["tasks"] > 1.9 > 1 > published["tasks"]
    assert ours["rmse_p90"] < published["rmse_p90"]


@pytest.mark.parametrize("scheme", ["mds", "replication"])
def test_the_shares_of_dead_workers_go_to_the_living(simulate, scheme):
    flags = f"--scheme {scheme} --workers 6 --rate 1/2 --stragglers 0 --failures 5 --fail-at 1"
    mended, left = simulate(flags), simulate(f"{flags} --reassign off")
    assert mended["complete"] >= 35 and mended["exact"] and "lost" not in mended["observations"]
    assert left["complete"] <= mended["complete"]
    assert left["complete"] == 10 or scheme == "replication"


def test_with_no_survivor_there_is_nothing_to_score(simulate):
    summary = simulate("--workers 2 --failures 2 --fail-at 0")
    assert summary["rmse_p90"] is None and summary["unscored"] == summary["predicted"] == 40


@pytest.mark.parametrize(
    ("coding", "vehicles"),
    [
        (Coding("mds"), 4),
        (Coding("replication", 1 / 2), 4),
        (Coding("replication", 1 / 2, shard_size=16), 40),
    ],
    ids=["mds", "replication", "shards"],
)
def test_the_shortcuts_give_the_estimates_of_doing_every_task_through_the_wire(coding, vehicles):
    timing = Timing("continuous", "pareto", failures=1, charge=0.01, reassign=0.2)
    experiment = settle(Filtering(lag=1.0), coding, Workers(4, 0.4), Scenario(vehicles, 2), timing)
    fleet, run = experiment.start(0)
    fast, full = VirtualCluster(experiment, run, 50), VirtualCluster(experiment, run, 50, Meter())
    statuses = set()
    for step in range(50):
        rows = fleet.advance()
        rows = replace(rows, time=np.full(len(rows), float(step)))
        one, other = fast.step(step, rows).outcome, full.step(step, rows).outcome
        np.testing.assert_allclose(one.belief.mean, other.belief.mean, atol=1e-8)
        assert one.status == other.status
        statuses.add(one.status)
    assert len(statuses) > 1


def test_a_short_run_is_the_start_of_a_long_one():
    experiment = settle(Filtering(), Coding(), Workers(4), Scenario(3), Timing())
    np.testing.assert_array_equal(run_trial(experiment, 1, 10).table, run_trial(experiment, 1, 20).table[:10])


def test_the_interval_of_a_mean_is_students():
    values = np.array([1.0, 2.0, 4.0, 5.0])
    mean, (_, high) = statistics.estimate(lambda which: values[list(which)].mean(), 4)
    assert (mean, high - mean) == pytest.approx((3, 3.182446 * values.std(ddof=1) / 2))


def test_a_users_scheme_runs_from_the_working_directory(simulate, monkeypatch):
    monkeypatch.chdir(EXAMPLES)
    monkeypatch.setattr(sys, "path", [*sys.path])
    summary = simulate("--scheme my_scheme:Squeeze --workers 4 --jobs 2")
    assert summary["exact"] and summary["partial"] and summary["over_ideal"] < 1.2


def test_an_error_in_a_users_scheme_names_its_line(tmp_path, monkeypatch, capsys):
    source = "from codedtrack.common.schemes.mds import Mds\nclass S(Mds):\n    def decode(*_): 1 / 0\n"
    (tmp_path / "faulty.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    assert main(["simulate", *SMALL.split(), "--scheme", "faulty:S"]) == 1
    assert "faulty.py, line 3" in capsys.readouterr().err


def test_the_text_and_the_summary_file_agree(tmp_path, capsys):
    assert main(["simulate", *SMALL.split(), "--summary", str(tmp_path / "s.json")]) == 0
    assert f"{json.loads((tmp_path / 's.json').read_text())['rmse_p90']:.3f}" in capsys.readouterr().out


@pytest.mark.parametrize(
    "flags",
    [
        "--steps 0",
        "--runs 10000 --steps 10000",
        "--failures 17",
        "--fail-at 1",
        "--tail 1",
        "--trace absent.csv",
        "--model m.json",
        "--scheme nothing",
        "--paper --lag 1",
        "--missed-steps hold",
        "--paper --missed-steps hold --scheme gain",
        "--summary absent/s.json",
    ],
)
def test_bad_input_is_one_line_and_exit_code_2(flags, capsys):
    assert main(["simulate", *flags.split()]) == 2
    out, err = capsys.readouterr()
    assert not out and err.count("\n") == 1


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_stopping_is_quiet_and_leaves_no_process(number):
    command = [sys.executable, "-m", "codedtrack", "simulate", "--jobs", "2", "--quiet"]
    # As from a terminal: tests that run as a shell's background job would hand down an ignored SIGINT.
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, start_new_session=True, preexec_fn=heed
    ) as process:
        try:
            # Two that simulate, and multiprocessing's resource tracker.
            while len(children := psutil.Process(process.pid).children()) < 3 and process.poll() is None:
                time.sleep(0.02)
            # A terminal sends Ctrl-C to the whole group.
            (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
            # The children hold standard error too, so it ends only when they all have.
            err = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert len(children) == 3
    assert (process.returncode, err) == (128 + number, "") or -process.returncode == number == signal.SIGKILL
