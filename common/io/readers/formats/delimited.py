"""CSV and its kin. Arrow parses regular blocks; the csv module takes those that are not."""

import csv
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from codedtrack.common.io.readers import cells
from codedtrack.common.io.readers.cells import Cells, RawRows
from codedtrack.common.io.readers.formats import MOST_LINES_ABOVE_HEADER, Context
from codedtrack.common.io.readers.formats.lines import BLOCK_BYTES, MAX_LINE_BYTES, count_lines
from codedtrack.common.io.readers.notes import NoRows, quoted

_SEPARATORS = ",;\t| "
# What Markdown and database shells draw around a table's cells, and the count that they put below it.
_DRAWN = re.compile("[│┃┆]|(?:[─━═╌┌┬┐├┼┤└┴┘╞╪╡])+")
_RULE = re.compile(rb"(?m)^(?:[ |+:]*[-=]{3}[-=|+: ]*|\(\d+ rows?\)|\d+ rows? in set.*)$")
_DATE_AND_TIME = r"(\d[-/.]\d+) +(\d\d?:\d\d)"


@dataclass(frozen=True)
class _Header:
    line: int  # counted from 0
    separator: str
    names: tuple[str, ...]
    splits_times: bool = False  # whether the space in a date and time parts it, under one name


def read(blocks: Iterator[bytes], context: Context) -> Iterator[RawRows]:
    head = b""
    header = None
    blocks = map(_undrawn, blocks)
    for block in blocks:
        head += block
        top = [line.decode() for line in head.split(b"\n", MOST_LINES_ABOVE_HEADER)[:MOST_LINES_ABOVE_HEADER]]
        numbered = _find_first_report(top, context)
        header = numbered or _find_header(top, context)
        is_all = len(top) == MOST_LINES_ABOVE_HEADER or len(head) > BLOCK_BYTES
        if is_all or numbered or (header and context.is_header(header.names)):
            break
    if header is None:
        context.notes.supply.refuse(NoRows(f"{context.notes.name}: is empty"))
        return
    if not context.numbered:
        context.refuse_headless(header.names)
    if len(header.names) == 1 and not context.settings.separator:
        header = replace(header, separator=";")  # a comma in the only column is a decimal mark
    context.notes.understood.update(separator=header.separator, header_line=header.line + 1)
    body = b"".join(head.split(b"\n", header.line + 1)[header.line + 1 :])
    parser = _Parser(header, context)
    supply = context.notes.supply
    records = _whole_records(itertools.chain([body], blocks), supply.most_lines_in_a_cell)
    for attempted in supply.mapped(parser.attempt, records):
        yield parser.finish(*attempted)


def _undrawn(block: bytes) -> bytes:
    """Without rules, whose lines stay as empty ones, and without zero bytes as padding."""
    if b"\0" in block:
        block = re.sub(rb"\0+(?=[,;\n]|\Z)", b"", block)
    if not block.isascii() and re.search("│|┃|┆|───".encode(), block):
        block = _DRAWN.sub(lambda found: "|" if found[0] in "│┃┆" else "---", block.decode()).encode()
    ends = block[:4096] + block[-4096:]
    return _RULE.sub(b"", block) if b"---" in ends or b"===" in ends or b" row" in ends else block


def _find_first_report(lines: list[str], context: Context) -> _Header | None:
    """For a log without a header, whose columns --columns gives by number."""
    for number, line in enumerate(lines if context.numbered else ()):
        # A comma may be a decimal mark, and a space part of a date, so they come last.
        for separator in context.settings.separator or ";\t|, ":
            fields = _fields(line, separator)
            if not line.startswith("#") and context.is_first_report(fields):
                width = max(len(_fields(other, separator)) for other in lines[number:])
                return _Header(number - 1, separator, tuple(str(place + 1) for place in range(width)))
            if context.is_header(fields):
                return None
    return None


def _fields(line: str, separator: str) -> list[str]:
    try:
        return next(
            csv.reader(
                [line.strip() if separator == " " else line], delimiter=separator, skipinitialspace=True
            ),
            [],
        )
    except csv.Error:
        return []


def _find_header(lines: list[str], context: Context) -> _Header | None:
    """The line that names the most useful columns or, if none does, the first of the widest."""
    separators = context.settings.separator or _SEPARATORS
    if told := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE):
        separators = context.settings.separator or told[1]
    best = None
    best_key = (-1, False, 0)
    for number, line in enumerate(lines):
        if not line.strip() or (best and best_key[0] and not re.search(r"[^\W\d_]", line)):
            continue
        for separator in separators:
            if separator not in line and separator != separators[0]:
                continue
            # Spaces part the words of titles too, so they separate fields only where nothing else does.
            if separator == " " and len(separators) > 1 and re.search(r"[,;\t|]", line):
                continue
            names = _fields(re.sub(r"^#+ +", "", line), separator)
            score = context.header_score(names)
            below = next((other for other in lines[number + 1 :] if other.strip()), line)
            fits = len(_fields(below, separator)) == len(names)
            joined = re.sub(_DATE_AND_TIME, r"\1T\2", below)
            splits_times = separator == " " and not fits and len(_fields(joined, " ")) == len(names)
            fits |= splits_times
            if separator == " " and len(separators) > 1 and not fits:
                continue
            key = (score, fits and score > 0, len(names) if not score and separator != " " else 0)
            if key > best_key:
                best = _Header(number, separator, tuple(name.strip() for name in names), splits_times)
                best_key = key
        if best and best.line < number - 5 and best_key[1] and context.is_header(best.names):
            break
    return best


def _whole_records(blocks: Iterator[bytes], most_lines: int) -> Iterator[bytes]:
    """Blocks that do not end inside a quoted cell."""
    rest = b""
    for block in blocks:
        block = rest + block
        rest = b""
        if b'"' in block and block.count(b'"') % 2:
            end = len(block)
            for _ in range(most_lines - 1):
                end = block.rfind(b"\n", 0, max(end - 1, 0)) + 1
                if block.count(b'"', end) % 2:
                    if len(block) - end < MAX_LINE_BYTES:
                        block, rest = block[:end], block[end:]
                    break
        if block:
            yield block
    if rest:
        yield rest


def _trimmed(column: Cells) -> Cells:
    """A cell of spaces is an empty one."""
    column = pc.utf8_trim(column, " ")
    return pc.if_else(pc.equal(column, ""), None, column)


def _lines_in(block: bytes) -> int:
    return count_lines(block) + (not block.endswith(b"\n"))


class _Parser:
    def __init__(self, header: _Header, context: Context) -> None:
        self._names = header.names
        self._separator = header.separator
        self._splits_times = header.splits_times
        self._notes = context.notes
        self._line = header.line + 2
        # In a log of one column, an empty line is an empty cell.
        self._keeps_empty_lines = len(header.names) == 1
        self._has_short_rows = False
        keys = [str(index) for index in range(len(header.names))]
        self._options = {
            "read_options": pa.csv.ReadOptions(
                column_names=keys, use_threads=False, block_size=8 * BLOCK_BYTES
            ),
            "parse_options": pa.csv.ParseOptions(
                delimiter=header.separator, ignore_empty_lines=not self._keeps_empty_lines
            ),
            "convert_options": pa.csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(keys, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        }

    def attempt(self, block: bytes) -> tuple[bytes, int, RawRows | None]:
        """The block tidied, its lines and, if Arrow can parse it, its rows. Any thread may call this."""
        if self._separator == " ":
            block = re.sub(rb"(?m)^ +| +$", b"", block)
            block = block if b'"' in block else re.sub(rb"  +", b" ", block)
        if self._splits_times:
            block = re.sub(_DATE_AND_TIME.encode(), rb"\1T\2", block)
        count = _lines_in(block)
        return block, count, self._regular(block, count)

    def finish(self, block: bytes, count: int, regular: RawRows | None) -> RawRows:
        batch = replace(regular, lines=self._line + regular.lines) if regular else self._irregular(block)
        self._line += count
        mark = self._separator.encode()
        is_padded = mark + b" " in block[:4096] or b" " + mark in block[:4096]
        return replace(batch, columns=list(map(_trimmed, batch.columns))) if is_padded else batch

    def _regular(self, block: bytes, count: int) -> RawRows | None:
        padded_quote = re.escape(self._separator.encode()) + b' +"'
        if b'"' in block and (block.count(b'"') % 2 or (b' "' in block and re.search(padded_quote, block))):
            return None
        if block.startswith(b"#") or (b"#" in block and b"\n#" in block) or b"`" in block[-8:]:
            return None
        try:
            table = pa.csv.read_csv(pa.BufferReader(block), **self._options)
        except pa.ArrowInvalid:
            return None
        lines = np.arange(count)
        if table.num_rows != count:
            ends = np.flatnonzero(np.frombuffer(block.removesuffix(b"\n") + b"\n", np.uint8) == 10)
            lines = lines[np.diff(ends, prepend=-1) > 1]
            if table.num_rows != len(lines):
                return None
        return RawRows(self._names, [cells.plain(column) for column in table.columns], lines, True)

    def _irregular(self, block: bytes) -> RawRows:
        texts = block.decode().removesuffix("\n").split("\n")
        width = len(self._names)
        rows = []
        lines = []
        for index, fields in self._records(texts):
            line = self._line + index
            text = texts[index].strip()
            is_remark = text.startswith("```") or (
                text.startswith("#") and (len(fields) < width or text[1:2] == " ")
            )
            if is_remark or (not text and len(fields) <= 1 and not self._keeps_empty_lines):
                continue
            if any(field.strip() for field in fields[width:]):
                what = "rows with more fields than the header; check --separator and the quotes"
                self._notes.leave_out("damaged", what, line, quoted(text))
                fields = []
            elif len(fields) < width and not self._keeps_empty_lines:
                if index == len(texts) - 1 and not block.endswith(b"\n") and not self._has_short_rows:
                    self._notes.leave_out("damaged", "a last line that is cut short", line, quoted(text))
                    continue
                if not self._has_short_rows:
                    self._notes.warn(
                        f"rows such as line {line} have too few fields; the last are taken as empty"
                    )
                self._has_short_rows = True
            # A damaged row stays as an empty one, since it is still a step of a general model.
            rows.append([field or None for field in fields[:width]] + [None] * (width - len(fields)))
            lines.append(line)
        return replace(cells.from_rows(self._names, rows, lines), saved_as_text=True)

    def _records(self, texts: list[str]) -> Iterator[tuple[int, list[str]]]:
        """Each record's first line and fields. A quote that is never closed spoils only its own line."""
        most_lines = self._notes.supply.most_lines_in_a_cell
        index = 0
        while index < len(texts):
            text = texts[index]
            used = 1
            if '"' not in text:
                fields = text.split(self._separator)
            else:
                fields = _fields(text, self._separator)
                if text.count('"') % 2:
                    ahead = (line + "\n" for line in texts[index : index + most_lines])
                    reader = csv.reader(ahead, delimiter=self._separator, skipinitialspace=True, strict=True)
                    try:
                        if len(whole := next(reader)) == len(self._names):
                            fields = whole
                            used = reader.line_num
                    except csv.Error:
                        pass
                if not fields:
                    self._notes.leave_out("damaged", "rows with an oversize cell", self._line + index)
            yield index, fields
            index += used
