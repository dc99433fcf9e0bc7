"""One run at the encoder: when to seal a step, and its way from rows to tasks."""

import logging
import math

import numpy as np

from codedtrack.common.errors import cause_of
from codedtrack.common.estimate import Points
from codedtrack.common.models.fleet import FleetModel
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
from codedtrack.services.encoder.streams import StreamDispatcher

log = logging.getLogger(__name__)

_MAX_REFERENCES = 50_000
# Sealing a backlog in slices keeps the heartbeats going meanwhile.
_STEPS_PER_TICK = 4


class Tracking:
    def __init__(self, scheme: Scheme, epoch: int, finish: bool, handover: Handover | None = None) -> None:
        self.run, self._finish = scheme.run, finish
        handover = handover or Handover(epoch)
        belief = handover.belief
        self.coder = Coder(scheme, epoch, belief)
        self.intake = Intake(self.run, belief.step + 1 if belief else 0, handover.counts)
        self.observers = Observers(handover.observers)
        self.dispatcher: Dispatcher = (StreamDispatcher if scheme.stateful else TaskDispatcher)(scheme)
        self.wants: int | None = None  # the estimate that the sealed step waits for
        self.error: str | None = None
        self.wake = math.inf
        self._sealed: Sealed | None = None
        self._lull = -math.inf if self.run.live else math.inf  # when to prepare the next step
        self._references: dict[int, Reference] = {}
        self._complaints = Complaints(log)

    def hear(self, message: Observations, now: float) -> bool:
        """False if the message is a repeat."""
        missing = self.observers.hear(message, now)
        if missing is None:
            return False
        for reason, count in (*message.skipped.items(), ("lost_in_transit", missing)):
            self.intake.count_unseen(reason.replace(":", "_"), count)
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
        plenty = self.intake.buffered > 50_000 or self.intake.furthest > self.intake.next + 2_000
        return not self.run.live and plenty and self._reported(self.intake.next, None)

    def _reported(self, step: int, now: float | None) -> bool:
        return self.observers.reported(now) >= self.run.time(step - 1e-3)

    def _is_due(self, now: float) -> bool:
        run, last = self.run, self.last
        if not run.live:
            self.intake.skip_silence()
        step = self.intake.next
        if last is not None and step > last:
            return False
        if not run.live:
            return self._reported(step, None) and (last is not None or not self.observers.finished)
        self.wake = run.wall(step if self._reported(step, now) else step + run.seal)
        return now >= self.wake

    def _plan(self, sealed: Sealed, coded: Coded, now: float) -> Plan:
        rows, fixes, at = sealed.rows, None, np.empty(0, np.int64)
        if isinstance(self.run.model, FleetModel) and not self.run.bare:
            at = np.flatnonzero((rows.target < 0) & np.isfinite(rows.values[:, 0] + rows.values[:, 1]))
            time = self.run.time(0) + rows.time[at] * self.run.dt
            fixes = Points(rows.ids[rows.reporter[at]], time, rows.values[at, :2], coded.rejected[at])
        head = self.run.id, self.coder.epoch, sealed.step, coded.previous
        observers = self.observers.sent(now) if self.run.live else {}
        return Plan(*head, coded.jobs, dict(self.intake.counts), [], fixes, at, observers)

    def _encode(self, sealed: Sealed, live: Live, now: float) -> Outgoing:
        run = self.run
        patient = not run.live or now < run.wall(sealed.step + run.seal)
        if self.wants is not None and patient:
            self.wake = run.wall(sealed.step + run.seal) if run.live else math.inf
            return []
        try:
            coded = self.coder.encode(
                sealed.step, sealed.rows, len(live) if run.live else run.workers, patient
            )
        except NeedsPrior:
            self.wants = self.coder.basis(sealed.step)
            return []
        except Exception as error:  # A user's scheme, or a step past the limits.
            self._fail(sealed.step, error)
            self.intake.leave_out("failed", len(sealed.rows))
            self._sealed = self.wants = None
            return []
        self._sealed = self.wants = None
        self._lull = run.wall(sealed.step + LULL) if run.live else math.inf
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
        run, out, self.wake = self.run, Outgoing(), math.inf
        if run.live:
            self._prepare(now)
            self.intake.give_up(run.step_at(now) - 1 - run.lag)
        for _ in range(_STEPS_PER_TICK):
            if not ((live or run.scheme == "central") and self.dispatcher.accepts()):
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
        # The monitor scores its predictions too, so live references wait for no worker.
        upto = run.step_at(now) + 1 if run.live else self.intake.next - 1
        due = [step for step in self._references if step <= upto]
        return [*((MONITOR, self._references.pop(step)) for step in due), *out]
