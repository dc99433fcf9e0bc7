"""What a set of independent runs says, with confidence intervals."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from codedtrack.common.arrays import Floats
from codedtrack.common.estimation import metrics
from codedtrack.experiments.trial import STATUSES, Trial

CONFIDENCE = 0.95
# Past this many runs, neighbours are left out together, which keeps the jackknife's cost linear.
_MAX_BLOCKS = 20


def _settled(trial: Trial, name: str) -> Floats:
    """A series without its transient, and without the steps that have no value."""
    scored = np.isfinite(trial["error"])
    values = trial[name][scored][metrics.transient(trial["error"][scored]) :]
    return values[np.isfinite(values)]


def _p90(runs: Sequence[Floats], which: Sequence[int]) -> float:
    pooled = np.concatenate([runs[number] for number in which])
    return float(np.percentile(pooled, 90)) if len(pooled) else np.nan


def estimate(
    statistic: Callable[[Sequence[int]], float], runs: int
) -> tuple[float | None, list[float] | None]:
    """A statistic of all runs, and its interval by the jackknife and Student's t.

    Steps within a run are correlated, so only whole runs are left out.
    """
    from scipy.special import stdtrit

    value = statistic(range(runs))
    blocks = min(runs, _MAX_BLOCKS)
    if not np.isfinite(value) or runs < 2:
        return (value if np.isfinite(value) else None), None
    without = [statistic([n for n in range(runs) if n % blocks != block]) for block in range(blocks)]
    half = float(stdtrit(blocks - 1, (1 + CONFIDENCE) / 2) * np.std(without) * np.sqrt(blocks - 1))
    return value, [max(0.0, value - half), value + half] if np.isfinite(half) else None


def _mean(values: Floats) -> float | None:
    return float(values.mean()) if len(values) else None


def scores(trials: Sequence[Trial], ideal: Sequence[Trial] | None) -> dict[str, Any]:
    """Accuracy, timeliness and counted work. `ideal` holds the central filter's run of each trial."""
    errors = [_settled(trial, "error") for trial in trials]
    best = [_settled(trial, "error") for trial in ideal] if ideal else [np.empty(0)] * len(trials)
    p90, p90_interval = estimate(lambda which: _p90(errors, which), len(trials))
    ratio, ratio_interval = estimate(
        lambda which: _p90(errors, which) / (_p90(best, which) or np.nan), len(trials)
    )
    every = Trial(np.concatenate([trial.table for trial in trials]))
    statuses = {name: int((every["status"] == at).sum()) for at, name in enumerate(STATUSES)}
    return {
        "steps": len(every.table),
        **statuses,
        "complete_share": statuses["complete"] / len(every.table),
        "unscored": int(np.isnan(every["error"]).sum()),
        "rmse_p90": p90,
        "rmse_p90_interval": p90_interval,
        "ideal_rmse_p90": estimate(lambda which: _p90(best, which), len(trials))[0],
        "over_ideal": ratio,
        "over_ideal_interval": ratio_interval,
        "nees": _mean(np.concatenate([_settled(trial, "nees") for trial in trials])),
        "age": _mean(every["age"]),
        "age_p99": float(np.percentile(every["age"], 99)),
        **{name: _mean(every[name]) for name in ("answering", "tasks", "operations", "operations_done")},
    }
