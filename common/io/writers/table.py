"""Estimates as the columns that every output format shares."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from codedtrack.common.arrays import Floats, Ints
from codedtrack.common.estimate import Estimate
from codedtrack.common.rows import TimeFormat
from codedtrack.common.trajectory import Trajectory

FLEET_NUMBERS = ("x", "y", "vx", "vy", "sigma_x", "sigma_y")
# The header of a fleet's output that has no rows.
FLEET_COLUMNS = ("time", "id", *FLEET_NUMBERS, "status", "silent_for")
TICKS = {"milliseconds": 3, "microseconds": 6, "nanoseconds": 9}
# Nanometres, and a tenth of a micrometre of latitude.
_METRE_PLACES, _DEGREE_PLACES = 9, 12


@dataclass(frozen=True)
class Columns:
    """A trajectory's cells, for the formats that are text. Time and status are held once per step."""

    names: list[str]  # of all columns, in order
    times: list[Any]  # per step: a number in the input's unit, a date, or a general model's step
    statuses: list[str]  # per step
    sizes: Ints  # rows per step
    ids: list[str] | None  # per row; None for a general model
    numbers: Floats  # (rows, the columns between id and status)
    lat_lon: Floats | None
    further: Floats | None = None  # (rows, the columns after those)

    def per_row(self, per_step: Sequence[Any]) -> list[Any]:
        repeated: list[Any] = np.repeat(np.array(per_step, object), self.sizes).tolist()
        return repeated

    @property
    def after_status(self) -> Floats:
        parts = [part for part in (self.lat_lon, self.further) if part is not None]
        return np.hstack([np.empty((len(self.numbers), 0)), *parts])


def column_names(trajectory: Trajectory) -> list[str]:
    if not trajectory.is_fleet:
        states = trajectory.names.tolist()
        return ["step", *states, *(f"sigma_{state}" for state in states), "status", *trajectory.further]
    place = [] if trajectory.lat_lon is None else ["lat", "lon"]
    return ["time", "id", *FLEET_NUMBERS, "status", *place, *trajectory.further]


def tabulate(trajectory: Trajectory, *, rounded: bool) -> Columns:
    names = column_names(trajectory)
    statuses: list[str] = list(trajectory.statuses or ["complete"] * len(trajectory.steps))
    numbers = np.hstack([trajectory.mean, trajectory.sigma])
    further = np.column_stack(list(trajectory.further.values())) if trajectory.further else None
    if trajectory.sizes is None:
        sizes = np.ones(len(numbers), np.int64)
        return Columns(names, trajectory.steps.tolist(), statuses, sizes, None, numbers, None, further)
    lat_lon = trajectory.lat_lon
    if rounded:
        numbers = _rounded(numbers, _METRE_PLACES)
        lat_lon = None if lat_lon is None else _rounded(lat_lon, _DEGREE_PLACES)
        further = None if further is None else _rounded(further, _METRE_PLACES)
    times = written_times(trajectory.times, trajectory.time_format, trajectory.dt)
    ids = trajectory.names.astype(object)[trajectory.vehicle].tolist()
    return Columns(names, times, statuses, trajectory.sizes, ids, numbers, lat_lon, further)


def columns_of(estimates: Sequence[Estimate], *, rounded: bool) -> Columns:
    return tabulate(Trajectory.of(estimates), rounded=rounded)


def _rounded(values: Floats, places: int) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(np.abs(values) < 1e15, values.round(places), values) + 0.0


def split_seconds(seconds: Floats) -> tuple[Ints, Ints]:
    """Whole seconds and nanoseconds, without the digits that are only the rounding of start + k·dt.

    Unix times hold microseconds, no more.
    """
    whole = np.floor(seconds)
    part = seconds - whole
    nanoseconds = np.where(np.abs(seconds) < 1e6, np.rint(part * 1e9), 1e3 * np.rint(part * 1e6))
    return whole.astype(np.int64), nanoseconds.astype(np.int64)


def in_unit(seconds: Floats, power: int) -> Floats:
    """Times in units of 10⁻ᵖᵒʷᵉʳ s, as the floats nearest to their decimal digits."""
    whole, nanoseconds = split_seconds(seconds)
    # One division of two whole numbers rounds correctly, as long as they have under 16 digits.
    fine = (whole * 1e9 + nanoseconds) / 10 ** (9 - power)
    coarse = (whole * 1e6 + nanoseconds // 1000) / 10.0 ** (6 - power)
    return np.where(np.abs(seconds) < 1e6, fine, np.where(np.abs(seconds) < 9e9, coarse, seconds * 10**power))


def microseconds(seconds: Floats) -> Ints:
    whole = np.floor(seconds)
    return whole.astype(np.int64) * 10**6 + np.round((seconds - whole) * 1e6).astype(np.int64)


def written_times(seconds: Floats, time_format: TimeFormat, dt: float) -> list[Any]:
    """Times as the input wrote them: numbers in its unit, or dates."""
    if time_format == "date":
        return _dates(seconds, dt)
    if (power := TICKS.get(time_format)) is None:
        plain: list[float] = in_unit(seconds, 0).tolist()
        return plain
    pairs = zip(*(part.tolist() for part in split_seconds(seconds)), strict=True)
    counts = (whole * 10**9 + nanoseconds for whole, nanoseconds in pairs)
    tick = 10 ** (9 - power)
    return [count / tick if count % tick else count // tick for count in counts]


def _dates(seconds: Floats, dt: float) -> list[str]:
    """ISO 8601, with as many decimals in every row as the run needs: parsers expect one form."""
    micros = microseconds(seconds)
    unit: Any = "us"
    for name, size in (("ms", 10**3), ("s", 10**6)):
        if not (micros % size).any() and abs(dt * 1e6 / size - round(dt * 1e6 / size)) < 1e-9:
            unit = name
    dates: list[str] = np.datetime_as_string(micros.astype("M8[us]"), unit, "UTC").tolist()
    return dates


def estimate_rows(estimate: Estimate) -> list[dict[str, Any]]:
    """The rows of one estimate, ready for JSON: a value that is not finite is None."""
    table = columns_of([estimate], rounded=True)
    keys = [[]] if table.ids is None else [[name] for name in table.ids]
    cells = zip(keys, _json_ready(table.numbers), _json_ready(table.after_status), strict=True)
    return [
        dict(zip(table.names, [table.times[0], *key, *values, estimate.status, *rest], strict=True))
        for key, values, rest in cells
    ]


def _json_ready(values: Floats) -> list[list[Any]]:
    cells = values.astype(object)
    cells[~np.isfinite(values)] = None
    rows: list[list[Any]] = cells.tolist()
    return rows
