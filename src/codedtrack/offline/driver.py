"""Track a whole log, write its trajectories, and sum it up as a monitor would."""

from collections import Counter
from collections.abc import Callable
from typing import Any

from codedtrack.common.counts import Counts, Tally, add
from codedtrack.common.pipeline.summary import summary_of
from codedtrack.common.tracking.log import BatchEstimator
from codedtrack.common.tracking.output import Output
from codedtrack.common.tracking.scoring import Scores
from codedtrack.common.trajectory import Trajectory
from codedtrack.offline.height_yaw import with_height_yaw
from codedtrack.offline.log import WholeLog


def estimator_for(log: WholeLog) -> BatchEstimator | None:
    """None if the model can only be tracked step by step."""
    if (fleet := log.run.model.tracks) is not None and log.has_links:
        from codedtrack.offline.fleet import LinkedEstimator  # The schemes are slow to load.

        return LinkedEstimator(log, fleet)
    return log.run.model.estimator(log)


def track(
    estimator: BatchEstimator, log: WholeLog, write: Callable[[Trajectory], None], smooth: bool = False
) -> dict[str, Any]:
    """Returns the summary."""
    scores = Scores()
    steps = 0
    write = with_height_yaw(log, write, smooth)
    for trajectory in estimator.smoothed() if smooth else estimator.filtered():
        scores.extend(trajectory.errors)
        steps += len(trajectory.steps)
        write(trajectory)
    return summary(log, estimator.output, steps, scores, estimator.tally, estimator.exact)


def summary(
    log: WholeLog, output: Output[Any, Any], steps: int, scores: Scores, judged: Tally, exact: bool
) -> dict[str, Any]:
    counts = {"read": log.kept + log.left_out.total(), "used": log.kept - Counts.of(judged).all_left_out}
    statuses = Counter(steps=steps, complete=steps, exact=steps * exact)
    tally = add(judged, {**log.left_out, **counts})
    return summary_of(log.run, output, statuses, scores, tally, final=True) | {
        "age": log.waited * log.run.dt / max(steps, 1),
        "exact": exact,
        "dropped_messages": {},
    }
