"""A log filtered as a whole gives what the services give."""

import numpy as np
import pandas as pd
import pytest
from logs import awkward, drive, with_links
from scipy.stats import chi2
from support import cli

import codedtrack
from codedtrack.common.io.readers import recording
from codedtrack.common.models.fleet.unlinked import cells
from codedtrack.common.models.fleet.unlinked.inputs import gate_limits


def assert_same_run(log, folder, slow, **options):
    results, fixes = [], []
    for name, way in (("fast", {}), ("slow", slow)):
        results.append(codedtrack.track(log, fixes=folder / f"{name}.csv", **way, **options))
        fixes.append(pd.read_csv(folder / f"{name}.csv").sort_values(["time", "id", "x"], ignore_index=True))
    fast, slow = (result.summary for result in results)
    assert fast["ran"] == "as a whole" != slow["ran"]
    pd.testing.assert_frame_equal(*(result.to_pandas() for result in results), rtol=1e-8, atol=1e-6)
    pd.testing.assert_frame_equal(*fixes)
    assert fast.keys() == slow.keys()
    for key in ("steps", "complete", "exact", "observations", "origin"):
        assert fast[key] == slow[key], key
    for key in ("rmse_p90", "nees"):
        assert fast[key] == (slow[key] and pytest.approx(slow[key], rel=1e-6)), key
    assert fast["innovations"].keys() == slow["innovations"].keys()
    for kind, fit in fast["innovations"].items():
        assert fit | {"nis": pytest.approx(fit["nis"], rel=1e-6)} == slow["innovations"][kind]
    return fast


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ({"seed": 0}, {}),
        ({"seed": 1}, {"gate": "off", "gnss_bias": 2}),
        ({"seed": 2}, {"dt": 4, "gate": 0.99}),
        ({"seed": 3}, {"dt": 0.5, "sigma_gnss": 4}),
        ({"seed": 4, "geodetic": True}, {}),
        ({"seed": 5, "links": True}, {}),
        ({"seed": 6, "links": True, "geodetic": True}, {}),
    ],
)
@pytest.mark.parametrize("in_pieces", [False, True])
def test_awkward_logs_give_what_the_services_give(kind, options, in_pieces, tmp_path, monkeypatch):
    if in_pieces:
        monkeypatch.setattr(recording, "_CHUNK_ROWS", 37)
        monkeypatch.setattr(cells, "MOST_CELLS", 20)
        kind = kind | {"seed": kind["seed"] + 10}
    options = {"dt": 1, "forget": 8} | options
    summary = assert_same_run(awkward(**kind), tmp_path, {"scheme": "central"}, **options)
    assert summary["observations"].get("rejected", 0) > 10 or options.get("gate") == "off"
    assert summary["steps"] < 250


def test_a_cluster_gives_it_too(tmp_path):
    assert_same_run(awkward(7, geodetic=True), tmp_path, {"workers": 2}, dt=1, forget=8)


@pytest.mark.parametrize("links", [False, True])
def test_the_scores_against_the_truth_are_the_same(tmp_path, links):
    drives = [drive(40, seed=seed, name=f"v{seed}") for seed in range(3)]
    log = with_links(*zip(*drives, strict=True), [(0, 1, slice(5, 30))] * links)
    pd.concat([truth[3:] for _, truth in drives]).to_csv(tmp_path / "truth.csv", index=False)
    summary = assert_same_run(log, tmp_path, {"scheme": "central"}, truth=tmp_path / "truth.csv")
    assert 0.1 < summary["nees"] < 2


def test_vehicles_that_come_and_go_quickly_are_cut_into_bounded_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "MOST_CELLS", 40)
    log = drive(120)[0].assign(id=[f"v{step // 3}" for step in range(120)])
    assert_same_run(log, tmp_path, {"scheme": "central"}, forget=2)


@pytest.mark.parametrize("probability", [0.5, 0.99, 0.999999, 1 - 1e-15])
def test_the_gates_limits_are_scipys(probability):
    np.testing.assert_allclose(
        gate_limits(probability)[1:], chi2.isf(1 - probability, [1, 2, 3, 4]), rtol=1e-10
    )


@pytest.mark.parametrize("fleet", ["--neighbours=0", "--neighbours=3", "--layout=convoy"])
def test_a_whole_log_gets_the_monitors_collision_warnings_and_scores(fleet, tmp_path):
    log, truth = tmp_path / "log.csv", tmp_path / "truth.csv"
    cli("generate", fleet, "--vehicles=6", "--steps=60", "--output", log, "--truth", truth)
    summaries, warnings = [], []
    for scheme in (None, "central"):
        options = {"warnings": tmp_path / "w.csv", "safety_distance": 25, "truth": truth, "scheme": scheme}
        summaries.append(codedtrack.track(log, **options).summary)
        warnings.append(pd.read_csv(tmp_path / "w.csv"))
    assert [summary["ran"] for summary in summaries] == ["as a whole", "in process"]
    assert len(warnings[0]) > 10
    pd.testing.assert_frame_equal(*warnings, atol=1e-5)
    for score in ("rmse_p90", "nees"):
        assert summaries[0][score] == pytest.approx(summaries[1][score])
