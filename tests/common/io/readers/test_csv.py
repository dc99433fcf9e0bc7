"""CSV as editors and spreadsheets save it."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from codedtrack.common.errors import InputError
from codedtrack.common.io.readers import numbers
from codedtrack.common.io.readers.formats import lines

NAN = np.nan
HEADER = "time,id,x,y,vx,vy,target,dx,dy\n"
BODY = (
    "0.0,007,1234.5,-2.25,1.5,0.5,,,\n0.0,Müller,10.5,20.5,,,007,-3.5,4.5\n0.5,007,1235.25,-2.0,1.5,0.5,,,\n"
)
CLEAN = HEADER + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def zipped(*texts):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for number, text in enumerate(texts):
            archive.writestr(f"{number}.csv", text)
    return buffer.getvalue()


SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "no last line end": CLEAN.rstrip(),
    "tabs in utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "pipes": CLEAN.replace(",", "|"),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("1234", "1.234").replace("1235", "1\u00a0235"),
    "sep line": "sep=;\n" + GERMAN,
    "title": "Fleet export, time and id\n\nBy,someone\n" + CLEAN,
    "commented header": "# made by a logger\n# " + CLEAN + "# the end\n",
    "empty rows": HEADER + "\n,,,,,,,,\n" + BODY.replace("\n", "\n  \n") + ",,,,,,,,\n",
    "capitals": HEADER.upper().replace(",", " , ") + BODY,
    "quotes": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "spaces and quotes": re.sub(r"[^,\n]+", r' "\g<0>"', CLEAN),
    "separator at the end of rows": HEADER + BODY.replace("\n", ",\n"),
    "empty cells at the end left out": CLEAN.replace(",,,\n", "\n"),
    "line end in a cell": "note," + HEADER + "".join(f'"a,\nb",{row}' for row in BODY.splitlines(True)),
    "units row": HEADER + "s,,m,m,m/s,m/s,,m,m\n" + BODY,
    "R's NA": CLEAN.replace(",,,\n", ",NA,NA,NA\n"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
}


@pytest.mark.parametrize("block", [lines.BLOCK_BYTES, 16])
@pytest.mark.parametrize("form", SAVED)
def test_every_form_gives_the_same_rows(read, form, block, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_BYTES", block)
    log = read(SAVED[form])
    assert (log.time, log.counts) == ([0, 0, 0, 0.5], {})
    assert (log.ids, log.targets) == (["007", "Müller", "Müller", "007"], ["", "", "007", ""])
    assert_array_equal(
        log.values,
        [[1234.5, -2.25, 1.5, 0.5], [10.5, 20.5, NAN, NAN], [-3.5, 4.5, NAN, NAN], [1235.25, -2, 1.5, 0.5]],
    )


def test_columns_aligned_with_spaces(read):
    assert read("time   x     y\n  0   1.5   2\n 10  11.5  12\n").values[:, :2].tolist() == [
        [1.5, 2],
        [11.5, 12],
    ]


def test_standard_input(read, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SAVED["gzip"])))
    read("-").assert_same(read(CLEAN))


def test_a_guessed_code_page_is_told_and_can_be_overridden(read, caplog):
    assert read("time,id,x,y\n0,Автобус номер один,1,2\n".encode("cp1251")).ids == ["Автобус номер один"]
    assert "--encoding" in caplog.text
    assert read("time,id,x,y\n0,Łódź,1,2\n".encode("cp1250"), encoding="cp1250").ids == ["Łódź"]


def test_files_joined_in_two_encodings_keep_one_id(read):
    assert read("time,id,x,y\n0,Zoë,1,2\n".encode() + "1,Zoë,1,2\n".encode("cp1252")).ids == ["Zoë", "Zoë"]


def test_a_comma_that_could_group_thousands_needs_the_flag(read):
    text = 'time,x,y\n0,"1,234","2,500"\n'
    with pytest.raises(InputError, match=r"line 2: .*'1,234'.*--decimal"):
        read(text)
    assert read(text, decimal="comma").values[0, 0] == 1.234
    assert read(text, decimal="point").values[0, 0] == 1234


def test_another_column_settles_the_decimal_mark(read):
    assert read("time;x;y\n0;1.234;2,5\n").values[0, :2].tolist() == [1234, 2.5]
    assert read("time;x;y\n0;1.234;2.5\n").values[0, :2].tolist() == [1.234, 2.5]


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("−1.5", None, -1.5),
        ("(1.5)", None, -1.5),
        ("1.5-", None, -1.5),
        ("１２", None, 12),
        ("1'234.5", None, 1234.5),
        ("12 m", "m", 12),
        ("12 km", "m", None),
        ("1,2,3", None, None),
        ("1_0", None, None),
        ("1.5°W", "degrees", -1.5),
        ("50°30'36\"N", "degrees", 50.51),
        ("S 10 30.0", "degrees", -10.5),
    ],
)
def test_spellings_of_numbers(text, unit, value):
    assert numbers.parse(text, ".", unit) == pytest.approx(value)


def test_a_bad_cell_costs_only_itself(read, caplog):
    log = read("time,x,y\n0,1,2\n\n1,#DIV/0!,3\n2,inf,oops\n")
    assert_array_equal(log.values[:, :2], [[1, 2], [NAN, 3]])
    assert log.counts == {"damaged": 1}
    assert "line 4: '#DIV/0!'" in caplog.text


def test_damaged_rows_are_counted_and_spare_their_neighbours(read):
    log = read('time,id,x,y\n0,a,1,2\n1,a,1,2,3\n2,"a,1,2\n3,a,1,2\ntime,id,x,y\n4,,1,2\n5,a,,\nTotal,,5,5\n')
    assert log.time == [0, 3]
    assert log.counts == {"damaged": 1, "bad_time": 2, "no_id": 1, "empty": 2}


def test_a_last_line_cut_short_is_not_believed(read):
    log = read("time,x,y,vx\n0,100.5,200.5,1\n1,101.5,2")
    assert (log.time, log.counts) == ([0], {"damaged": 1})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (HEADER, "has a header but no rows"),
        ("1,2,3\n4,5,6\n", "has no header"),
        ("a,b\n1,2\n", "no column is a position.*'a', 'b'.*--columns"),
        ("x,y\n1,2\n", "no column is the time.*--columns time="),
        ("time,x,y\nsoon,1,2\n", "no row is usable.*line 2: 'soon'"),
        (f"time,id,x,y\n0,a,1,2\n0,{'b' * 129},1,2\n", "line 3: .*longer than 128"),
        (SAVED["gzip"][:-20], "damaged or cut short"),
        (zipped(CLEAN, CLEAN), "archive of 2 files"),
        (np.random.default_rng(0).bytes(3000), "is not text"),
        ("missing.csv", "missing.csv: No such file"),
        (".", "is a folder"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_what_stops_a_run_is_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_file_without_rows_is_only_a_warning_among_others(read, caplog):
    assert read(HEADER, CLEAN).rows == 4
    assert "has a header but no rows" in caplog.text
