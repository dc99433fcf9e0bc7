"""Rows on their way in: sorted into steps, held until each is sealed, and counted if left out."""

import logging
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from codedtrack.common.arrays import Bools, Floats
from codedtrack.common.estimation.geodesy import Plane
from codedtrack.common.limits import MAX_BUFFERED_ROWS, MAX_OPEN_STEPS, MAX_ROWS_PER_STEP, MAX_VEHICLES
from codedtrack.common.models.base import Tally
from codedtrack.common.roles.patience import Complaints
from codedtrack.common.rows import Reference, Rows, step_of
from codedtrack.common.run import MAX_DENSE_VEHICLES, Run

log = logging.getLogger(__name__)

_EARLY = 60.0  # live: seconds by which a row may be ahead of the clock
_HINTS = {
    "late": "they are older than --lag; check the observer's clock, or raise --lag",
    "early": "they are over a minute ahead of the run's clock; check the observer's clock",
    "wrong_model": "they do not fit the run's model, or mix latitude and longitude with x and y",
    "unknown_observer": "the model has no observer of that name",
    "over_limit": "there are too many rows or vehicles; see docs/limits.md",
    "lost": "no worker could take them within --lag",
    "lost_in_transit": "they were sent but never arrived",
}


@dataclass(frozen=True)
class Sealed:
    step: int
    rows: Rows  # clean and compact, in the plane, with times in steps


def _fingerprints(rows: Rows) -> NDArray[np.uint64]:
    """A 64-bit hash of each row."""
    letters = np.ascontiguousarray(rows.ids).view(np.uint32).reshape(len(rows.ids), -1).astype(np.uint64)
    names = np.append(letters @ np.cumprod(np.full(letters.shape[1], 0x100000001B3, np.uint64)), np.uint64(0))
    numbers = np.column_stack([rows.time, rows.values, rows.sigmas]).view(np.uint64)
    mixed = np.zeros(len(rows), np.uint64)
    for column in (names[rows.reporter], names[rows.target], *numbers.T):
        mixed = (mixed ^ column) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return mixed


class Intake:
    def __init__(self, run: Run, first: int = 0, counts: Tally | None = None) -> None:
        self._run = run
        self.next = first  # the next step to seal
        self.counts: dict[str, float] = defaultdict(float, counts or {})
        self.buffered = 0
        self._buckets: dict[int, list[Rows]] = {}
        self._seen: dict[int, NDArray[np.uint64]] = {}
        self._vehicles: dict[str, int] = {}
        self._last_rows = first
        self._plane = None if run.feed.origin is None else Plane(run.feed.origin)
        self._complaints = Complaints(log)
        empty = np.empty((0, 4))
        self._nothing = run.model.clean(Rows.of_states(0.0, np.empty(0, "U1"), empty))[0]

    def leave_out(self, reason: str, count: int) -> None:
        if count:
            # Observers name their own reasons, so their number needs a bound.
            self.counts[reason if reason in self.counts or len(self.counts) < 256 else "other"] += count
            if reason in _HINTS:
                self._complaints.warn(reason, f"left out {count} observations: {_HINTS[reason]}")

    def count_unseen(self, reason: str, count: int) -> None:
        """Count observations that never got here."""
        self.counts["read"] += count
        self.leave_out(reason if reason not in ("read", "used", "planned", "pending") else "other", count)

    def _without(self, rows: Rows, unwanted: Bools, reason: str) -> Rows:
        self.leave_out(reason, count := int(unwanted.sum()))
        return rows.take(~unwanted) if count else rows

    def in_steps(self, time: Floats) -> Floats:
        exact = (time - self._run.time(0)) / self._run.dt
        steps = step_of(time, self._run.time(0), self._run.dt)
        return np.where(np.abs(exact - steps) <= 1.001e-3, steps, np.minimum(exact, steps))

    def add(self, rows: Rows, now: float) -> None:
        run = self._run
        self.counts["read"] += len(rows)
        if rows.geodetic != (self._plane is not None):
            self.leave_out("wrong_model", len(rows))
            return
        if rows.geodetic and rows.values.shape[1] == 4:
            off_earth = (np.abs(rows.values[:, 1]) > 90) | (np.abs(rows.values[:, 0]) > 360)
            nowhere = (off_earth | (rows.values[:, :2] == 0).all(axis=1)) & (rows.target < 0)
            rows = replace(
                rows, values=np.where(nowhere[:, None] & [True, True, False, False], np.nan, rows.values)
            )
        rows, left_out = run.model.clean(rows)
        for reason, count in left_out.items():
            self.leave_out(reason, count)
        present = run.time((now - run.wall(0)) / run.dt if run.live else self.next)
        rows = replace(rows, time=self.in_steps(np.where(np.isnan(rows.time), present, rows.time)))
        if run.live:
            ahead = min(max(_EARLY / run.dt, 3), MAX_OPEN_STEPS)
            rows = self._without(rows, rows.time > run.step_at(now) + ahead, "early")
        oldest = max(self.next, run.step_at(now)) if run.live else self.next
        rows = self._without(rows, rows.time <= max(oldest - run.lag, 0) - 1, "late")
        if self.buffered + len(rows) > MAX_BUFFERED_ROWS:
            self.leave_out("over_limit", len(rows))
        else:
            self._file(rows)

    def _file(self, rows: Rows) -> None:
        steps = np.ceil(rows.time).astype(np.int64)
        if (np.diff(steps) < 0).any():
            order = np.argsort(steps, kind="stable")
            rows, steps = rows.take(order), steps[order]
        edges = [0, *(np.flatnonzero(np.diff(steps)) + 1).tolist(), len(steps)] if len(steps) else []
        for start, end in pairwise(edges):
            step, part = int(steps[start]), rows.take(slice(start, end))
            if self._run.live:  # A recorded log's repeats went when it was read.
                part = self._without(part, self._repeats(step, part), "duplicate")
            self._buckets.setdefault(max(step, self.next), []).append(part)
            self.buffered += len(part)

    def _repeats(self, step: int, rows: Rows) -> Bools:
        seen = self._seen.get(step, np.empty(0, np.uint64))
        self._seen[step], first = np.unique(np.append(seen, _fingerprints(rows)), return_index=True)
        repeats = np.ones(len(seen) + len(rows), bool)
        repeats[first] = False
        return repeats[len(seen) :]

    @property
    def furthest(self) -> int:
        return max(self._buckets, default=self.next - 1)

    def skip_silence(self) -> None:
        """Without a clock to follow, go straight to the next row once every vehicle is forgotten."""
        memory = self._run.model.memory
        if memory is not None and self._buckets and self.next > self._last_rows + memory:
            self.next = min(self._buckets)

    def give_up(self, last: int) -> None:
        """Live: steps up to this one have closed before any worker could be given them."""
        if last >= self.next:
            for step in [step for step in self._buckets if step <= last]:
                self.buffered -= (count := sum(map(len, self._buckets.pop(step))))
                self.leave_out("lost", count)
            self.next = last + 1
            self._forget_fingerprints()

    def _forget_fingerprints(self) -> None:
        for old in [old for old in self._seen if old < self.next - self._run.lag]:
            del self._seen[old]

    def _within_limits(self, rows: Rows, step: int) -> Rows:
        rows = self._without(rows, np.arange(len(rows)) >= MAX_ROWS_PER_STEP, "over_limit")
        if (memory := self._run.model.memory) is None or not self._run.live:
            return rows
        limit, names = (
            MAX_DENSE_VEHICLES if self._run.scheme in ("mds", "uncoded") else MAX_VEHICLES,
            rows.ids.tolist(),
        )
        if len(self._vehicles) + len(names) > limit:
            self._vehicles = {name: seen for name, seen in self._vehicles.items() if step - seen <= memory}
            new = np.array([name not in self._vehicles for name in names], bool)
            refused = np.append(new & (np.cumsum(new) > limit - len(self._vehicles)), False)
            rows = self._without(rows, refused[rows.reporter] | refused[rows.target], "over_limit")
            names = rows.ids[~refused[:-1]].tolist()
        self._vehicles.update(dict.fromkeys(names, step))
        return rows

    def seal(self) -> Sealed:
        step, self.next = self.next, self.next + 1
        self._forget_fingerprints()
        if not (parts := self._buckets.pop(step, None)):
            return Sealed(step, self._nothing)
        rows, self._last_rows = Rows.join(parts), step
        self.buffered -= len(rows)
        if self._plane is not None:
            rows = self._plane.project(rows)
            rows = self._without(rows, np.asarray(np.isnan(rows.values).all(axis=1)), "empty")
        return Sealed(step, self._within_limits(rows, step).compact())

    def localise(self, reference: Reference) -> Reference:
        """A reference in the plane, with its time in steps."""
        truth = reference.truth
        if truth.geodetic and self._plane is not None:
            truth = self._plane.project(truth)
        return replace(reference, time=float(self.in_steps(np.array([reference.time]))[0]), truth=truth)
