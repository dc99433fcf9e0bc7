"""CSV, TSV, JSON Lines and GeoJSON. msgspec prints the numbers, several times faster than Python does."""

import gzip
import re
from collections.abc import Iterable
from typing import Any, BinaryIO

import msgspec

from codedtrack.common.arrays import Floats
from codedtrack.common.errors import InputError
from codedtrack.common.io.writers.base import Writer
from codedtrack.common.io.writers.table import FLEET_COLUMNS, Columns, tabulate
from codedtrack.common.trajectory import Trajectory

# What a spreadsheet would run. An id that looks escaped already is escaped too, so that it reads back.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_NUMBER = re.compile(r"[+-]([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


def escape(text: str) -> str:
    return "'" + text if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def unescape(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


class _TextWriter(Writer):
    def __init__(self, file: BinaryIO, is_packed: bool) -> None:
        super().__init__()
        self._file = file
        self._packer = gzip.GzipFile("", "wb", 3, file, mtime=0) if is_packed else None
        self._has_begun = False

    def _put(self, data: bytes) -> None:
        (self._packer or self._file).write(data)
        self._has_begun = True
        self._file.flush()

    def _finish(self) -> None:
        if self._packer:
            self._packer.close()
        self._file.flush()


class DelimitedWriter(_TextWriter):
    def __init__(self, file: BinaryIO, is_packed: bool, separator: str) -> None:
        super().__init__(file, is_packed)
        self._separator = separator

    def _emit(self, trajectory: Trajectory) -> None:
        table = tabulate(self._as_first(trajectory), rounded=True)
        if not self._has_begun:
            self._header(table.names)
        if not len(table.numbers):
            return
        fields = [table.per_row([str(time) for time in table.times])]
        if table.ids is not None:
            cells = {name: self._cell(name) for name in set(table.ids)}
            fields.append([cells[name] for name in table.ids])
        fields += [self._numbers(table.numbers), table.per_row(table.statuses)]
        if (rest := table.after_status).size:
            fields.append(self._numbers(rest))
        self._put(("\n".join(map(self._separator.join, zip(*fields, strict=True))) + "\n").encode())

    def _finish(self) -> None:
        if not self._has_begun:
            self._header(FLEET_COLUMNS)
        super()._finish()

    def _header(self, names: Iterable[str]) -> None:
        self._put((self._separator.join(map(self._cell, names)) + "\n").encode())

    def _numbers(self, values: Floats) -> list[str]:
        text = msgspec.json.encode(values.tolist()).decode()[2:-2].replace("null", "")
        return text.replace(",", self._separator).split(f"]{self._separator}[")

    @staticmethod
    def _cell(text: str) -> str:
        text = escape(text)
        # A spreadsheet may split at semicolons or tabs whatever the file uses, and find a formula there.
        return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text


def _records(table: Columns) -> list[Any]:
    fields = [table.per_row(table.times), *([] if table.ids is None else [table.ids])]
    fields += [*table.numbers.T.tolist(), table.per_row(table.statuses)]
    fields += table.after_status.T.tolist()
    keys = {f"field{index}": name for index, name in enumerate(table.names)}
    if all(re.fullmatch(r"\w+", name) for name in table.names):
        return list(map(msgspec.defstruct("Row", list(keys), rename=keys, gc=False), *fields))
    return [dict(zip(table.names, row, strict=True)) for row in zip(*fields, strict=True)]


class JsonLinesWriter(_TextWriter):
    def _emit(self, trajectory: Trajectory) -> None:
        self._put(msgspec.json.Encoder().encode_lines(_records(tabulate(trajectory, rounded=True))))


class GeoJsonWriter(_TextWriter):
    """One Point feature per row and line, with the row as its properties."""

    _OPENING = b'{"type":"FeatureCollection","features":[\n'

    def _emit(self, trajectory: Trajectory) -> None:
        table = tabulate(trajectory, rounded=True)
        if not len(table.numbers):
            return
        if table.lat_lon is None:
            raise InputError("GeoJSON needs latitude and longitude, and these estimates have none")
        places = msgspec.json.encode(table.lat_lon[:, ::-1].tolist())[2:-2].split(b"],[")
        rows = msgspec.json.Encoder().encode_lines(_records(table)).split(b"\n")[:-1]
        features = (
            b'{"type":"Feature","geometry":%b,"properties":%b}'
            % (b"null" if b"null" in place else b'{"type":"Point","coordinates":[%b]}' % place, row)
            for place, row in zip(places, rows, strict=True)
        )
        self._put((b",\n" if self._has_begun else self._OPENING) + b",\n".join(features))

    def _finish(self) -> None:
        self._put((b"" if self._has_begun else self._OPENING) + b"\n]}\n")
        super()._finish()
