"""The encoder's stage for the coded gain."""

from codedtrack.common.counts import GIVEN_UP
from codedtrack.common.models.base import AnyModel
from codedtrack.common.models.linear.sparse import sparse_of
from codedtrack.common.net.messages import Job, Task
from codedtrack.common.options import Coding
from codedtrack.common.pipeline.coder import Coded
from codedtrack.common.pipeline.priors import Priors
from codedtrack.common.pipeline.streams import StreamCoder
from codedtrack.common.rows import Rows
from codedtrack.common.run import Run
from codedtrack.common.schemes import Encoded, Scheme
from codedtrack.common.schemes.gain.chain import Chain
from codedtrack.common.schemes.gain.fleet import FleetChain
from codedtrack.common.schemes.gain.general import GeneralChain
from codedtrack.common.tracking.belief import Belief
from codedtrack.common.tracking.fleet_belief import as_fleet

ANY_SHARE = -1


class Basis(Priors):
    """The newest complete estimate, as the filter needs it."""

    def __init__(self, run: Run) -> None:
        super().__init__(run, 1)
        self.belief: Belief | None = None

    def add(self, belief: Belief, complete: bool) -> None:
        if self.belief is None or belief.step > self.newest:
            self.belief = belief
            self.newest = belief.step


class ChainCoder(StreamCoder):
    """A step has one task for ANY_SHARE, of which each worker gets a copy; or none."""

    priors: Basis

    def __init__(
        self,
        scheme: Scheme,
        epoch: int = 0,
        inherited: Belief | None = None,
        coding: Coding | None = None,
        model: AnyModel | None = None,
    ) -> None:
        """`model` is a general model as it was loaded, since the run has only its outline."""
        super().__init__(scheme, epoch)
        run = self.run
        self.priors = Basis(run)
        self._takes_over = inherited is not None
        self._open_rows = 0
        coding = coding or Coding()
        self.chain: Chain = (
            FleetChain(run, coding, fleet, None if inherited is None else as_fleet(inherited))
            if (fleet := run.model.tracks) is not None
            else GeneralChain(run, coding, sparse_of(model or run.model))
        )

    def waits(self, overdue: int) -> bool:
        """Whether the next step's basis may still come. No result will for steps up to `overdue`."""
        if self._takes_over and self.priors.belief is None:
            return True
        return self.previous > max(self.priors.newest, overdue)

    def encode(self, step: int, rows: Rows, workers: int, wait: bool = False) -> Coded:
        linked = self.chain.link(step, rows, self.priors.belief)
        job = Job(step, linked.used, [], linked.notes)
        tally = {key: count for key, count in linked.tally.items() if count} | {"planned": job.rows}
        if self.priors.newest < self.previous:
            tally[GIVEN_UP] = self._open_rows
        tasks = []
        if linked.columns is not None:
            tasks.append(Task(self.run.id, self.epoch, step, 0, ANY_SHARE, step, -1, linked.columns))
        coded = Coded(self.previous, [job], [Encoded({}, job.notes)], tasks, tally, linked.rejected)
        self.previous = step
        self._open_rows = job.rows
        return coded
