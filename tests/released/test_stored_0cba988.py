"""What 0cba988 wrote, in `stored/0cba988`, opens whole and goes on as it did there."""

import json
import logging
import shutil
import sqlite3
from contextlib import closing

import pandas as pd
import pytest
from released import scenes
from released.compare import assert_holds, plain
from released.scenes import STORED

import codedtrack
from codedtrack.common.io.writers import read_output
from codedtrack.report import draw
from codedtrack.services.monitor.checkpoint import Checkpoint, from_bytes, to_bytes

HEADER = 24  # bytes before a checkpoint's record
ROUNDING = 1e-7


@pytest.mark.parametrize("scene", scenes.CHECKPOINTS)
def test_a_checkpoint_resumes_its_run_with_the_same_settings_and_estimates(scene, tmp_path):
    (released,) = (STORED / scene).glob("*.checkpoint")
    run = plain(released.read_bytes()[HEADER:])["run"]
    estimates = scenes.resume(scene, tmp_path)
    assert {each.run for each in estimates} == {run["id"]}
    assert_holds(scenes.shown(estimates), scenes.stored(f"resumed-{scene}"), ROUNDING)
    (saved,) = tmp_path.glob("*.checkpoint")
    assert saved.name == released.name and saved.read_bytes() != released.read_bytes()
    assert_holds(plain(saved.read_bytes()[HEADER:])["run"], run)


@pytest.mark.parametrize("scene", scenes.CHECKPOINTS)
def test_a_checkpoint_that_is_opened_and_saved_again_keeps_every_field(scene):
    (released,) = (path.read_bytes() for path in (STORED / scene).glob("*.checkpoint"))
    assert_holds(plain(to_bytes(from_bytes(released, Checkpoint))[HEADER:]), plain(released[HEADER:]))


def test_a_gain_is_used_and_not_computed_again(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (released,) = STORED.glob("*.gain")
    (folder := tmp_path / "codedtrack").mkdir()
    shutil.copy(released, folder)
    before = (folder / released.name).stat()
    with caplog.at_level(logging.INFO):
        estimates = scenes.resume("gain", tmp_path / "checkpoints")
    assert_holds(scenes.shown(estimates), scenes.stored("resumed-gain"), ROUNDING)
    (after,) = (path.stat() for path in folder.glob("*.gain"))
    assert (after.st_ino, after.st_mtime_ns) == (before.st_ino, before.st_mtime_ns)
    assert released.name not in caplog.text


def _table(path, name):
    with closing(sqlite3.connect(path)) as database:
        return pd.read_sql(f"SELECT * FROM {name} ORDER BY 1, 2, 3", database)


def test_a_history_is_read_and_added_to(tmp_path):
    path = shutil.copy(STORED / "history.sqlite", tmp_path)
    before = {name: _table(path, name) for name in ("estimates", "steps", "runs")}
    rows = before["estimates"].sort_values(["step", "id"], ignore_index=True)
    read = read_output(tmp_path / "history.sqlite").to_pandas()
    columns = ["time", "id", "x", "y", "vx", "vy", "sigma_x", "sigma_y", "z", "vz", "sigma_z", "yaw"]
    pd.testing.assert_frame_equal(read[columns], rows[columns], check_dtype=False)

    scenes.keep(scenes.resume("heights", tmp_path / "checkpoints"), path)
    for name, table in before.items():
        now = _table(path, name)[table.columns]
        kept = now[now.step <= scenes.SAVED_AT] if "step" in now else now
        pd.testing.assert_frame_equal(kept.reset_index(drop=True), table)
    added = read_output(tmp_path / "history.sqlite").to_pandas()[len(read) :]
    resumed = scenes.stored("resumed-heights")
    assert added.time.tolist() == [each["time"] for each in resumed for _ in each["names"]]
    heights = [height for each in resumed for height in each["height"]]
    assert_holds(added[["z", "vz", "sigma_z"]].to_numpy().tolist(), heights, ROUNDING)


@pytest.mark.parametrize(
    ("name", "log", "options"),
    [
        ("tracks.csv", "heights.csv", {}),
        ("tracks.parquet", "heights.csv", {}),
        ("smoothed.csv", "heights.csv", {"smooth": True}),
        ("states.csv", "cart.csv", {"model": STORED / "cart.toml"}),
    ],
)
def test_an_output_opens_and_is_written_again_with_its_columns_first(name, log, options, tmp_path):
    released = read_output(STORED / name).to_pandas()
    as_written = (pd.read_csv if name.endswith(".csv") else pd.read_parquet)(STORED / name)
    pd.testing.assert_frame_equal(released, as_written, check_dtype=False)
    assert ({"place", "speed"} if "model" in options else {"z", "vz", "sigma_z", "yaw"}) <= set(released)
    codedtrack.track(STORED / log, output=tmp_path / name, **options)
    found = read_output(tmp_path / name).to_pandas()
    pd.testing.assert_frame_equal(found.iloc[:, : released.shape[1]], released, rtol=0, atol=2e-9)


def test_a_summary_keeps_its_values_and_feeds_a_report(tmp_path, monkeypatch):
    monkeypatch.chdir(STORED)
    released = json.loads((STORED / "summary.json").read_text())
    del released["run"], released["seconds"]
    found = json.loads(json.dumps(codedtrack.track("heights.csv").summary))
    assert_holds(found, released, ROUNDING)
    draw(STORED / "tracks.csv", tmp_path / "report.html", summary=STORED / "summary.json")
    assert "van" in (tmp_path / "report.html").read_text()
