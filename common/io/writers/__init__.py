"""Estimates as CSV, TSV, JSON Lines, GeoJSON, Parquet or SQLite. docs/reference/output.md is the manual."""

from pathlib import PurePath
from typing import BinaryIO

from codedtrack.common.errors import InputError
from codedtrack.common.io.writers.arrow import ParquetWriter, read_output, to_table
from codedtrack.common.io.writers.base import Writer
from codedtrack.common.io.writers.sqlite import SqliteWriter, check_states
from codedtrack.common.io.writers.table import estimate_rows
from codedtrack.common.io.writers.text import DelimitedWriter, GeoJsonWriter, JsonLinesWriter

__all__ = [
    "FORMATS",
    "Writer",
    "check_format",
    "check_width",
    "estimate_rows",
    "open_writer",
    "output_format",
    "read_output",
    "to_table",
]

FORMATS = ("csv", "tsv", "jsonl", "geojson", "parquet", "sqlite")
_ALIASES = {"db": "sqlite", "sqlite3": "sqlite", "ndjson": "jsonl", "pq": "parquet", "txt": "csv"}


def output_format(path: str, chosen: str | None) -> str:
    """One of FORMATS, followed by ".gz" if the output is to be compressed."""
    name = PurePath(path).name.lower()
    extension = PurePath(name.removesuffix(".gz")).suffix[1:]
    wanted = chosen.strip().lower() if chosen else extension or "csv"  # "-" and /dev/stdout have none
    is_packed = name.endswith(".gz") or wanted.endswith(".gz")
    wanted = wanted.removesuffix(".gz")
    wanted = _ALIASES.get(wanted, wanted)
    if wanted not in FORMATS:
        cause = f"unknown output format {chosen!r}" if chosen else f"{path}: cannot write .{extension} files"
        raise InputError(f"{cause}. The formats are {', '.join(FORMATS)}.")
    if is_packed and wanted == "parquet":
        raise InputError(f"{path}: Parquet is compressed already. Leave out the .gz.")
    if is_packed and wanted == "sqlite":
        raise InputError(f"{path}: a compressed database could not be queried. Leave out the .gz.")
    return wanted + ".gz" * is_packed


def check_format(format: str, geodetic: bool, fleet: bool) -> None:
    if format.startswith("geojson") and not (geodetic and fleet):
        source = "this log has x and y" if fleet else "a general model has none"
        raise InputError(
            f"GeoJSON needs latitude and longitude, and {source}. Write CSV, JSON Lines or Parquet."
        )


def check_width(format: str, states: int) -> None:
    """Refuse a general model whose states need more columns than the format has."""
    if format == "sqlite":
        check_states(states)


def open_writer(file: BinaryIO, format: str) -> Writer:
    name, is_packed = format.removesuffix(".gz"), format.endswith(".gz")
    if name == "parquet":
        return ParquetWriter(file)
    if name == "sqlite":
        return SqliteWriter(file)
    if name in ("csv", "tsv"):
        return DelimitedWriter(file, is_packed, "," if name == "csv" else "\t")
    return {"jsonl": JsonLinesWriter, "geojson": GeoJsonWriter}[name](file, is_packed)
