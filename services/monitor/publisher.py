"""One run at the monitor: when each step's estimate goes out, and what it says."""

import logging
import math
import statistics
from collections import Counter, deque
from dataclasses import replace
from typing import Any

import numpy as np

from codedtrack.common.estimate import Estimate, Points
from codedtrack.common.estimation import collisions, geodesy
from codedtrack.common.limits import MAX_OBSERVERS
from codedtrack.common.models.base import Tally, add
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.net.messages import MAX_COUNTS, Handover, Prior, Progress
from codedtrack.common.pipeline.ledger import GIVEN_UP, Ledger, Outcome
from codedtrack.common.rows import Reference
from codedtrack.common.schemes import Scheme
from codedtrack.services.monitor import scores
from codedtrack.services.monitor.checkpoint import Checkpoint, Cursor

log = logging.getLogger(__name__)

ON_TIME = 0.020  # seconds after the deadline
# A monitor this many steps behind its clock, as after a suspend, skips them and counts the gap.
_MAX_BACKLOG = 10_000
_MAX_REFERENCES = 1_000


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
        self._scores = scores.Scores()
        self._decodes: deque[float] = deque([0.0] * 9, 9)  # seconds that the latest estimates took to make
        self._lead = 0.0
        self._plane = None if self.run.feed.origin is None else geodesy.Plane(self.run.feed.origin)
        if self.run.live and self.run.safety.horizon:
            collisions.load_search(self.run.feed.vehicles)

    @property
    def next(self) -> int:
        return max(self.published, self._skipped_to) + 1

    @property
    def finished(self) -> bool:
        return self.last is not None and self.next > self.last

    def skip_to(self, step: int) -> None:
        if step > self.next:
            log.warning("skipping steps %d to %d, which fell while no monitor ran", self.next, step - 1)
            self.steps["gap"] += step - self.next
            self._skipped_to = step - 1

    def note_counts(self, counts: Tally, observers: dict[str, int]) -> None:
        """Both come in one message, so that a new encoder counts no row twice and misses none."""
        # Each only grows, so the larger is the newer, whichever message came first.
        known = self.encoder_counts
        if len(known.keys() | counts.keys()) > MAX_COUNTS:
            raise ValueError("too many kinds of count")
        known |= {key: max(value, known.get(key, 0.0)) for key, value in counts.items()}
        for name, rows in observers.items():
            self.observers[name] = max(rows, self.observers.pop(name, 0))
        while len(self.observers) > MAX_OBSERVERS:
            del self.observers[next(iter(self.observers))]  # The longest silent.

    def note_reference(self, reference: Reference) -> bool:
        """False if its step is over, or there is no room."""
        if wanted := self.next <= reference.time and len(self._references) < _MAX_REFERENCES:
            self._references[int(reference.time)] = reference
        return wanted

    def due(self, now: float) -> int | None:
        """The step to publish now, if any."""
        if self.finished:
            return None
        if not self.run.live:
            return self.ledger.done_after(self.published)
        if self.run.step_at(now) - self.next > _MAX_BACKLOG:
            self.skip_to(self.run.step_at(now))
        return self.next if now >= self.deadline() or self.ledger.is_complete(self.next) else None

    def note_decoding(self, seconds: float) -> None:
        """Stop waiting for results early enough to be on time. Partial steps take up to twice as long."""
        self._decodes.append(seconds)
        self._lead = min(max(2 * statistics.median(self._decodes) - ON_TIME, 0.0), self.run.dt / 4)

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

    def _describe(self, step: int, outcome: Outcome) -> Estimate:
        run, belief = self.run, outcome.belief
        names, mean, cov = run.model.describe(belief)
        fixes, reference = self._fixes(step), self._references.get(step)
        self._references = {at: kept for at, kept in self._references.items() if at > step}
        extras: dict[str, Any] = {}
        if isinstance(run.model, FleetModel):
            if self._plane is not None:
                extras["lat_lon"], mean, cov = self._plane.unproject(mean, cov)
            if run.safety.horizon:
                extras["warnings"] = collisions.assess(belief, run.safety, run.model)
            if reference is not None:
                truth = reference.truth
                extras["errors"] = scores.errors(belief, reference, fixes)
                times, nothing = np.full(len(truth), run.time(step)), np.zeros(len(truth), bool)
                extras["truth"] = Points(truth.ids[truth.reporter], times, truth.values[:, :2], nothing)
        age = None if outcome.informed < 0 else (step - outcome.informed) * run.dt
        return Estimate(
            *(run.id, step, run.time(step), outcome.status, names, mean, cov, run.dt, outcome.exact, age),
            time_format=run.feed.time_format,
            origin=run.feed.origin,
            fixes=fixes,
            **extras,
        )

    def prepare(self, step: int) -> Estimate:
        """Decode a step for publication. Raises BadResult, after which it can be tried again."""
        outcome = self.ledger.estimate(step)
        estimate = self._describe(step, outcome)
        self.published, self.exact = step, self.exact and outcome.exact
        if not self.ledger.scheme.stateful or outcome.status == "complete":
            self.prior = Prior(self.run.id, outcome.belief, outcome.status == "complete")
        return estimate

    def stamp(self, estimate: Estimate, now: float) -> Estimate:
        """Count an estimate as published at this moment."""
        self.steps.update(("steps", estimate.status))
        if self.run.live:
            latency = now - self.run.wall(estimate.step)
            age = None if estimate.age is None else estimate.age + max(latency, 0.0)
            estimate = replace(estimate, latency=latency, age=age, on_time=latency <= self.run.dt + ON_TIME)
            self.steps["on_time"] += bool(estimate.on_time)
        timing = {"latency": estimate.latency, "age": estimate.age}
        self._scores.add(estimate.errors | {key: value for key, value in timing.items() if value is not None})
        return estimate

    def tidy(self, now: float) -> None:
        """Close what has run out of time, and decode late results now rather than at the next deadline."""
        run, ledger = self.run, self.ledger
        if not run.live or not run.lag:
            ledger.close(self.published)
            return
        ledger.close(min(run.step_at(now) - 1 - run.lag, self.next - 1))
        settled = ledger.settled(self.published)
        if ledger.scheme.stateful and settled > ledger.closed:
            ledger.close(settled)
            self.prior = Prior(run.id, ledger.base.belief, True)
        ledger.link(settled)

    def deadline(self) -> float:
        return self.run.wall(self.next + 1) - self._lead if self.run.live and not self.finished else math.inf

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
        )

    def handover(self) -> Handover:
        base = self.ledger.base
        counts = self.encoder_counts | {GIVEN_UP: max(base.planned - base.used, 0.0)}
        return Handover(self.ledger.epoch, self.run, base.belief, counts, dict(self.observers))

    def unjudged(self) -> float:
        """Rows that the encoder read and did not itself leave out."""
        counts = self.encoder_counts
        left_out = sum(v for k, v in counts.items() if k not in ("read", "planned") and ":" not in k)
        return max(counts.get("read", 0.0) - left_out, 0.0)

    def tally(self) -> Tally:
        return add(self.encoder_counts, self.ledger.counts(self.published))

    def observations(self) -> dict[str, int]:
        counts = {k: round(v) for k, v in self.tally().items() if v and ":" not in k and k != "planned"}
        read, used = counts.pop("read", 0), counts.pop("used", 0)
        pending = read - used - sum(counts.values())
        return {"read": read, "used": used, **counts, **({"pending": pending} if pending else {})}

    def cursor(self) -> Cursor:
        return Cursor(self.run.id, self.next - 1, dict(self.steps))

    def checkpoint(self) -> Checkpoint:
        link = self.ledger.link(self.ledger.settled(self.published))
        return Checkpoint(self.run, link, self.cursor(), dict(self.encoder_counts), dict(self.observers))

    def summary(self) -> dict[str, Any]:
        run, model, origin = self.run, self.run.model, self.run.feed.origin
        fleet = isinstance(model, FleetModel)
        link = self.ledger.link(self.ledger.settled(self.published))
        return {
            "version": 1,
            "run": run.id,
            "scheme": run.scheme,
            **{key: self.steps[key] for key in ("steps", "complete", "partial", "predicted", "gap")},
            "on_time": self.steps["on_time"] if run.live else None,
            **self._scores.summary(self.finished),
            "exact": self.exact,
            "observations": self.observations(),
            "innovations": scores.innovations(self.tally(), fleet),
            "events": {key: round(value) for key, value in link.events.items()},
            "origin": origin and list(origin),
            "projection": origin and geodesy.definition(origin),
            "settings": {
                **(vars(model) if fleet else {"dt": run.dt}),
                "rate": run.rate,
                "decoder": run.decoder,
                "lag": run.lag * run.dt,
                "gate": run.gate if run.gate < 1 else "off",
                "shard_size": run.shard_size,
            },
        }
