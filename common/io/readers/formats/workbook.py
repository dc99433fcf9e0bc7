"""Excel workbooks."""

import itertools
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any, BinaryIO

import openpyxl

from codedtrack.common.errors import InputError
from codedtrack.common.io.readers import cells, columns
from codedtrack.common.io.readers.cells import BATCH_ROWS, RawRows
from codedtrack.common.io.readers.formats import MOST_LINES_ABOVE_HEADER, Context
from codedtrack.common.io.readers.notes import NoRows


@contextmanager
def _guard(context: Context) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which we do not read
            yield
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise context.notes.error(f"is not a readable xlsx workbook: {error}") from None


def read(file: BinaryIO, context: Context) -> Iterator[RawRows]:
    context.notes.unit = "row"
    with _guard(context):
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    with closing(book):
        with _guard(context):
            sheet, header_row, names = _choose(book, context)
        context.notes.understood.update(sheet=sheet.title, header_line=header_row)
        rows = sheet.iter_rows(min_row=header_row + 1, max_col=len(names), values_only=True)
        first, size = header_row + 1, max(min(BATCH_ROWS, 500_000 // len(names)), 1)
        while True:
            with _guard(context):
                part = [row or (None,) * len(names) for row in itertools.islice(rows, size)]
            if not part:
                return
            # As in CSV, a sheet may end in rows that hold nothing but formatting.
            yield replace(cells.from_rows(names, part, range(first, first + len(part))), saved_as_text=True)
            first += len(part)


def _choose(book: Any, context: Context) -> tuple[Any, int, list[str]]:
    """The sheet with the log, and the number and names of its header."""
    sheets, titles = book.worksheets, [sheet.title for sheet in book.worksheets]
    if wanted := context.settings.sheet:
        sheets = [sheets[index] for index in columns.find(titles, wanted)]
        if not sheets:
            raise context.notes.error(
                f"--sheet names {wanted!r}, but the sheets are {columns.listing(titles)}"
            )
    found = [(sheet, *header) for sheet in sheets if (header := _header(sheet, context))]
    if not found:
        raise NoRows(f"{context.notes.name}: is empty")
    logs = [choice for choice in found if context.is_header(choice[2])]
    logs.sort(key=lambda choice: choice[0].sheet_state != "visible")
    if len(logs) > 1:
        others = columns.listing([sheet.title for sheet, _, _ in logs[1:]])
        context.notes.warn(f"only sheet {logs[0][0].title!r} is read. For {others}, pass --sheet.")
    return (logs or found)[0]


def _header(sheet: Any, context: Context) -> tuple[int, list[str]] | None:
    sheet.reset_dimensions()  # some writers state a wrong size
    top = itertools.islice(sheet.iter_rows(values_only=True), MOST_LINES_ABOVE_HEADER)
    rows = [["" if value is None else str(value).strip() for value in row] for row in top]
    if not any(map(any, rows)):
        return None
    best = max(range(len(rows)), key=lambda i: (context.header_score(rows[i]), sum(map(bool, rows[i]))))
    return best + 1, rows[best]
