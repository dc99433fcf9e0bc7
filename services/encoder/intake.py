"""Rows on their way in: sorted into steps, held until each is sealed, and counted if left out."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from codedtrack.common.arrays import Bools, Floats
from codedtrack.common.counts import DIGESTS, GIVEN_UP, REDEEMED, UNSEALED, WITHDRAWN, Tally, as_reason
from codedtrack.common.estimate import SourceStatus
from codedtrack.common.limits import MAX_BUFFERED_ROWS, MAX_ROWS_PER_STEP
from codedtrack.common.pipeline.prepare import Preparation
from codedtrack.common.rows import Reference, Rows, in_steps
from codedtrack.common.run import Run
from codedtrack.common.stamps import PUNCTUAL
from codedtrack.common.tracking.belief import Belief
from codedtrack.services.encoder.admission import Admission, LiveAdmission
from codedtrack.services.encoder.height_yaw import HeightYawBuffer
from codedtrack.services.encoder.out_of_sequence import Fates, overdue_for
from codedtrack.services.encoder.sources import Sources

_GATHER = 1.0  # live: seconds for which a warning waits for the rest of a burst
_OVERDUE = ("late", "lost")


@dataclass(frozen=True)
class Sealed:
    step: int
    rows: Rows  # clean and compact, in the plane, with times in steps
    gauges: Rows | None = None


class Intake:
    def __init__(
        self,
        run: Run,
        first: int = 0,
        counts: Tally | None = None,
        inherited: Belief | None = None,
        sources: Mapping[str, SourceStatus] | None = None,
    ) -> None:
        """All but `run` are what an earlier encoder left."""
        self._run = run
        self._unsealed = (counts or {}).get(UNSEALED, first)
        self.next = first  # the next step to seal
        self.counts: dict[str, float] = defaultdict(float, counts or {})
        self.sources = Sources(sources, run.pace.pick(_GATHER, 0.0))
        self.buffered = 0
        self._buckets: dict[int, list[Rows]] = {}
        self._admission = run.pace.pick(LiveAdmission, Admission)(run, self._without, first)
        self._last_rows = first
        self._gauges = HeightYawBuffer()
        self._preparation = Preparation(run, self)
        # Of the rows being added: when they arrived, in seconds, and the step past which they are too early.
        self._arrival = self._latest = 0.0
        behind = [name for name, s in (sources or {}).items() if s.clock == "behind" and not s.corrected]
        fates = Fates(self._charge, self._note_tracklet, self._withdraw)
        self.overdue = overdue_for(run, fates, self._preparation.sealed, inherited, behind)
        self._nothing = self._preparation.nothing()

    def leave_out(self, reason: str, count: int, by_device: Mapping[str, int] | None = None) -> None:
        if count:
            # Observers name their own reasons, so their number needs a bound.
            self.counts[reason if reason in self.counts or len(self.counts) < 256 else "other"] += count
            self.sources.leave_out(reason, count, by_device or {})

    def count_unseen(self, reason: str, count: int) -> None:
        """Count observations that never got here."""
        self.counts["read"] += count
        self.leave_out(as_reason(reason), count)

    def _charge(self, reason: str, by_device: Counter[str]) -> None:
        self.leave_out(reason, by_device.total(), by_device)

    def _withdraw(self, rows: int) -> None:
        if rows:
            self.counts[WITHDRAWN] += rows

    def _note_tracklet(self, name: str, rows: int, overdue: int, redeemed: int) -> None:
        self.counts[REDEEMED] += redeemed
        self.counts["used"] += rows + redeemed - 1  # The tracklet itself is counted as any row is.
        self.counts[DIGESTS] += 1
        self.sources.note_overdue(name, overdue)

    def _without(self, rows: Rows, unwanted: Bools, reason: str) -> Rows:
        if not np.count_nonzero(unwanted):
            return rows
        left_out = unwanted & ~self.overdue.divert(rows, unwanted, reason) if reason in _OVERDUE else unwanted
        self._charge(reason, Counter(rows.ids[rows.reporter[left_out]].tolist()))
        return rows.take(~unwanted)

    def in_steps(self, time: Floats) -> Floats:
        return in_steps(time, self._run.time(0), self._run.dt)

    def _stamped(self, rows: Rows) -> Rows:
        """With times in steps. A row that has none is of the moment at which it arrived."""
        return replace(rows, time=self.in_steps(np.where(np.isnan(rows.time), self._arrival, rows.time)))

    def present(self, now: float) -> float:
        """The time on the run's clock, in seconds."""
        return self._run.time(self._admission.present(now, self.next))

    def recover(self, rows: Rows, now: float, arrival: float) -> None:
        """Rows that an earlier encoder read. Those of steps that it never sealed were given up as lost."""
        present = self.present(arrival)
        time = np.where(np.isnan(rows.time), present, rows.time)
        # A stamp from the future had an offset that is no longer known, and so was sealed long ago.
        rows = rows.take((self.in_steps(time) > self._unsealed - 1) & (time <= present + PUNCTUAL))
        if 0 < len(rows) <= self.counts.get(GIVEN_UP, 0.0):
            for count in ("read", "planned", GIVEN_UP):
                self.counts[count] -= len(rows)
            self.add(rows, now, arrival)

    def add(self, rows: Rows, now: float, arrival: float | None = None) -> None:
        """`arrival` is when the observer got them, if that was before `now`."""
        self.counts["read"] += len(rows)
        self._arrival = self.present(now if arrival is None else arrival)
        self._latest = self._admission.latest(now)
        if not len(rows := self._preparation.arrived(rows)):
            return
        rows = self._stamped(rows)
        rows = self._admission.timely(rows, now, self.next)
        if self.buffered + len(rows) > MAX_BUFFERED_ROWS:
            self._without(rows, np.ones(len(rows), bool), "over_limit")
        else:
            self._file(rows)

    def set_aside(self, rows: Rows, alone: int) -> None:
        """Hold the heights and yaws that the monitor filters, and count the rows that have nothing else."""
        rows = self._stamped(rows)
        timely = rows.take(np.isfinite(rows.time) & (rows.time <= self._latest))
        early = min(alone, len(rows) - len(timely))
        self.leave_out("early", early)
        self.counts["used" if self._gauges.add(timely) else "over_limit"] += alone - early

    def _file(self, rows: Rows) -> None:
        steps = np.ceil(rows.time).astype(np.int64)
        if (np.diff(steps) < 0).any():
            order = np.argsort(steps, kind="stable")
            rows = rows.take(order)
            steps = steps[order]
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
                rows = Rows.join(self._buckets.pop(step))
                self.buffered -= len(rows)
                self._without(rows, np.ones(len(rows), bool), "lost")
            self.counts[UNSEALED] = self.next = last + 1
            self._admission.close(self.next - self._run.lag)

    def seal(self, now: float = 0.0) -> Sealed:
        step = self.next
        self.next += 1
        self.counts[UNSEALED] = self.next
        self._admission.close(self.next - self._run.lag)
        rows = self._nothing
        if parts := self._buckets.pop(step, None):
            rows = Rows.join(parts)
            self._last_rows = step
            self.buffered -= len(rows)
        rows = self.overdue.revise(self._preparation.sealed(rows), step, now)
        if not len(rows):
            return Sealed(step, self._nothing, self._gauges.release(step))
        rows = self._without(rows, np.arange(len(rows)) >= MAX_ROWS_PER_STEP, "over_limit")
        return Sealed(step, self._admission.within_limits(rows, step).compact(), self._gauges.release(step))

    def localise(self, reference: Reference) -> Reference:
        """A reference in the plane, with its time in steps."""
        truth = reference.truth
        if truth.geodetic and (plane := self._preparation.plane) is not None:
            truth = plane.project(truth)
        return replace(reference, time=float(self.in_steps(np.array([reference.time]))[0]), truth=truth)
