"""The encoder's logic: join or start a run, keep the workers and the monitor informed, and drive it."""

import logging
import math
from collections import Counter
from dataclasses import replace
from typing import Any

from codedtrack.common import schemes, wire
from codedtrack.common.catalogue import traits
from codedtrack.common.errors import InputError
from codedtrack.common.net.messages import (
    Assignment,
    Handover,
    Hello,
    Observations,
    Prior,
    Progress,
    Pulse,
    Snapshot,
    Start,
)
from codedtrack.common.roles.core import HEARTBEAT, MONITOR, Core, Outgoing
from codedtrack.common.roles.timers import Every
from codedtrack.common.rows import Feed
from codedtrack.common.run import Run, choice_of_model
from codedtrack.services.encoder.coded_gain import tracking_for
from codedtrack.services.encoder.planning import Planner, carried_over
from codedtrack.services.encoder.roster import Roster
from codedtrack.services.encoder.settings import EncoderSettings
from codedtrack.services.encoder.tracking import Tracking

log = logging.getLogger(__name__)

# Seconds of silence until a worker is missing. A replay has no deadline to save, and a busy machine.
_MISSING_LIVE, _MISSING_REPLAY = 0.6, 1.5
_MAX_REASONS = 64  # observers name their own
_STALL = 1.0  # seconds without a tick after which the rows that come have been waiting for us


class EncoderCore(Core):
    def __init__(self, settings: EncoderSettings, now: float) -> None:
        super().__init__(log)
        self._settings = settings
        self._planner = Planner(settings)
        self._live = settings.pacing.replay is None
        self._rejoin(round(now * 1e6))
        self._unplaced = Counter[str]()  # rows that came before any run could start, by reason
        self._monitor_run: str | None = None
        self._error: str | None = None
        self._pulse = Every(HEARTBEAT)
        self._mend = Every(HEARTBEAT / 2)
        self._introduce = Every(5 * HEARTBEAT)
        self._reassign = Every(5 * HEARTBEAT)
        self._assigned: dict[str, Assignment] = {}  # what each worker was last told
        self._told: tuple[int | None, int | None] = (None, None)
        self._remind = Every(10.0)
        self._list = Every(5 * HEARTBEAT)
        self._ticked = now
        self._excused = -math.inf  # until when rows may be late through no fault of their devices

    def _rejoin(self, epoch: int) -> None:
        self.epoch = epoch
        self.joining = True
        self.roster = Roster(epoch, _MISSING_LIVE if self._live else _MISSING_REPLAY)
        self.tracking: Tracking | None = None
        self._becomes: Run | None = None  # the present run under its next scheme, while joining for that

    def _recover(self, cause: str, now: float) -> bool:
        self._error = None if self._live else cause
        self._rejoin(max(self.epoch + 1, round(now * 1e6)))
        return self._live

    @property
    def listening(self) -> bool:
        """Whether to read observations. Unread, they wait in the observers' queues."""
        return not self.joining and not (self.tracking and self.tracking.is_full())

    def _track(self, run: Run, handover: Handover) -> Tracking:
        settings = self._settings
        scheme = schemes.load(run, settings.coding.scheme)
        self.tracking = tracking_for(scheme, self.epoch, settings, handover)
        self._planner.follow(run)
        for timer in (self._introduce, self._pulse, self._list):
            timer.hurry()
        if self._settings.coding.scheme is None and run.model.codable and not traits(run.scheme).dense:
            log.warning("using replication: %d vehicles are too many for mds to keep up", run.feed.vehicles)
        if choice := choice_of_model(run):
            log.info("%s", choice)
        verb = "rejoined" if handover.run else "started"
        log.info("%s run %s: %s at rate %.3g, a step every %g s", verb, run.id, run.scheme, run.rate, run.dt)
        return self.tracking

    def _join(self, handover: Handover, now: float) -> None:
        self.joining = False
        if handover.run is not None or now - self.epoch / 1e6 > _STALL:
            self._excused = now + _STALL  # Rows have been waiting for us.
        self._remind.hurry()
        if self.tracking is not None and self._becomes is not None:
            self.tracking.change_scheme(schemes.load(self._becomes, None), handover)
            self._becomes = None
            self.roster.renew(self.epoch)
            self._introduce.hurry()
        elif (run := handover.run) is not None:
            # Ours crosses the wire too, which turns a setting of 1 into 1.0.
            ours = wire.loads(wire.dumps(self._planner.as_ours(run, run.feed)))
            if wire.dumps(ours) == wire.dumps(run):
                self._track(run, handover)
                self._planner.follow(run, taken_over=now)
            else:
                log.warning(
                    "the monitor's run %s has other settings; the next observation starts a new one", run.id
                )

    def _outgrow(self, run: Run, feed: Feed, now: float) -> None:
        """Join the monitor anew, as after a restart, but with the rows kept."""
        self._becomes = self._planner.as_ours(run, feed)
        self.epoch = max(self.epoch + 1, round(now * 1e6))
        self.joining = True
        self._pulse.hurry()
        log.warning(
            "moving to %s: %d vehicles and %d rows in a step are too many for %s to keep up",
            *(self._becomes.scheme, feed.vehicles, feed.rows_per_step, run.scheme),
        )

    def _begin(self, feed: Feed, first: Observations, now: float) -> None:
        try:
            run = self._planner.new_run(feed, self.epoch, now)
        except InputError as error:
            self._error = str(error)
            raise
        tracking = self._track(run, carried_over(self.tracking, feed, self.epoch))
        for reason, count in self._unplaced.items():
            tracking.intake.count_unseen(reason, count)
        self._unplaced.clear()
        if self._live:
            self._planner.strangers.hear(first, run, now)

    def _take_in(self, message: Observations, now: float) -> None:
        if (tracking := self.tracking) is None:
            for reason, count in (("before_start", len(message.rows or ())), *message.skipped.items()):
                has_room = reason in self._unplaced or len(self._unplaced) < _MAX_REASONS
                self._unplaced[reason if has_room else "other"] += count
            return
        if now - self._ticked > _STALL:
            self._excused = now + _STALL
        doubt = self._planner.strangers.doubt(message, tracking.run)
        if not tracking.hear(self._planner.strangers.align(message), now, doubt, excused=now < self._excused):
            self.dropped["stale"] += 1

    def _receive(self, message: Any, now: float) -> None:
        tracking = self.tracking
        ours = tracking is not None and getattr(message, "run", None) == tracking.run.id
        if isinstance(message, Hello):
            if self.roster.hear(message, now):
                self._introduce.hurry()
                self._pulse.hurry()
        elif isinstance(message, Observations):
            if (feed := self._planner.feed_for(message, tracking, now)) is not None:
                self._begin(feed, message, now)
            self._take_in(message, now)
        elif isinstance(message, Handover):
            if self.joining and message.epoch == self.epoch:
                self._join(message, now)
        elif isinstance(message, Progress):
            if self.joining and message.epoch > self.epoch:
                self._rejoin(message.epoch + 1)  # The last encoder's clock was ahead of ours.
            before = self._monitor_run
            self._monitor_run = message.run if message.epoch == self.epoch else None
            if self._monitor_run != before:
                self._introduce.hurry()  # A monitor that has lost the run misses steps until it is told.
            if tracking and ours and message.epoch == self.epoch:
                tracking.dispatcher.hear(message, now)
                tracking.intake.overdue.note_unused(message.unused)
        elif isinstance(message, Prior):
            if tracking and ours:
                tracking.coder.priors.add(message.belief, message.complete)
                tracking.keepsake = message if message.counts else tracking.keepsake
                if tracking.wants is not None and message.belief.step >= tracking.wants:
                    tracking.wants = None
        elif tracking and ours and isinstance(message, Snapshot) and message.epoch == self.epoch:
            tracking.dispatcher.keep(message)
        else:
            self.dropped["stale"] += 1

    def _heartbeat(self, now: float) -> Outgoing:
        dropped = dict(self.dropped + self.roster.dropped())
        pulse = Pulse(
            self.epoch, None, self.joining, self.roster.statuses(now), dropped=dropped, error=self._error
        )
        if (tracking := self.tracking) is None:
            return [(MONITOR, pulse)]
        run, dispatcher = tracking.run, tracking.dispatcher
        live = self.roster.ready(run.id)
        counts, observers = tracking.accounts(now)
        sources, more_sources = tracking.intake.sources.statuses() if self._list.due(now) else (None, 0)
        pulse = replace(
            pulse,
            run=run.id,
            spare=dispatcher.spare(live),
            observers=observers,
            reporting=len(tracking.observers.active(now)),
            counts=counts,
            sources=sources,
            more_sources=more_sources,
            becomes=self._becomes,
            wants=tracking.wants,
            last=tracking.last,
            error=tracking.error,
        )
        if self.joining:
            return [(MONITOR, pulse)]
        return [(MONITOR, pulse), *self._assignments(tracking, list(live), now)]

    def _assignments(self, tracking: Tracking, workers: list[str], now: float) -> Outgoing:
        """Each one wakes a worker, so one that says nothing new goes only now and then."""
        run, dispatcher = tracking.run, tracking.dispatcher
        news = dispatcher.unwanted(now)
        before = {} if self._reassign.due(now) else self._assigned
        self._assigned = {n: Assignment(run.id, self.epoch, dispatcher.streams_of(n), news) for n in workers}
        return [(name, told) for name, told in self._assigned.items() if told != before.get(name)]

    def _introductions(self, tracking: Tracking, now: float) -> Outgoing:
        run = tracking.run
        ready = self.roster.ready(run.id)
        names = [name for name, m in self.roster.members.items() if m.state == "live" and name not in ready]
        out: Outgoing = [(name, Start(self.epoch, run)) for name in names]
        if self._monitor_run != run.id:
            # While every step can still be sent again, that loses less.
            prior = tracking.keepsake if run.pace.overdue(now) >= 0 else None
            out.append((MONITOR, Start(self.epoch, run, prior)))
        return out

    def _tick(self, now: float) -> Outgoing:
        out: Outgoing = []
        mend = self._mend.due(now)
        if mend:
            self.roster.age(now)
        self._ticked = now
        if (tracking := self.tracking) is not None and not self.joining:
            live = self.roster.ready(tracking.run.id)
            out += self._introductions(tracking, now) if self._introduce.due(now) else []
            out += tracking.dispatcher.tick(live, now) if mend else []
            out += tracking.advance(live, now)
            if tracking.outgrown and tracking.dispatcher.is_idle():
                self._outgrow(tracking.run, tracking.outgrown, now)
            news = (None if tracking.coder.judges else tracking.wants, tracking.last)
            if news != self._told:
                self._told = news
                self._pulse.hurry()
        elif tracking is None and self._remind.due(now):
            log.info("waiting for %s", "the monitor" if self.joining else "an observer")
        return out + (self._heartbeat(now) if self._pulse.due(now) else [])

    def wake(self) -> float:
        sealing = self.tracking.wake if self.tracking and not self.tracking.outgrown else math.inf
        return min(self._mend.next, sealing)  # The pulse goes with every other mend.
