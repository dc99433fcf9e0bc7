"""What the release wrote, in `stored/`, still opens, and the same inputs still give it."""

import json
import shutil
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

import codedtrack
from codedtrack.common.core import BROADCAST, MONITOR
from codedtrack.common.messages import Handover, Progress
from codedtrack.common.options import Coding, Filtering
from codedtrack.common.run import with_model
from codedtrack.report import draw
from codedtrack.services.encoder.core import EncoderCore
from codedtrack.services.encoder.settings import EncoderSettings
from codedtrack.services.monitor.checkpoint import Store
from codedtrack.services.monitor.core import MonitorCore
from codedtrack.services.monitor.writers import read_output

STORED = Path(__file__).with_name("stored")


@pytest.mark.parametrize(
    ("folder", "filtering", "coding"),
    [
        ("fleet-mds", Filtering(), Coding()),
        ("fleet-replication", Filtering(), Coding("replication")),
        ("linear", Filtering(str(STORED / "model.toml")), Coding()),
    ],
)
def test_a_checkpoint_resumes_its_run_under_its_own_name(folder, filtering, coding, tmp_path):
    shutil.copytree(STORED / folder, tmp_path, dirs_exist_ok=True)
    with closing(Store(tmp_path)) as store:
        saved = store.load()
        assert saved.cursor_is_exact and saved.link.belief.mean.any()
        now = saved.run.wall(saved.cursor.step + 2)
        monitor = MonitorCore(now, saved)
        encoder = EncoderCore(EncoderSettings(with_model(filtering), coding), now)
        estimates = []
        for tick in range(60):
            for destination, message in [*encoder.tick(at := now + tick / 20), *monitor.tick(at)]:
                if destination == MONITOR:
                    monitor.receive(message, at)
                elif destination == BROADCAST and isinstance(message, Handover | Progress):
                    encoder.receive(message, at)
                elif isinstance(message, codedtrack.Estimate):
                    estimates.append(message)
        assert encoder.tracking.run.id == estimates[-1].run == saved.run.id
        assert estimates[-1].mean.size == saved.link.belief.mean.size
        assert not +monitor.dropped and not +encoder.dropped
        store.save(monitor.publisher.checkpoint())
    names = [[path.name for path in each.glob("*.checkpoint")] for each in (tmp_path, STORED / folder)]
    assert names[0] == names[1]


def assert_begins_with(found, released):
    assert list(found.columns[: released.shape[1]]) == list(released.columns)
    pd.testing.assert_frame_equal(found[released.columns], released, rtol=0, atol=2e-9)


@pytest.mark.parametrize("extension", ["csv", "tsv", "jsonl", "geojson", "parquet"])
def test_an_output_opens_and_is_written_again_with_its_columns_first(extension, tmp_path):
    released = read_output(STORED / f"tracks.{extension}").to_pandas()
    assert released["id"].tolist() == ["=van", "bus"] * 8
    codedtrack.track(STORED / "log.csv", sigma_gnss=3, output=(path := tmp_path / f"tracks.{extension}"))
    assert_begins_with(read_output(path).to_pandas(), released)


def test_a_model_file_gives_the_released_states():
    found = codedtrack.track(STORED / "flight.csv", model=STORED / "model.toml").to_pandas()
    assert_begins_with(found, read_output(STORED / "states.csv").to_pandas())


def test_a_summary_keeps_its_keys_and_feeds_a_report(tmp_path):
    released = json.loads((STORED / "summary.json").read_text())
    summary = codedtrack.track(STORED / "log.csv", sigma_gnss=3).summary
    assert released.keys() <= summary.keys() and released["settings"].keys() <= summary["settings"].keys()
    assert [summary[key] for key in ("version", "observations")] == [1, released["observations"]]
    draw(STORED / "tracks.csv", tmp_path / "report.html", STORED / "fixes.csv", None, STORED / "summary.json")
    assert "=van" in (tmp_path / "report.html").read_text()
