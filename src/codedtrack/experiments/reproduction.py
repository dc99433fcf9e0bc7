"""Run whatever the cache lacks of a plan, and score each of its points."""

import logging
from collections.abc import Sequence
from typing import Any

from codedtrack.common.errors import CodedTrackError
from codedtrack.experiments import pool, statistics
from codedtrack.experiments.cache import Cache
from codedtrack.experiments.experiment import Experiment
from codedtrack.experiments.plan import Point, Size
from codedtrack.experiments.trial import Trial, run_trial

log = logging.getLogger(__name__)

Scores = dict[Point, dict[str, Any]]


def _fill(cache: Cache, wanted: Sequence[tuple[Experiment, Size]], processes: int | None) -> None:
    lengths: dict[tuple[Experiment, int], int] = {}
    for experiment, size in wanted:
        for number in range(size.runs):
            lengths[experiment, number] = max(size.steps, lengths.get((experiment, number), 0))
    # Run by run, so that cheap and costly jobs mix and the time left is estimated well.
    missing = [key for key in sorted(lengths, key=lambda key: key[1]) if not cache.get(*key, lengths[key])]
    log.info("%d of %d runs are already done", len(lengths) - len(missing), len(lengths))
    jobs = [pool.Call(run_trial, (*key, lengths[key]), lengths[key]) for key in missing]
    pool.run_all(jobs, processes, lambda at, trial: cache.put(*missing[at], trial))


def _trials(cache: Cache, experiment: Experiment, size: Size) -> list[Trial]:
    found = [cache.get(experiment, number, size.steps) for number in range(size.runs)]
    if not all(found):
        raise CodedTrackError("a finished run has gone from the cache; run the command again")
    return [trial for trial in found if trial]


def ratio(
    cache: Cache, seed: int, availability: str, point: Point, other: Point
) -> tuple[float | None, list[float] | None]:
    """One finished point's error over another's of the same size. Their runs are paired by their noise."""
    first, second = (
        _trials(cache, each.experiment(seed, availability), each.size) for each in (point, other)
    )
    score = statistics.scores(first, second)
    return score["over_ideal"], score["over_ideal_interval"]


def reproduce(
    points: Sequence[Point], cache: Cache, seed: int, availability: str, processes: int | None = None
) -> Scores:
    experiments = {point: point.experiment(seed, availability) for point in points}
    wanted = [(each, point.size) for point, one in experiments.items() for each in (one, one.ideal())]
    _fill(cache, wanted, processes)
    return {
        point: statistics.scores(
            _trials(cache, experiment, point.size), _trials(cache, experiment.ideal(), point.size)
        )
        for point, experiment in experiments.items()
    }
