"""The monitor's stage: collect plans and results, and decode the best estimate of any open step.

A late result changes its own step, and the steps after it are decoded again when next needed.
"""

import math
from collections import deque
from dataclasses import dataclass, field, replace
from typing import Any

from codedtrack.common.counts import DIGESTS, GIVEN_UP, Counts, Tally, add
from codedtrack.common.estimate import Status
from codedtrack.common.net.messages import Job, Plan, Prior, Result
from codedtrack.common.pipeline.history import apply
from codedtrack.common.pipeline.scheme import Scheme, stage_class
from codedtrack.common.roles.core import Awaited
from codedtrack.common.tracking.belief import Belief
from codedtrack.common.tracking.gate import Batch
from codedtrack.common.wire import record

_MOST_UNUSED = 16


class BadResult(Exception):
    """Decoding failed. The results that caused it have been discarded, so trying again is safe."""


@record("link")
@dataclass(frozen=True)
class Link:
    """The filter after one step. A ledger can resume from any link."""

    belief: Belief
    memory: Any = None
    informed: int = -1  # the newest step whose data is in the belief
    exact: bool = True
    planned: float = 0.0  # rows planned so far that are either used or given up
    used: float = 0.0  # of those, the ones that workers or the decoder took in
    judged: dict[str, float] = field(default_factory=dict)  # what stateful workers left out of `used`
    events: dict[str, float] = field(default_factory=dict)
    epoch: int = 0
    streams: dict[str, dict[str, float]] = field(default_factory=dict)  # each one's last tally
    # Late rows that are in the belief but not yet in `planned`, by the later step that sealed them.
    ahead: dict[str, float] = field(default_factory=dict)

    def check(self) -> None:
        if type(self.belief.step) is not int or not all(step.isdecimal() for step in self.ahead):
            raise ValueError("a link's steps must be whole numbers")


@dataclass(frozen=True)
class Outcome:
    belief: Belief
    status: Status
    informed: int
    exact: bool


@dataclass
class Entry:
    """One sealed step. Its results may arrive before its plan."""

    plan: Plan | None = None
    results: dict[int, dict[int, Result]] = field(default_factory=dict)  # by job, then share
    finished: set[int] = field(default_factory=set)  # jobs that need no more results
    recovered: dict[int, Batch] = field(default_factory=dict)
    postponed: set[int] = field(default_factory=set)  # jobs that count in a later step than their rows'

    @property
    def done(self) -> bool:
        return self.plan is not None and len(self.finished) == len(self.plan.jobs)


def rows_after(link: Link, plan: Plan) -> tuple[float, float]:
    """Stateful: the rows planned and the rows used, once this plan's step is finished."""
    planned = plan.counts.get("planned", link.planned)
    return planned, planned - plan.counts.get(GIVEN_UP, 0.0)


class Ledger:
    """For a stateless scheme. Called with any other, it makes that scheme's own."""

    feeds_back = True  # every estimate to the encoder and the workers, and not only when asked

    def __new__(cls, scheme: Scheme | None = None, base: Link | None = None, *_: Any, **__: Any) -> "Ledger":
        return object.__new__(cls if scheme is None else stage_class(cls, scheme.stages().ledger))

    def __init__(self, scheme: Scheme, base: Link | None = None) -> None:
        self.scheme = scheme
        self.run = scheme.run
        self.base = base or Link(scheme.model.start(0))
        self.closed: int = self.base.belief.step  # no result up to this step is taken any more
        self.epoch = self.base.epoch
        self.entries: dict[int, Entry] = {}
        self._jobs: dict[int, list[tuple[Entry, int]]] = {}  # by the step that they count in
        self._links: dict[int, Link] = {}
        self._following: dict[int, int] = {}  # each sealed step, by the one sealed before it
        self.unused: deque[tuple[int, int]] = deque(maxlen=_MOST_UNUSED)  # as `Progress` has them

    @property
    def _whole_jobs(self) -> bool:
        """Whether a job counts only if it is finished.

        Part of a job may improve an estimate that is incomplete anyway, but must never reach a complete one,
        which is the central filter's on whole rows. Without a lag there is no second chance to finish a job,
        so there the part is kept and the estimates say that they are not exact.
        """
        return self.scheme.exact and self.run.lag > 0

    def _check(self, plan: Plan) -> None:
        """Raise ValueError if the scheme cannot have made it."""

    def add_plan(self, plan: Plan) -> bool:
        """False if it is stale or a repeat."""
        if plan.step <= self.closed or plan.epoch != self.epoch:
            return False
        self._check(plan)
        entry = self.entries.setdefault(plan.step, Entry())
        if entry.plan is not None:
            return False
        if any(job.target <= self.base.belief.step for job in plan.jobs):
            plan = self._postponed(plan)
        finished = {n for n, job in enumerate(plan.jobs) if self._is_finished(job, entry.results.get(n, {}))}
        entry.plan, entry.finished = plan, finished
        self._following[plan.previous] = plan.step
        self._jobs.setdefault(plan.step, [])
        self._invalidate(plan.step)
        for number, job in enumerate(plan.jobs):
            if job.target > self.base.belief.step:
                self._jobs.setdefault(job.target, []).append((entry, number))
                self._invalidate(job.target)
            else:
                entry.finished.add(number)  # Older than a restart, so its rows can no longer be used.
        return True

    def _postponed(self, plan: Plan) -> Plan:
        """After a restart, late rows may be of steps before the base. Those that can, count in the next."""
        if str(plan.step) in self.base.ahead:  # The last monitor had them already.
            return plan
        first = self.base.belief.step + 1
        jobs = list(plan.jobs)
        for number, job in enumerate(jobs):
            if job.target < first and self.scheme.can_postpone(job.notes):
                jobs[number] = replace(job, target=first)
                self.entries[plan.step].postponed.add(number)
        return replace(plan, jobs=jobs)

    def add_result(self, result: Result) -> bool:
        """False if it is stale. A result that is no longer needed is fine."""
        if result.step <= self.closed or result.epoch != self.epoch:
            return False
        entry = self.entries.get(result.step) or self.entries.setdefault(result.step, Entry())
        if entry.plan is not None and not 0 <= result.job < len(entry.plan.jobs):
            return False
        results = entry.results.setdefault(result.job, {})
        if result.share in results or (result.job in entry.finished and self.scheme.exact):
            return True
        results[result.share] = result
        if entry.plan is not None:
            job = entry.plan.jobs[result.job]
            if self._is_finished(job, results):
                entry.finished.add(result.job)
            self._invalidate(job.target)
        return True

    def _is_finished(self, job: Job, results: dict[int, Result]) -> bool:
        arrived = [share for share in job.shares if share in results]
        if not (self.run.live or self.scheme.exact):
            return len(arrived) == len(job.shares)  # Which shares came first must not matter.
        return self.scheme.enough(job.notes, job.shares, arrived)

    def _invalidate(self, step: int) -> None:
        while self._links and next(reversed(self._links)) >= step:
            self._links.popitem()

    def _hole(self, step: int) -> int | None:
        """The newest step that keeps this one from being complete."""
        while (entry := self.entries.get(step)) is not None and entry.plan is not None and entry.done:
            if entry.plan.previous <= self.closed:
                return None
            step = entry.plan.previous
        return step

    def is_complete(self, step: int) -> bool:
        """Whether all the work planned up to this step, and not given up, has been done."""
        return self._hole(step) is None

    def done_after(self, step: int) -> int | None:
        """The step that was sealed next after this one, if it needs no more results."""
        following = self._following.get(step)
        return following if following in self.entries and self.entries[following].done else None

    @property
    def last_planned(self) -> int:
        return max([self.closed, *(at for at, entry in self.entries.items() if entry.plan is not None)])

    def _is_lacking(self, entry: Entry, number: int) -> bool:
        return number not in entry.finished

    def _decode(self, link: Link, entry: Entry, number: int) -> Link:
        assert entry.plan is not None
        job = entry.plan.jobs[number]
        arrived = entry.results.get(number, {})
        results = {share: arrived[share].payload for share in job.shares if share in arrived}
        informed = max(link.informed, job.target) if job.rows else link.informed
        if number in entry.postponed:
            link = replace(link, exact=False)
        unfinished = self._is_lacking(entry, number)
        # What is missing from a step, once no more of it can come, is missing from every later estimate.
        for_good = unfinished and entry.plan.step <= self.closed
        if unfinished and self._whole_jobs and (for_good or job.target < entry.plan.step):
            return link
        if job.shares and not results:
            return replace(link, exact=False) if for_good else link
        try:
            if number in entry.recovered:
                belief = apply(self.scheme.model, link.belief, entry.recovered[number])
                return replace(link, belief=belief, informed=informed)
            decoded = self.scheme.decode(link.belief, job.notes, results, link.memory)
            decoded.belief.check()
            if type(decoded.belief) is not type(link.belief) or decoded.belief.step != job.target:
                raise ValueError("decode returned the belief of another step or model")
        except Exception as error:  # The payloads came from the network, or from a user's scheme.
            entry.results.pop(number, None)
            entry.recovered.pop(number, None)
            entry.finished.discard(number)
            if not job.shares:
                self._jobs[job.target].remove((entry, number))
            raise BadResult(f"decoding step {job.target} failed: {type(error).__name__}: {error}") from error
        if decoded.recovered is not None:
            entry.recovered[number] = decoded.recovered
        return replace(
            link,
            belief=decoded.belief,
            memory=decoded.memory,
            informed=informed if decoded.informed else link.informed,
            exact=link.exact and decoded.exact and not for_good,
            events=add(link.events, dict(decoded.events)) if decoded.events else link.events,
        )

    def _count(self, link: Link, step: int, entry: Entry) -> Link:
        """Count the rows of finished jobs as used, each with the step that sealed it."""
        plan = entry.plan
        ahead = dict(link.ahead)
        for owner, number in self._jobs[step]:
            if owner.plan is not None and number in owner.finished:
                sealed = str(owner.plan.step)
                ahead[sealed] = ahead.get(sealed, 0.0) + owner.plan.jobs[number].rows
        if plan is None:
            return replace(link, ahead=ahead)
        used = sum(ahead.pop(sealed) for sealed in list(ahead) if int(sealed) <= step)
        planned = plan.counts.get("planned", link.planned)
        return replace(link, planned=planned, used=link.used + used, ahead=ahead)

    def _steps(self, last: int) -> list[int]:
        """The steps after the newest link that must be decoded to reach `last`."""
        known = next(reversed(self._links), self.base.belief.step)
        if known >= last:
            return []
        if known == last - 1 and last in self._jobs and self.is_complete(last):  # As in most steps.
            return [last]
        return sorted(step for step in self._jobs if known < step <= last)

    def link(self, step: int) -> Link:
        """The filter at the newest step with work, up to this one."""
        for at in self._steps(step):
            link = next(reversed(self._links.values()), self.base)
            entry = self.entries.get(at) or Entry()
            if self.scheme.decodes_from_prior or not (entry.done and entry.results.get(0)):
                link = replace(link, belief=self.scheme.model.predict(link.belief, at))
            for job in sorted(self._jobs[at], key=lambda job: job[0].plan.step if job[0].plan else 0):
                link = self._decode(link, *job)
            if entry.plan is not None and entry.plan.counts.get(DIGESTS):
                link = replace(link, exact=False)
            self._links[at] = self._count(link, at, entry)
        if step in self._links:
            return self._links[step]
        return next((link for at, link in reversed(self._links.items()) if at <= step), self.base)

    def estimate(self, step: int) -> Outcome:
        link = self.link(step)
        status: Status = "partial" if link.informed == step else "predicted"
        status = "complete" if self.is_complete(step) else status
        belief = self.scheme.model.predict(link.belief, step)
        return Outcome(belief, status, link.informed, link.exact and self.scheme.exact)

    @property
    def progress_is_news(self) -> bool:
        """Whether others wait to hear that a step is out: it opens a replay's window."""
        return math.isfinite(self.run.pace.window)

    def awaited(self) -> Awaited:
        """If the one open step needs all its shares, results between the first and the last can wait."""
        waiting = [entry for step, entry in self.entries.items() if step > self.closed and not entry.done]
        if len(waiting) != 1 or (plan := waiting[0].plan) is None or len(plan.jobs) != 1:
            return Awaited()
        come = len(waiting[0].results.get(0, ()))
        if not (come and type(self.scheme).enough is Scheme.enough):
            return Awaited()
        return Awaited(max(len(plan.jobs[0].shares) - come, 1))

    def announcement(self, repeat: bool) -> Prior | None:
        """What the encoder needs at once, unasked. With `repeat`, even if it has been given before."""
        return None

    def settled(self, step: int) -> int:
        """The newest step up to this one that no result can change any more."""
        hole: int | None = step + 1
        for at in sorted((at for at in self.entries if self.closed < at <= step), reverse=True):
            if hole is not None and at < hole and (hole := self._hole(at)) is None:
                return at
        return min(self.closed, step)

    def close(self, step: int) -> None:
        """Take no more results up to this step, and forget what no late row can reach."""
        if step <= self.closed:
            return
        before = self.closed
        self.closed = step
        self._give_up(before + 1, step)

    def _give_up(self, first: int, last: int) -> None:
        """These sealed steps have just closed."""
        if self._whole_jobs:
            self._note_unused(first, last)
        for at, entry in self.entries.items():
            if first <= at <= last and entry.plan is not None and not entry.done:
                oldest = min(job.target for job in entry.plan.jobs)
                if not self._whole_jobs:
                    self._links |= {s: replace(k, exact=False) for s, k in self._links.items() if s >= oldest}
                elif entry.results:
                    self._invalidate(at)  # Its part-decoded rows come out again.
        # A job sealed just after `closed` may hold rows from a whole lag before that.
        self._fold(last - self.run.lag)

    def close_settled(self, published: int) -> Prior | None:
        """Close early what no late row can change, and give the estimate that the encoder may go on from."""
        return None

    def is_behind(self, published: int) -> bool:
        """Whether the workers have a backlog of older steps, so that waiting for this one is in vain."""
        return False

    def _note_unused(self, first: int, last: int) -> None:
        """Among these sealed steps, which have just closed. A restart may have lost even their plans."""
        used = {at for at, entry in self.entries.items() if entry.finished or entry.done}
        used.update(map(int, self.base.ahead))
        for end in [*sorted(at for at in used if first <= at <= last), last + 1]:
            if first < end:
                goes_on = self.unused and self.unused[-1][1] == first - 1
                self.unused.append((self.unused.pop()[0] if goes_on else first, end - 1))
            first = end + 1

    def _fold(self, step: int) -> None:
        self.base = self.link(step)
        for at in [at for at in self.entries if at <= step]:
            if (plan := self.entries.pop(at).plan) is not None:
                self._following.pop(plan.previous, None)
        for table in (self._jobs, self._links):
            for at in [at for at in table if at <= step]:
                del table[at]

    def fence(self, epoch: int, planned: float) -> None:
        """A new encoder takes over: give up what the last one left open, of `planned` rows in all."""
        self.close(last := self.last_planned)
        self._fold(last)
        base = self.base
        belief = self.scheme.model.predict(base.belief, last)
        used = base.used + sum(base.ahead.values())
        planned = max(planned, base.planned)
        self.base = replace(
            base, belief=belief, epoch=epoch, planned=planned, used=used, streams={}, ahead={}
        )
        self.epoch = epoch
        self.entries = {}

    def counts(self, step: int) -> Tally:
        """What became of the planned rows, as far as is settled by this step."""
        link = self.link(self.settled(step))
        left_out = Counts.of(link.judged).all_left_out
        return add(link.judged, {"used": link.used - left_out, "lost": link.planned - link.used})
