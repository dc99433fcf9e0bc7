"""Observations as observers report them: columns of rows, and what is known about their source."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Protocol

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Ints, Texts, expect, expect_indices, places
from codedtrack.common.wire import LOCAL, record

TimeFormat = Literal["seconds", "milliseconds", "microseconds", "nanoseconds", "date", "step"]
Angles = Literal["compass", "ros"]

# The columns of `Rows.sensed`, in metres, seconds and degrees clockwise. The first two say nothing of x
# and y by themselves, so a fleet tracks them beside its filter; the rest need the cooperative model.
SENSED = ("z", "yaw", "range", "azimuth", "forward_speed", "turn_rate")
BESIDE = 2
OF_TARGET = ("range", "azimuth")
POSITION = "position"  # among a feed's sensors, if it has fixes too

# What a row is. Observers' are all MEASURED. The encoder makes a TRACKLET of a vehicle's late fixes, and
# marks a GNSS_HEIGHT, which shares its fix's bias.
MEASURED, TRACKLET, GNSS_HEIGHT = range(3)
# Protocol 1 has no field for that, and sends it as the sign of this column of the sigmas.
_SIGNED = {TRACKLET: -1, GNSS_HEIGHT: 0}


def is_cooperative(sensors: Collection[str]) -> bool:
    return any(name in sensors for name in SENSED[BESIDE:])


def any_finite(table: Floats) -> Bools:
    """Which rows have a value."""
    found: Bools = np.isfinite(table) @ np.ones(table.shape[1], bool)
    return found


@record("rows")
@dataclass(frozen=True)
class Rows:
    """One observation per row.

    Fleet: `values` is x, y, vx, vy of the reporter or, with a target, the target's minus the
    reporter's; `sigmas` is the noise of position and of velocity. With `geodetic`, a reporter's own
    x and y are longitude and latitude, and all else is true east and north.

    `sensed` holds the first two or all of `SENSED`: range and azimuth in rows with a target, and the
    others in rows without. They stay out of `values`, so that no older encoder takes a range for a dx.

    General model: the reporter is one of the model's observers, and `values` and `sigmas` hold its
    columns, padded to the widest observer's. Row k of a log has time k·dt.

    NaN is a missing value, or in `sigmas` the run's default. An infinite sigma means unused.
    """

    ids: Texts  # (n,) the names that `reporter` and `target` index
    time: Floats  # (r,) seconds; NaN means now
    reporter: Ints  # (r,)
    target: Ints  # (r,) -1 for the reporter's own state
    values: Floats  # (r, w)
    sigmas: Floats  # (r, 2) or (r, w)
    geodetic: bool = False
    sensed: Floats | None = None  # (r, 2) or (r, 6)
    kind: Ints | None = field(default=None, metadata=LOCAL)  # (r,) None if all are MEASURED

    @property
    def reporters(self) -> Texts:
        """Each row's. Mostly these are `ids` itself, which is quicker to compare and to send than a copy."""
        is_plain = len(self) == len(self.ids) and np.array_equal(self.reporter, np.arange(len(self)))
        return self.ids if is_plain else self.ids[self.reporter]

    def are(self, kind: int) -> Bools:
        return np.full(len(self), kind == MEASURED) if self.kind is None else np.asarray(self.kind == kind)

    def has(self, kind: int) -> bool:
        return self.kind is not None and kind in self.kind

    def to_wire(self) -> dict[str, Any]:
        if self.kind is None:
            return {}
        sigmas = self.sigmas.copy()
        for kind, column in _SIGNED.items():
            sigmas[self.kind == kind, column] *= -1
        return {"sigmas": sigmas}

    def __len__(self) -> int:
        return len(self.time)

    def check(self) -> None:
        expect("ids", self.ids, None)
        expect("time", self.time, None)
        for name in ("reporter", "target"):
            expect(name, getattr(self, name), len(self))
        for name in ("values", "sigmas"):
            expect(name, getattr(self, name), len(self), None)
        expect_indices("reporter", self.reporter, 0, len(self.ids))
        expect_indices("target", self.target, -1, len(self.ids))
        if self.sensed is not None:
            expect(
                "sensed",
                self.sensed,
                len(self),
                BESIDE if self.sensed.shape[1:] == (BESIDE,) else len(SENSED),
            )

    def sensed_columns(self, width: int = len(SENSED)) -> Floats:
        """`sensed`, filled up to this width with missing values."""
        if self.sensed is not None and self.sensed.shape[1] >= width:
            return self.sensed[:, :width]
        filled = np.full((len(self), width), np.nan)
        if self.sensed is not None:
            filled[:, : self.sensed.shape[1]] = self.sensed
        return filled

    @property
    def sensors(self) -> tuple[str, ...]:
        """Those of `SENSED` that have a value and, if any has, `POSITION` if there is a fix."""
        if self.sensed is None:
            return ()
        present = np.count_nonzero(np.isfinite(self.sensed), axis=0).tolist()
        found = tuple(name for name, has_value in zip(SENSED, present, strict=False) if has_value)
        return (*found, POSITION) if found and self.has_fix else found

    @property
    def has_fix(self) -> bool:
        return bool(np.isfinite(self.values[self.target < 0, :2]).any())

    @property
    def empty(self) -> Bools:
        """Which rows have no value at all."""
        filled = any_finite(self.values)
        return ~filled if self.sensed is None else ~(filled | any_finite(self.sensed))

    def take(self, which: Bools | Ints | slice) -> "Rows":
        if isinstance(which, slice):
            values = self.values[which]
            sigmas = self.sigmas[which]
        else:
            # For whole lines, `take` is several times as fast as indexing.
            which = places(which, len(self))
            values = self.values.take(which, 0)
            sigmas = self.sigmas.take(which, 0)
        columns = self.time[which], self.reporter[which], self.target[which]
        sensed = None if self.sensed is None else self.sensed[which]
        kind = None if self.kind is None else self.kind[which]
        return Rows(self.ids, *columns, values, sigmas, self.geodetic, sensed, kind)

    def compact(self) -> "Rows":
        """The same rows with `ids` sorted, distinct and all in use."""
        used = np.zeros(len(self.ids) + 1, bool)
        used[self.reporter] = used[self.target] = True
        used = used[:-1]
        ids = self.ids[used]
        if (ids[1:] > ids[:-1]).all():
            if len(ids) == len(self.ids):
                return self
            rank = np.arange(len(ids))
        else:
            ids, rank = np.unique(ids, return_inverse=True)
        index = np.full(len(self.ids) + 1, -1)
        index[:-1][used] = rank
        return replace(self, ids=ids, reporter=index[self.reporter], target=index[self.target])

    @staticmethod
    def join(parts: Sequence["Rows"]) -> "Rows":
        """One or more sets of rows, in order, compacted."""
        if len(parts) == 1:
            return parts[0].compact()
        starts = np.cumsum([0, *(len(part.ids) for part in parts[:-1])])
        pairs = list(zip(parts, starts, strict=True))
        width = max(0 if part.sensed is None else part.sensed.shape[1] for part in parts)
        kinds = None
        if any(part.kind is not None for part in parts):
            kinds = [np.full(len(part), MEASURED) if part.kind is None else part.kind for part in parts]
        return Rows(
            np.concatenate([part.ids for part in parts]),
            np.concatenate([part.time for part in parts]),
            np.concatenate([part.reporter + start for part, start in pairs]),
            np.concatenate([np.where(part.target < 0, -1, part.target + start) for part, start in pairs]),
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.sigmas for part in parts]),
            parts[0].geodetic,
            np.concatenate([part.sensed_columns(width) for part in parts]) if width else None,
            None if kinds is None else np.concatenate(kinds),
        ).compact()

    @staticmethod
    def of_states(time: float, ids: Texts, states: Floats) -> "Rows":
        """One row per vehicle with its own x, y, vx, vy."""
        n = len(ids)
        return Rows(ids, np.full(n, time), np.arange(n), np.full(n, -1), states, np.full((n, 2), np.nan))


def unsigning(name: str, kind: int) -> Callable[[dict[str, Any]], None]:
    """The `from_wire` of a record whose rows of this name may be of this kind. An observer's never are."""

    def from_wire(fields: dict[str, Any]) -> None:
        rows = fields.get(name)
        if isinstance(rows, Rows) and rows.sigmas.size:
            column = rows.sigmas[:, _SIGNED[kind]]
            # A GNSS height's sigma may be 0, and a tracklet's never is.
            signed = np.signbit(column) & ~np.isnan(column) if kind == GNSS_HEIGHT else column < 0
            if np.count_nonzero(signed):
                fields[name] = replace(
                    rows, sigmas=np.abs(rows.sigmas), kind=np.where(signed, kind, MEASURED)
                )

    return from_wire


class SensorColumns(Protocol):
    """What reading a log needs of a sensor."""

    @property
    def name(self) -> str: ...
    @property
    def columns(self) -> Sequence[str]: ...
    @property
    def sigma_columns(self) -> Sequence[str]: ...


@record("feed")
@dataclass(frozen=True)
class Feed:
    """What an observer knows about its source. The first one heard fills in what settings leave open."""

    dt: float | None = None
    start: float | None = None  # the time of step 0, in seconds
    wall: float | None = None  # live: the Unix time at which `start` happens
    origin: tuple[float, float] | None = None  # latitude and longitude of x = y = 0
    time_format: TimeFormat = "seconds"  # how the source wrote times; "date" counts from 1970 UTC
    vehicles: int = 0  # the most vehicles tracked at once, or 0 if unknown
    rows_per_step: int = 0  # the most rows in one step, or 0 if unknown
    sigma_accel: float | None = None
    sigma_gnss: float | None = None
    sigma_v2v: float | None = None
    sigma_speed: float | None = None
    sensors: tuple[str, ...] = ()  # those of `SENSED` that the source has, and with them `POSITION`
    linked: int = 0  # the most vehicles that measure each other, directly or through others; 0 if unknown
    angles: Angles = "compass"  # how the source wrote angles, and so how the output does
    # Live: the clock is a guess from stamps far from the present, and gives way to one that is Unix time.
    provisional: bool = False
    generated: bool = False  # a log from `codedtrack generate`, whose noise is white

    def check(self) -> None:
        sigmas = (self.sigma_accel, self.sigma_gnss, self.sigma_v2v, self.sigma_speed)
        numbers = (self.dt, self.start, self.wall, *sigmas, *(self.origin or ()))
        if not all(n is None or (math.isfinite(n) and abs(n) < 1e13) for n in numbers):
            raise ValueError("a feed's numbers must be finite")
        if (self.dt is not None and self.dt < 1e-9) or any(s is not None and s < 0 for s in sigmas):
            raise ValueError("dt must be positive, and no sigma negative")
        if self.origin and (abs(self.origin[0]) > 90 or abs(self.origin[1]) > 360):
            raise ValueError("origin is not a latitude and longitude")
        if not set(self.sensors) <= {*SENSED, POSITION}:
            raise ValueError(f"sensors must be among {', '.join(SENSED)} and {POSITION}")


@record("reference")
@dataclass(frozen=True)
class Reference:
    """What to score one step against: the truth, and the estimates of filters that miss nothing."""

    time: float
    truth: Rows
    ideal: Rows | None = None  # the central filter
    alone: Rows | None = None  # each vehicle filtered on its own fixes

    def check(self) -> None:
        for rows in (self.truth, self.ideal, self.alone):
            if rows is not None:
                expect("values", rows.values, None, 4)
                expect("sigmas", rows.sigmas, None, 2)


def step_of(time: Floats, start: float, dt: float) -> Ints:
    """The step in which each time counts: the one within dt/1000 of it, or else the next."""
    steps: Ints = np.ceil(np.clip((time - start) / dt, -1e15, 1e15) - 1e-3).astype(np.int64)
    return steps


def in_steps(time: Floats, start: float, dt: float) -> Floats:
    """Seconds as steps: whole where a time is within dt/1000 of a step's."""
    exact = (time - start) / dt
    steps = step_of(time, start, dt)
    return np.where(np.abs(exact - steps) <= 1.001e-3, steps, np.minimum(exact, steps))
