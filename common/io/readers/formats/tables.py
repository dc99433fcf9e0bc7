"""Typed tables: Parquet files, and DataFrames and the like in memory."""

import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from codedtrack.common.io.readers import cells
from codedtrack.common.io.readers.cells import Cells, RawRows
from codedtrack.common.io.readers.formats import Context

_BATCH_CELLS = 600_000


def read_parquet(file: BinaryIO, context: Context) -> Iterator[RawRows]:
    import pyarrow.parquet as pq

    try:
        parquet = pq.ParquetFile(file, buffer_size=2**20, pre_buffer=False)
        yield from _batches(parquet.iter_batches(_rows(len(parquet.schema)), use_threads=False), context)
    except pa.ArrowException as error:
        raise context.notes.error(f"is not a readable Parquet file: {error}") from None


def in_memory(table: Any, context: Context) -> Iterator[RawRows]:
    context.notes.understood["format"] = "table"
    pandas = sys.modules.get("pandas")
    try:
        if pandas and isinstance(table, pandas.DataFrame):
            table = _from_columns(_frame_columns(table), context)
        elif isinstance(table, Mapping):
            table = _from_columns(table.items(), context)
        elif isinstance(table, np.ndarray) and table.dtype.names:
            table = _from_columns(((name, table[name]) for name in table.dtype.names), context)
        elif not hasattr(table, "__arrow_c_stream__"):
            raise context.notes.error(
                f"a log is a path, DataFrame, Arrow table or dict of columns, not {type(table).__name__}"
            )
        yield from _batches(pa.RecordBatchReader.from_stream(table), context)
    except pa.ArrowException as error:
        raise context.notes.error(f"cannot be read: {error}") from None


def _frame_columns(frame: Any) -> Iterator[tuple[Any, Any]]:
    yield from frame.items()
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if name is None and values.dtype.kind in "Mm":
            name = "time"
        if name is not None and name not in frame.columns:
            yield name, values


def _from_columns(items: Iterable[tuple[Any, Any]], context: Context) -> Any:
    names, arrays = [], []
    for name, values in items:
        if isinstance(values, str) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) != 1:
            raise context.notes.error(
                f"column {name!r} must be a sequence with one value per row; "
                "put a list of records in a DataFrame first"
            )
        try:
            arrays.append(
                values
                if isinstance(values, pa.Array | pa.ChunkedArray)
                else pa.array(values, from_pandas=True)
            )
        except (pa.ArrowException, OverflowError, TypeError):
            arrays.append(cells.from_values(list(values)))
        names.append(str(name))
        if len(arrays[-1]) != len(arrays[0]):
            raise context.notes.error(
                f"column {name!r} has {len(arrays[-1])} rows, but {names[0]!r} has {len(arrays[0])}"
            )
    return pa.Table.from_arrays(arrays, names)


def _rows(width: int) -> int:
    return max(_BATCH_CELLS // max(width, 10), 1)


def _batches(parts: Iterable[Any], context: Context) -> Iterator[RawRows]:
    context.notes.unit = "row"
    done = 0
    for whole in parts:
        size = _rows(whole.num_columns)
        for first in range(0, whole.num_rows, size):
            part = whole.slice(first, size)
            flat = [
                pair
                for name, c in zip(part.schema.names, part.columns, strict=True)
                for pair in _flat(name, c)
            ]
            yield RawRows(
                tuple(name for name, _ in flat), [c for _, c in flat], done + 1 + np.arange(part.num_rows)
            )
            done += part.num_rows


def _flat(name: str, column: Any) -> Iterator[tuple[str, Cells]]:
    if pa.types.is_struct(column.type):
        for field, child in zip(column.type, column.flatten(), strict=True):
            yield from _flat(f"{name}.{field.name}", child)
    elif pa.types.is_nested(column.type):
        yield name, pa.nulls(len(column), pa.string())
    else:
        yield name, cells.plain(column)
