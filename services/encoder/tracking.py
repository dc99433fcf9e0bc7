"""One run at the encoder: when to seal a step, and its way from rows to tasks."""

import logging
import math
from dataclasses import replace

import numpy as np

from codedtrack.common.catalogue import traits
from codedtrack.common.errors import cause_of
from codedtrack.common.estimate import Points
from codedtrack.common.net.messages import Handover, Observations, Plan
from codedtrack.common.pipeline.coder import Coded, Coder
from codedtrack.common.roles.core import MONITOR, Outgoing
from codedtrack.common.roles.patience import Complaints
from codedtrack.common.rows import Reference, step_of
from codedtrack.common.run import LULL
from codedtrack.common.schemes import NeedsPrior, Scheme
from codedtrack.services.encoder.dispatch import Dispatcher, Live, TaskDispatcher
from codedtrack.services.encoder.intake import Intake, Sealed
from codedtrack.services.encoder.observers import Observers
from codedtrack.services.encoder.sealing import LiveSealing, ReplaySealing
from codedtrack.services.encoder.streams import StreamDispatcher

log = logging.getLogger(__name__)

_MAX_REFERENCES = 50_000
# Sealing a backlog in slices keeps the heartbeats going meanwhile.
_STEPS_PER_TICK = 4
# By `Scheme.placement`.
_DISPATCHERS: dict[str, type[Dispatcher]] = {"tasks": TaskDispatcher, "streams": StreamDispatcher}


class Tracking:
    def __init__(self, scheme: Scheme, epoch: int, finish: bool, handover: Handover | None = None) -> None:
        self.run = scheme.run
        self._pace = scheme.run.pace
        self._finish = finish
        handover = handover or Handover(epoch)
        belief = handover.belief
        self.coder = Coder(scheme, epoch, belief)
        self.intake = Intake(self.run, belief.step + 1 if belief else 0, handover.counts)
        self.observers = Observers(handover.observers)
        self.dispatcher = _DISPATCHERS[scheme.placement](scheme)
        self._sealing = self._pace.pick(LiveSealing, ReplaySealing)(self.run, self.intake, self.observers)
        self._needs_workers = traits(self.run.scheme).needs_workers
        self.wants: int | None = None  # the estimate that the sealed step waits for
        self.error: str | None = None
        self.wake = math.inf
        self._sealed: Sealed | None = None
        self._lull = self._pace.moment(-math.inf)  # when to prepare the next step
        self._references: dict[int, Reference] = {}
        self._complaints = Complaints(log)

    def hear(self, message: Observations, now: float) -> bool:
        """False if the message is a repeat."""
        missing = self.observers.hear(message, now)
        if missing is None:
            return False
        for reason, count in (*message.skipped.items(), ("lost_in_transit", missing)):
            self.intake.count_unseen(reason, count)
        if message.rows:
            self.intake.add(message.rows, now)
        for reference in map(self.intake.localise, message.references):
            step = math.ceil(reference.time)
            if (
                step == reference.time
                and step >= self.intake.next - 1
                and len(self._references) < _MAX_REFERENCES
            ):
                self._references[step] = reference
        return True

    @property
    def last(self) -> int | None:
        """The run's last step, once that is known."""
        if not (self._finish and self.observers.finished):
            return None
        until = np.array([max(self.observers.furthest, self.run.time(-1))])
        return max(int(step_of(until, self.run.time(0), self.run.dt)[0]), self.intake.furthest)

    def is_full(self) -> bool:
        """Without deadlines, the observer waits while there are steps enough to go on with."""
        return self._sealing.is_full()

    def _is_due(self, now: float) -> bool:
        self.wake = self._sealing.moment(now, self.last)
        return now >= self.wake

    def _plan(self, sealed: Sealed, coded: Coded, now: float) -> Plan:
        run, rows = self.run, sealed.rows
        plan = Plan(
            *(run.id, self.coder.epoch, sealed.step, coded.previous, coded.jobs),
            counts=dict(self.intake.counts),
            observers=self._sealing.accounted(now),
        )
        if (run.bare and run.gnss_bias != "auto") or (at := run.model.fixes(rows)) is None:
            return plan
        time = run.time(0) + rows.time[at] * run.dt
        ids = rows.ids[rows.reporter[at]]
        fixes = Points(ids, time, rows.values[at, :2], coded.rejected[at], rows.sigmas[at, 0])
        return replace(plan, fixes=fixes, fix_rows=at)

    def _encode(self, sealed: Sealed, live: Live, now: float) -> Outgoing:
        latest = self._pace.moment(sealed.step + self.run.seal)
        patient = now < latest
        if self.wants is not None and patient:
            self.wake = latest
            return []
        try:
            coded = self.coder.encode(sealed.step, sealed.rows, self._pace.workers(len(live)), patient)
        except NeedsPrior:
            self.wants = self.coder.basis(sealed.step)
            return []
        except Exception as error:  # A user's scheme, or a step past the limits.
            self._fail(sealed.step, error)
            self.intake.leave_out("failed", len(sealed.rows))
            self._sealed = self.wants = None
            return []
        self._sealed = self.wants = None
        self._lull = self._pace.moment(sealed.step + LULL)
        for key, value in coded.tally.items():
            self.intake.counts[key] += value
        return self.dispatcher.send(self._plan(sealed, coded, now), coded, live, now)

    def _fail(self, step: int, error: Exception) -> None:
        self.error = f"encoding step {step} failed: {cause_of(error)}"
        self._complaints.warn("encode", self.error)

    def _prepare(self, now: float) -> None:
        if now >= self._lull:
            self._lull = math.inf
            try:
                self.coder.prepare()
            except Exception as error:  # A user's scheme.
                self._fail(self.intake.next, error)

    def advance(self, live: Live, now: float) -> Outgoing:
        """Seal and send the steps that are due, as far as there are workers to take them."""
        out: Outgoing = []
        self.wake = math.inf
        self._prepare(now)
        self.intake.give_up(self._pace.overdue(now))
        for _ in range(_STEPS_PER_TICK):
            if not ((live or not self._needs_workers) and self.dispatcher.accepts()):
                break
            if self._sealed is None and self._is_due(now):
                self._sealed = self.intake.seal()
            if self._sealed is None:
                break
            out += self._encode(self._sealed, live, now)
            if self._sealed is not None:
                break
        else:
            self.wake = now
        self.wake = min(self.wake, self._lull)
        upto = self._sealing.scored(now)
        due = [step for step in self._references if step <= upto]
        return [*((MONITOR, self._references.pop(step)) for step in due), *out]
