import csv
import io
import json
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from codedtrack.common.errors import InputError
from codedtrack.common.estimate import Estimate
from codedtrack.common.io import writers
from codedtrack.common.io.readers import InputSettings, prepare

COLUMNS = ["time", "id", "x", "y", "vx", "vy", "sigma_x", "sigma_y", "status", "silent_for"]
AWKWARD_IDS = [
    "=1+1",
    "+a",
    "-a",
    "@SUM(A1)",
    "'=1",
    "'-5",
    "'a",
    "a;=1",
    'say "hi", ok',
    "two\nlines",
    "],[",
    "Zoë",
]
PLAIN_IDS = ["007", "3e3078", "-5", "null", "NA"]


def fleet(step=3, ids=("007", "b"), **changes):
    n = len(ids)
    mean = np.arange(4.0 * n).reshape(n, 4) + 1 / 3
    cov = np.tile(np.diag([4.0, 9, 1, 1]), (n, 1, 1))
    estimate = Estimate("run", step, step * 0.1, "complete", np.array(ids, str), mean, cov, 0.1)
    return replace(estimate, **{"silent_for": np.full(n, 3 * 0.1)} | changes)


def on_earth(step=3, ids=("007", "b")):
    lat_lon = np.tile([50 + 1 / 3, -1.5], (len(ids), 1))
    return fleet(step, ids, time=1.7e9 + step * 0.1, time_format="date", origin=(50, -1), lat_lon=lat_lon)


def written(format, *estimates):
    file = io.BytesIO()
    writer = writers.open_writer(file, format)
    for estimate in estimates:
        writer.write(estimate)
    writer.close()
    return file.getvalue()


@pytest.fixture
def round_trip(tmp_path):
    def run(format, *estimates):
        (tmp_path / "out").write_bytes(written(format, *estimates))
        return writers.read_output(tmp_path / "out")

    return run


def test_csv():
    assert written("csv", fleet(ids=["007"])).decode().splitlines() == [
        ",".join(COLUMNS),
        "0.3,007,0.333333333,1.333333333,2.333333333,3.333333333,2.0,3.0,complete,0.3",
    ]


@pytest.mark.parametrize("format", [*writers.FORMATS, "csv.gz", "geojson.gz"])
def test_every_format_reads_back(round_trip, format, monkeypatch):
    monkeypatch.setattr(writers.Writer, "most_steps", 1)
    ids = AWKWARD_IDS + PLAIN_IDS
    table = round_trip(format, on_earth(0, []), on_earth(1, ids), on_earth(2, []), on_earth(3, ["b"]))
    assert table.column_names == [*COLUMNS[:-1], "lat", "lon", "silent_for"]
    assert table["id"].to_pylist() == [*ids, "b"]
    last = table.to_pylist()[-1]
    assert (last["time"], last["status"]) == (datetime(2023, 11, 14, 22, 13, 20, 300000, UTC), "complete")
    assert [last[name] for name in COLUMNS[2:8]] == pytest.approx(
        [1 / 3, 4 / 3, 7 / 3, 10 / 3, 2, 3], abs=1e-9
    )
    assert (last["lat"], last["lon"]) == pytest.approx((50 + 1 / 3, -1.5), abs=1e-12, rel=0)
    assert last["silent_for"] == pytest.approx(0.3)


@pytest.mark.parametrize("format", writers.FORMATS)
def test_a_run_without_rows_is_still_a_valid_file(round_trip, format):
    table = round_trip(format)
    assert (table.num_rows, table.column_names) == (0, COLUMNS)


@pytest.mark.parametrize("format", ["csv", "tsv", "jsonl", "parquet"])
def test_a_general_model_keeps_full_precision(round_trip, format):
    mean = np.array([1e-20 / 3, 1e30 / 7])
    estimate = Estimate(
        "run", 5, 2.5, "partial", np.array(["level", 'a,"b"']), mean, np.diag([1e-40, 4]), 0.5
    )
    expected = {
        "step": 5,
        "level": mean[0],
        'a,"b"': mean[1],
        "sigma_level": 1e-20,
        'sigma_a,"b"': 2,
        "status": "partial",
    }
    assert round_trip(format, estimate).to_pylist() == writers.estimate_rows(estimate) == [expected]


@pytest.mark.parametrize(
    ("time", "time_format", "dt", "text"),
    [
        (0.1 * 3, "seconds", 0.1, "0.3"),
        (1700000000.1 + 0.1 * 3, "seconds", 0.1, "1700000000.4"),
        (1700000000.1 + 0.1 * 3, "milliseconds", 0.1, "1700000000400"),
        (0.0125, "milliseconds", 0.0125, "12.5"),
        (1700000000.1 + 0.1 * 3, "nanoseconds", 0.1, "1700000000400000000"),
        (1.7e9, "date", 10, "2023-11-14T22:13:20Z"),
        (1.7e9, "date", 0.1, "2023-11-14T22:13:20.000Z"),
        (1.7e9 + 0.218, "date", 10, "2023-11-14T22:13:20.218Z"),
    ],
)
def test_times_keep_the_inputs_unit(time, time_format, dt, text):
    output = written("csv", fleet(time=time, time_format=time_format, dt=dt)).decode()
    assert output.splitlines()[1].startswith(text + ",")


def test_no_id_runs_as_a_formula_and_the_log_reader_gets_them_back(tmp_path):
    ids = PLAIN_IDS + AWKWARD_IDS
    data = written("csv", fleet(ids=ids))
    cells = [row["id"] for row in csv.DictReader(io.StringIO(data.decode()))]
    assert cells[: len(PLAIN_IDS)] == PLAIN_IDS
    assert not any(cell[0] in "=+-@" for cell in cells[len(PLAIN_IDS) :])
    (tmp_path / "out.csv").write_bytes(data)
    (rows,) = prepare([tmp_path / "out.csv"], tmp_path / "spool", InputSettings(), dt=1, forget=None).chunks()
    assert rows.ids[rows.reporter].tolist() == ids


def test_json_is_strict_and_agrees_with_estimate_rows():
    estimate = on_earth()
    estimate.mean[0, 2], estimate.lat_lon[1] = np.inf, np.nan
    rows = writers.estimate_rows(estimate)
    assert rows[0]["vx"] is None
    assert [json.loads(line) for line in written("jsonl", estimate).splitlines()] == rows
    features = json.loads(written("geojson", estimate))["features"]
    assert [feature["properties"] for feature in features] == rows
    assert [f["geometry"] for f in features] == [
        {"type": "Point", "coordinates": [-1.5, 50.333333333333]},
        None,
    ]


def test_to_table():
    table = writers.to_table(fleet(step) for step in range(3000))
    assert (table.column_names, table.num_rows) == (COLUMNS, 6000)
    assert (table["time"][6].as_py(), table["x"][0].as_py()) == (0.3, 1 / 3)


def test_the_buffer_is_bounded():
    file = io.BytesIO()
    writer = writers.open_writer(file, "csv")
    for step in range(writer.most_steps):
        writer.write(fleet(step))
    assert file.getvalue().startswith(b"time,id")


@pytest.mark.parametrize(
    ("path", "chosen", "format"),
    [
        ("-", None, "csv"),
        ("A.CSV", None, "csv"),
        ("a.b.ndjson.gz", None, "jsonl.gz"),
        ("a.dat", "parquet", "parquet"),
    ],
)
def test_output_format(path, chosen, format):
    assert writers.output_format(path, chosen) == format


def test_refusals(tmp_path):
    with pytest.raises(InputError, match=r"cannot write \.xlsx"):
        writers.output_format("a.xlsx", None)
    with pytest.raises(InputError, match="latitude and longitude"):
        writers.check_format("geojson.gz", geodetic=False, fleet=True)
    with pytest.raises(InputError, match="No such file"):
        writers.read_output(tmp_path / "missing.csv")
    (tmp_path / "log.csv").write_text("time,id,x,y\n0,a,1,2\n")
    with pytest.raises(InputError, match="not an output of codedtrack"):
        writers.read_output(tmp_path / "log.csv")
