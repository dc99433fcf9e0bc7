"""Excel workbooks."""

import itertools
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any, BinaryIO

import openpyxl

from codedtrack.common.errors import InputError
from codedtrack.common.io.readers import cells, columns
from codedtrack.common.io.readers.cells import BATCH_ROWS, RawRows
from codedtrack.common.io.readers.formats import MOST_LINES_ABOVE_HEADER, Context, bulk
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
        last_rows = bulk.check(file, context.notes)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    with closing(book):
        with _guard(context):
            sheet, header_row, names = _choose(book, context)
        context.notes.understood.update(sheet=sheet.title, header_line=header_row)
        if book.epoch.year == 1904:
            context.notes.understood["date_system"] = 1904
        bulk.check_area(last_rows.get(sheet._worksheet_path, 0), len(names), context.notes)
        rows = sheet.iter_rows(min_row=header_row + 1, max_col=len(names), values_only=True)
        first = header_row + 1
        size = max(min(BATCH_ROWS, 500_000 // len(names)), 1)
        while True:
            with _guard(context):
                part = [row or (None,) * len(names) for row in itertools.islice(rows, size)]
            if not part:
                return
            part = _with_durations(part, book.epoch)
            # As in CSV, a sheet may end in rows that hold nothing but formatting.
            yield replace(cells.from_rows(names, part, range(first, first + len(part))), saved_as_text=True)
            first += len(part)


def _with_durations(rows: list[Any], epoch: datetime) -> list[Any]:
    """A cell shown as hh:mm:ss that passes 24 hours comes as a date in the calendar's first weeks."""
    end = epoch + timedelta(days=60)
    # The 1900 system's day 1 is two days after its epoch, to make up for a leap day that never was.
    zero = epoch + timedelta(days=epoch.year == 1899)

    def mended(row: Any) -> list[Any]:
        return [value - zero if type(value) is datetime and value <= end else value for value in row]

    return [mended(row) if datetime in map(type, row) else row for row in rows]


def _choose(book: Any, context: Context) -> tuple[Any, int, list[str]]:
    """The sheet with the log, and the number and names of its header."""
    sheets = book.worksheets
    titles = [sheet.title for sheet in sheets]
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
    if not logs and not context.numbered:
        context.refuse_headless(found[0][2])
    return (logs or found)[0]


def _header(sheet: Any, context: Context) -> tuple[int, list[str]] | None:
    sheet.reset_dimensions()  # some writers state a wrong size
    top = itertools.islice(sheet.iter_rows(values_only=True), MOST_LINES_ABOVE_HEADER)
    rows = [["" if value is None else str(value).strip() for value in row] for row in top]
    if not any(map(any, rows)):
        return None
    best = max(range(len(rows)), key=lambda i: (context.header_score(rows[i]), sum(map(bool, rows[i]))))
    first = next((i for i, row in enumerate(rows) if context.is_first_report(row)), None)
    if first is not None and not any(map(context.is_header, rows[:first])):
        return first, [str(place + 1) for place in range(max(map(len, rows)))]
    width = max((place + 1 for place, name in enumerate(rows[best]) if name), default=1)
    return best + 1, rows[best][:width]
