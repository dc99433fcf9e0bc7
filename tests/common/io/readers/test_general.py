"""Logs of a general model, where row k is step k."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from codedtrack.common.errors import InputError
from codedtrack.common.io.readers.formats import lines
from codedtrack.common.models.linear.model import LinearSensor

NAN = np.nan


def observer(name, *columns, sigma_columns=()):
    return LinearSensor(name, list(columns), np.eye(len(columns)), np.eye(len(columns)), list(sigma_columns))


ONE = [observer("gauge", "z")]
TWO = [observer("pair", "a", "b"), observer("single", "c", sigma_columns=["sc"])]


@pytest.mark.parametrize("block", [lines.BLOCK_BYTES, 8])
def test_each_observer_with_a_value_gives_a_row(read, monkeypatch, block):
    monkeypatch.setattr(lines, "BLOCK_BYTES", block)
    text = "step,A,b,c,sc\n0,1,2,3,0.5\n\n,,,,\n2,,4,NA,\n3,,,5,1e308\n4,,,,\n,,,,\n\n"
    log = read(text, observers=TWO, dt=0.5)
    assert (log.time, log.ids) == ([0, 0, 1, 1.5], ["pair", "single", "pair", "single"])
    assert_array_equal(log.values, [[1, 2], [3, NAN], [NAN, 4], [5, NAN]])
    assert_array_equal(log.sigmas, [[NAN, NAN], [0.5, NAN], [NAN, NAN], [np.inf, NAN]])
    assert (log.last_time, log.feed.start, log.feed.time_format, log.counts) == (2, 0, "step", {})


@pytest.mark.parametrize(
    "source",
    [
        "z\n1.5\n\n1.5\n\n\n",
        'z\r\n1.5\r\n""\r\n1.5',
        "z\n1,5\n\n1,5\n",
        "Gauge readings\n\nz\nmm\n1.5\n\n1.5\n",
        "k,z\n-,-\n0,1.5\n1,\nk,z\n2,1.5\nTotal,3\n",
        "k,z\n0,1.5\n1,2,3\n2,1.5\n",
        '{"z":1.5}\n{}\n{"z":1.5}\n',
        '{"z":1.5}\n{"z":\n{"z":1.5}\n',
        {"z": [1.5, None, 1.5]},
    ],
)
def test_a_step_without_values_keeps_its_place(read, source):
    log = read(source, observers=ONE)
    assert (log.time, log.values.tolist(), log.last_time) == ([0, 2], [[1.5], [1.5]], 2)


def test_steps_with_nothing_observed_at_all(read):
    log = read("k,z\n0,\n1,\n", observers=ONE)
    assert (log.rows, log.last_time) == (0, 1)


def test_an_unreadable_value_is_counted(read, caplog):
    log = read("k,z\n0,oops\n1,2\n", observers=ONE)
    assert (log.time, log.counts) == ([1], {"damaged": 1})
    assert "line 2: 'oops'" in caplog.text


def test_observers_may_come_in_separate_logs(read):
    assert read("a,b\n1,2\n3,4\n", "c,sc\n5,1\n", observers=TWO).ids == ["pair", "single", "pair"]


@pytest.mark.parametrize(
    ("text", "missing"), [("a,b\n1,2\n", "'c', 'sc'"), ("a,c,sc\n1,2,3\n", "'b'"), ("p,q\n1,2\n", "'a', 'b'")]
)
def test_missing_columns_are_named(read, text, missing):
    with pytest.raises(InputError, match=missing):
        read(text, observers=TWO)


GAPPED = [0, 1, 2, 3, 4, 5, 6, 7, 10, 11]


@pytest.mark.parametrize("block", [lines.BLOCK_BYTES, 8])
@pytest.mark.parametrize(
    ("name", "form"),
    [("step", "{}"), ("Time (s)", "{}.5"), ("t", "{},25"), ("timestamp", "2025-01-01T00:00:{:02}Z")],
)
def test_a_gap_in_the_times_is_doubted(read, monkeypatch, block, name, form):
    monkeypatch.setattr(lines, "BLOCK_BYTES", block)
    log = read(f"{name};z\n" + "".join(f"{form.format(k)};1\n" for k in GAPPED), observers=ONE)
    (source,) = log.understood.values()
    (doubt,) = source["doubts"]
    assert doubt.startswith(f"at line 10, {name!r} moves by 3 times its usual interval")
    assert len(log.time) == len(GAPPED)


def test_a_gap_in_a_tables_dates_is_doubted(read):
    log = read({"time": np.array(GAPPED, "datetime64[s]"), "z": np.ones(len(GAPPED))}, observers=ONE)
    (source,) = log.understood.values()
    assert "moves by 3 times" in source["doubts"][0]


@pytest.mark.parametrize(
    "times",
    [
        [0, 1.1, 1.9, 3.05, 4, 5.1, 6],
        [0, 0, 0, 1, 1, 1, 2, 2, 2],
        [20.1, 20.4, 20.3, 21, 21.1, 19, 22],
        [0, 1, 2, "", 4, "x", 6, 7, 8, 1e308 * 10],
        list("abcdefg"),
    ],
    ids=["jitter", "coarse", "temperature", "unknown", "words"],
)
def test_other_columns_of_that_name_are_not(read, times):
    log = read("T,z\n" + "".join(f"{time},1\n" for time in times), observers=ONE)
    (source,) = log.understood.values()
    assert "doubts" not in source
