import json
import logging
import re
from dataclasses import replace

import numpy as np
import pytest
from logs import drive
from matplotlib.image import imread
from pyproj import Proj

import codedtrack
from codedtrack.cli import main
from codedtrack.common.errors import InputError
from codedtrack.common.estimate import Estimate
from codedtrack.common.estimation.geodesy import Plane, definition
from codedtrack.common.io.readers import InputSettings
from codedtrack.common.io.writers import open_writer
from codedtrack.common.options import Coding, Filtering
from codedtrack.common.pipeline.history import CentralFilter
from codedtrack.common.rows import Feed, Rows
from codedtrack.common.run import plan_run
from codedtrack.report import draw, fleet, inputs
from codedtrack.report.tracks import bounds, errors

HOSTILE = r"<script>$\frac$船"
ORIGIN, START, STEPS = (50.8, -1.1), 1_700_000_000, 40


def write(path, estimates):
    with path.open("wb") as file:
        writer = open_writer(file, path.suffix[1:])
        for estimate in estimates:
            writer.write(estimate)
        writer.close()
    return path


def reports():
    """One drives east. The other's first fix is wild, as is a later one, and then it falls silent."""
    for step in range(STEPS):
        yield step, HOSTILE, 10.0 * step, 0.0
        if step < 20:
            yield step, "007", *((3e6, 1e6) if step in (0, 15) else (0.0, 20.0 * step))


def track(folder, name="out.csv", time_format="seconds", origin=None):
    run = plan_run(Filtering(), Coding(scheme="central"), Feed(1.0))
    central, estimates = CentralFilter(run), []
    for step in range(STEPS):
        now = [report for report in reports() if report[0] == step]
        states = np.array([[x, y, np.nan, np.nan] for *_, x, y in now])
        belief = central.step(step, Rows.of_states(float(step), np.array([r[1] for r in now]), states))
        status = "partial" if step == 5 else "complete"
        estimate = Estimate("r", step, START + step, status, *run.model.describe(belief), 1.0)
        if origin:
            lat_lon, mean, cov = Plane(origin).unproject(estimate.mean, estimate.cov)
            estimate = replace(estimate, lat_lon=lat_lon, mean=mean, cov=cov, origin=origin)
        estimates.append(replace(estimate, time_format=time_format))
    return write(folder / name, estimates)


def csv(path, header, rows):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n", "utf-8")
    return path


def load(output, fixes=None, truth=None, logs=()):
    return inputs.fleet_run(output, inputs.read_estimates(output), {}, fixes, truth, logs, InputSettings())


@pytest.fixture(autouse=True)
def restore_logging(monkeypatch):
    monkeypatch.setattr(logging.getLogger("codedtrack"), "handlers", [])


def test_a_page_stands_alone_and_keeps_ids_as_text(tmp_path):
    rows = [(START + step, name, x, y, int(step == 15 and x > 1e6)) for step, name, x, y in reports()]
    fixes = csv(tmp_path / "fixes.csv", "time,id,x,y,rejected", rows)
    true = [(START + step, HOSTILE, 10 * step, 0) for step in range(STEPS)]
    summary = tmp_path / "summary.json"
    summary.write_text(json.dumps({"origin": None, "observations": {"<b>": 60}}))
    truth = csv(tmp_path / "truth.csv", "time,id,x,y", true)
    draw(track(tmp_path), tmp_path / "r.html", fixes, truth, summary, close_up=HOSTILE)
    page = (tmp_path / "r.html").read_text("utf-8")
    titles = [title.partition(" of ")[0] for title in re.findall("<h2>(.*?)</h2>", page)]
    assert titles == ["Tracks", "Close-up", "Error", "Uncertainty", "Vehicles", "Step status"]
    assert re.findall('(?:src|href)="(.{5})', page) == ["data:"] * 6
    assert "<script" not in page and "<b>" not in page
    assert r"&lt;script&gt;$\frac$船" in page
    assert "60 fixes, 1 rejected" in page and "<td>007</td>" in page


def test_the_output_alone_gives_a_picture_and_says_how_to_get_more(tmp_path, capsys):
    output = track(tmp_path, "out.parquet", "date", ORIGIN)
    assert main(["report", str(output), "--output", str(tmp_path / "r.png")]) == 0
    picture = imread(tmp_path / "r.png")
    assert picture.shape[1] > 2000 and (picture[..., :3].min(axis=2) < 0.9).mean() > 0.01
    assert re.search("--log.*--fixes.*--truth", capsys.readouterr().err, re.DOTALL)


def test_wild_fixes_and_coasting_do_not_set_the_scale(tmp_path):
    tracks = load(track(tmp_path)).tracks
    assert tracks.xy[:, 0].max() > 1e6 and tracks.xy[tracks.rows_of("007")][-1, 1] > 700
    assert tracks.coasting[tracks.rows_of("007")][20:].all()
    assert not tracks.coasting[tracks.rows_of(HOSTILE)].any()
    low, high = bounds(tracks)
    assert (low > -50).all() and (low < 0).all() and (high > 380).all() and (high < 450).all()


def test_logs_fall_into_the_outputs_frame_without_a_summary(tmp_path):
    plane = Proj(definition(ORIGIN))
    rows = [(1000 * (START + step), name, *plane(x, y, inverse=True)) for step, name, x, y in reports()]
    log = csv(tmp_path / "log.csv", "time,id,lon,lat", rows)
    run = load(track(tmp_path, "out.jsonl", "milliseconds", ORIGIN), logs=[log])
    assert run.origin == pytest.approx(ORIGIN, abs=1e-7)
    mine = run.fixes.rows_of(HOSTILE)
    assert run.fixes.xy[mine] == pytest.approx(np.outer(np.arange(STEPS), [10, 0]), abs=0.01)
    assert run.fixes.time[mine] == pytest.approx(run.tracks.steps, abs=1e-3)


def test_error_is_against_truth_between_its_rows_and_never_beyond_them(tmp_path):
    true = [(START + step, HOSTILE, 10 * step + 3, 4) for step in np.arange(9.5, 30)]
    run = load(track(tmp_path), truth=csv(tmp_path / "truth.csv", "time,id,x,y", true))
    error = errors(run.tracks, run.truth)
    assert error[np.isfinite(error)] == pytest.approx([5 / np.sqrt(2)] * 20, abs=0.01)
    assert "RMS error 3.54 m" in fleet.report(run, None).facts


def test_a_single_row_and_a_general_model(tmp_path):
    row = Estimate("r", 0, 0.0, "complete", np.array(["a"]), np.zeros((1, 4)), np.zeros((1, 4, 4)), 1.0)
    draw(write(tmp_path / "one.csv", [row]), tmp_path / "one.html")
    assert "1 vehicle · 1 step" in (tmp_path / "one.html").read_text("utf-8")
    names = np.array([HOSTILE, "rate"])
    steps = [replace(row, step=k, names=names, mean=np.array([k, 1.0]), cov=np.eye(2)) for k in range(5)]
    draw(write(tmp_path / "model.csv", steps), tmp_path / "model.html")
    assert "<td>rate</td><td>1</td><td>1</td>" in (tmp_path / "model.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("argument", "content", "cause"),
    [
        ("output", "time,id,x,y\n0,a,0,0\n", "not an output"),
        ("output", "time,id,x,y,vx,vy,sigma_x,sigma_y,status\n", "no estimates"),
        (
            "output",
            "time,id,x,y,vx,vy,sigma_x,sigma_y,status\n0,a,far,0,0,0,1,1,complete\n",
            "'x', of numbers",
        ),
        ("output", "time,id,x,y,vx,vy,sigma_x,sigma_y,status\n0,a,0,0,0,0,1,1,fine\n", "not a status"),
        ("destination", "an earlier file", r"\.png or \.html"),
        ("fixes", "time,id,x,y\n0,a,0,0\n", "use --log"),
        ("fixes", None, "No such file"),
        ("summary", "[1]", "not a summary"),
        ("truth", f"time,id,lat,lon\n{START},007,50,1\n", "latitude and longitude"),
        ("truth", "time,id,x,y\n5,007,0,0\n", "within the time"),
        ("truth", f"time,id,x,y\n{START},7,0,0\n", "none of the run's ids"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(tmp_path, argument, content, cause):
    bad = tmp_path / "bad.csv"
    if content:
        bad.write_text(content)
    with pytest.raises(InputError, match=f"bad.csv.*{cause}"):
        draw(**{"output": track(tmp_path), "destination": tmp_path / "r.png", argument: bad})
    assert {path.name for path in tmp_path.iterdir()} <= {"bad.csv", "out.csv"}


def test_a_smoothed_run_is_drawn_beside_the_filtered_one_with_the_coverage_of_each(tmp_path):
    log, truth = drive(100)
    truth.assign(x=truth["x"] + 500 * (truth.index >= 75)).to_csv(tmp_path / "truth.csv", index=False)
    codedtrack.track(
        log.drop(range(40, 50)), smooth=True, truth=tmp_path / "truth.csv", report=tmp_path / "r.html"
    )
    page = (tmp_path / "r.html").read_text()
    assert "the 95% circle holds 75% of the truth" in page
    assert re.search(r"filtered: RMS error [\d.]+ m, coverage 75%", page)
    assert "<td>100</td><td>90</td>" in page


def test_the_filtered_run_must_be_of_the_same_log(tmp_path):
    for name in ("a", "b"):
        codedtrack.track(drive(10, name=name)[0], output=tmp_path / f"{name}.csv")
    with pytest.raises(InputError, match=r"b\.csv: not the same log"):
        draw(tmp_path / "a.csv", tmp_path / "r.png", filtered=tmp_path / "b.csv")
