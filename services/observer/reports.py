"""What an observer has to say, and when: from a simulated fleet, a recorded log or a pipe."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, pairwise

import numpy as np

from codedtrack.common.arrays import Floats
from codedtrack.common.io.readers import Recording
from codedtrack.common.net.messages import Observations
from codedtrack.common.pipeline.history import CentralFilter
from codedtrack.common.rows import Feed, Reference, Rows, step_of
from codedtrack.common.run import Run
from codedtrack.common.simulation.convoy import Convoy
from codedtrack.common.simulation.fleet import SimulatedFleet

# Past this many vehicles, the ideal filter would not keep up beside the cluster.
MAX_IDEAL_VEHICLES = 200


@dataclass(frozen=True)
class Report:
    rows: Rows | None = None
    until: float | None = None
    skipped: dict[str, int] = field(default_factory=dict)
    references: list[Reference] = field(default_factory=list)
    final: bool = False
    waited: float = 0.0  # seconds since its rows were read


class Numbering:
    """Makes messages of reports, numbered so that the encoder can tell what it missed."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._serial = 0
        self._sent = 0

    def message(self, report: Report, feed: Feed | None) -> Observations:
        serial = self._serial
        sent = self._sent
        self._serial += 1
        self._sent += len(report.rows or ()) + sum(report.skipped.values())
        return Observations(
            self._name,
            report.rows,
            report.until,
            serial,
            sent,
            report.skipped,
            feed,
            report.references,
            report.final,
            report.waited,
        )


def runs(keys: Floats) -> Iterator[slice]:
    """The stretches of equal keys."""
    edges = [0, *(np.flatnonzero(np.diff(keys)) + 1).tolist(), len(keys)] if len(keys) else []
    return (slice(start, end) for start, end in pairwise(edges))


def simulated(
    fleet: SimulatedFleet | Convoy, steps: int | None, part: int = 0, parts: int = 1
) -> Iterator[Report]:
    """One report per step, of every `parts`-th vehicle. Part 0 adds the truth and the reference filters."""
    run = Run("reference", fleet.model)
    ideal = CentralFilter(run) if len(fleet.ids) <= MAX_IDEAL_VEHICLES else None
    alone = CentralFilter(run)

    def estimate(filter: CentralFilter, rows: Rows) -> Rows:
        belief = filter.step(fleet.step, replace(rows, time=np.full(len(rows), float(fleet.step))))
        return Rows.of_states(time, *run.model.describe(belief)[:2])

    while steps is None or fleet.step + 1 < steps:
        rows = fleet.advance()
        time = fleet.step * fleet.model.dt
        references = []
        if part == 0:
            truth = Rows.of_states(time, fleet.ids, fleet.truth)
            own = rows.take(rows.target < 0)
            references = [
                Reference(time, truth, estimate(ideal, rows) if ideal else None, estimate(alone, own))
            ]
        mine = rows if parts == 1 else rows.take(rows.reporter % parts == part).compact()
        yield Report(mine, time, references=references, final=fleet.step + 1 == steps)


def ready(reports: Iterator[Report]) -> Iterator[Report]:
    """The same reports with the first already made, since making it loads libraries and takes long."""
    return chain([next(reports)], reports)


def _by_step(chunks: Iterable[Rows], start: float, dt: float) -> Iterator[tuple[int, Rows]]:
    held: list[Rows] = []
    current = 0
    for rows in chunks:
        steps = step_of(rows.time, start, dt)
        for span in runs(steps.astype(np.float64)):
            if held and steps[span.start] != current:
                yield current, Rows.join(held)
                held = []
            current = int(steps[span.start])
            held.append(rows.take(span))
    if held:
        yield current, Rows.join(held)


def recorded(recording: Recording, paced: bool, truth: Recording | None = None) -> Iterator[Report]:
    """A log, one step per report if `paced`, and otherwise in large pieces."""
    start, dt = recording.feed.start or 0.0, recording.feed.dt or 1.0
    truths = _by_step(truth.chunks(), start, dt) if truth else iter(())
    coming = next(truths, None)

    def references(last: float) -> list[Reference]:
        nonlocal coming
        found = []
        while coming is not None and coming[0] <= last:
            time = start + coming[0] * dt
            rows = coming[1]
            # A true position from between two steps says little about either.
            if len(rows := rows.take((np.abs(rows.time - time) <= dt / 1000) & (rows.target < 0))):
                found.append(Reference(time, rows))
            coming = next(truths, None)
        return found

    skipped = dict(recording.counts)
    last = int(step_of(np.array([recording.last_time]), start, dt)[0])
    if paced:
        pieces = _by_step(recording.chunks(), start, dt)
    else:  # The last step of a chunk may go on in the next one.
        pieces = ((int(step_of(rows.time[-1:], start, dt)[0]) - 1, rows) for rows in recording.chunks())
    for step, rows in pieces:
        yield Report(rows, start + step * dt, skipped, references(step + (not paced)), paced and step == last)
        skipped = {}
        if paced and step == last:
            return
    yield Report(None, start + last * dt, skipped, references(last), final=True)


def in_time_order(rows: Rows, resolution: float, times: Floats | None = None) -> Iterator[tuple[float, Rows]]:
    """A pipe's rows in groups of nearly equal time, each with its latest time, or -inf for "now".

    `times` are those to go by, if not the rows' own.
    """
    times = rows.time if times is None else times
    keys = np.nan_to_num(np.floor(times / resolution), nan=-1e300)
    order = np.argsort(keys, kind="stable")
    for span in runs(keys[order]):
        latest = float(times[order[span]].max())
        yield (-math.inf if math.isnan(latest) else latest), rows.take(order[span]).compact()
