"""Estimates as Arrow tables and Parquet, and any output file read back. PyArrow loads on first use."""

import gzip
import math
import os
import zlib
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

import msgspec
import numpy as np

from codedtrack.common.arrays import Floats, Ints
from codedtrack.common.errors import InputError
from codedtrack.common.estimate import Estimate
from codedtrack.common.io.destinations import start_storing
from codedtrack.common.io.writers import sqlite
from codedtrack.common.io.writers.base import Writer
from codedtrack.common.io.writers.table import (
    FLEET_COLUMNS,
    FLEET_NUMBERS,
    TICKS,
    column_names,
    in_unit,
    microseconds,
    split_seconds,
)
from codedtrack.common.io.writers.text import unescape
from codedtrack.common.overlap import Behind
from codedtrack.common.trajectory import Trajectory

_ROW_GROUP_CELLS = 2**20
# Each column of each row group costs as much time as 500 values, and stays in memory for the footer.
_FEWEST_ROWS = 500
_NOISE = ("x", "y", "vx", "vy", "lat", "lon")  # Their digits do not compress, and trying takes time.


def _empty() -> Any:
    import pyarrow as pa

    fields = [(name, pa.string() if name in ("id", "status") else pa.float64()) for name in FLEET_COLUMNS]
    return pa.schema(fields).empty_table()


def _numbers(values: Floats | Ints) -> Any:
    """`pa.array` would import pandas, where that is installed, which takes longer than a million rows."""
    import pyarrow as pa

    flat = np.ascontiguousarray(values)
    return pa.Array.from_buffers(pa.from_numpy_dtype(flat.dtype), len(flat), [None, pa.py_buffer(flat)])


def _columns(values: Floats) -> list[Any]:
    """Of a matrix. Thousands of slices of one array are made far sooner than as many arrays."""
    rows, width = values.shape
    whole = _numbers(values.T.ravel())
    return [whole.slice(column * rows, rows) for column in range(width)]


@lru_cache(maxsize=2)  # A fleet's names mostly stay the same.
def _texts(texts: tuple[str, ...]) -> Any:
    import pyarrow as pa

    encoded = list(map(str.encode, texts))
    ends = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    return pa.StringArray.from_buffers(len(encoded), pa.py_buffer(ends), pa.py_buffer(b"".join(encoded)))


def _times(trajectory: Trajectory) -> Any:
    """One for each step."""
    import pyarrow as pa

    if not trajectory.is_fleet:
        return _numbers(trajectory.steps)
    if trajectory.time_format == "date":
        return _numbers(microseconds(trajectory.times)).cast(pa.timestamp("us", "UTC"))
    if trajectory.time_format == "nanoseconds":
        whole, nanoseconds = split_seconds(trajectory.times)
        return _numbers(whole * 10**9 + nanoseconds)
    return _numbers(in_unit(trajectory.times, TICKS.get(trajectory.time_format, 0)))


def _table(trajectory: Trajectory) -> Any:
    import pyarrow as pa

    step = _numbers(trajectory.step_of_row)
    arrays = [_times(trajectory).take(step)]
    if trajectory.vehicle is not None:
        arrays.append(_texts(tuple(trajectory.names.tolist())).take(_numbers(trajectory.vehicle)))
    arrays += _columns(trajectory.mean) + _columns(trajectory.sigma)
    if trajectory.statuses is None:
        arrays.append(pa.repeat(_texts(("complete",))[0], len(step)))
    else:
        arrays.append(_texts(tuple(trajectory.statuses)).take(step))
    arrays += [] if trajectory.lat_lon is None else _columns(trajectory.lat_lon)
    arrays += map(_numbers, trajectory.further.values())
    return pa.Table.from_arrays(arrays, column_names(trajectory))


class _Collector(Writer):
    """Turns estimates into tables as they come, which are far smaller than their covariances."""

    most_seconds = math.inf

    def __init__(self) -> None:
        super().__init__()
        self.tables: list[Any] = []

    def _emit(self, trajectory: Trajectory) -> None:
        self.tables.append(_table(trajectory))

    def _finish(self) -> None:
        import pyarrow as pa

        if len(self.tables) != 1:
            self.tables = [pa.concat_tables(self.tables or [_empty()], promote_options="default")]


def to_table(estimates: Iterable[Estimate]) -> Any:
    """A pyarrow.Table with the output's columns, at full precision."""
    collector = _Collector()
    for estimate in estimates:
        collector.write(estimate)
    collector.close()
    return collector.tables[0]


class ParquetWriter(_Collector):
    """Each row group is encoded in a thread while the next is being made."""

    def __init__(self, file: BinaryIO) -> None:
        super().__init__()
        self._file = file
        self._parquet: Any = None
        self._encoder = Behind()

    def write(self, estimate: Estimate) -> None:
        if estimate.cov.ndim == 1:  # Variances alone, of perhaps thousands of states.
            self.most_values = max(Writer.most_values, _FEWEST_ROWS * estimate.cov.size)
        super().write(estimate)

    def _emit(self, trajectory: Trajectory) -> None:
        super()._emit(self._as_first(trajectory))
        if sum(math.prod(table.shape) for table in self.tables) >= _ROW_GROUP_CELLS:
            self._write_group()

    def _write_group(self) -> None:
        import pyarrow.parquet as pq

        super()._finish()
        table = self.tables.pop()
        if self._parquet is None:
            self._parquet = pq.ParquetWriter(
                self._file,
                table.schema,
                use_dictionary=["time", "id", "status"],
                compression={name: "none" if name in _NOISE else "snappy" for name in table.column_names},
                write_statistics=table.column_names[:1],  # Rows are in order of it, and of nothing else.
            )
        self._encoder.call(self._encode, table)

    def _encode(self, table: Any) -> None:
        self._parquet.write_table(table)
        start_storing(self._file)

    def _finish(self) -> None:
        with self._encoder:
            if self.tables or self._parquet is None:
                self._write_group()
        self._parquet.close()
        self._file.flush()


def read_output(path: str | os.PathLike[str], run: str | None = None) -> Any:
    """Any output file as a pyarrow.Table. Ids are text, and dates are timestamps in UTC.

    Of an SQLite history it reads one `run`, by default the latest.
    """
    import pyarrow as pa

    try:
        table = _load(Path(path), run)
        names = table.column_names
        if "status" not in names or not ("step" in names or {"time", "id", *FLEET_NUMBERS} <= set(names)):
            raise ValueError("it lacks the columns of an estimate")
        if names[0] == "time" and not pa.types.is_floating(kind := table["time"].type):
            is_date = pa.types.is_string(kind) or pa.types.is_timestamp(kind)
            table = table.set_column(
                0, "time", table["time"].cast(pa.timestamp("us", "UTC") if is_date else kind)
            )
    except InputError:
        raise
    except (
        ValueError,
        KeyError,
        TypeError,
        EOFError,
        zlib.error,
        gzip.BadGzipFile,
        msgspec.DecodeError,
        pa.ArrowException,
    ) as error:
        raise InputError(f"{path}: not an output of codedtrack: {str(error)[:200]}") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None
    return table


def _load(path: Path, run: str | None) -> Any:
    import pyarrow as pa

    with path.open("rb") as file:
        data = file.read(len(sqlite.MAGIC))
        if data != sqlite.MAGIC:
            data += file.read()
    if data == sqlite.MAGIC:
        parts = [pa.table(columns) for columns in sqlite.read_run(path, run)]
        return pa.concat_tables(parts or [_empty()], promote_options="permissive")
    if run is not None:
        raise InputError(f"{path}: only an SQLite output tells its runs apart")
    data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    return _parse(data.removeprefix(b"\xef\xbb\xbf"))


def _parse(data: bytes) -> Any:
    import pyarrow as pa
    import pyarrow.csv
    import pyarrow.parquet

    if data.startswith(b"PAR1"):
        return pa.parquet.ParquetFile(pa.BufferReader(data)).read()
    if not data or data.startswith(b"{"):
        if b'"FeatureCollection"' in data[:40]:
            rows = [feature["properties"] for feature in msgspec.json.decode(data)["features"]]
        else:
            rows = msgspec.json.Decoder().decode_lines(data)
        return pa.Table.from_pylist(rows) if rows else _empty()
    is_fleet = not data.startswith(b"step")
    table = pa.csv.read_csv(
        pa.BufferReader(data),
        parse_options=pa.csv.ParseOptions(
            delimiter="\t" if data[4:5] == b"\t" else ",", newlines_in_values=True
        ),
        convert_options=pa.csv.ConvertOptions(column_types={"id": pa.string()} if is_fleet else {}),
    )
    if is_fleet and "id" in table.column_names:
        ids = table["id"].combine_chunks().dictionary_encode()
        names = pa.array([unescape(name) for name in ids.dictionary.to_pylist()], pa.string())
        table = table.set_column(table.column_names.index("id"), "id", names.take(ids.indices))
    return table.rename_columns([unescape(name) for name in table.column_names])
