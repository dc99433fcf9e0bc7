"""One run at the monitor: when each step's estimate goes out, and what it says."""

import logging
import math
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from codedtrack.common.catalogue import traits
from codedtrack.common.counts import GIVEN_UP, Counts, Tally, add
from codedtrack.common.estimate import Estimate, Points
from codedtrack.common.limits import MAX_OBSERVERS
from codedtrack.common.net.messages import MAX_COUNTS, Handover, Prior, Progress
from codedtrack.common.pipeline.ledger import Ledger, Link, Outcome
from codedtrack.common.pipeline.summary import summary_of
from codedtrack.common.rows import Reference
from codedtrack.common.run import Run
from codedtrack.common.schemes import Scheme
from codedtrack.common.tracking import scoring
from codedtrack.common.tracking.fleet_belief import FleetBelief, as_fleet
from codedtrack.common.tracking.output import Output
from codedtrack.services.monitor.checkpoint import Checkpoint, Cursor
from codedtrack.services.monitor.device_health import DeviceHealth
from codedtrack.services.monitor.height_yaw import HeightYawFilters
from codedtrack.services.monitor.lead import Lead
from codedtrack.services.monitor.silence import Silence
from codedtrack.services.monitor.timetable import LiveTimetable, ReplayTimetable

log = logging.getLogger(__name__)

_MAX_REFERENCES = 1_000
_SCORED_LATE = 20  # steps


def published(
    run: Run, output: Output[Any, Any], outcome: Outcome, fixes: Points | None, reference: Reference | None
) -> Estimate:
    """The model's output, with what only the ledger knows."""
    estimate = output.estimate(outcome.belief, outcome.status, fixes, reference)
    age = None if outcome.informed < 0 else (estimate.step - outcome.informed) * run.dt
    return replace(estimate, exact=outcome.exact, age=age, exact_varies=traits(run.scheme).steady)


class Publisher:
    def __init__(self, scheme: Scheme, saved: Checkpoint | None = None) -> None:
        self.run = scheme.run
        self.ledger = Ledger(scheme, saved.link if saved else None)
        self.published = saved.cursor.step if saved else -1
        self.steps = Counter(saved.cursor.steps if saved else {})
        self.encoder_counts: Tally = dict(saved.counts) if saved else {}
        self.observers: dict[str, int] = dict(saved.observers) if saved else {}
        self.last: int | None = None
        self.prior: Prior | None = None  # the newest one for the encoder and the workers
        self.exact = scheme.exact
        self._skipped_to = self.published
        self._references: dict[int, Reference] = {}
        # A sharded fleet's latest estimates, since an overloaded encoder passes their references on late.
        self._unscored: dict[int, FleetBelief] = {}
        self._scores = scoring.Scores()
        self._lead = Lead(self.run.dt, is_large=0 < self.run.shard_size < self.run.feed.vehicles)
        self.timetable = self.run.pace.pick(LiveTimetable, ReplayTimetable)(self.ledger)
        self._output = self.run.model.output(self.run.output_settings(with_cov=True))
        self.gauges = HeightYawFilters(self.run, saved.gauges if saved else None)
        self.roll = DeviceHealth()
        self._silence = Silence()

    def _rebase(self, scheme: Scheme, base: Link) -> None:
        self.run = scheme.run
        self.ledger = Ledger(scheme, base)
        self.timetable = type(self.timetable)(self.ledger)
        self.prior = None

    def change_scheme(self, scheme: Scheme) -> None:
        """Go on with the same run under another scheme. Nothing may be open."""
        self._rebase(scheme, replace(self.ledger.base, memory=None))

    @property
    def next(self) -> int:
        return max(self.published, self._skipped_to) + 1

    @property
    def finished(self) -> bool:
        return self.last is not None and self.next > self.last

    def skip_to(self, step: int) -> None:
        if step > self.next:
            # Without a checkpoint, there is no knowing how many of them an earlier monitor published.
            when = "while no monitor ran" if self.next else "before this monitor joined the run"
            log.warning("skipping steps %d to %d, which fell %s", self.next, step - 1, when)
            self.steps["gap"] += step - self.next
            self._skipped_to = step - 1

    def note_counts(self, counts: Tally, observers: dict[str, int]) -> None:
        """Both come in one message, so that a new encoder counts no row twice and misses none."""
        # Each only grows, so the larger is the newer, whichever message came first.
        known = self.encoder_counts
        if len(known.keys() | counts.keys()) > MAX_COUNTS:
            raise ValueError("too many kinds of count")
        known |= {key: value for key, value in counts.items() if value >= known.get(key, 0.0)}
        for name, rows in observers.items():
            self.observers[name] = max(rows, self.observers.pop(name, 0))
        while len(self.observers) > MAX_OBSERVERS:
            del self.observers[next(iter(self.observers))]  # The longest silent.

    def note_reference(self, reference: Reference) -> bool:
        """False if its step is over, or there is no room."""
        if (late := self._unscored.pop(int(reference.time), None)) is not None:
            self._scores.add(scoring.errors(late, reference, None))
            return True
        if wanted := self.next <= reference.time and len(self._references) < _MAX_REFERENCES:
            self._references[int(reference.time)] = reference
        return wanted

    def due(self, now: float) -> int | None:
        """The step to publish now, if any."""
        if self.finished:
            return None
        self.skip_to(self.timetable.earliest(now, self.next))
        return self.timetable.due(self.next, now >= self.deadline())

    def note_decoding(self, seconds: float, lateness: float = 0.0) -> None:
        """How long the last estimate took to make, and how long after `deadline` that began."""
        self._lead.note(seconds, lateness, self.ledger.is_behind(self.published))

    def _fixes(self, step: int) -> Points | None:
        entry = self.ledger.entries.get(step)
        if entry is None or entry.plan is None or entry.plan.fixes is None:
            return None
        rejected = [
            result.rejected.ravel() for result in entry.results.get(0, {}).values() if result.rejected.size
        ]
        if not rejected:
            return entry.plan.fixes
        return replace(entry.plan.fixes, rejected=np.isin(entry.plan.fix_rows, np.concatenate(rejected)))

    def note_rejected(self, step: int) -> None:
        self.roll.note_fixes(step, self._fixes(step), self.ledger.closed)

    def prepare(self, step: int, lateness: float = -math.inf) -> Estimate:
        """Decode a step for publication. Raises BadResult, after which it can be tried again.

        `lateness` is how long ago `deadline` was.
        """
        self._output.hurried = self._lead.is_too_late(lateness)
        outcome = self.ledger.estimate(step)
        reference = self._references.get(step)
        if self._references:
            self._references = {at: kept for at, kept in self._references.items() if at > step}
        estimate = published(self.run, self._output, outcome, self._fixes(step), reference)
        estimate = self.gauges.added_to(estimate, self._output.gnss_variance)
        if self._unscored:
            self._unscored = {at: kept for at, kept in self._unscored.items() if at > step - _SCORED_LATE}
        if reference is None and self.run.model.tracks and len((fleet := as_fleet(outcome.belief)).loose):
            self._unscored[step] = replace(fleet, groups=[], pairs=None)
        self.published = step
        self.exact &= outcome.exact
        if self.ledger.feeds_back or outcome.status == "complete":
            is_complete = outcome.status == "complete"
            counts = self._resumable(step) if is_complete and traits(self.run.scheme).dense else {}
            self.prior = Prior(self.run.id, outcome.belief, is_complete, counts)
        return estimate

    def _resumable(self, step: int) -> Tally:
        """Under a dense scheme only the monitor has the filter, so the encoder keeps a copy for the next."""
        link = self.ledger.link(step)
        ahead = sum(link.ahead.values())
        through = float(max(map(int, link.ahead), default=step))
        rows = {"planned": link.planned + ahead, "used": link.used + ahead}
        return rows | {"through": through, "inexact": float(not link.exact)}

    def resume(self, prior: Prior) -> None:
        """Go on from an earlier monitor's estimate, for want of its checkpoint."""
        planned, used = (prior.counts.get(fate, 0.0) for fate in ("planned", "used"))
        self.encoder_counts = {"read": planned}
        step = prior.belief.step
        # Late rows that were sealed up to this step may be in the estimate, and must not be used twice.
        through = min(int(prior.counts.get("through", step + self.run.lag)), step + self.run.lag)
        ahead = dict.fromkeys(map(str, range(step + 1, through + 1)), 0.0)
        exact = self.run.lag > 0 and not prior.counts.get("inexact")
        self._rebase(
            self.ledger.scheme, Link(prior.belief, exact=exact, planned=planned, used=used, ahead=ahead)
        )

    def stamp(self, estimate: Estimate, now: float) -> Estimate:
        """Count an estimate as published at this moment."""
        self.steps["steps"] += 1
        self.steps[estimate.status] += 1
        estimate = self.timetable.stamp(estimate, now)
        self.steps["exact"] += estimate.exact and estimate.status == "complete"
        self.steps["on_time"] += bool(estimate.on_time)
        timing = {"latency": estimate.latency, "age": estimate.age}
        self._scores.add(estimate.errors | {key: value for key, value in timing.items() if value is not None})
        return estimate

    def tidy(self, now: float) -> None:
        """Close what has run out of time, and decode late results now rather than at the next deadline."""
        run = self.run
        ledger = self.ledger
        if not self.timetable.stays_open:
            ledger.close(self.published)
            return
        ledger.close(min(run.pace.overdue(now), self.next - 1))
        self.prior = ledger.close_settled(self.published) or self.prior
        ledger.link(ledger.settled(self.published))

    def deadline(self) -> float:
        return math.inf if self.finished else self.run.pace.moment(self.next + 1) - self._lead.seconds

    def progress(self) -> Progress:
        ledger = self.ledger
        entries = {step: entry for step, entry in ledger.entries.items() if step > ledger.closed}
        return Progress(
            self.run.id,
            ledger.epoch,
            ledger.closed,
            [step for step, entry in entries.items() if entry.plan is not None],
            [step for step, entry in entries.items() if entry.done],
            [
                (step, job, share)
                for step, entry in entries.items()
                if not entry.done
                for job, results in entry.results.items()
                for share in results
            ],
            list(ledger.unused),
        )

    def handover(self) -> Handover:
        base = self.ledger.base
        counts = self.encoder_counts | {"planned": base.planned, GIVEN_UP: max(base.planned - base.used, 0.0)}
        return Handover(
            self.ledger.epoch, self.run, base.belief, counts, dict(self.observers), self.roll.told
        )

    def unjudged(self) -> float:
        """Rows that the encoder read and did not itself use or leave out."""
        counts = Counts.of(self.encoder_counts)
        return max(counts.read - counts.used - counts.all_left_out + counts.redeemed, 0.0)

    def quiet(self, now: float) -> tuple[float | None, bool]:
        """Under deadlines: seconds since the last usable row, and whether that is unusually long."""
        if math.isinf(self.deadline()):
            return None, False
        run = self.run
        self._silence.note(self.unjudged(), now)
        forget = (run.model.memory or 0) * run.dt
        return self._silence.seconds(now), self._silence.is_unusual(now, run.dt, forget)

    def tally(self) -> Tally:
        return add(self.encoder_counts, self.ledger.counts(self.published))

    def observations(self) -> dict[str, int]:
        return Counts.of(self.tally()).observations()

    def cursor(self) -> Cursor:
        return Cursor(self.run.id, self.next - 1, dict(self.steps))

    def checkpoint(self) -> Checkpoint:
        link = self.ledger.link(self.ledger.settled(self.published))
        return Checkpoint(
            self.run,
            link,
            self.cursor(),
            dict(self.encoder_counts),
            dict(self.observers),
            gauges=self.gauges.states,
        )

    def summary(self) -> dict[str, Any]:
        link = self.ledger.link(self.ledger.settled(self.published))
        return summary_of(self.run, self._output, self.steps, self._scores, self.tally(), self.finished) | {
            "on_time": self.timetable.punctual(self.steps["on_time"]),
            "exact": self.exact,
            "events": {key: round(value) for key, value in link.events.items()},
        }
