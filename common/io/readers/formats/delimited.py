"""CSV and its kin. Arrow parses regular blocks; the csv module takes those that are not."""

import csv
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.csv

from codedtrack.common.io.readers import cells
from codedtrack.common.io.readers.cells import RawRows
from codedtrack.common.io.readers.formats import MOST_LINES_ABOVE_HEADER, Context
from codedtrack.common.io.readers.formats.lines import BLOCK_BYTES, MAX_LINE_BYTES, count_lines
from codedtrack.common.io.readers.notes import NoRows, quoted

_SEPARATORS = ",;\t| "
_MOST_LINES_IN_A_CELL = 100


@dataclass(frozen=True)
class _Header:
    line: int  # counted from 0
    separator: str
    names: tuple[str, ...]


def read(blocks: Iterator[bytes], context: Context) -> Iterator[RawRows]:
    head, header = b"", None
    for block in blocks:
        head += block
        top = [line.decode() for line in head.split(b"\n", MOST_LINES_ABOVE_HEADER)[:MOST_LINES_ABOVE_HEADER]]
        header = _find_header(top, context)
        is_all = len(top) == MOST_LINES_ABOVE_HEADER or len(head) > BLOCK_BYTES
        if is_all or (header and context.is_header(header.names)):
            break
    if header is None:
        if context.notes.live:
            return
        raise NoRows(f"{context.notes.name}: is empty")
    if all(re.match(r"\s*([-+.]?\d|$)", name) for name in header.names) and not context.is_header(
        header.names
    ):
        raise context.notes.error(
            "has no header. Add a first line that names the columns, such as time,id,x,y."
        )
    if len(header.names) == 1 and not context.settings.separator:
        header = replace(header, separator=";")  # a comma in the only column is a decimal mark
    context.notes.understood.update(separator=header.separator, header_line=header.line + 1)
    body = b"".join(head.split(b"\n", header.line + 1)[header.line + 1 :])
    parser = _Parser(header, context)
    for block in _whole_records(itertools.chain([body], blocks), context.notes.live):
        yield parser.parse(block)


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
    best, best_key = None, (-1, False, 0)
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
            if separator == " " and len(separators) > 1 and not fits:
                continue
            key = (score, fits and score > 0, len(names) if not score and separator != " " else 0)
            if key > best_key:
                best, best_key = _Header(number, separator, tuple(name.strip() for name in names)), key
        if best and best.line < number - 5 and best_key[1] and context.is_header(best.names):
            break
    return best


def _whole_records(blocks: Iterator[bytes], live: bool) -> Iterator[bytes]:
    """Blocks that do not end inside a quoted cell."""
    rest = b""
    for block in blocks:
        block, rest = rest + block, b""
        if not live and b'"' in block and block.count(b'"') % 2:
            end = len(block)
            for _ in range(_MOST_LINES_IN_A_CELL):
                end = block.rfind(b"\n", 0, max(end - 1, 0)) + 1
                if block.count(b'"', end) % 2:
                    if len(block) - end < MAX_LINE_BYTES:
                        block, rest = block[:end], block[end:]
                    break
        if block:
            yield block
    if rest:
        yield rest


class _Parser:
    def __init__(self, header: _Header, context: Context) -> None:
        self._names, self._separator, self._notes = header.names, header.separator, context.notes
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

    def parse(self, block: bytes) -> RawRows:
        if self._separator == " ":
            block = re.sub(rb"(?m)^ +| +$", b"", block)
            block = block if b'"' in block else re.sub(rb"  +", b" ", block)
        count = count_lines(block) + (not block.endswith(b"\n"))
        batch = self._regular(block, count) or self._irregular(block)
        self._line += count
        return batch

    def _regular(self, block: bytes, count: int) -> RawRows | None:
        if b'"' in block and (block.count(b'"') % 2 or self._separator.encode() + b' "' in block):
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
        return RawRows(
            self._names, [cells.plain(column) for column in table.columns], self._line + lines, True
        )

    def _irregular(self, block: bytes) -> RawRows:
        texts = block.decode().removesuffix("\n").split("\n")
        width = len(self._names)
        rows, lines = [], []
        for index, fields in self._records(texts):
            line, text = self._line + index, texts[index].strip()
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
        index = 0
        while index < len(texts):
            text, used = texts[index], 1
            if '"' not in text:
                fields = text.split(self._separator)
            else:
                fields = _fields(text, self._separator)
                if text.count('"') % 2 and not self._notes.live:
                    ahead = (line + "\n" for line in texts[index : index + _MOST_LINES_IN_A_CELL])
                    reader = csv.reader(ahead, delimiter=self._separator, skipinitialspace=True, strict=True)
                    try:
                        if len(whole := next(reader)) == len(self._names):
                            fields, used = whole, reader.line_num
                    except csv.Error:
                        pass
                if not fields:
                    self._notes.leave_out("damaged", "rows with an oversize cell", self._line + index)
            yield index, fields
            index += used
