"""Typed tables: Parquet files, and DataFrames and the like in memory."""

import json
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from codedtrack.common.io.readers import cells, geometry
from codedtrack.common.io.readers.cells import Cells, RawRows
from codedtrack.common.io.readers.formats import Context, with_derived

_BATCH_CELLS = 600_000


def read_parquet(file: BinaryIO, context: Context) -> Iterator[RawRows]:
    import pyarrow.parquet as pq

    try:
        parquet = pq.ParquetFile(file, buffer_size=2**20, pre_buffer=False)
        parts = parquet.iter_batches(_rows(len(parquet.schema)), use_threads=False)
        yield from _batches(parts, _parquet_geometries(parquet) | _geometries(parquet.schema_arrow), context)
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
        stream = pa.RecordBatchReader.from_stream(table)
        yield from with_derived(_batches(stream, _geometries(stream.schema), context), context)
    except pa.ArrowException as error:
        raise context.notes.error(f"cannot be read: {error}") from None


def _parquet_geometries(parquet: Any) -> dict[str, str | None]:
    """Parquet's own geometry types, which recent versions of PyArrow know."""
    found: dict[str, str | None] = {}
    for column in parquet.schema:
        if str(column.logical_type).startswith("Geo"):
            found[column.name] = geometry.crs_text(json.loads(column.logical_type.to_json()).get("crs"))
    return {name: crs or geometry.LON_LAT for name, crs in found.items()}


def _geometries(schema: Any) -> dict[str, str | None]:
    """The columns that GeoArrow's or GeoParquet's metadata declare, each with its CRS if it is known."""
    found: dict[str, str | None] = {}
    # Damaged metadata leaves plain WKB, which is read with a warning.
    with suppress(ValueError, TypeError, KeyError, AttributeError, RecursionError):
        for field in schema:
            metadata = field.metadata or {}
            if metadata.get(b"ARROW:extension:name", b"").startswith(b"geoarrow."):
                stated = json.loads(metadata.get(b"ARROW:extension:metadata") or "{}")
                found[field.name] = geometry.crs_text(stated.get("crs"))
        if described := (schema.metadata or {}).get(b"geo"):
            geo = json.loads(described)
            for name, column in geo["columns"].items():
                found[name] = geometry.crs_text(column.get("crs", geometry.LON_LAT))
            found = {geo["primary_column"]: found[geo["primary_column"]]}
    return found


def _frame_columns(frame: Any) -> Iterator[tuple[Any, Any]]:
    yield from frame.items()
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if name is None and values.dtype.kind in "Mm":
            name = "time"
        if name is not None and name not in frame.columns:
            yield name, values


def _from_columns(items: Iterable[tuple[Any, Any]], context: Context) -> Any:
    fields = []
    arrays = []
    for name, values in items:
        if isinstance(values, str) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) != 1:
            raise context.notes.error(
                f"column {name!r} must be a sequence with one value per row; "
                "put a list of records in a DataFrame first"
            )
        metadata = None
        if str(getattr(values, "dtype", "")) == "geometry":  # a GeoSeries
            crs = json.dumps({"crs": values.crs and values.crs.to_json_dict()})
            metadata = {"ARROW:extension:name": "geoarrow.wkb", "ARROW:extension:metadata": crs}
            values = values.to_wkb()
        try:
            is_arrow = isinstance(values, pa.Array | pa.ChunkedArray)
            arrays.append(values if is_arrow else pa.array(values, from_pandas=True))
        except (pa.ArrowException, OverflowError, TypeError):
            arrays.append(cells.from_values(list(values)))
        fields.append(pa.field(str(name), arrays[-1].type, metadata=metadata))
        if len(arrays[-1]) != len(arrays[0]):
            raise context.notes.error(
                f"column {name!r} has {len(arrays[-1])} rows, but {fields[0].name!r} has {len(arrays[0])}"
            )
    return pa.Table.from_arrays(arrays, schema=pa.schema(fields))


def _rows(width: int) -> int:
    return max(_BATCH_CELLS // max(width, 10), 1)


def _batches(parts: Iterable[Any], geometries: dict[str, str | None], context: Context) -> Iterator[RawRows]:
    context.notes.unit = "row"
    points = geometry.PointReader(context.settings.crs, context.notes)
    done = 0
    for whole in parts:
        size = _rows(whole.num_columns)
        for first in range(0, whole.num_rows, size):
            part = whole.slice(first, size)
            flat: list[tuple[str, Cells]] = []
            has_position = geometry.has_position(tuple(part.schema.names))
            for name, column in zip(part.schema.names, part.columns, strict=True):
                stored = getattr(column, "storage", column)
                # Beside other positions, only a stated CRS makes the points the better ones.
                is_shape = name in geometries or (not geometries and geometry.is_wkb(stored))
                if is_shape and (geometries.get(name) or not has_position):
                    flat += points.numbers(name, stored, geometries.get(name))
                else:
                    flat += _flat(name, column)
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
