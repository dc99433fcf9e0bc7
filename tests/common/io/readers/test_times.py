"""Times as numbers and dates."""

from datetime import UTC, datetime

import numpy as np
import pytest

from codedtrack.common.errors import InputError
from codedtrack.common.io.readers.formats import lines

MOMENT = datetime(2024, 1, 31, 13, 2, 11, tzinfo=UTC).timestamp()


def log_of(*times, header="time"):
    return f"{header};x;y\n" + "".join(f"{time};{row};0\n" for row, time in enumerate(times))


@pytest.mark.parametrize(
    ("text", "extra"),
    [
        ("2024-01-31T13:02:11Z", 0),
        ("2024-01-31 13:02:11.25", 0.25),
        ("2024-01-31T13:02:11.123456789Z", 0.123457),
        ("2024-01-31T08:02:11-05:00", 0),
        ("2024-01-31 18:32:11 +0530", 0),
        ("2024-01-31 13:02:11 UTC", 0),
        ("2024/01/31 13:02", -11),
        ("31.01.2024 13:02:11,5", 0.5),
        ("31/01/24 13:02:11", 0),
        ("1/31/2024 1:02:11 PM", 0),
        ("1/31/2024 12:02:11 AM", -13 * 3600),
        ("31 Jan 2024 13:02:11", 0),
        ("Wed, 31 Jan 2024 14:02:11 GMT+1", 0),
        ("January 31, 2024 13:02:11", 0),
        ("20240131T130211Z", 0),
        ("20240131130211", 0),
        ("2024-01-31", -46931),
    ],
)
def test_dates(read, text, extra):
    log = read(log_of(text))
    assert log.time == [pytest.approx(MOMENT + extra, abs=1e-6, rel=0)]
    assert log.feed.time_format == "date"


@pytest.mark.parametrize(
    ("unit", "per_second"),
    [("seconds", 1), ("milliseconds", 10**3), ("microseconds", 10**6), ("nanoseconds", 10**9)],
)
def test_the_unit_of_unix_times_is_told_by_their_size(read, unit, per_second):
    log = read(log_of(int(MOMENT) * per_second, int(MOMENT + 1) * per_second))
    assert (log.time, log.feed.time_format) == ([MOMENT, MOMENT + 1], unit)


def test_the_header_or_the_flag_gives_the_unit(read):
    assert read(log_of(0, 100, header="time_ms")).time == [0, 0.1]
    assert read(log_of(0, 100, header="Time (min)")).time == [0, 6000]
    assert read(log_of(0, 100), time_unit="ms").time == [0, 0.1]


def test_a_spreadsheets_day_numbers_need_the_flag(read):
    text = log_of(*((MOMENT + second) / 86400 + 25569 for second in range(4)))
    with pytest.raises(InputError, match="--time-unit excel"):
        read(text)
    assert read(text, time_unit="excel").time == [MOMENT + second for second in range(4)]
    assert read(log_of(45000.1, 45000.2, 45000.3)).time == [45000.1, 45000.2, 45000.3]


def test_day_and_month_are_never_guessed(read):
    text = log_of("01/02/2024 00:00")
    with pytest.raises(InputError, match=r"line 2: .*'01/02/2024'.*--date-order dmy or --date-order mdy"):
        read(text)
    assert read(text, date_order="dmy").time[0] - read(text, date_order="mdy").time[0] == 30 * 86400
    with pytest.raises(InputError, match="mix the orders"):
        read(log_of("13/02/2024", "02/13/2024"))


def test_a_date_far_down_settles_day_and_month(read, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 64)
    log = read(log_of(*(f"{day:02}/02/2024 10:00" for day in range(1, 14))))
    assert np.diff(log.time).tolist() == [86400] * 12


def test_the_zone_applies_only_to_dates_without_one(read):
    log = read(log_of("2024-01-31 14:02:11", "2024-01-31T13:02:12Z", "never"), time_zone="Europe/Berlin")
    assert (log.time, log.counts) == ([MOMENT, MOMENT + 1], {"bad_time": 1})
    assert read(log_of("2024-01-31 08:02:11"), time_zone="-05:00").time == [MOMENT]


def test_a_zone_abbreviation_needs_the_flag(read):
    with pytest.raises(InputError, match="--time-zone"):
        read(log_of("2024-01-31 07:02:11 CST"))
    assert read(log_of("2024-01-31 07:02:11 CST"), time_zone="America/Chicago").time == [MOMENT]


def test_the_hour_that_repeats_in_autumn(read):
    clocks = ("01:45", "02:15", "02:45", "02:15", "02:45", "03:15")
    log = read(log_of(*(f"2024-10-27 {clock}" for clock in clocks)), time_zone="Europe/Berlin")
    assert np.diff(log.time).tolist() == [1800] * 5
    assert log.values[:, 0].tolist() == [0, 1, 2, 3, 4, 5]


def test_date_and_time_in_two_columns(read):
    assert read("Date,Time,x,y\n31.01.2024,13:02:11,1,2\n").time == [MOMENT]


def test_times_of_day_run_on_past_midnight(read):
    log = read(log_of("23:59:59.5", "00:00:00.5"))
    assert (log.time, log.feed.time_format) == ([86399.5, 86400.5], "seconds")


@pytest.mark.parametrize(
    ("header", "cell", "flags", "hours"),
    [
        ("Time (UTC+2)", "1970-01-02 12:00:00", {}, 34),
        ("date,time [GMT-05:30]", "1970-01-02,12:00:00", {}, 41.5),
        ("Time (UTC+2)", "1970-01-02 12:00:00Z", {}, 36),
        ("Time (UTC+2)", "1970-01-02 12:00:00", {"time_zone": "UTC+1"}, 35),
    ],
)
def test_a_columns_name_may_give_the_offset(either, header, cell, flags, hours):
    assert either(f"{header},x,y\n{cell},1,2\n", **flags).time == [hours * 3600]
