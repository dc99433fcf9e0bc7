"""One run at the encoder: when to seal a step, and its way from rows to tasks."""

import logging
import math
from dataclasses import replace

import numpy as np

from codedtrack.common.catalogue import traits
from codedtrack.common.counts import GIVEN_UP, Tally
from codedtrack.common.errors import cause_of
from codedtrack.common.net.messages import Handover, Observations, Plan, Prior
from codedtrack.common.options import Coding
from codedtrack.common.pipeline.coder import Coded, Coder
from codedtrack.common.roles.core import MONITOR, Outgoing
from codedtrack.common.roles.timers import Complaints
from codedtrack.common.rows import TRACKLET, Feed, Reference, Rows, step_of
from codedtrack.common.run import LULL
from codedtrack.common.schemes import NeedsPrior, Scheme
from codedtrack.common.tracking.belief import Belief
from codedtrack.services.encoder.devices import DeviceClocks, Doubt
from codedtrack.services.encoder.dispatch import Dispatcher, Live, TaskDispatcher
from codedtrack.services.encoder.growth import growth_of
from codedtrack.services.encoder.intake import Intake, Sealed
from codedtrack.services.encoder.observers import Observers
from codedtrack.services.encoder.sealing import LiveSealing, ReplaySealing
from codedtrack.services.encoder.shedding import Shedding
from codedtrack.services.encoder.streams import StreamDispatcher

log = logging.getLogger(__name__)

_MAX_REFERENCES = 50_000
# Sealing a backlog in slices keeps the heartbeats going meanwhile.
_STEPS_PER_TICK = 4
_PLAN_STANDS = 1.5  # seconds
# By `Stages.dispatcher`.
_DISPATCHERS: dict[str, type[Dispatcher]] = {"tasks": TaskDispatcher, "streams": StreamDispatcher}


class Tracking:
    def __init__(
        self,
        scheme: Scheme,
        epoch: int,
        finish: bool,
        handover: Handover | None = None,
        coding: Coding | None = None,
    ) -> None:
        """With `coding`, a scheme that it leaves open may be outgrown."""
        run = self.run = scheme.run
        self._pace = run.pace
        self._finish = finish
        handover = handover or Handover(epoch)
        belief = handover.belief
        self.coder, self.dispatcher = self._stages(scheme, epoch, belief)
        self._growth = growth_of(run, coding, belief) if coding else None
        self.outgrown: Feed | None = None  # the feed as it has become, while the sealed step waits for that
        roomy = replace(run, scheme="replication") if self._growth else run
        self.intake = Intake(
            roomy, belief.step + 1 if belief else 0, handover.counts, belief, handover.sources
        )
        self.devices = DeviceClocks(self.intake.sources, run.lag * run.dt, handover.sources)
        self.observers = Observers(handover.observers)
        self._sealing = self._pace.pick(LiveSealing, ReplaySealing)(run, self.intake, self.observers)
        self._shedding = Shedding(run, self.intake)
        self._needs_workers = traits(run.scheme).needs_workers
        self.wants: int | None = None  # the estimate that the sealed step waits for
        self.keepsake: Prior | None = None  # the last estimate that a monitor could go on from
        self.error: str | None = None
        self.wake = math.inf
        self._sealed: Sealed | None = None
        self._last_plan: tuple[float, Plan] | None = None  # and until when it stands for the counts
        self._lull = self._pace.moment(-math.inf)  # when to prepare the next step
        self._references: dict[int, Reference] = {}
        self._complaints = Complaints(log)

    def change_scheme(self, scheme: Scheme, handover: Handover) -> None:
        """Go on from the monitor's estimate under another scheme, with every row that is not yet planned."""
        assert self._sealed is not None
        counts = self.intake.counts
        if handover.run is None or handover.run.id != self.run.id or handover.belief is None:
            belief = self.coder.priors.latest(self._sealed.step - 1)
        else:
            belief = handover.belief
            used = handover.counts.get("planned", 0.0) - handover.counts.get(GIVEN_UP, 0.0)
            counts[GIVEN_UP] = max(counts["planned"] - used, 0.0)
        while self._sealed.step <= belief.step:  # The monitor has closed it meanwhile.
            later = self.intake.seal()
            self._sealed = Sealed(later.step, Rows.join([self._sealed.rows, later.rows]))
        self.run = scheme.run
        self.coder = Coder(scheme, handover.epoch, belief)
        self.dispatcher = _DISPATCHERS[scheme.stages().dispatcher](scheme)
        self._growth = self.outgrown = self.wants = self.keepsake = None

    def _stages(self, scheme: Scheme, epoch: int, belief: Belief | None) -> tuple[Coder, Dispatcher]:
        return Coder(scheme, epoch, belief), _DISPATCHERS[scheme.stages().dispatcher](scheme)

    def hear(self, message: Observations, now: float, doubt: Doubt = "none", excused: bool = False) -> bool:
        """False if the message is a repeat. `doubt` and `excused` are as in `DeviceClocks.correct`."""
        rows = message.rows
        arrival = now - message.waited
        if self.observers.is_resent(message):
            if rows:
                self.intake.recover(self.devices.as_known(rows), now, arrival)
            return True
        missing = self.observers.hear(message, now)
        if missing is None:
            return False
        for reason, count in (*message.skipped.items(), ("lost_in_transit", missing)):
            self.intake.count_unseen(reason, count)
        if rows:
            self.intake.add(
                self.devices.correct(rows, self.intake.present(arrival), doubt, excused), now, arrival
            )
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

    def accounts(self, now: float) -> tuple[Tally, dict[str, int]]:
        """The counts, and each observer's rows among them.

        While steps are planned, they are the last plan's. If this encoder dies, the next then takes what came
        after that as new, when the observers send it again.
        """
        if self._last_plan is not None and now < self._last_plan[0] and self.last is None:
            return self._last_plan[1].counts, self._last_plan[1].observers
        return dict(self.intake.counts), self.observers.sent(now)

    def _is_due(self, now: float) -> bool:
        self.wake = self._sealing.moment(now, self.last)
        return now >= self.wake

    def _plan(self, sealed: Sealed, coded: Coded, now: float) -> Plan:
        run = self.run
        rows = sealed.rows
        plan = Plan(
            *(run.id, self.coder.epoch, sealed.step, coded.previous, coded.jobs),
            counts=dict(self.intake.counts),
            observers=self._sealing.accounted(now),
            gauges=sealed.gauges,
        )
        if (run.bare and run.gnss_bias != "auto") or (at := run.model.fixes(rows)) is None:
            return plan
        at = at[~rows.are(TRACKLET)[at]]
        fixes = run.output_settings().points(
            rows if len(at) == len(rows) else rows.take(at), coded.rejected[at]
        )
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
        if self.coder.judges:  # A stream's later results stand for those that were lost.
            self.intake.overdue.note_planned(sealed.rows, coded.rejected)
        plan = self._plan(sealed, coded, now)
        self._last_plan = self._pace.pick((now + _PLAN_STANDS, plan), None)
        return self.dispatcher.send(plan, coded, live, now)

    def _fail(self, step: int, error: Exception) -> None:
        failure = f"encoding step {step} failed: {cause_of(error)}"
        self.error = self.error or failure  # A replay stops at the first.
        if self._pace.survives_failure:
            self._complaints.warn("encode", failure)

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
            if self.intake.overdue.has_vehicles and self.dispatcher.awaits_monitor(now):
                break
            if self._sealed is None and self._is_due(now):
                sealed = self.intake.seal(now)
                self._sealed = self._shedding.sift(sealed, self.last, self.coder, self.dispatcher, live, now)
                if self._sealed is None:
                    continue
                if self._growth is not None:
                    self.outgrown = self._growth.outgrown(self._sealed.rows, self._sealed.step)
            if self._sealed is None or self.outgrown:
                break
            out += self._encode(self._sealed, live, now)
            if self._sealed is not None:
                break
        else:
            self.wake = now
        self.wake = min(self.wake, self._lull)
        self.intake.sources.narrate(now, self.intake.counts)
        upto = self._sealing.scored(now)
        due = [step for step in self._references if step <= upto]
        return [*((MONITOR, self._references.pop(step)) for step in due), *out]
