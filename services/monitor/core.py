"""The monitor's logic: follow the encoder's run, publish its steps, and report on the cluster."""

import logging
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from codedtrack.common import schemes
from codedtrack.common.catalogue import traits
from codedtrack.common.estimate import Health
from codedtrack.common.net.messages import Handover, Plan, Progress, Pulse, Result, Start, Summary
from codedtrack.common.pipeline.ledger import BadResult
from codedtrack.common.roles.core import BROADCAST, DISK, HEARTBEAT, Awaited, Core, Outgoing
from codedtrack.common.roles.timers import Every
from codedtrack.common.rows import Reference
from codedtrack.common.run import SPARE_WAIT, Run
from codedtrack.services.monitor.answers import STEPS, Answers
from codedtrack.services.monitor.checkpoint import Checkpoint
from codedtrack.services.monitor.publisher import Publisher

log = logging.getLogger(__name__)

_ENCODER_SILENCE = 1.0
_DATA = "observations"  # what it waits for when all is connected, yet nothing comes
_REMIND = SPARE_WAIT - 0.05  # of a step
_MAX_RESULTS = 8_192  # per step


class MonitorCore(Core):
    def __init__(
        self,
        now: float,
        saved: Checkpoint | None = None,
        scheme: str | None = None,
        clock: Callable[[], float] | None = None,
    ) -> None:
        """`clock`, if given, is read after decoding, so that latency includes the time that took."""
        super().__init__(log)
        self._born, self._trusted, self._clock = now, scheme, clock
        self.publisher: Publisher | None = None
        self.error: str | None = None
        self._pulse = Pulse(0, None)
        self._heard = -math.inf
        self._answers = Answers()
        self._handover = False
        self._waiting_for: str | None = None
        self._beat = Every(HEARTBEAT)
        self._repeat = Every(2 * HEARTBEAT)
        self._report = Every(2 * HEARTBEAT)
        self._summarise = Every(1.0)
        self._save = Every(1.0)
        self._log = Every(10.0)
        self._lament = Every(60.0)
        self._logged: Counter[str] = Counter()
        self._again = False
        self._reminded = ("", -1)  # the run and step of the last `_reminder`
        self._saved: Checkpoint | None = None
        if saved is not None:
            self._resume(saved, now)

    def _resume(self, saved: Checkpoint, now: float) -> None:
        self.publisher = Publisher(schemes.load(saved.run, self._trusted), saved)
        log.info("resumed run %s from its checkpoint at step %d", saved.run.id, saved.link.belief.step)
        self.publisher.skip_to(self.publisher.timetable.resumption(now, not saved.cursor_is_exact))

    def _start(self, start: Start, now: float) -> None:
        run = start.run
        current = self.publisher
        if current is None or (
            run.id != current.run.id and (start.epoch, run.made) >= (current.ledger.epoch, current.run.made)
        ):
            self.publisher = Publisher(schemes.load(run, self._trusted))
            self._answers = Answers()
            if start.prior is not None and start.prior.run == run.id:
                self.publisher.resume(start.prior)
            self._logged.clear()
            # An observer that could not start a run does not spoil the next one's. A failed replay stays so.
            self.error = None if run.pace.survives_failure else self.error
            log.info("tracking run %s (%s)", run.id, run.scheme)
            if run.made < self._born:
                # An earlier monitor may have published any step up to the present one.
                self.publisher.skip_to(self.publisher.timetable.resumption(now, maybe_published=True))
            self._save.hurry()
        self._follow(start.epoch, run)
        self._beat.hurry()

    def _follow(self, epoch: int, run: Run | None = None, keeps_rows: bool = False) -> None:
        """Go over to a later encoder, and to the scheme with which it goes on, if that is another."""
        if (publisher := self.publisher) is None or epoch < publisher.ledger.epoch:
            return
        if epoch > publisher.ledger.epoch:
            if not publisher.timetable.can_fence(publisher.next):
                return  # Planned steps go out first. The encoder asks again.
            planned = publisher.encoder_counts.get("planned", 0.0) if keeps_rows else publisher.unjudged()
            publisher.ledger.fence(epoch, planned)
        if run and run.id == publisher.run.id and run.scheme != publisher.run.scheme:
            log.warning(
                "run %s has outgrown %s, and goes on with %s", run.id, publisher.run.scheme, run.scheme
            )
            publisher.change_scheme(schemes.load(run, self._trusted))
            self._save.hurry()

    def _hear(self, pulse: Pulse, now: float) -> None:
        # An older epoch is a straggling message, unless the newer encoder has fallen silent.
        if pulse.epoch < self._pulse.epoch and now - self._heard < _ENCODER_SILENCE:
            self.dropped["stale"] += 1
            return
        if [(w.name, w.state) for w in pulse.workers] != [(w.name, w.state) for w in self._pulse.workers]:
            self._report.hurry()
        self._pulse, self._heard, publisher = pulse, now, self.publisher
        if pulse.joining:
            self._follow(pulse.epoch, pulse.becomes, keeps_rows=pulse.becomes is not None)
        self._handover = pulse.joining and (publisher is None or publisher.ledger.epoch == pulse.epoch)
        if pulse.error and not self._survives_failure:
            self.error = pulse.error
        if publisher and (pulse.run, pulse.epoch) == (publisher.run.id, publisher.ledger.epoch):
            publisher.note_counts(pulse.counts, pulse.observers)
            publisher.last = pulse.last
            if pulse.sources is not None:
                publisher.roll.hear(pulse.sources, pulse.more_sources)
            if pulse.wants is not None and not publisher.ledger.feeds_back:
                self._repeat.hurry()

    def _has_room(self, publisher: Publisher, step: int, now: float) -> bool:
        entries = publisher.ledger.entries
        if step in entries:
            return sum(map(len, entries[step].results.values())) < _MAX_RESULTS
        return publisher.timetable.expects(step, now)

    def _take(self, publisher: Publisher, message: Plan | Result, now: float) -> None:
        run = publisher.run
        step = message.step
        if isinstance(message, Plan):
            if publisher.ledger.add_plan(message):
                publisher.note_counts(message.counts, message.observers)
                publisher.gauges.note(message)
                publisher.note_rejected(step)
                self._answers.asked(step, message.workers)
        elif message.error is not None:
            self._fail(message.error)
        else:
            if step > publisher.published - STEPS:
                self._answers.answered(step, message.worker, now <= run.pace.moment(step + 1))
            if not publisher.ledger.add_result(message):
                if now > run.pace.moment(step + 1 + run.lag):
                    self.dropped["stale"] += 1
            elif message.rejected.size:
                publisher.note_rejected(step)

    @property
    def _survives_failure(self) -> bool:
        return self.publisher is not None and self.publisher.run.pace.survives_failure

    def _fail(self, cause: str) -> None:
        """Live, tracking goes on. A replay would wait for ever for what cannot be computed."""
        self.dropped["failed"] += 1
        if self._survives_failure:
            self.complaints.warn("failed", cause)
        else:
            self.error = cause

    def _receive(self, message: Any, now: float) -> None:
        publisher = self.publisher
        if isinstance(message, Pulse):
            self._hear(message, now)
        elif isinstance(message, Start):
            self._start(message, now)
        elif publisher and isinstance(message, Reference):
            if not publisher.note_reference(message):
                self.dropped["unscored"] += 1
        elif (
            publisher
            and (message.run, message.epoch) == (publisher.run.id, publisher.ledger.epoch)
            and self._has_room(publisher, message.step, now)
        ):
            self._take(publisher, message, now)
        else:
            self.dropped["stale"] += 1

    def health(self, now: float) -> Health:
        pulse = self._pulse
        publisher = self.publisher
        silence = max(0.0, now - self._heard)
        up = silence < _ENCODER_SILENCE
        workers = self._answers.fill(pulse.workers, publisher.published if publisher else -1, silence)
        needs_workers = publisher is None or traits(publisher.run.scheme).needs_workers
        lacks = {
            "the encoder": not up,
            "a worker": needs_workers and not any(worker.state == "live" for worker in workers),
            "an observer": not pulse.reporting and pulse.last is None,
        }
        health = Health(
            waiting_for=next((what for what, lacking in lacks.items() if lacking), None),
            workers=workers,
            spare=pulse.spare if up else 0,
            observers=pulse.reporting if up else 0,
            dropped=dict(self.dropped + Counter(pulse.dropped)),
        )
        if publisher is None:
            return health
        sources, more_sources = publisher.roll.statuses()
        silent_for, silent = publisher.quiet(now)
        return replace(
            health,
            waiting_for=health.waiting_for or (_DATA if silent else None),
            sources=sources,
            more_sources=more_sources,
            silent_for=silent_for,
            silent=silent,
            run=publisher.run.id,
            scheme=publisher.run.scheme,
            dt=publisher.run.dt,
            step=publisher.published,
            steps={
                key: publisher.steps[key]
                for key in ("steps", "complete", "partial", "predicted", "on_time", "gap")
            },
            observations=publisher.observations(),
            finished=publisher.finished,
        )

    def _narrate(self, health: Health, now: float) -> None:
        if health.waiting_for != self._waiting_for:
            self._waiting_for = health.waiting_for
            meanwhile = "; publishing predictions meanwhile" if health.run else ""
            if health.waiting_for != _DATA:
                lack = f"waiting for {health.waiting_for}{meanwhile}"
                log.info("%s", lack if health.waiting_for else "all is connected")
        if not health.silent:
            self._lament.hurry()
        elif self._lament.due(now):
            log.warning(
                "the feed is silent: no usable observation for %.0f s, so estimates are only predictions",
                health.silent_for,
            )
        if health.run and self._log.due(now) and (new := Counter(health.steps) - self._logged)["steps"]:
            self._logged = Counter(health.steps)
            live = sum(worker.state == "live" for worker in health.workers)
            counts = ", ".join(
                f"{new[key]} {key.replace('_', ' ')}"
                for key in ("on_time", "complete", "partial", "predicted")
            )
            quiet = "; the feed is silent" if health.silent else ""
            log.info(
                "step %d; of the last %d: %s; %d workers%s", health.step, new["steps"], counts, live, quiet
            )

    def _publish(self, publisher: Publisher, now: float, out: Outgoing) -> None:
        """At most one step, so that each goes out as soon as it is decoded."""
        if (step := publisher.due(now)) is None:
            publisher.tidy(now)
            return
        lateness = now - publisher.deadline()
        estimate = publisher.prepare(step, lateness)
        if estimate.is_fleet and publisher.run.safety.horizon and estimate.warnings is None:
            self.dropped["shed_warnings"] += 1
            self.complaints.warn(
                "shed", "the monitor is behind, so some estimates have no collision warnings"
            )
        estimate = publisher.stamp(estimate, ready := self._clock() if self._clock else now)
        if math.isfinite(lateness):
            publisher.note_decoding(ready - now, lateness)
        self._answers.published(step, self._pulse.workers)
        out += [(DISK, publisher.cursor()), (BROADCAST, estimate)]
        if publisher.ledger.feeds_back or self._pulse.wants is not None:
            self._repeat.hurry()
        if not publisher.timetable.stays_open:
            publisher.tidy(now)
        self._again = publisher.timetable.stays_open or publisher.due(now) is not None
        if publisher.ledger.progress_is_news:
            self._beat.hurry()

    def _reminder(self, publisher: Publisher) -> float:
        """When to say which results the coming step still lacks, so that only their spare copies wake."""
        entry = publisher.ledger.entries.get(publisher.next)
        if not (entry and entry.results) or self._reminded == (publisher.run.id, publisher.next):
            return math.inf
        return publisher.run.pace.moment(publisher.next + _REMIND)

    def _tell(self, now: float, out: Outgoing) -> None:
        """What the encoder and the workers need."""
        publisher = self.publisher
        if self._handover:
            self._handover = False
            handover = Handover(self._pulse.epoch)
            if publisher and publisher.timetable.lasting:
                handover = publisher.handover()
            out.append((BROADCAST, handover))
        wanted = publisher and (publisher.ledger.feeds_back or self._pulse.wants is not None)
        repeat = self._repeat.due(now)
        if repeat and wanted and publisher and publisher.prior:
            out.append((BROADCAST, publisher.prior))
        if publisher and (prior := publisher.ledger.announcement(repeat)):
            out.append((BROADCAST, prior))
        if publisher and now >= self._reminder(publisher):
            self._reminded = (publisher.run.id, publisher.next)
            self._beat.hurry()
        if self._beat.due(now):
            out.append((BROADCAST, publisher.progress() if publisher else Progress(None, 0)))

    def _inform(self, now: float, out: Outgoing) -> None:
        """What can wait until no step is due."""
        publisher = self.publisher
        if self._report.due(now):
            health = self.health(now)
            self._narrate(health, now)
            out.append((BROADCAST, health))
            final = bool(self.error or (publisher and publisher.finished))
            if self._summarise.due(now) or final:
                values = publisher.summary() | {"dropped_messages": health.dropped} if publisher else {}
                out.append((BROADCAST, Summary(values, final, self.error)))
        if publisher and publisher.timetable.lasting and self._save.due(now):
            self._saved = publisher.checkpoint()
            out.append((DISK, self._saved))

    def _recover(self, cause: str, now: float) -> bool:
        """Go back to the last checkpoint; if that has been tried, wait for the encoder to name its run."""
        failed = self.publisher
        saved = self._saved
        self.publisher = self._saved = None
        self._again = False
        self._born = now
        if failed is None or not failed.timetable.lasting:
            self.error = cause if failed else None
        elif saved is not None and saved.run is failed.run:
            self._resume(replace(saved, cursor=failed.cursor(), cursor_is_exact=False), now)
        return self.error != cause

    def _tick(self, now: float) -> Outgoing:
        out: Outgoing = []
        self._again, publisher = False, self.publisher
        try:
            if publisher is not None:
                was_finished = publisher.finished
                self._publish(publisher, now, out)
                if publisher.finished and not was_finished:
                    self._report.hurry()
            self._tell(now, out)
            if not (self._again and publisher and math.isfinite(publisher.deadline())):
                self._inform(now, out)
        except BadResult as error:
            self._again = True
            self._fail(str(error))
        return out

    @property
    def awaited(self) -> Awaited:
        return self.publisher.ledger.awaited() if self.publisher else Awaited()

    def wake(self) -> float:
        if self._again:
            return -math.inf
        publisher = self.publisher
        due = min(publisher.deadline(), self._reminder(publisher)) if publisher else math.inf
        # If no step's end is told anyway, heartbeats wait a little, so as to go with the next estimate.
        slack = 0.0 if publisher is None or publisher.ledger.progress_is_news else HEARTBEAT / 2
        return min(self._beat.next + slack, self._report.next + slack, due)
