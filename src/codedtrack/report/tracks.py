"""A finished fleet run as arrays, and what can be worked out from them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Ints, Texts

# The radius, in sigmas, of the circle that holds 95% of a round Gaussian.
SIGMAS_95 = math.sqrt(-2 * math.log(0.05))


@dataclass(frozen=True)
class Positions:
    """Rows sorted by vehicle, then time. Times are in the output's unit, or seconds for dates."""

    names: Texts  # sorted
    vehicle: Ints  # positions in `names`
    time: Floats
    xy: Floats

    def rows_of(self, name: str) -> slice:
        at = int(self.names.searchsorted(name))
        if at == len(self.names) or self.names[at] != name:
            return slice(0, 0)
        return slice(*self.vehicle.searchsorted([at, at + 1]))


@dataclass(frozen=True)
class Fixes(Positions):
    rejected: Bools | None  # None if they come from the logs, which do not say


@dataclass(frozen=True)
class Tracks(Positions):
    velocity: Floats
    sigma: Floats  # (rows, 2)
    status: Ints  # positions in STATUSES
    silent_for: Floats | None = None  # None in an output from before that column
    height: Floats | None = None  # (rows, 2) z and sigma_z, if any is known

    @cached_property
    def steps(self) -> Floats:
        return np.unique(self.time)

    @cached_property
    def dt(self) -> float:
        return float(np.diff(self.steps).min()) if len(self.steps) > 1 else 1.0

    @cached_property
    def spread(self) -> Floats:
        """The standard deviation per axis."""
        return np.asarray(np.hypot(*self.sigma.T) / np.sqrt(2))

    @cached_property
    def follows(self) -> Bools:
        """Whether a row carries on the one before, and is no new vehicle, return or restart."""
        moved = np.hypot(*np.diff(self.xy, axis=0).T)
        is_next = (np.diff(self.vehicle) == 0) & (np.diff(self.time) < 1.5 * self.dt)
        # A step's travel, taken from the neighbouring steps since the unit of time may not be seconds.
        padded = np.concatenate([[0.0], np.where(is_next, moved, 0.0), [0.0]])
        usual = np.maximum(padded[:-2], padded[2:])
        return np.append(False, is_next & (moved <= 10 * (usual + self.spread[1:] + self.spread[:-1])))

    @cached_property
    def coasting(self) -> Bools:
        """Whether a row has no measurement of its own. Without `silent_for`, a pure prediction shows it:
        the same speed as before, and less certain."""
        if self.silent_for is not None:
            return np.append(False, self.follows[1:] & (np.diff(self.silent_for) > 0))
        speed = np.hypot(*self.velocity.T)
        # Far from the origin of a projection, true speed drifts a little even so.
        is_held = np.abs(np.diff(speed)) <= 1e-4 * speed[1:] + 1e-8
        return np.append(False, self.follows[1:] & is_held & (self.spread[1:] > 1.0001 * self.spread[:-1]))

    @cached_property
    def piece(self) -> Ints:
        """The number of each row's unbroken stretch."""
        return np.cumsum(~self.follows) - 1


@dataclass(frozen=True)
class FleetRun:
    title: str
    tracks: Tracks
    is_dated: bool
    origin: tuple[float, float] | None
    summary: dict[str, Any]
    fixes: Fixes | None
    truth: Positions | None
    filtered: Tracks | None = None  # to draw beside smoothed tracks

    @property
    def anchors(self) -> dict[str, list[float]]:
        """x and y by id, as far as the summary has them."""
        given = self.summary.get("anchors")
        places = given.items() if isinstance(given, dict) else ()
        return {
            name: xy for name, xy in places if isinstance(xy, list) and [*map(type, xy)] == [float, float]
        }

    @property
    def is_smoothed(self) -> bool:
        return self.filtered is not None or self.summary.get("smoothed") is True


def stretches(label: Ints) -> Iterator[Ints]:
    """The positions of each run of equal labels."""
    if len(label):
        yield from np.split(np.arange(len(label)), np.flatnonzero(np.diff(label)) + 1)


def bounds(tracks: Tracks) -> tuple[Floats, Floats]:
    """The corners of the map. It follows what was measured, less brief or remote stretches."""
    xy, piece = tracks.xy[~tracks.coasting], tracks.piece[~tracks.coasting]
    lasting = np.bincount(piece)[piece] >= 3
    core = lasting if lasting.mean() > 0.5 else np.ones(len(xy), bool)
    distance = np.hypot(*(xy - np.median(xy[core], axis=0)).T)
    usual = np.quantile(distance[core], 0.75, method="lower")
    # By stretch, so that a vehicle that was parked for most of the log keeps its whole drive.
    nearest = np.full(piece.max() + 1, np.inf)
    np.minimum.at(nearest, piece, distance)
    trusted = core & (nearest[piece] <= 30 * (usual + 100))
    kept = xy[distance <= 2 * distance[trusted].max()]
    low, high = kept.min(axis=0), kept.max(axis=0)
    margin = 0.04 * (high - low).max() + min(5.0, 10 * float(np.median(tracks.spread)) + 0.1)
    return low - margin, high + margin


def errors(positions: Positions, truth: Positions) -> Floats:
    """Each row's error per axis, √((Δx² + Δy²)/2), or NaN where the truth does not cover its time."""
    found = np.full(len(positions.time), np.nan)
    for name in truth.names:
        mine, theirs = positions.rows_of(name), truth.rows_of(name)
        time = positions.time[mine]
        known = truth.time[theirs]
        if not (len(time) and len(known)):
            continue
        usual = float(np.median(np.diff(known))) if len(known) > 1 else 0.0
        after = np.minimum(known.searchsorted(time), len(known) - 1)
        before = np.maximum(after - 1, 0)
        is_on = np.minimum(abs(known[after] - time), abs(known[before] - time)) <= usual / 1000 + 1e-6
        is_between = (known[0] < time) & (time < known[-1]) & (known[after] - known[before] <= 3 * usual)
        true = np.column_stack([np.interp(time, known, axis) for axis in truth.xy[theirs].T])
        error = np.hypot(*(positions.xy[mine] - true).T) / np.sqrt(2)
        found[mine] = np.where(is_on | is_between, error, np.nan)
    return found


def coverage(error: Floats, spread: Floats) -> float:
    """The share of these `errors` that lie within the 95% circle; NaN if none is known."""
    known = np.isfinite(error)
    return float(np.mean(error[known] * np.sqrt(2) <= SIGMAS_95 * spread[known])) if known.any() else np.nan


def rms(values: Floats) -> float:
    """Of the finite values; NaN if there are none."""
    values = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(values * values))) if len(values) else np.nan
