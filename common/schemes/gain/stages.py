"""The worker's and the monitor's stages for the coded gain."""

import importlib
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from codedtrack.common.arrays import Floats
from codedtrack.common.net.messages import Job, Piece, Prior, Result, Task
from codedtrack.common.pipeline.ledger import BadResult, Entry, Link, Outcome, rows_after
from codedtrack.common.pipeline.runner import Runner
from codedtrack.common.pipeline.scheme import Stages
from codedtrack.common.pipeline.streams import StreamLedger
from codedtrack.common.roles.core import Awaited
from codedtrack.common.schemes import Scheme
from codedtrack.common.schemes.gain import code
from codedtrack.common.schemes.gain.coder import ChainCoder
from codedtrack.common.schemes.gain.scheme import Gain

_MOST_SLICES = 4  # Two are needed at once, and the word to drop others may still be on its way.


class SliceRunner(Runner):
    """Holds slices. They never change, so its tasks need no order, and it never sees an estimate."""

    listens = False

    def __init__(self, scheme: Scheme, name: str) -> None:
        super().__init__(scheme, name)
        self._slices: dict[int, Floats] = {}
        self._filled: dict[int, int] = {}  # rows so far

    def hear(self, prior: Prior) -> None:
        pass

    def hold(self, piece: Piece) -> None:
        if piece.start == 0 and piece.share not in self._slices and len(self._slices) < _MOST_SLICES:
            self._slices[piece.share] = np.empty((piece.height, piece.rows.shape[1]))
            self._filled[piece.share] = 0
        if self._filled.get(piece.share) == piece.start:
            self._slices[piece.share][piece.start : piece.start + len(piece.rows)] = piece.rows
            self._filled[piece.share] += len(piece.rows)

    def holdings(self) -> list[tuple[int, int]]:
        return list(self._filled.items())

    def keep(self, shares: Collection[int]) -> None:
        # A worker that is back has no share until the next deal, which may well give it its old one.
        for share in self._slices.keys() - shares if shares else ():
            del self._slices[share], self._filled[share]

    def still_wanted(self, waiting: list[Task]) -> list[Task]:
        newest = max((task.step for task in waiting), default=0)
        return [task for task in waiting if task.step == newest]

    def has_more(self, task: Task, now: float) -> bool:
        return now >= self.scheme.run.pace.moment(task.step + 1)

    def can_run(self, task: Task) -> bool:
        return task.share in self._slices and self._filled[task.share] == len(self._slices[task.share])

    def run(self, task: Task) -> Result:
        product = self.scheme.work(self._slices[task.share], task.payload, None).result
        return Result(task.run, task.epoch, task.step, task.job, task.share, self.name, product)


class ChainLedger(StreamLedger):
    """Takes any share, since slices may be dealt again while a step is open. Each link stands alone."""

    scheme: Gain

    def __init__(self, scheme: Scheme, base: Link | None = None) -> None:
        super().__init__(scheme, base)
        self._announced = -1
        self._blocks = 0  # the results that the last complete step needed
        importlib.import_module("scipy.sparse")  # Too slow to load within a step.

    def _count(self, link: Link, step: int, entry: Entry) -> Link:
        return link  # Workers leave nothing out, so `_decode` has counted all.

    def _is_finished(self, job: Job, results: dict[int, Result]) -> bool:
        return self.scheme.enough(job.notes, job.shares, results)

    def _decode(self, link: Link, entry: Entry, number: int) -> Link:
        assert entry.plan is not None
        job = entry.plan.jobs[number]
        results = {share: result.payload for share, result in entry.results.get(number, {}).items()}
        try:
            if not (entry.done or self.scheme.helps(job.notes, results)):
                return link
            decoded = self.scheme.decode(link.belief, job.notes, results, link.memory)
            decoded.belief.check()
            if type(decoded.belief) is not type(link.belief) or decoded.belief.step != job.target:
                raise ValueError("the notes are of another step or model")
        except Exception as error:  # They came from the network.
            if not entry.results.pop(number, None):
                self._jobs[job.target].remove((entry, number))
            entry.finished.discard(number)
            raise BadResult(f"decoding step {job.target} failed: {type(error).__name__}: {error}") from error
        if entry.done:
            self._blocks = code.blocks_of(code.best(results)[0][0]) if results else 0
        planned, used = rows_after(link, entry.plan) if entry.done else (link.planned, link.used)
        informed = job.target if job.rows else link.informed
        return Link(decoded.belief, decoded.memory, informed, decoded.exact, planned, used, epoch=link.epoch)

    def estimate(self, step: int) -> Outcome:
        outcome = super().estimate(step)
        return outcome if outcome.status == "complete" else replace(outcome, exact=False)

    @property
    def progress_is_news(self) -> bool:
        return False  # The announcement says all.

    def _newest_done(self) -> int:
        return max((step for step, entry in self.entries.items() if entry.done), default=self.closed)

    def awaited(self) -> Awaited:
        """One step is open at a time, and probably needs as many results as the last did."""
        done = self._newest_done()
        come = sum(len(entry.results.get(0, ())) for step, entry in self.entries.items() if step > done)
        return Awaited(max(self._blocks - come, 1), done, plans_can_wait=come < self._blocks)

    def announcement(self, repeat: bool) -> Prior | None:
        newest = self._newest_done()
        if newest <= self._announced and not repeat:
            return None
        link = self.link(newest)
        basis = link.memory or self.scheme.model.start(0)
        if basis.step <= self._announced and not repeat:
            return None
        self._announced = basis.step
        return Prior(self.run.id, basis, True)


STAGES = Stages(ChainCoder, SliceRunner, ChainLedger, "slices")
