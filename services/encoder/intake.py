"""Rows on their way in: sorted into steps, held until each is sealed, and counted if left out."""

import logging
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from codedtrack.common.arrays import Bools, Floats
from codedtrack.common.counts import Tally, as_reason
from codedtrack.common.estimation.geodesy import Plane
from codedtrack.common.limits import MAX_BUFFERED_ROWS, MAX_ROWS_PER_STEP
from codedtrack.common.roles.patience import Complaints
from codedtrack.common.rows import Reference, Rows, step_of
from codedtrack.common.run import Run
from codedtrack.services.encoder.admission import Admission, LiveAdmission

log = logging.getLogger(__name__)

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


class Intake:
    def __init__(self, run: Run, first: int = 0, counts: Tally | None = None) -> None:
        self._run = run
        self.next = first  # the next step to seal
        self.counts: dict[str, float] = defaultdict(float, counts or {})
        self.buffered = 0
        self._buckets: dict[int, list[Rows]] = {}
        self._admission = run.pace.pick(LiveAdmission, Admission)(run, self._without)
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
        self.leave_out(as_reason(reason), count)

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
        present = run.time(self._admission.present(now, self.next))
        rows = replace(rows, time=self.in_steps(np.where(np.isnan(rows.time), present, rows.time)))
        rows = self._admission.timely(rows, now, self.next)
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
            step = int(steps[start])
            part = self._admission.distinct(rows.take(slice(start, end)), step)
            self._buckets.setdefault(max(step, self.next), []).append(part)
            self.buffered += len(part)

    @property
    def furthest(self) -> int:
        return max(self._buckets, default=self.next - 1)

    def skip_silence(self) -> None:
        """Without a clock to follow, go straight to the next row once every vehicle is forgotten."""
        memory = self._run.model.memory
        if memory is not None and self._buckets and self.next > self._last_rows + memory:
            self.next = min(self._buckets)

    def give_up(self, last: int) -> None:
        """Steps up to this one have closed before any worker could be given them."""
        if last >= self.next:
            for step in [step for step in self._buckets if step <= last]:
                self.buffered -= (count := sum(map(len, self._buckets.pop(step))))
                self.leave_out("lost", count)
            self.next = last + 1
            self._admission.close(self.next - self._run.lag)

    def seal(self) -> Sealed:
        step = self.next
        self.next += 1
        self._admission.close(self.next - self._run.lag)
        if not (parts := self._buckets.pop(step, None)):
            return Sealed(step, self._nothing)
        rows = Rows.join(parts)
        self._last_rows = step
        self.buffered -= len(rows)
        if self._plane is not None:
            rows = self._plane.project(rows)
            rows = self._without(rows, np.asarray(np.isnan(rows.values).all(axis=1)), "empty")
        rows = self._without(rows, np.arange(len(rows)) >= MAX_ROWS_PER_STEP, "over_limit")
        return Sealed(step, self._admission.within_limits(rows, step).compact())

    def localise(self, reference: Reference) -> Reference:
        """A reference in the plane, with its time in steps."""
        truth = reference.truth
        if truth.geodetic and self._plane is not None:
            truth = self._plane.project(truth)
        return replace(reference, time=float(self.in_steps(np.array([reference.time]))[0]), truth=truth)
