"""Logs that arrive through a pipe."""

import numpy as np
import pytest

from codedtrack.common.errors import InputError
from codedtrack.common.io.readers import InputSettings, stream
from codedtrack.common.io.readers.formats.lines import MAX_LINE_BYTES
from codedtrack.common.models.linear.model import LinearSensor


class Pipe:
    """Gives one piece per read, and remembers how many were taken."""

    def __init__(self, *pieces):
        self.pieces = [piece.encode() if isinstance(piece, str) else piece for piece in pieces]
        self.taken = 0

    def read1(self, size):
        self.taken += 1
        return self.pieces[self.taken - 1] if self.taken <= len(self.pieces) else b""


def arrivals(*pieces, observers=None):
    """Each row's first value with the number of pieces read when it came, and the log."""
    pipe = Pipe(*pieces)
    log = stream(pipe, InputSettings(), observers)
    return [(pipe.taken, value) for rows in log for value in rows.values[:, 0].tolist()], log


def test_csv_rows_come_as_soon_as_their_line_is_whole():
    rows, log = arrivals(
        "A title\n", "time\tid\tx\ty\r", "\n1700000000000\ta\t1\t", "2\r\n", "1700000000100\ta\t3\t4\n"
    )
    assert (rows, log.counts, log.time_format) == ([(4, 1), (5, 3)], {}, "milliseconds")


def test_without_a_time_column_the_time_is_now():
    (rows,) = stream(Pipe("id,lat,lon\na,50,8\n"), InputSettings())
    assert np.isnan(rows.time).all() and rows.geodetic and rows.values[0, :2].tolist() == [8, 50]


@pytest.mark.parametrize("together", [False, True])
def test_bad_csv_lines_never_end_the_stream(together):
    bad = [b'1,"a,1,2\n', b"\xff\xfe\x00\n", b"1,a,1,2,3\n", b"soon,a,1,2\n", b"1," + b"a" * 200 + b",1,2\n"]
    pieces = [b"time,id,x,y\n", *bad, b"2,a,5,6\n"]
    rows, log = arrivals(*([b"".join(pieces)] if together else pieces))
    assert ([x for _, x in rows], sum(log.counts.values())) == ([5], len(bad))


@pytest.mark.parametrize("together", [False, True])
def test_json_lines_may_differ_in_keys_and_be_bad(together, caplog):
    pieces = [
        '1,"y":2}\n',
        '{"id":"a","x":1,"y":2}\n',
        '{"hello":1}\n',
        '{"id":"a","x":1,"X":2,"y":2}\n',
        '{"id":"a","target":"b","dx":3,"dy":4}\n',
        '{"x":1,"y":2}\n',
    ]
    rows, log = arrivals(*(["".join(pieces)] if together else pieces))
    assert ([x for _, x in rows], sum(log.counts.values())) == ([1, 3], 4)
    assert together or rows == [(2, 1), (5, 3)]
    assert "line 1" in caplog.text


def test_an_endless_line_is_not_held():
    rows, log = arrivals("id,x,y\n", *["9" * MAX_LINE_BYTES] * 3, "\na,1,2\n")
    assert (rows, log.counts) == ([(5, 1)], {"damaged": 1})


def test_counts_are_announced_without_rows():
    assert [len(rows) for rows in stream(Pipe("id,x,y\na,1,2\n", "a,,\n"), InputSettings())] == [1, 0]


def test_a_header_that_cannot_work_is_an_error():
    with pytest.raises(InputError, match="no column is a position"):
        arrivals("time,id,p,q\n", "0,a,1,2\n")


def test_an_nmea_fix_comes_with_its_last_sentence(sentence):
    pieces = []
    for second in range(3):
        pieces.append(sentence(f"GPRMC,00000{second},A,4800.0,N,00{second + 1}00.0,E,1,90,010124,,"))
        pieces.append(sentence(f"GPGGA,00000{second},4800.0,N,00{second + 1}00.0,E,1,8,1,0,M,0,M,,"))
    rows, log = arrivals(*pieces)
    assert (rows, log.time_format) == ([(2, 1), (4, 2), (6, 3)], "date")


def test_a_general_model_counts_steps_across_reads():
    observers = [LinearSensor("gauge", ["z"], np.eye(1), np.eye(1))]
    log = stream(Pipe("z\n", "1\n", "\n", "3\n"), InputSettings(), observers, dt=0.5)
    assert [time for rows in log for time in rows.time] == [0, 1]


def test_a_first_device_with_no_clock_does_not_decide_the_unit_for_the_others():
    pipe = Pipe("id,time,x,y\nunset,5000,0,0\n", "a,1700000000500,0,0\n", "b,1700000001,0,0\n")
    assert [rows.time[0] for rows in stream(pipe, InputSettings())] == [5000, 1_700_000_000.5, 1_700_000_001]


@pytest.mark.parametrize("first", range(4))
@pytest.mark.parametrize("line", ['{{"time": {}, "id": "a", "x": 1, "y": 2}}\n', "{},a,1,2\n"])
@pytest.mark.parametrize("together", [False, True])
def test_devices_in_one_pipe_need_not_write_their_times_alike(line, first, together):
    times = ['"2023-11-14T22:13:20Z"', "1700000000", '"2023-11-14T23:13:20+01:00"', "1700000000000"]
    lines = [line.format(time) for time in (*times[first:], *times[:first], '"soon"')]
    lines = ["time,id,x,y\n"] * ("time" not in line) + lines
    log = stream(Pipe(*(["".join(lines)] if together else lines)), InputSettings())
    assert [time for rows in log for time in rows.time.tolist()] == [1.7e9] * 4
    assert log.counts == {"bad_time": 1}
