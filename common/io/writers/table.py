"""Estimates as the columns that every output format shares."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from codedtrack.common.arrays import Floats, Ints
from codedtrack.common.estimate import Estimate

FLEET_NUMBERS = ("x", "y", "vx", "vy", "sigma_x", "sigma_y")
_TICKS = {"milliseconds": 3, "microseconds": 6, "nanoseconds": 9}
# Nanometres, and a tenth of a micrometre of latitude.
_METRE_PLACES, _DEGREE_PLACES = 9, 12


@dataclass(frozen=True)
class Columns:
    """Rows of estimates of one run. Time and status are held once per step."""

    names: list[str]  # of all columns, in order
    times: list[Any]  # per step: a number in the input's unit, a date, or a general model's step
    statuses: list[str]  # per step
    sizes: Ints  # rows per step
    ids: list[str] | None  # per row; None for a general model
    numbers: Floats  # (rows, the columns between id and status)
    lat_lon: Floats | None

    def per_row(self, per_step: Sequence[Any]) -> list[Any]:
        repeated: list[Any] = np.repeat(np.array(per_step, object), self.sizes).tolist()
        return repeated


def columns_of(estimates: Sequence[Estimate], *, rounded: bool) -> Columns:
    first = estimates[0]
    statuses: list[str] = [estimate.status for estimate in estimates]
    if not first.is_fleet:
        states = first.names.tolist()
        names = ["step", *states, *(f"sigma_{state}" for state in states), "status"]
        numbers = np.hstack([[e.mean for e in estimates], [e.sigma for e in estimates]])
        steps = [int(estimate.step) for estimate in estimates]
        return Columns(names, steps, statuses, np.ones(len(estimates), np.int64), None, numbers, None)
    variances = np.concatenate([e.cov.diagonal(0, 1, 2)[:, :2] for e in estimates])
    numbers = np.hstack([np.concatenate([e.mean for e in estimates]), np.sqrt(np.maximum(variances, 0.0))])
    names, lat_lon = ["time", "id", *FLEET_NUMBERS, "status"], None
    if any(e.lat_lon is not None or e.origin is not None for e in estimates):
        names += ["lat", "lon"]
        lat_lon = np.concatenate(
            [np.full((len(e.names), 2), np.nan) if e.lat_lon is None else e.lat_lon for e in estimates]
        )
    if rounded:
        numbers = _rounded(numbers, _METRE_PLACES)
        lat_lon = None if lat_lon is None else _rounded(lat_lon, _DEGREE_PLACES)
    sizes = np.array([len(estimate.names) for estimate in estimates])
    ids = np.concatenate([estimate.names for estimate in estimates]).tolist()
    return Columns(names, _times(estimates), statuses, sizes, ids, numbers, lat_lon)


def _rounded(values: Floats, places: int) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(np.abs(values) < 1e15, values.round(places), values) + 0.0


def _times(estimates: Sequence[Estimate]) -> list[Any]:
    seconds = np.array([estimate.time for estimate in estimates], float)
    time_format = estimates[0].time_format
    if time_format == "date":
        return _dates(seconds, estimates[0].dt)
    # Drop the digits that are only the rounding of start + k·dt. Unix times hold microseconds, no more.
    places = np.where(np.abs(seconds) < 1e6, 9, 6).tolist()
    pairs = zip(seconds.tolist(), places, strict=True)
    if (power := _TICKS.get(time_format)) is None:
        return [round(time, kept) + 0.0 for time, kept in pairs]
    nanoseconds = [int(f"{time:.{kept}f}".replace(".", "")) * 10 ** (9 - kept) for time, kept in pairs]
    tick = 10 ** (9 - power)
    return [count / tick if count % tick else count // tick for count in nanoseconds]


def _dates(seconds: Floats, dt: float) -> list[str]:
    """ISO 8601, with as many decimals in every row as the run needs: parsers expect one form."""
    whole = np.floor(seconds)
    micros = whole.astype(np.int64) * 10**6 + np.round((seconds - whole) * 1e6).astype(np.int64)
    unit: Any = "us"
    for name, size in (("ms", 10**3), ("s", 10**6)):
        if not (micros % size).any() and abs(dt * 1e6 / size - round(dt * 1e6 / size)) < 1e-9:
            unit = name
    dates: list[str] = np.datetime_as_string(micros.astype("M8[us]"), unit, "UTC").tolist()
    return dates


def estimate_rows(estimate: Estimate) -> list[dict[str, Any]]:
    """The rows of one estimate, ready for JSON: a value that is not finite is None."""
    table = columns_of([estimate], rounded=True)
    numbers = _json_ready(table.numbers)
    places = [[]] * len(numbers) if table.lat_lon is None else _json_ready(table.lat_lon)
    keys = [[]] if table.ids is None else [[name] for name in table.ids]
    return [
        dict(zip(table.names, [table.times[0], *key, *values, estimate.status, *place], strict=True))
        for key, values, place in zip(keys, numbers, places, strict=True)
    ]


def _json_ready(values: Floats) -> list[list[Any]]:
    cells = values.astype(object)
    cells[~np.isfinite(values)] = None
    rows: list[list[Any]] = cells.tolist()
    return rows
