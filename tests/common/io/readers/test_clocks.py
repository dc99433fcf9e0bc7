"""Times as loggers write them: padded, run together, past 24 hours, and across a change of clocks."""

import io
import json
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from codedtrack.common.errors import InputError
from codedtrack.common.io.readers.formats import lines

DAY = datetime(2025, 6, 17, tzinfo=UTC).timestamp()
CLOCK = 9 * 3600 + 30 * 60 + 40
BARS = "| 09:30:40 | a  | 1 | 2 |\n| 09:30:41 | a  | 3 | 4 |\n"


def log_of(times, header="time"):
    return f"{header};x;y\n" + "".join(f"{time};{10 * row};0\n" for row, time in enumerate(times))


def hhmmss(second):
    return second // 3600 % 24 * 10_000 + second // 60 % 60 * 100 + second % 60


@pytest.mark.parametrize(
    "text",
    [
        "time, id, x, y\n 09:30:40 , a , 1, 2\n\u00a009:30:41\t,a,3,4\n",
        "| time | id | x | y |\n|:-----|----|--:|---|\n" + BARS,
        " time | id | x | y\n------+----+---+---\n 09:30:40 | a | 1 | 2\n 09:30:41 | a | 3 | 4\n(2 rows)\n",
        f"+---+---+\n| time | id | x | y |\n+---+---+\n{BARS}+---+---+\n",
        f"┌───┬───┐\n| time | id | x | y |\n├───┼───┤\n{BARS}└───┴───┘\n".replace("|", "│"),
        'time,id,x,y,lat,lon\n"09:30:40",   "a",1,2,  ,  \n"09:30:41",   "a",3,4,  ,  \n',
        "time,id,x,y\n09:30:40,a\0\0\0\0,1\0\0\0,2\0\0\0\n09:30:41,a\0\0\0\0,3\0\0\0,4\0\0\0\n",
        '{"time":" 09:30:40 ","id":" a","x":" 1","y":2}\n{"time":" 09:30:41","id":"a","x":3,"y":4}\n',
    ],
    ids=["spaces", "Markdown", "psql", "MySQL", "boxes", "quotes", "zero bytes", "JSON"],
)
def test_padding_and_bars(either, text):
    log = either(text)
    assert (log.time, log.ids, log.counts) == ([CLOCK, CLOCK + 1], ["a", "a"], {})
    assert log.values[:, :2].tolist() == [[1, 2], [3, 4]]


def test_spaces_part_the_fields_and_also_date_from_time(read):
    assert read("time   x  y\n2025-06-17 09:30:40   1  2\n").time == [DAY + CLOCK]


@pytest.mark.parametrize("step", [1, 10, 60])
@pytest.mark.parametrize("start", [CLOCK, 13 * 3600 + 3500, 86_370])
@pytest.mark.parametrize("form", ["{:06}.00", "{}"])
def test_hhmmss_is_told_by_its_zeros_or_its_leaps(read, start, step, form):
    seconds = [start + step * row for row in range(150)]
    assert read(log_of(form.format(hhmmss(second)) for second in seconds)).time == seconds


@pytest.mark.parametrize(
    "times",
    [
        range(50),
        [*range(60), *range(100, 160)],
        range(0, 2000, 50),
        range(93000, 93300),
        range(345600, 345630),
    ],
)
def test_seconds_are_not_taken_for_hhmmss(read, times):
    assert read(log_of(times)).time == list(times)


def test_hhmmss_within_one_minute_needs_a_name_or_the_flag(either, caplog):
    times = range(133010, 133020)
    expected = list(range(48610, 48620))
    assert either(log_of(times, "UTC")).time == expected
    assert either(log_of(times), time_unit="hhmmss").time == expected
    assert "--time-unit" not in caplog.text
    assert either(log_of(times)).time == list(times)
    assert "--time-unit hhmmss" in caplog.text


@pytest.mark.parametrize(
    ("header", "cells", "flags"),
    [
        ("date;time", "250617;093040", {}),
        ("date;time", "170625;093040.00", {"date_order": "dmy"}),
        ("Date (ddmmyy);Time (hhmmss)", "170625;93040", {}),
        ("date;time", "20250617;093040", {}),
        ("date;time", "250617;09:30:40", {}),
        ("date;time", "250617.0;093040.0", {}),
        ("date;time", "45825;09:30:40", {}),
        ("year;month;day;hour;minute;seconds", "2025;6;17;9;30;40.0", {}),
        ("date;Hour;Min;Sec", "2025-06-17;09;30;40", {}),
        ("date;hour;minute", "2025-06-17 09:30:40;9;30", {}),
        ("time;timestamp", f"2025-06-17;{DAY + CLOCK}", {}),
        ("UTC DATE;UTC TIME;LOCAL DATE;LOCAL TIME", "2025/06/17;09:30:40;2025/06/16;23:30:40", {}),
        ("time", "250617093040", {}),
        ("time", "250617_093040", {}),
        ("time", "2025-06-17 09:30:40:000", {}),
        ("date;time", "2025-06-16;33:30:40", {}),
        ("date;time", "2025-06-16;1 day, 9:30:40", {}),
        ("date;time", f"2025-06-17;{CLOCK}", {}),
        ("date;time", f"2025-06-17;{CLOCK / 86400}", {"time_unit": "excel"}),
        ("date;time", "2025-06-17 09:30:40;09:30:40", {}),
        ("date;elapsed", "2025-06-17 09:30:00;00:00:40", {}),
        ("date;time", "2025-06-17;11:30:40+02:00", {}),
        ("date;time", "2025-06-17;113040", {"time_zone": "Europe/Berlin"}),
    ],
)
def test_a_date_and_a_time_in_any_form(either, header, cells, flags):
    assert either(log_of([cells], header), **flags).time == [DAY + CLOCK]


def test_six_digits_of_a_date_are_guessed_aloud_or_told_by_the_next_day(read, caplog):
    assert read(log_of(["170625;235959", "180625;000000"], "date;time")).time == [DAY + 86399, DAY + 86400]
    assert "read as 2025-06-17. To be sure, pass --date-order" in caplog.text


@pytest.mark.parametrize(
    "times",
    [
        ["23:59:59", "24:00:00", "25:00:01.5"],
        ["23:59:59", "1:00:00:00", "1:01:00:01.50"],
        ["23:59:59", "1 day, 0:00:00", "1 day, 1:00:01.500000"],
        ["0 days 23:59:59", "1 days 00:00:00", "1 days 01:00:01.5"],
        ["23:59:59", "1.00:00:00", "1.01:00:01.5"],
        ["PT23H59M59S", "P1DT0H0M0S", "P1DT1H0M1.5S"],
    ],
)
def test_times_past_24_hours(either, read, times):
    assert either(log_of(times)).time == [86399, 86400, 90001.5]
    assert read(log_of(times[::-1])).time == [86399, 86400, 90001.5]


def test_sumo_writes_days(read):
    steps = (
        f'<timestep time="{t}"><vehicle id="a" x="1" y="2"/></timestep>'
        for t in ("00:00:01.50", "2:03:00:00")
    )
    assert read(f"<fcd-export>\n{''.join(steps)}</fcd-export>").time == [1.5, 51 * 3600]


def workbook(rows, shown=None, epoch=None):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    for (cell,) in book.active.iter_rows(min_row=2, max_col=1) if shown else ():
        cell.number_format = shown
    book.save(buffer)
    return buffer.getvalue()


def test_a_date_beside_a_typed_duration(read):
    elapsed = [timedelta(seconds=CLOCK), timedelta(hours=25)]
    columns = {"date": [date(2025, 6, 17)] * 2, "time": elapsed, "x": [1, 2], "y": [1, 2]}
    frame = pd.DataFrame(columns)
    book = workbook([list(columns), *zip(*columns.values(), strict=True)])
    for source in (frame, frame.to_parquet(), frame.astype({"date": "datetime64[s]"}), frame.to_csv(), book):
        assert read(source).time == [DAY + CLOCK, DAY + 90_000]


def test_a_counter_that_runs_through_midnight_is_not_added_to_the_date(read, caplog):
    assert read(log_of(["2025-06-17;5", "2025-06-17;6", "2025-06-18;7"], "date;time")).time == [5, 6, 7]
    assert "'date' is not used" in caplog.text


@pytest.mark.parametrize("epoch", [None, CALENDAR_MAC_1904])
def test_both_date_systems_of_workbooks(read, epoch):
    header = ["time", "x", "y"]
    serial = 45825 - (1462 if epoch else 0) + CLOCK / 86400
    assert read(workbook([header, [datetime(2025, 6, 17, 9, 30, 40), 1, 2]], epoch=epoch)).time == [
        DAY + CLOCK
    ]
    assert read(workbook([header, [serial, 1, 2]], epoch=epoch), time_unit="excel").time == [DAY + CLOCK]
    both = [["date", *header], [date(2025, 6, 17), time(9, 30, 40), 1, 2]]
    assert read(workbook(both, epoch=epoch)).time == [DAY + CLOCK]
    for shown in ("hh:mm:ss", "[h]:mm:ss"):
        stopwatch = workbook([header, [0.75, 1, 2], [1.25, 2, 2], [2.5, 3, 2]], shown, epoch)
        assert read(stopwatch).time == [18 * 3600, 30 * 3600, 60 * 3600]


@pytest.mark.parametrize("hours", [11, 13, 15, 21])
@pytest.mark.parametrize("start", [3600, 17 * 3600])
@pytest.mark.parametrize("form", ["NMEA", "CSV"])
def test_a_long_gap_in_a_log_without_dates(either, sentence, form, start, hours):
    seconds = [start + row + hours * 3600 * (row >= 5) for row in range(10)]
    clocks = [f"{hhmmss(second):06}" for second in seconds]
    nmea = "".join(sentence(f"GPGGA,{clock},4830.0,N,01115.0,E,1,08,1,5,M,4,M,,") for clock in clocks)
    assert either(nmea if form == "NMEA" else log_of(clocks, "UTC")).time == seconds


def test_vehicles_listed_one_after_another_share_their_day(read):
    rows = [f"{hour:02}:00:00;{name}" for name in "ab" for hour in range(8, 18)]
    assert read(log_of(rows, "time;id")).time == [3600 * hour for hour in range(8, 18) for _ in "ab"]


def test_one_unset_clock_does_not_shift_the_rest_by_a_day(read):
    times = [f"09:30:{second}" for second in range(40, 50)]
    assert read(log_of([*times[:5], "00:00:00", *times[5:]])).time[:10] == list(range(CLOCK, CLOCK + 10))


CHANGES = {"Europe/Berlin": datetime(2025, 10, 26, 1), "America/New_York": datetime(2025, 11, 2, 6)}
ORDERS = {
    "by time": lambda rows: rows,
    "newest first": lambda rows: rows[::-1],
    "by vehicle": lambda rows: sorted(rows, key=lambda row: row["id"]),
    "by local time": lambda rows: sorted(rows, key=lambda row: row["time"]),
    "shuffled": lambda rows: [rows[i] for i in np.random.default_rng(0).permutation(len(rows))],
}


def autumn(place, first, last, step):
    """Two noisy vehicles from minute `first` to `last` after the change. x is ten times the true time."""
    change = CHANGES[place].replace(tzinfo=UTC).timestamp()
    noise = np.random.default_rng(1)
    return change, [
        {
            "time": f"{datetime.fromtimestamp(change + second, ZoneInfo(place)):%Y-%m-%d %H:%M:%S}",
            "id": name,
            "x": 10 * second,
            "y": round(noise.normal(1000 * (name == "b"), 3), 1),
        }
        for second in range(60 * first, 60 * last, step)
        for name in "ab"
    ]


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(
    ("first", "last", "step"),
    [
        (-90, 90, 300),
        (-90, 90, 47),
        (10, 100, 300),
        (-80, -10, 300),
        (-20, 20, 60),
        (-50, 50, 60),
        (-200, 200, 4200),
    ],
)
def test_any_order_of_rows_across_the_repeated_hour(read, monkeypatch, order, first, last, step):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 4000)
    change, rows = autumn("Europe/Berlin", first, last, step)
    log = read(pd.DataFrame(ORDERS[order](rows)).to_csv(index=False), time_zone="Europe/Berlin")
    assert (len(log.time), log.time) == (len(rows), (change + log.values[:, 0] / 10).tolist())


def test_the_repeated_hour_in_other_formats_and_live(read, live):
    place = "America/New_York"
    change, rows = autumn(place, -90, 90, 300)
    frame = pd.DataFrame(ORDERS["shuffled"](rows)).astype({"time": "datetime64[s]"})
    logs = [read(source, time_zone=place) for source in (frame, json.dumps(rows[::-1]).encode())]
    logs.append(live("".join(json.dumps(row) + "\n" for row in rows), time_zone=place))
    for log in logs:
        assert (len(log.time), log.time) == (len(rows), (change + log.values[:, 0] / 10).tolist())


def test_a_clock_that_ignores_the_change_in_spring(read, live, caplog):
    text = log_of(f"2025-03-09 {hour:02}:{minute}0:00" for hour in (1, 2, 3) for minute in range(6))
    with pytest.raises(InputError, match=r"line 8: .*--time-zone UTC-05:00"):
        read(text, time_zone="America/New_York")
    assert set(np.diff(read(text, time_zone="UTC-05:00").time)) == {600}
    assert live(text, time_zone="America/New_York").counts == {"bad_time": 6}
    assert "--time-zone UTC-05:00" in caplog.text


@pytest.mark.parametrize("offsets", [(0, 0.002), (0, 0.05), (0, 0.01, 0.02)])
def test_the_step_of_fixes_that_come_in_bursts(read, offsets):
    assert read(log_of(second + offset for second in range(6) for offset in offsets)).feed.dt == 1


def test_a_fast_vehicle_among_slow_ones_is_no_burst(read):
    rows = [f"{t};fast" for t in range(60)] + [f"{t};slow{n}" for n in range(5) for t in range(0, 300, 30)]
    assert read(log_of(rows, "time;id")).feed.dt == 1
