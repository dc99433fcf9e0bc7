"""The encoder's logic: join or start a run, keep the workers and the monitor informed, and drive it."""

import logging
import math
from dataclasses import replace
from typing import Any

from codedtrack.common import schemes
from codedtrack.common.catalogue import traits
from codedtrack.common.errors import InputError
from codedtrack.common.net import wire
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
from codedtrack.common.roles.patience import Every
from codedtrack.common.rows import Feed
from codedtrack.common.run import Run, plan_run
from codedtrack.services.encoder import clocks
from codedtrack.services.encoder.roster import Roster
from codedtrack.services.encoder.settings import EncoderSettings
from codedtrack.services.encoder.tracking import Tracking

log = logging.getLogger(__name__)

# Seconds of silence until a worker is missing. A replay has no deadline to save, and a busy machine.
_MISSING_LIVE, _MISSING_REPLAY = 0.6, 1.5
_OLD_START = 0.5  # seconds


class EncoderCore(Core):
    def __init__(self, settings: EncoderSettings, now: float) -> None:
        super().__init__(log)
        self._settings = settings
        self._live = settings.pacing.replay is None
        self._rejoin(round(now * 1e6))
        self._runs, self._made = 0, -math.inf
        self._unplaced = 0  # rows that came before any run could start
        self._strangers = clocks.Strangers()
        self._monitor_run: str | None = None
        self._error: str | None = None
        self._pulse, self._mend, self._introduce = (
            Every(HEARTBEAT),
            Every(HEARTBEAT / 2),
            Every(5 * HEARTBEAT),
        )
        self._told: tuple[int | None, int | None] = (None, None)
        self._remind = Every(10.0)

    def _rejoin(self, epoch: int) -> None:
        self.epoch, self.joining = epoch, True
        self.roster = Roster(epoch, _MISSING_LIVE if self._live else _MISSING_REPLAY)
        self.tracking: Tracking | None = None

    def _recover(self, cause: str, now: float) -> None:
        self._error = None if self._live else cause
        self._rejoin(max(self.epoch + 1, round(now * 1e6)))

    @property
    def listening(self) -> bool:
        """Whether to read observations. Unread, they wait in the observers' queues."""
        return not self.joining and not (self.tracking and self.tracking.is_full())

    def _run_for(self, feed: Feed, name: str, made: float) -> Run:
        s = self._settings
        run = plan_run(
            s.filtering,
            s.coding,
            feed,
            id=name,
            live=self._live,
            workers=s.pacing.replay or 1,
            seed=s.pacing.code_seed,
            made=made,
            safety=s.safety,
        )
        return replace(run, bare=s.pacing.bare and not (run.live or run.safety.horizon))

    def _track(self, run: Run, handover: Handover | None = None) -> Tracking:
        scheme = schemes.load(run, self._settings.coding.scheme)
        self.tracking = Tracking(scheme, self.epoch, self._settings.pacing.finish, handover)
        self._strangers, self._made = clocks.Strangers(), run.made
        self._introduce.hurry()
        self._pulse.hurry()
        if self._settings.coding.scheme is None and run.model.codable and not traits(run.scheme).dense:
            log.warning("using replication: %d vehicles are too many for mds to keep up", run.feed.vehicles)
        verb = "rejoined" if handover else "started"
        log.info("%s run %s: %s at rate %.3g, a step every %g s", verb, run.id, run.scheme, run.rate, run.dt)
        return self.tracking

    def _join(self, handover: Handover) -> None:
        self.joining = False
        self._remind.hurry()
        if (run := handover.run) is not None:
            ours = self._run_for(run.feed, run.id, run.made)
            if run.gnss_bias is None and self._settings.filtering.gnss_bias is None:
                ours = replace(ours, gnss_bias=None)  # A run from before this setting goes on without it.
            # Ours crosses the wire too, which turns a setting of 1 into 1.0.
            ours = wire.loads(wire.dumps(ours))
            if wire.dumps(ours) == wire.dumps(run):
                self._track(run, handover)
            else:
                log.warning(
                    "the monitor's run %s has other settings; the next observation starts a new one", run.id
                )

    def _begin(self, feed: Feed, now: float) -> Tracking:
        self._runs += 1
        try:
            # The others keep the run that was made last, so it must look so even if the clock was set back.
            run = self._run_for(feed, f"{self.epoch // 1000:x}-{self._runs}", max(now, self._made + 1e-3))
        except InputError as error:
            self._error = str(error)
            raise
        if now - run.pace.moment(0) > _OLD_START and not self._settings.pacing.finish:
            # The observer began long ago. Start at its present step, not with a flood of overdue ones.
            step = run.step_at(now)
            run = replace(run, feed=replace(feed, start=run.time(step), wall=run.wall(step)))
        tracking = self._track(run)
        tracking.intake.count_unseen("before_start", self._unplaced)
        self._unplaced = 0
        return tracking

    def _observe(self, message: Observations, now: float) -> None:
        tracking, name = self.tracking, message.observer
        if tracking is None:
            if (feed := clocks.feed_of(message, now)) is None:
                self._unplaced += len(message.rows or ()) + sum(message.skipped.values())
                return
            tracking = self._begin(feed, now)
        elif self._live:
            # Rows that queued while no encoder ran are old, and say nothing of an undeclared clock.
            backlog = tracking.observers.inherited(name) and (message.feed or Feed()).wall is None
            new = not (tracking.observers.has_heard(name) or backlog)
            if new and (feed := clocks.feed_of(message, now)) is not None:
                self._strangers.meet(name, feed, message.feed is not None, tracking.run, now)
            if (feed := self._strangers.feeds.get(name)) is not None:
                # A log played again, or a simulation restarted, has a clock of its own. It gets a new
                # run once the old one has no observer left.
                if tracking.observers.active(now) <= self._strangers.feeds.keys():
                    tracking = self._begin(feed, now)
                else:
                    message = self._strangers.align(message)
        if not tracking.hear(message, now):
            self.dropped["stale"] += 1

    def _receive(self, message: Any, now: float) -> None:
        tracking = self.tracking
        ours = tracking is not None and getattr(message, "run", None) == tracking.run.id
        if isinstance(message, Hello):
            if self.roster.hear(message, now):
                self._introduce.hurry()
                self._pulse.hurry()
        elif isinstance(message, Observations):
            self._observe(message, now)
        elif isinstance(message, Handover):
            if self.joining and message.epoch == self.epoch:
                self._join(message)
        elif isinstance(message, Progress):
            if self.joining and message.epoch > self.epoch:
                self._rejoin(message.epoch + 1)  # The last encoder's clock was ahead of ours.
            before, self._monitor_run = (
                self._monitor_run,
                message.run if message.epoch == self.epoch else None,
            )
            if self._monitor_run != before:
                self._introduce.hurry()  # A monitor that has lost the run misses steps until it is told.
            if tracking and ours and message.epoch == self.epoch:
                tracking.dispatcher.hear(message, now)
        elif isinstance(message, Prior):
            if tracking and ours:
                tracking.coder.priors.add(message.belief, message.complete)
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
        pulse = replace(
            pulse,
            run=run.id,
            spare=dispatcher.spare(live),
            observers=tracking.observers.sent(now),
            reporting=len(tracking.observers.active(now)),
            counts=dict(tracking.intake.counts),
            wants=tracking.wants,
            last=tracking.last,
            error=tracking.error,
        )
        closed = dispatcher.expired(now)
        return [
            (MONITOR, pulse),
            *((n, Assignment(run.id, self.epoch, dispatcher.streams_of(n), closed)) for n in live),
        ]

    def _introductions(self, run: Run) -> Outgoing:
        ready = self.roster.ready(run.id)
        names = [name for name, m in self.roster.members.items() if m.state == "live" and name not in ready]
        names += [MONITOR] if self._monitor_run != run.id else []
        return [(name, Start(self.epoch, run)) for name in names]

    def _tick(self, now: float) -> Outgoing:
        out: Outgoing = []
        mend = self._mend.due(now)
        if mend:
            self.roster.age(now)
        if (tracking := self.tracking) is not None:
            live = self.roster.ready(tracking.run.id)
            out += self._introductions(tracking.run) if self._introduce.due(now) else []
            out += tracking.dispatcher.tick(live, now) if mend else []
            out += tracking.advance(live, now)
            news = (tracking.wants if tracking.coder.scheme.stateful else None, tracking.last)
            if news != self._told:
                self._told = news
                self._pulse.hurry()
        elif self._remind.due(now):
            log.info("waiting for %s", "the monitor" if self.joining else "an observer")
        return out + (self._heartbeat(now) if self._pulse.due(now) else [])

    def wake(self) -> float:
        return min(self._pulse.next, self._mend.next, self.tracking.wake if self.tracking else float("inf"))
