"""What the services tell each other. README.md says who sends what, and when.

`epoch` names one life of the encoder; a later one has a larger number.
"""

import math
from dataclasses import dataclass, field
from typing import Any

from codedtrack.common.arrays import Floats, Ints, expect, no_ints
from codedtrack.common.estimate import Points, SourceStatus, WorkerStatus
from codedtrack.common.limits import MAX_GAIN_STATES
from codedtrack.common.models import loading  # noqa: F401  For the records of every model.
from codedtrack.common.models.cooperative import planning  # noqa: F401  Likewise.
from codedtrack.common.models.linear import sparse  # noqa: F401  For the records of every model.
from codedtrack.common.rows import BESIDE, GNSS_HEIGHT, Feed, Reference, Rows, unsigning
from codedtrack.common.run import Run
from codedtrack.common.tracking.belief import Belief
from codedtrack.common.wire import record

MAX_COUNTS = 8192
MAX_STEP = 2**50
MAX_NAME = 256
# Far below the limit on a count, so that what observers claim cannot add up to one that is refused.
_MAX_CLAIM = 2**36


def _check(*steps: int, name: str = "", tally: dict[str, Any] | None = None) -> None:
    for step in steps:
        if type(step) is not int or not -MAX_STEP <= step <= MAX_STEP:
            raise ValueError("a step or count is out of range")
    if len(name) > MAX_NAME:
        raise ValueError("a name is too long")
    if tally and (
        len(tally) > MAX_COUNTS or not all(len(k) < MAX_NAME and 0 <= v < 1e18 for k, v in tally.items())
    ):
        raise ValueError("a count is out of range")


def _check_epoch(epoch: int) -> None:
    if not 0 <= epoch < 2**62:  # A new encoder must be able to count on from it.
        raise ValueError("an epoch is out of range")


@record("observations")
@dataclass(frozen=True)
class Observations:
    observer: str  # distinct for each life of each observer
    rows: Rows | None = None
    until: float | None = None  # all rows up to this time have been sent
    # With these two, the encoder can count what went missing on the way, and drop repeats.
    serial: int | None = None  # the number of earlier messages
    sent: int = 0  # rows and skipped rows in earlier messages
    skipped: dict[str, int] = field(default_factory=dict)  # rows left out since the last message
    feed: Feed | None = None
    references: list[Reference] = field(default_factory=list)
    final: bool = False
    waited: float = 0.0  # seconds for which the observer held these rows before it could send them

    def check(self) -> None:
        _check(self.serial or 0, self.sent, name=self.observer, tally=self.skipped)
        if self.until is not None and not math.isfinite(self.until):
            raise ValueError("until must be finite")
        if not 0 <= self.waited < 1e9:
            raise ValueError("waited is out of range")
        if len(self.skipped) > 32:
            raise ValueError("too many reasons for skipping")
        if self.sent < 0 or sum(self.skipped.values()) > _MAX_CLAIM:
            raise ValueError("a count is out of range")


@record("hello")
@dataclass(frozen=True)
class Hello:
    worker: str  # distinct for each life of each worker
    port: int = 0
    address: str | None = None  # if the network rewrites the sender's
    run: str | None = None
    epoch: int = 0
    streams: list[tuple[int, int, int]] = field(default_factory=list)  # share, step received, step done
    dropped: dict[str, int] = field(default_factory=dict)
    leaving: bool = False
    slices: list[tuple[int, int]] = field(default_factory=list)  # share, and the rows of it that have come
    rests: bool = False  # it shares its cores, so its spare copies may rest
    swamped: bool = False  # it has worked on first copies for more than a step without a break

    def check(self) -> None:
        _check(*(n for stream in self.streams for n in stream), name=self.worker, tally=self.dropped)
        if not self.worker or self.worker.startswith(":"):
            raise ValueError("not a worker's name")  # Those are the cores' names for each other.
        if len(self.dropped) > 32 or sum(self.dropped.values()) > _MAX_CLAIM:
            raise ValueError("a count is out of range")
        if not 0 <= self.port < 65536:
            raise ValueError("not a port")


@record("prior")
@dataclass(frozen=True)
class Prior:
    """An estimate with its joint covariance, broadcast back to the encoder and the workers."""

    run: str
    belief: Belief
    complete: bool
    # If a monitor could go on from it: how many rows were "planned" and "used" up to it.
    counts: dict[str, float] = field(default_factory=dict)

    def check(self) -> None:
        _check(self.belief.step, tally=self.counts)


@record("start")
@dataclass(frozen=True)
class Start:
    """Tells a worker or the monitor of a run that it does not know."""

    epoch: int
    run: Run
    prior: Prior | None = None  # for a monitor that has lost the run: the estimate to go on from

    def check(self) -> None:
        _check_epoch(self.epoch)


@record("assignment")
@dataclass(frozen=True)
class Assignment:
    """Tells a worker which streams to keep, and that no task up to `closed` is wanted any more."""

    run: str | None
    epoch: int
    streams: list[int] = field(default_factory=list)
    closed: int = -1


@record("task")
@dataclass(frozen=True)
class Task:
    run: str
    epoch: int
    step: int  # the step that it was sealed with
    job: int
    share: int
    target: int  # the step that its rows count in
    # Stateless: the broadcast estimate to wait for. Stateful: the stream's previous step. -1 if none.
    after: int
    payload: Any
    rank: int = 0  # 0 for the first copy; a worker does those first
    save: bool = False  # send the encoder a snapshot afterwards
    worker: str = ""
    rows: int = 0  # stateful: its part of the job's rows, to count as failed if it cannot be done
    rests: bool = False  # this copy is passed the stream's snapshots, and need work only to stand in

    def check(self) -> None:
        _check(self.step, self.target, self.after, self.rows)


@record("snapshot")
@dataclass(frozen=True)
class Snapshot:
    """A stream's state after a step. The encoder keeps it unopened, to rebuild the stream elsewhere."""

    run: str
    epoch: int
    share: int
    step: int
    state: bytes | None  # None starts the stream from nothing
    tally: dict[str, float] = field(default_factory=dict)
    optional: bool = False  # for a resting copy, which takes it only if that saves work

    def check(self) -> None:
        _check(self.step, tally=self.tally)


@record("piece")
@dataclass(frozen=True)
class Piece:
    """Some rows of the slice of the gain that a worker is to hold."""

    run: str
    epoch: int
    share: int
    height: int  # the rows of the whole slice
    start: int
    rows: Floats

    def check(self) -> None:
        expect("rows", self.rows, None, None)
        fits = 0 <= self.start <= self.height - len(self.rows)
        if not (fits and max(self.height, self.rows.shape[1]) <= MAX_GAIN_STATES):
            raise ValueError("a piece does not fit its slice")


@record("result")
@dataclass(frozen=True)
class Result:
    run: str
    epoch: int
    step: int
    job: int
    share: int
    worker: str
    payload: Any = None
    tally: dict[str, float] = field(default_factory=dict)  # stateful: since the stream began
    rejected: Ints = field(default_factory=no_ints)
    error: str | None = None

    def check(self) -> None:
        _check(self.step, name=self.worker, tally=self.tally)


@record("job")
@dataclass(frozen=True)
class Job:
    target: int
    rows: int
    shares: list[int]
    notes: Any = None


@record("plan")
@dataclass(frozen=True)
class Plan:
    """What the monitor should expect for a sealed step: one job, and one more per step with late rows."""

    run: str
    epoch: int
    step: int
    previous: int  # the last step sealed in this epoch, or -1
    jobs: list[Job]
    counts: dict[str, float] = field(default_factory=dict)  # the encoder's, so far
    workers: list[str] = field(default_factory=list)  # who was given a task
    fixes: Points | None = None
    fix_rows: Ints = field(default_factory=no_ints)  # each fix's row, as results name rejected ones
    observers: dict[str, int] = field(default_factory=dict)  # live: how many rows of each are in `counts`
    gauges: Rows | None = None  # a plain fleet's heights and yaws, which the monitor filters

    from_wire = staticmethod(unsigning("gauges", GNSS_HEIGHT))

    def check(self) -> None:
        _check(self.step, self.previous, tally=self.counts)
        _check(*(n for job in self.jobs for n in (job.target, job.rows)), tally=self.observers)
        if self.previous >= self.step or not all(j.target <= self.step for j in self.jobs):
            raise ValueError("a plan's steps are out of order")
        if self.fix_rows.shape != (0 if self.fixes is None else len(self.fixes.ids),):
            raise ValueError("fix_rows does not match fixes")
        if (
            self.gauges is not None
            and not self.gauges.values.shape[1] == self.gauges.sigmas.shape[1] == BESIDE
        ):
            raise ValueError("gauges have a height and a yaw")


@record("pulse")
@dataclass(frozen=True)
class Pulse:
    """The encoder's heartbeat to the monitor."""

    epoch: int
    run: str | None
    joining: bool = False  # asks for a Handover
    workers: list[WorkerStatus] = field(default_factory=list)
    spare: int = 0
    observers: dict[str, int] = field(default_factory=dict)  # those heard lately, with their rows so far
    counts: dict[str, float] = field(default_factory=dict)
    dropped: dict[str, int] = field(default_factory=dict)
    wants: int | None = None  # asks for this step's Prior
    last: int | None = None  # the run ends with this step
    error: str | None = None
    reporting: int = 0  # observers that are neither silent nor finished
    sources: dict[str, SourceStatus] | None = None  # None if they are as last told
    more_sources: int = 0
    # Joining only to change the scheme, to that of this run. It still has the rows that it has not planned.
    becomes: Run | None = None

    def check(self) -> None:
        _check_epoch(self.epoch)
        for tally in (self.counts, self.dropped, self.observers):
            _check(self.wants or 0, self.last or 0, tally=tally)


@record("progress")
@dataclass(frozen=True)
class Progress:
    """The monitor's heartbeat: what it has, so that the encoder can send again what it lacks."""

    run: str | None
    epoch: int
    closed: int = -1  # nothing up to this step is wanted any more
    planned: list[int] = field(default_factory=list)  # later steps whose plans it has
    done: list[int] = field(default_factory=list)  # those of them that need no more results
    received: list[tuple[int, int, int]] = field(default_factory=list)  # step, job and share, for the rest
    # The latest stretches of closed steps, each as its first and last, of which no row was used.
    unused: list[tuple[int, int]] = field(default_factory=list)

    def check(self) -> None:
        _check_epoch(self.epoch)


@record("handover")
@dataclass(frozen=True)
class Handover:
    """What a new encoder needs to go on with the monitor's run, if it has one."""

    epoch: int
    run: Run | None = None
    belief: Belief | None = None
    counts: dict[str, float] = field(default_factory=dict)
    observers: dict[str, int] = field(default_factory=dict)
    sources: dict[str, SourceStatus] = field(default_factory=dict)

    def check(self) -> None:
        if self.run is not None and self.belief is None:
            raise ValueError("a run is handed over with its belief")
        _check(0 if self.belief is None else self.belief.step, tally=self.counts)
        _check(tally=self.observers)


@record("summary")
@dataclass(frozen=True)
class Summary:
    values: dict[str, Any]
    final: bool = False
    error: str | None = None
