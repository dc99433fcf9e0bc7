"""Merging, repeats, the inferred step, stray clocks and limits."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

from codedtrack.common.errors import InputError
from codedtrack.common.io.readers import InputSettings, prepare, spool, subjects, survey

NOW, YEAR = 1.7e9, 365 * 86400


def fleet(times, ids=("a", "b", "c"), lat=50.0):
    time = np.repeat(np.array(times, float), len(ids))
    lon = 8 + 1e-6 * np.arange(len(time))
    return {"time": time, "id": np.tile(ids, len(times)), "lat": np.full(len(time), lat), "lon": lon}


def test_files_merge_by_time_and_identical_rows_count_once(read):
    log = read("time,id,x,y\n2,a,1,0\n0,a,1,0\n0,a,1.0,-0\n0,a,2,0\n", "id,time,y,x\nb,1,0,1\na,2,0,1\n")
    assert list(zip(log.time, log.ids, log.values[:, 0], strict=True)) == [
        (0, "a", 1),
        (0, "a", 2),
        (1, "b", 1),
        (2, "a", 1),
    ]
    assert (log.counts, log.feed.start, log.last_time) == ({"duplicate": 2}, 0, 2)


@pytest.mark.parametrize("order", ["sorted", "reversed", "shuffled", "by vehicle"])
def test_sorting_on_disk_loses_nothing(read, monkeypatch, order):
    monkeypatch.setattr(spool, "_RUN_VALUES", 3_000)
    monkeypatch.setattr(subjects.FleetConverter, "most_rows", 300)
    random = np.random.default_rng(0)
    serial = np.sort(np.concatenate([np.arange(6000), random.integers(6000, size=500)]))
    serial = {
        "sorted": serial,
        "reversed": serial[::-1],
        "shuffled": random.permutation(serial),
        "by vehicle": serial[np.argsort(serial % 20, kind="stable")],
    }[order]
    log = read({"time": serial // 20, "id": serial % 20, "x": serial, "y": serial})
    assert log.counts == {"duplicate": 500}
    assert sorted(log.values[:, 0]) == list(range(6000))
    assert log.time == sorted(log.time) == (log.values[:, 0] // 20).tolist()
    assert log.ids == [str(int(x) % 20) for x in log.values[:, 0]]


@pytest.mark.parametrize("per_time", [7, 450, 2_000])
@pytest.mark.parametrize("again", [None, 599, 600, 1_999])
def test_one_repeat_in_a_sorted_log_is_found_across_runs(read, monkeypatch, per_time, again):
    monkeypatch.setattr(spool, "_RUN_VALUES", 3_000)
    monkeypatch.setattr(subjects.FleetConverter, "most_rows", 300)
    serial = np.arange(2_000)
    if again is not None:
        serial = np.insert(serial, again + 1, again - again % per_time)
    log = read({"time": serial // per_time, "id": serial % 7, "x": serial // 2, "y": serial})
    assert log.counts == ({} if again is None else {"duplicate": 1})
    assert log.values[:, 1].tolist() == list(range(2_000))


@pytest.mark.parametrize(
    ("times", "dt"),
    [
        (NOW + 0.1 * np.arange(300), 0.1),
        (np.round(np.arange(3000) / 30, 3), 1 / 30),
        (0.125 * np.arange(50), 0.125),
        (7 * np.arange(50), 7),
        (np.arange(300) + np.random.default_rng(0).normal(0, 0.02, 300), 1),
        (np.cumsum(np.random.default_rng(0).uniform(2, 17, 300)), 10),
        ([5], 1),
    ],
)
def test_the_step_is_the_reporting_interval(read, times, dt):
    assert read(fleet(times)).feed.dt == dt


def test_vehicles_that_report_in_turn_do_not_shorten_the_step(read, monkeypatch):
    monkeypatch.setattr(survey, "CHUNK_ROWS", 7)
    logs = [fleet(np.arange(20) + car / 10, [f"car{car}"]) for car in range(10)]
    assert read(*logs).feed.dt == 1
    assert read(*logs, dt=0.5).feed.dt == 0.5


@pytest.mark.parametrize(
    ("start", "wrong"),
    [
        (NOW, np.zeros(500)),
        (NOW, 0.01 * np.arange(200)),
        (NOW, NOW + YEAR + 0.01 * np.arange(100)),
        (NOW, NOW - YEAR + np.arange(60)),
        (0, YEAR + np.arange(60)),
        (5000, np.zeros(60)),
    ],
    ids=[
        "stands at zero",
        "runs from zero",
        "year ahead",
        "year behind",
        "ahead of 0",
        "zero in a short log",
    ],
)
def test_a_stray_clock_sets_nothing(read, caplog, start, wrong):
    log = read(fleet(wrong, ["stray"], lat=-30), fleet(start + np.arange(60)))
    assert (log.feed.start, log.feed.dt, log.feed.origin, log.last_time) == (start, 1, (50, 8), start + 59)
    assert (log.rows, log.counts) == (180, {"stray_clock": len(wrong)})
    assert "'stray'" in caplog.text and "--keep-stray-clocks" in caplog.text


def test_single_wrong_times_of_one_vehicle(read):
    log = fleet([0, *(NOW + np.arange(60)), NOW + YEAR], ["a"])
    assert read(log).counts == {"stray_clock": 2}
    assert read(log, keep_stray_clocks=True).rows == 62


@pytest.mark.parametrize("gap", [600, 86400, YEAR])
@pytest.mark.parametrize("ids", [["a"], ["a", "b", "c"]])
@pytest.mark.parametrize("start", [0, NOW])
def test_a_silent_gap_is_kept(read, gap, ids, start):
    log = read(
        fleet(start + np.concatenate([np.arange(5), gap + np.arange(100), 2 * gap + np.arange(5)]), ids)
    )
    assert (log.rows, log.counts, log.feed.start, log.feed.dt) == (110 * len(ids), {}, start, 1)


def test_the_origin_is_right_across_the_date_line_and_ignores_a_wild_fix(read):
    lon = [20, 179.9, -179.9, 179.8, -179.8, 180]
    log = read({"time": range(6), "lat": [60] + [-17] * 5, "lon": lon})
    assert (log.feed.origin[0], abs(log.feed.origin[1])) == pytest.approx((-17, 180), abs=0.1)
    assert log.rows == 6


@pytest.mark.parametrize("chunk", [survey.CHUNK_ROWS, 7])
def test_vehicles_at_once_and_rows_per_step(read, monkeypatch, chunk):
    monkeypatch.setattr(survey, "CHUNK_ROWS", chunk)
    shifts = [
        fleet(100 * n + np.arange(10), [f"{n}-{i}" for i in range(size)]) for n, size in enumerate((2, 9, 3))
    ]
    feed = read(*shifts).feed
    assert (feed.vehicles, feed.rows_per_step) == (9, 9)
    assert read(*shifts, forget=1000).feed.vehicles == 14


def test_limits(read, monkeypatch):
    with pytest.raises(InputError, match="20,001 vehicles at once, and the limit is 20,000"):
        read(fleet([0], [str(i) for i in range(20_001)]))
    monkeypatch.setattr(subjects, "MAX_ROWS_PER_STEP", 100)
    with pytest.raises(InputError, match="shorter --dt"):
        read(fleet(range(50)), dt=100)


def test_memory_does_not_grow_with_the_log(tmp_path):
    peaks = []
    for steps in (2_000, 8_000):
        table = {"time": np.repeat(np.arange(steps), 100), "id": np.tile(np.arange(100), steps)}
        table["x"] = table["y"] = table["time"] * 0.5
        shares = []
        tracemalloc.start()
        recording = prepare(
            [table], tmp_path / str(steps), InputSettings(), dt=1, forget=None, progress=shares.append
        )
        sizes = [len(chunk) for chunk in recording.chunks()]
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert (sum(sizes), max(sizes), shares[-1]) == (100 * steps, 20_000, 1)
    assert peaks[1] < 1.2 * peaks[0]


def test_replaying_does_not_load_pyarrow(read):
    folder = read(fleet(range(5))).table.path.parent
    script = (
        "import sys; from codedtrack.common.io.readers import Recording; "
        "print(sum(map(len, Recording.open(sys.argv[1]).chunks())), 'pyarrow' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script, folder], text=True).split() == [
        "15",
        "False",
    ]


@pytest.mark.parametrize("x", range(8))
def test_one_repeated_row_whatever_its_hash(read, x):
    assert read({"time": [0, 1, 1, 2], "x": [0, x, x, 3], "y": [0] * 4}).counts == {"duplicate": 1}
