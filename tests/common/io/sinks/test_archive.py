import os
import resource
import sqlite3
import threading
import time
from contextlib import closing, contextmanager

import numpy as np
import pytest
from estimates import live
from support import read_csv, wait_for

from codedtrack.common.errors import CodedTrackError, InputError
from codedtrack.common.estimate import Estimate
from codedtrack.common.io.sinks import archive as archive_module
from codedtrack.common.io.sinks.archive import Archive, Outlet, Retention, file_outlets
from codedtrack.common.io.sinks.parquet import ParquetSink
from codedtrack.common.io.writers import read_output
from codedtrack.common.io.writers.files import Files
from codedtrack.common.settings import load

APPENDED = ["csv", "tsv", "jsonl", "geojson", "sqlite"]
CONTINUED = ["parquet", "csv.gz", "jsonl.gz", "geojson.gz"]


def opened(path, retention=None, **others):
    return closing(Archive(file_outlets(Files(str(path), **others), retention)))


def write(archive, *estimates):
    for estimate in estimates:
        archive.write(estimate)
        archive.finish_run()


def life(path, *steps, **others):
    with opened(path, **others) as archive:
        write(archive, *(live(step) if isinstance(step, int) else step for step in steps))


def steps_in(path):
    return read_output(path)["x"].to_pylist()[::2]


def query(path, sql):
    with closing(sqlite3.connect(path)) as connection:
        return connection.execute(sql).fetchall()


@contextmanager
def room_for(size):
    """A disk on which no file grows past this size. Python ignores the signal, so writes are cut short."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("format", APPENDED + CONTINUED)
def test_a_restart_erases_nothing(tmp_path, format):
    path = tmp_path / f"my.tracks.{format}"
    for steps in ([], [0, 1], [], [2, 3], [4]):
        life(path, *steps)
    expected = [[0, 1, 2, 3, 4]] if format in APPENDED else [[0, 1], [2, 3], [4]]
    files = sorted(tmp_path.iterdir())
    assert [steps_in(file) for file in files] == expected
    assert files[-1].name == (path.name if format in APPENDED else f"my.tracks_0003.{format}")


@pytest.mark.parametrize("format", APPENDED + CONTINUED)
def test_it_is_whole_while_it_is_written_and_after_a_full_disk(tmp_path, format, caplog):
    path = tmp_path / f"tracks.{format}"
    crowd = [f"vehicle {number * 7919**3:x}" for number in range(3000)]
    with opened(path) as archive:
        write(archive, live(0), live(1))
        assert steps_in(path) == [0, 1]
        with room_for(max(file.stat().st_size for file in tmp_path.iterdir()) + 100):
            write(archive, live(2, crowd))
        assert archive.unstored == {"unstored_estimates": 3000}
        assert steps_in(path) == [0, 1]
        write(archive, live(3))
        assert steps_in(path) == [0, 1, 3]
    assert f"cannot write {path}" in caplog.text
    assert f"writing {path} again; 3,000 estimates were not stored" in caplog.text
    assert list(tmp_path.iterdir()) == [path]


def test_fixes_and_warnings_are_appended_too(tmp_path):
    fixes, warnings = tmp_path / "fixes.csv", tmp_path / "warnings.csv"
    for step in (1, 2):
        life(tmp_path / "tracks.csv", step, fixes=str(fixes), warnings=str(warnings))
    assert [row["x"] for row in read_csv(fixes)] == ["1.0", "1.0", "2.0", "2.0"]
    assert [row["distance"] for row in read_csv(warnings)] == ["1.0", "2.0"]


@pytest.mark.parametrize("format", ["csv", "jsonl", "geojson"])
def test_a_file_cut_anywhere_keeps_its_whole_rows_and_takes_more(tmp_path, format):
    path = tmp_path / f"tracks.{format}"
    life(path, live(0, ["a"]))
    first_row_ends = path.stat().st_size - 4 * (format == "geojson")
    life(path, live(1, ["a"]))
    whole = path.read_bytes()
    second_row_ends = len(whole) - 4 * (format == "geojson")
    for cut in {
        *range(first_row_ends, len(whole), 17),
        *range(len(whole) - 6, len(whole)),
        first_row_ends + 1,
    }:
        path.write_bytes(whole[:cut])
        life(path, live(2, ["a"]))
        assert read_output(path)["x"].to_pylist() == ([0, 1, 2] if cut >= second_row_ends else [0, 2])


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("tracks.csv", "time,id,x,y,vx,vy,sigma_x,sigma_y,status,lat,lon\n0,a,1,2,0,0,1,1,complete,50,-1\n"),
        ("tracks.csv", 'time,id,x,y,vx,vy,sigma_x,sigma_y,status,lat,lon,silent_for\n0,"two\nli'),
        ("tracks.jsonl", "someone's notes"),
        ("tracks.geojson", '{"type": "Point", "coordinates": [0, 0]}'),
        ("tracks.parquet", "PAR1 and no footer"),
    ],
)
def test_a_file_that_cannot_take_the_rows_is_left_alone(tmp_path, name, content):
    (path := tmp_path / name).write_text(content)
    life(path, 1)
    life(path, 2)
    assert path.read_text() == content
    assert [step for file in sorted(tmp_path.glob("tracks_*")) for step in steps_in(file)] == [1, 2]


@pytest.mark.parametrize("format", ["csv", "parquet", "csv.gz"])
def test_new_columns_start_a_further_file(tmp_path, format):
    life(tmp_path / f"tracks.{format}", 0, live(1, run="in metres", origin=None, lat_lon=None))
    assert ["lat" in read_output(file).column_names for file in sorted(tmp_path.iterdir())] == [True, False]


@pytest.mark.parametrize("format", ["csv", "sqlite"])
def test_a_file_that_is_deleted_is_begun_again(tmp_path, format):
    with opened(path := tmp_path / f"tracks.{format}") as archive:
        write(archive, live(0))
        path.unlink()
        write(archive, live(1))
    assert steps_in(path) == [1]


def test_a_large_parquet_file_is_not_rewritten_for_ever(tmp_path, monkeypatch):
    monkeypatch.setattr(ParquetSink, "most_rows", 4)
    life(tmp_path / "tracks.parquet", 0, 1, 2)
    assert [steps_in(file) for file in sorted(tmp_path.iterdir())] == [[0, 1], [2]]


def test_a_wide_parquet_file_is_rewritten_less_often_and_ends_sooner(tmp_path):
    names = np.char.mod("x%d", np.arange(1_000))
    steps = [
        Estimate("r", k, k, "complete", names, np.ones(1_000), np.ones(1_000), 1.0) for k in range(2_402)
    ]
    sink = ParquetSink(tmp_path / "states.parquet")
    assert sink.store(steps[:1]) > 0.75
    sink.store(steps[1:-1])
    sink.store(steps[-1:])
    assert [read_output(file).num_rows for file in sorted(tmp_path.iterdir())] == [2_401, 1]


def test_a_stalled_output_holds_up_neither_the_run_nor_another_output(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(Outlet, "most_bytes", 100_000)
    monkeypatch.setattr(archive_module, "_CLOSING_PATIENCE", 0.1)
    os.mkfifo(pipe := tmp_path / "tracks.csv")
    warnings = tmp_path / "warnings.csv"
    with opened(pipe, warnings=str(warnings)) as archive:
        archive.write(live(0))
        wait_for(lambda: read_csv(warnings))
        for step in range(1, 100):
            archive.write(live(step))
        assert 0 < archive.unstored["unstored_estimates"] < 200
    assert archive.unstored["unstored_estimates"] == 200
    assert f"{pipe} is too slow" in caplog.text
    os.close(os.open(pipe, os.O_RDONLY))  # Lets the thread go.


def test_a_replay_waits_for_its_disk(monkeypatch):
    class Slow:
        def store(self, estimates):
            time.sleep(0.002)
            stored.extend(estimate.step for estimate in estimates)
            return 1.0

        def close(self):
            pass

    monkeypatch.setattr(Outlet, "most_bytes", 20_000)
    stored = []
    with closing(Archive([Outlet("slow", "estimates", Slow())])) as archive:
        for step in range(100):
            archive.write(live(step, on_time=None))
    assert stored == list(range(100))


def test_a_pipe_gets_one_document(tmp_path):
    os.mkfifo(pipe := tmp_path / "tracks.csv")
    rows = []
    reader = threading.Thread(target=lambda: rows.extend(read_csv(pipe)))
    reader.start()
    life(pipe, 1, 2)
    reader.join()
    assert [row["x"] for row in rows] == ["1.0", "1.0", "2.0", "2.0"]


def test_names_that_can_never_work_are_refused_at_the_start(tmp_path):
    for name in ("tracks.csv", "tracks.parquet", "tracks.sqlite"):
        with pytest.raises(CodedTrackError, match="No such file"):
            life(tmp_path / "nowhere" / name)
    with pytest.raises(InputError, match="two outputs"):
        life(tmp_path / "a.csv", fixes=str(tmp_path / "a.csv"))
    with pytest.raises(InputError, match="watch --output"):
        life("mqtt://localhost/tracks")


def test_the_database_holds_each_step_once_and_keeps_runs_apart(tmp_path, caplog):
    path = tmp_path / "history.sqlite"
    general = Estimate("own", 4, 2.0, "partial", np.array(['a"b']), np.array([1 / 3]), np.array([[4.0]]), 0.5)
    life(path, general, 0, 1)
    life(path, live(1, ["007", "b", "c"]), 2)
    assert query(path, "SELECT step, time, id, lat, silent_for FROM estimates WHERE step = 1") == [
        (1, "2023-11-14T22:13:21Z", name, 50.0, 0.0) for name in ("007", "b")
    ]
    assert query(path, "PRAGMA user_version") == [(1,)]
    assert steps_in(path) == [0, 1, 2]
    assert "the latest first: run, own" in caplog.text
    assert read_output(path, "own").to_pylist() == [
        {"step": 4, 'a"b': 1 / 3, 'sigma_a"b': 2, "status": "partial"}
    ]
    with pytest.raises(InputError, match="has no run 'other'"):
        read_output(path, "other")


def test_a_reader_in_the_middle_of_a_query_holds_nothing_up(tmp_path):
    with opened(path := tmp_path / "history.sqlite") as archive, closing(sqlite3.connect(path)) as reader:
        write(archive, live(0))
        rows = reader.execute("SELECT step FROM estimates")
        write(archive, live(1))
        assert steps_in(path) == [0, 1]
        assert rows.fetchall() == [(0,), (0,)]


def test_retention_deletes_what_was_stored_long_ago(tmp_path):
    life(path := tmp_path / "history.sqlite", live(0, run="old"), 0, 1)
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute("UPDATE steps SET stored = stored - 7200 + 5400 * step")
    life(path, 2, retention=load(Retention, {"retention": "1h"}).retention)
    assert query(path, "SELECT DISTINCT run, step FROM estimates") == [("run", 1), ("run", 2)]
    assert query(path, "SELECT run FROM runs") == [("run",)]
    with pytest.raises(InputError, match="--retention must be a time such as"):
        load(Retention, {"retention": "a week"})


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("PRAGMA user_version = 2", "schema version 2"),
        ("PRAGMA application_id = 0", "another program's"),
        (None, "not a database"),
    ],
)
def test_a_database_that_is_not_ours_is_refused_untouched(tmp_path, change, cause):
    life(path := tmp_path / "history.sqlite", 0)
    if change:
        query(path, change)
    else:
        path.write_text("time,id,x,y\n" * 100)
    before = path.read_bytes()
    with pytest.raises(InputError, match=cause):
        life(path, 1)
    assert path.read_bytes() == before
