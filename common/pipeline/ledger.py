"""The monitor's stage: collect plans and results, and decode the best estimate of any open step.

A late result changes its own step, and the steps after it are decoded again when next needed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from codedtrack.common.estimate import Status
from codedtrack.common.history import apply
from codedtrack.common.messages import Job, Plan, Result
from codedtrack.common.models.base import Batch, Belief, Tally, add
from codedtrack.common.schemes import Scheme
from codedtrack.common.wire import record


class BadResult(Exception):
    """Decoding failed. The results that caused it have been discarded, so trying again is safe."""


@record("link")
@dataclass(frozen=True)
class Link:
    """The filter after one step. A ledger can resume from any link."""

    belief: Any
    memory: Any = None
    informed: int = -1  # the newest step whose data is in the belief
    exact: bool = True
    planned: float = 0.0  # rows planned so far that are either used or given up
    used: float = 0.0  # of those, the ones that workers or the decoder took in
    judged: dict[str, float] = field(default_factory=dict)  # what stateful workers left out of `used`
    events: dict[str, float] = field(default_factory=dict)
    epoch: int = 0
    streams: dict[str, dict[str, float]] = field(default_factory=dict)  # each one's last tally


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

    @property
    def done(self) -> bool:
        return self.plan is not None and len(self.finished) == len(self.plan.jobs)


class Ledger:
    def __init__(self, scheme: Scheme, base: Link | None = None) -> None:
        self.scheme, self.run = scheme, scheme.run
        self.base = base or Link(scheme.model.start(0))
        self.closed: int = self.base.belief.step  # no result up to this step is taken any more
        self.epoch = self.base.epoch
        self.entries: dict[int, Entry] = {}
        self._jobs: dict[int, list[tuple[Entry, int]]] = {}  # by the step that they count in
        self._links: dict[int, Link] = {}

    def add_plan(self, plan: Plan) -> bool:
        """False if it is stale or a repeat."""
        if plan.step <= self.closed or plan.epoch != self.epoch:
            return False
        entry = self.entries.setdefault(plan.step, Entry())
        if entry.plan is not None:
            return False
        finished = {n for n, job in enumerate(plan.jobs) if self._is_finished(job, entry.results.get(n, {}))}
        entry.plan, entry.finished = plan, finished
        self._jobs.setdefault(plan.step, [])
        self._invalidate(plan.step)
        for number, job in enumerate(plan.jobs):
            if job.target > self.base.belief.step:
                self._jobs.setdefault(job.target, []).append((entry, number))
                self._invalidate(job.target)
            else:
                entry.finished.add(number)  # Older than a restored checkpoint; its rows count as lost.
        return True

    def add_result(self, result: Result) -> bool:
        """False if it is stale. A result that is no longer needed is fine."""
        if result.step <= self.closed or result.epoch != self.epoch:
            return False
        entry = self.entries.setdefault(result.step, Entry())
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

    def is_complete(self, step: int) -> bool:
        """Whether all the work planned up to this step, and not given up, has been done."""
        entry = self.entries.get(step)
        while entry is not None and entry.plan is not None and entry.done:
            if self.scheme.stateful or entry.plan.previous <= self.closed:
                return True
            entry = self.entries.get(entry.plan.previous)
        return False

    def _decode(self, link: Link, entry: Entry, number: int) -> Link:
        assert entry.plan is not None
        job, arrived = entry.plan.jobs[number], entry.results.get(number, {})
        results = {share: arrived[share].payload for share in job.shares if share in arrived}
        informed = max(link.informed, job.target) if job.rows else link.informed
        if number in entry.recovered:
            belief = apply(self.scheme.model, link.belief, entry.recovered[number])
            return replace(link, belief=belief, informed=informed)
        # What is missing from a step, once no more of it can come, is missing from every later estimate.
        for_good = (
            number not in entry.finished and entry.plan.step <= self.closed and not self.scheme.stateful
        )
        if job.shares and not results:
            return replace(link, exact=False) if for_good else link
        try:
            decoded = self.scheme.decode(link.belief, job.notes, results, link.memory)
            decoded.belief.check()
            if type(decoded.belief) is not type(link.belief) or decoded.belief.step != job.target:
                raise ValueError("decode returned the belief of another step or model")
        except Exception as error:  # The payloads came from the network, or from a user's scheme.
            entry.results.pop(number, None)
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
            informed=informed,
            exact=link.exact and decoded.exact and not for_good,
            events=add(link.events, dict(decoded.events)) if decoded.events else link.events,
        )

    def _account(self, link: Link, entry: Entry) -> Link:
        """Count a step's rows as used, or as given up."""
        assert entry.plan is not None
        planned = max(link.planned, entry.plan.counts.get("planned", 0.0))
        if not self.scheme.stateful:
            jobs = [(number, entry.plan.jobs[number]) for number in entry.finished]
            used: float = sum(job.rows for number, job in jobs if number in entry.results or not job.shares)
            return replace(link, planned=planned, used=link.used + used)
        if not entry.done:
            return link
        judged, streams = link.judged, {}
        for share, result in entry.results.get(0, {}).items():
            before = link.streams.get(str(share), {})
            judged = add(judged, {key: value - before.get(key, 0.0) for key, value in result.tally.items()})
            streams[str(share)] = result.tally
        used = link.used + planned - link.planned
        return replace(link, planned=planned, used=used, judged=judged, streams=streams)

    def _steps(self, last: int) -> Iterator[int]:
        """The steps after the newest link that must be decoded to reach `last`."""
        known = next(reversed(self._links), self.base.belief.step)
        steps = sorted(step for step in self._jobs if known < step <= last)
        if self.scheme.stateful:
            # A finished step stands for all before it.
            finished = [at for at, step in enumerate(steps) if self.entries[step].done]
            steps = steps[finished[-1] if finished else 0 :]
        return iter(steps)

    def link(self, step: int) -> Link:
        """The filter at the newest step with work, up to this one."""
        for at in self._steps(step):
            link = next(reversed(self._links.values()), self.base)
            link = replace(link, belief=self.scheme.model.predict(link.belief, at))
            for entry, number in sorted(
                self._jobs[at], key=lambda job: job[0].plan.step if job[0].plan else 0
            ):
                link = self._decode(link, entry, number)
            entry = self.entries.get(at, Entry())
            self._links[at] = link if entry.plan is None else self._account(link, entry)
        return next((link for at, link in reversed(self._links.items()) if at <= step), self.base)

    def estimate(self, step: int) -> Outcome:
        link = self.link(step)
        status: Status = "partial" if link.informed == step else "predicted"
        status = "complete" if self.is_complete(step) else status
        belief = self.scheme.model.predict(link.belief, step)
        return Outcome(belief, status, link.informed, link.exact and self.scheme.exact)

    def settled(self, step: int) -> int:
        """The newest step up to this one that no result can change any more."""
        steps = sorted((at for at in self.entries if self.closed < at <= step), reverse=True)
        return next((at for at in steps if self.is_complete(at)), min(self.closed, step))

    def close(self, step: int) -> None:
        """Take no more results up to this step, and forget what no late row can reach."""
        if step <= self.closed:
            return
        before, self.closed = self.closed, step
        for at, entry in self.entries.items():
            if before < at <= step and entry.plan is not None and not (entry.done or self.scheme.stateful):
                first = min(job.target for job in entry.plan.jobs)
                self._links |= {s: replace(k, exact=False) for s, k in self._links.items() if s >= first}
        # A job sealed just after `closed` may hold rows from a whole lag before that.
        self._fold(step if self.scheme.stateful else step - self.run.lag)

    def _fold(self, step: int) -> None:
        self.base = self.link(step)
        for table in (self.entries, self._jobs, self._links):
            for at in [at for at in table if at <= step]:
                del table[at]

    def fence(self, epoch: int, planned: float) -> None:
        """A new encoder takes over: give up what the last one left open, of `planned` rows in all."""
        last = max([self.closed, *(at for at, entry in self.entries.items() if entry.plan is not None)])
        self.close(last)
        self._fold(last)
        belief = self.scheme.model.predict(self.base.belief, last)
        self.base = replace(
            self.base, belief=belief, epoch=epoch, planned=max(planned, self.base.planned), streams={}
        )
        self.epoch, self.entries = epoch, {}

    def counts(self, step: int) -> Tally:
        """What became of the planned rows, as far as is settled by this step."""
        link = self.link(self.settled(step))
        left_out = sum(value for key, value in link.judged.items() if ":" not in key)
        return add(link.judged, {"used": link.used - left_out, "lost": link.planned - link.used})
