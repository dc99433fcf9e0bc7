"""Run a method on a whole log, and sum it up as a monitor would."""

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from codedtrack.common.counts import Counts, add
from codedtrack.common.estimation import metrics
from codedtrack.common.pipeline.summary import sum_up
from codedtrack.common.tracking.output import portrait_of
from codedtrack.common.tracking.scoring import Scores
from codedtrack.common.trajectory import Trajectory
from codedtrack.offline import Findings, Write
from codedtrack.offline.height_yaw import with_gauges
from codedtrack.offline.log import WholeLog
from codedtrack.offline.truth import Truth

_KEPT_STEPS = 100_000  # as many as a monitor scores


class _Scorer:
    """Counts the steps on their way to the writers, and takes their errors against the truth."""

    def __init__(self, log: WholeLog, write: Write) -> None:
        self._write = write
        self._truth = None if log.truth is None else Truth(log)
        self.steps = 0
        self.errors = np.empty(0)

    def write(self, trajectory: Trajectory) -> None:
        self.steps += len(trajectory.steps)
        if self._truth is not None and trajectory.vehicle is not None:
            step = trajectory.step_of_row
            true = self._truth.states(trajectory.steps[step], trajectory.names, trajectory.vehicle)
            squares = np.square(trajectory.mean[:, :2] - true[:, :2]).mean(axis=1)
            known = np.isfinite(squares)
            counts = np.bincount(step[known])
            sums = np.bincount(step[known], squares[known])
            self.errors = np.append(self.errors, np.sqrt(sums[counts > 0] / counts[counts > 0]))[
                -_KEPT_STEPS:
            ]
        self._write(trajectory)


def summarised(
    track: Callable[[WholeLog, Write], Findings], log: WholeLog, write: Write, smoothed: bool = False
) -> dict[str, Any]:
    with ExitStack() as stack:
        scorer = _Scorer(log, with_gauges(log, write, smoothed, stack))
        findings = track(log, scorer.write)
    judged = Counts.of(findings.tally).all_left_out
    counts = {"read": log.kept + log.left_out.total(), "used": log.kept - judged}
    steps = Counter(steps=scorer.steps, complete=scorer.steps, exact=scorer.steps * findings.exact)
    tally = add(findings.tally, {**log.left_out, **counts})
    return sum_up(log.run, portrait_of(log.run), steps, Scores(), tally, final=True) | {
        "rmse_p90": metrics.rmse_p90(scorer.errors),
        "rmse_p90_uncut": metrics.uncut_p90(scorer.errors),
        "nees": findings.nees,
        "age": log.waited * log.run.dt / max(scorer.steps, 1),
        "exact": findings.exact,
        "dropped_messages": {},
        **findings.summary,
    }
