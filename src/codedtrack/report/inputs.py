"""Reading a run's files into one frame and one unit of time."""

import json
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from codedtrack.common.arrays import Floats, Ints, Texts
from codedtrack.common.errors import InputError
from codedtrack.common.estimation.geodesy import definition
from codedtrack.common.io.readers import InputSettings, prepare
from codedtrack.common.io.writers import read_output
from codedtrack.common.io.writers.text import unescape
from codedtrack.common.limits import MAX_MAGNITUDE
from codedtrack.common.text import read_text
from codedtrack.report.layout import STATUSES, title
from codedtrack.report.tracks import Fixes, FleetRun, Positions, Tracks

_TICKS = {"seconds": 1.0, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
_DATE = pa.timestamp("ns", "UTC")


def read_estimates(path: Path, run: str | None = None) -> Any:
    table = read_output(path, run)
    if not table.num_rows:
        raise InputError(f"{path}: has no estimates to draw")
    return table


def read_filtered(path: Path, smoothed: Any) -> Any:
    table = read_estimates(path)
    fits = table.column_names == smoothed.column_names
    if fits and table.column_names[0] == "step":
        fits = table.num_rows == smoothed.num_rows
    elif fits:
        fits = bool(np.isin(_coded(table["id"])[0], _coded(smoothed["id"])[0]).all())
    if not fits:
        raise InputError(f"{path}: not the same log's run without --smooth: its columns, ids or steps differ")
    return table


def read_summary(path: Path | None) -> dict[str, Any]:
    if path is None:
        return {}
    try:
        summary = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not a summary, which is JSON: {error}") from None
    if not isinstance(summary, dict):
        raise InputError(f"{path}: not a summary, which is one JSON object")
    return summary


def numbers(path: Path, table: Any, *names: str) -> Floats:
    """These columns side by side, with dates in seconds and NaN for empty cells."""
    columns = []
    for name in names:
        try:
            column = table[name]
            per_second = 1.0
            if pa.types.is_timestamp(column.type):
                column = column.cast(pa.timestamp("us"), safe=False).cast(pa.int64())
                per_second = 1e6
            columns.append(column.cast(pa.float64(), safe=False).to_numpy() / per_second)
        except (KeyError, pa.ArrowException):
            raise InputError(f"{path}: needs one column {name!r}, of numbers") from None
    return np.column_stack(columns)


def _coded(column: Any) -> tuple[Texts, Ints]:
    """The sorted distinct texts of a column, and each row's position among them."""
    coded = column.cast(pa.string()).fill_null("").combine_chunks().dictionary_encode()
    names, rank = np.unique(np.array(coded.dictionary.to_pylist(), str), return_inverse=True)
    return names, rank[coded.indices.to_numpy()]


def statuses(path: Path, table: Any) -> Ints:
    names, at = _coded(table["status"])
    if unknown := set(names.tolist()) - set(STATUSES):
        raise InputError(f"{path}: {min(unknown)!r} is not a status")
    return np.array([STATUSES.index(name) for name in names.tolist()])[at]


def _in_order(vehicle: Ints, values: Floats) -> Ints:
    """The finite rows, by vehicle and then by their first value, the time."""
    order = np.lexsort((values[:, 0], vehicle))
    return np.asarray(order[np.abs(values[order]).max(axis=1) < MAX_MAGNITUDE])


def _tracks(path: Path, table: Any) -> Tracks:
    names, vehicle = _coded(table["id"])
    values = numbers(path, table, "time", "x", "y", "vx", "vy", "sigma_x", "sigma_y")
    order = _in_order(vehicle, values)
    if not len(order):
        raise InputError(f"{path}: has no finite estimates to draw")
    xy, velocity, sigma = np.hsplit(values[order, 1:], 3)
    status = statuses(path, table)[order]
    silent_for = numbers(path, table, "silent_for")[order, 0] if "silent_for" in table.column_names else None
    if silent_for is not None and not np.isfinite(silent_for).all():
        silent_for = None
    height = (
        numbers(path, table, "z", "sigma_z")[order] if {"z", "sigma_z"} <= {*table.column_names} else None
    )
    if height is not None and not np.isfinite(height).any():
        height = None
    return Tracks(names, vehicle[order], values[order, 0], xy, velocity, sigma, status, silent_for, height)


def _origin(path: Path, table: Any, summary: dict[str, Any]) -> tuple[float, float] | None:
    match summary.get("origin"):
        case [int() | float() as lat, int() | float() as lon] if abs(lat) <= 90 and abs(lon) <= 360:
            return lat, lon
    if "lat" not in table.column_names:
        return None
    from pyproj import Proj

    rows = numbers(path, table, "x", "y", "lat", "lon")
    rows = rows[np.isfinite(rows).all(axis=1) & (np.abs(rows[:, 2]) <= 90)]
    if not len(rows):
        return None
    x, y, lat, lon = rows[np.hypot(rows[:, 0], rows[:, 1]).argmin()]
    # Move the origin by however far this row lands from its own x and y.
    origin = float(lat), float(lon)
    for _ in range(30):
        plane = Proj(definition(origin))
        east, north = plane(lon, lat)
        moved = plane(east - x, north - y, inverse=True)[::-1]
        origin = moved if np.isfinite(moved).all() else origin
    return origin


def _fixes_file(path: Path, is_dated: bool) -> Fixes:
    types = {"id": pa.string(), "time": _DATE if is_dated else pa.float64()}
    try:
        with path.open("rb") as file:
            table = pa.csv.read_csv(
                pa.input_stream(file, compression="gzip" if path.suffix == ".gz" else None),
                parse_options=pa.csv.ParseOptions(newlines_in_values=True),
                convert_options=pa.csv.ConvertOptions(
                    column_types=types, include_columns=["time", "id", "x", "y", "rejected"]
                ),
            )
    except (pa.ArrowException, ValueError) as error:
        cause = str(error)[:200]
        raise InputError(
            f"{path}: not from `track --fixes` of this run ({cause}). For a log, use --log."
        ) from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None
    written, at = _coded(table["id"])
    names, rank = np.unique(np.array([unescape(name) for name in written.tolist()], str), return_inverse=True)
    values = numbers(path, table, "time", "x", "y", "rejected")
    order = _in_order(rank[at], values)
    return Fixes(names, rank[at][order], values[order, 0], values[order, 1:3], values[order, 3] > 0)


def _log(paths: Sequence[Path], run: FleetRun, reading: InputSettings) -> Positions:
    """The vehicles' own positions in these logs, in the run's frame."""
    with tempfile.TemporaryDirectory(prefix="codedtrack-") as folder:
        # No steps are made here. Any dt saves inferring one, and logging it as if it were the run's.
        recording = prepare([*map(str, paths)], Path(folder), reading, dt=1.0, forget=None)
        names = np.unique(np.array(recording.names, str))
        owns = (rows.take(rows.target < 0) for rows in recording.chunks())
        parts = [(names.searchsorted(own.ids)[own.reporter], own.time, own.values[:, :2]) for own in owns]
    vehicle, time, xy = map(np.concatenate, zip(*parts, strict=True))
    if recording.geodetic != (run.origin is not None):
        kinds = ("x and y", "latitude and longitude")
        theirs = kinds[recording.geodetic]
        ours = kinds[not recording.geodetic]
        raise InputError(f"{paths[0]} has {theirs}, but the run has {ours}")
    if run.origin is not None:
        from pyproj import Proj

        xy = np.column_stack(Proj(definition(run.origin))(*xy.T))
    order = _in_order(vehicle, np.column_stack([time, xy]))
    tracks = run.tracks
    # The output keeps the unit of the tracked log, which need not be this one's.
    ticks = [1.0] if run.is_dated else [_TICKS.get(recording.feed.time_format, 1.0), *_TICKS.values()]
    first = tracks.steps[0] - tracks.dt
    last = tracks.steps[-1] + tracks.dt
    tick = next((tick for tick in ticks if ((first <= time * tick) & (time * tick <= last)).any()), None)
    if tick is None or not len(order):
        raise InputError(f"{paths[0]}: has no position within the time that the run covers")
    # Logs without ids are named after their files, so a lone vehicle is the same one by any name.
    names = tracks.names if len(names) == len(tracks.names) == 1 else names
    if not np.isin(names, tracks.names).any():
        raise InputError(f"{paths[0]}: has none of the run's ids, such as {str(tracks.names[0])!r}")
    return Positions(names, vehicle[order], time[order] * tick, xy[order])


def fleet_run(
    output: Path,
    table: Any,
    summary: dict[str, Any],
    fixes: Path | None,
    truth: Path | None,
    logs: Sequence[Path],
    reading: InputSettings,
    filtered: Path | None = None,
) -> FleetRun:
    is_dated = pa.types.is_timestamp(table["time"].type)
    origin = _origin(output, table, summary)
    run = FleetRun(title(output, summary), _tracks(output, table), is_dated, origin, summary, None, None)
    if filtered:
        run = replace(run, filtered=_tracks(filtered, read_filtered(filtered, table)))
    if fixes:
        run = replace(run, fixes=_fixes_file(fixes, is_dated))
    elif logs:
        run = replace(run, fixes=Fixes(**vars(_log(logs, run, reading)), rejected=None))
    if run.fixes is not None and run.anchors and not len(run.fixes.time):
        run = replace(run, fixes=None)
    return replace(run, truth=_log([truth], run, reading)) if truth else run
