"""One run of an experiment, scored against the truth."""

import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from codedtrack.common import schemes
from codedtrack.common.arrays import Floats, locate
from codedtrack.common.catalogue import traits
from codedtrack.common.errors import CodedTrackError
from codedtrack.common.estimation import metrics
from codedtrack.common.rows import Rows
from codedtrack.common.run import Run
from codedtrack.common.simulation.fleet import SimulatedFleet
from codedtrack.common.tracking.belief import Belief
from codedtrack.common.tracking.fleet_belief import as_fleet
from codedtrack.experiments.cluster import VirtualCluster
from codedtrack.experiments.experiment import Experiment
from codedtrack.experiments.hold import ZeroOrderHold
from codedtrack.experiments.meter import Meter
from codedtrack.experiments.sliced import SlicedCluster

STATUSES = ("complete", "partial", "predicted")
SERIES = ("error", "nees", "status", "age", "answering", "tasks", "operations", "operations_done")
METERED_STEPS = 200

# Errors change slowly, so a sample of steps gives the same mean for a fraction of the solves.
_NEES_EVERY = 5

Tick = Callable[[], None]


@dataclass(frozen=True)
class Trial:
    table: Floats  # (steps, SERIES); the error is NaN while no vehicle is tracked
    exact: bool = True
    observations: dict[str, int] = field(default_factory=dict)
    events: dict[str, float] = field(default_factory=dict)
    exact_steps: int = 0

    def __getitem__(self, name: str) -> Floats:
        return self.table[:, SERIES.index(name)]


@contextmanager
def _blaming(experiment: Experiment) -> Iterator[None]:
    """Report what a user's scheme raised as one line that says where."""
    try:
        yield
    except Exception as error:
        name = experiment.coding.scheme
        if name in schemes.BUILT_IN or isinstance(error, CodedTrackError):
            raise
        module = str(name).partition(":")[0]
        frames = traceback.walk_tb((error.__cause__ or error).__traceback__)
        theirs = [
            f"{f.f_code.co_filename}, line {n}: " for f, n in frames if f.f_globals["__name__"] == module
        ]
        where = theirs[-1] if theirs else ""
        raise CodedTrackError(f"--scheme {name} failed: {where}{type(error).__name__}: {error}") from None


def _cluster(
    experiment: Experiment, run: Run, steps: int, meter: Meter | None = None
) -> VirtualCluster | SlicedCluster:
    return (SlicedCluster if traits(run.scheme).steady else VirtualCluster)(experiment, run, steps, meter)


def _rows(fleet: SimulatedFleet) -> Rows:
    rows = fleet.advance()
    return replace(rows, time=np.full(len(rows), float(fleet.step)))


def _score(belief: Belief, fleet: SimulatedFleet) -> tuple[float, float]:
    belief = as_fleet(belief)
    if not len(belief.ids):
        return np.nan, np.nan
    truth = fleet.truth[locate(fleet.ids, belief.ids)]
    nees = np.nan if fleet.step % _NEES_EVERY else belief.nees(np.arange(len(truth)), truth)
    return metrics.position_rmse(belief.mean.reshape(-1, 4), truth), nees


def run_trial(experiment: Experiment, number: int, steps: int, tick: Tick = lambda: None) -> Trial:
    """The run with this number. `tick` is called after each step."""
    fleet, run = experiment.start(number)
    table = np.empty((steps, len(SERIES)))
    exact = True
    exact_steps = 0
    hold = ZeroOrderHold() if experiment.assumptions.holds else None
    with _blaming(experiment):
        cluster = _cluster(experiment, run, steps)
        for step in range(steps):
            published = cluster.step(step, _rows(fleet))
            outcome = hold(published.outcome) if hold else published.outcome
            exact = exact and (outcome.exact or outcome.status != "complete")
            exact_steps += outcome.exact and outcome.status == "complete"
            table[step] = (
                *_score(outcome.belief, fleet),
                STATUSES.index(outcome.status),
                (step + 1 - outcome.informed) * run.dt,
                published.answering,
                published.tasks,
                published.operations,
                published.operations_done,
            )
            tick()
        observations = cluster.observations(steps - 1)
        events = cluster.ledger.link(steps - 1).events
    return Trial(table, exact and cluster.scheme.exact, observations, events, exact_steps)


def measure(experiment: Experiment, steps: int, tick: Tick = lambda: None) -> dict[str, dict[str, float]]:
    """Each role's work and bytes per step, over the start of a first run of this many steps."""
    (fleet, run), meter, count = experiment.start(0), Meter(), min(steps, METERED_STEPS)
    warm = count // 10  # The first steps pay for imports and for drawing the code.
    with _blaming(experiment):
        cluster = _cluster(experiment, run, steps, meter)
        for step in range(count):
            if step == warm:
                meter.totals.clear()
            cluster.step(step, _rows(fleet))
            tick()
    return meter.per_step(count - warm)
