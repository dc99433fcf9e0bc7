"""Small files that would take minutes or gigabytes."""

import gzip
import io
import zipfile

import openpyxl
import pytest

from codedtrack.common.errors import InputError
from codedtrack.common.io.readers.formats import bulk, records

SHEET = "xl/worksheets/sheet1.xml"


def workbook(part, before, inserted):
    book, plain, result = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    book.active.append(["time", "x", "y"])
    book.active.append([0, 1, 2])
    book.save(plain)
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(result, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            text = old.read(name).decode()
            new.writestr(name, text.replace(before, inserted + before, 1) if name == part else text)
    return result.getvalue()


def wide_and_long():
    book, result = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["time", "x", "y"])
    book.active["XFD1"] = book.active["A1000000"] = "far"
    book.save(result)
    return result.getvalue()


TOO_MUCH = {
    "1,048,576 rows": lambda: workbook(SHEET, "</sheetData>", '<row r="2000000000"><c><v>1</v></c></row>'),
    "16,384 cells in a row": lambda: workbook(SHEET, "</row>", "<c/>" * 500_000),
    "100 times its size": lambda: workbook(SHEET, "</sheetData>", f"<row>{'<c/>' * 9999}</row>" * 300),
    "150,000 styles": lambda: workbook("xl/styles.xml", "</cellXfs>", "<xf/>" * 200_000),
    "40,000,000 cells, empty or not": wide_and_long,
    "100 levels": lambda: "<fcd-export>\n" + "<a>" * 10_000,
    "1,048,576 characters": lambda: f'<gpx>\n<trk a="{"x" * 2**21}"/></gpx>',
    "200 times its size": lambda: gzip.compress(b"[" + b'{"time":0,"x":1,"y":2},' * 800_000 + b"{}]"),
}


@pytest.mark.parametrize("limit", TOO_MUCH)
def test_the_limit_is_named(read, limit):
    with pytest.raises(InputError, match=f"limit (of|is) {limit}"):
        read(TOO_MUCH[limit]())


def test_cells_and_values_are_counted_before_they_are_parsed(read, monkeypatch):
    monkeypatch.setattr(bulk, "MAX_CELLS", 5)
    monkeypatch.setattr(records, "MAX_DOCUMENT_VALUES", 5)
    with pytest.raises(InputError, match="limit of 5 cells"):
        read(workbook(SHEET, "", ""))
    with pytest.raises(InputError, match=r"5 values\. Save it as JSON Lines"):
        read(b"[{},{},{},")
