"""The paper's error metric."""

import numpy as np

from codedtrack.common.arrays import Floats


def position_rmse(estimated: Floats, true: Floats) -> float:
    """m_t: the root mean square over all vehicles' x and y errors."""
    return float(np.sqrt(np.mean(np.square(estimated[:, :2] - true[:, :2]))))


def transient(errors: Floats) -> int:
    """How many samples to discard: the fewest that leave two halves whose means differ by at most 10%.

    If no cut achieves that, the error never settles and nothing is discarded.
    """
    n = len(errors)
    start = np.arange(max(n - 1, 0))
    middle = start + (n - 1 - start) // 2 + 1
    # Summed from the end, so that a huge first error costs the later sums no digits.
    tail = np.append(np.cumsum(errors[::-1])[::-1], 0.0)
    first = (tail[start] - tail[middle]) / (middle - start)
    second = tail[middle] / (n - middle)
    settled = np.abs(first - second) <= 0.1 * np.maximum(first, second)
    return int(settled.argmax()) if settled.any() else 0


def uncut_p90(errors: Floats) -> float | None:
    """The 90th percentile of m_t over all these steps."""
    return float(np.percentile(errors, 90)) if len(errors) else None


def rmse_p90(*runs: Floats) -> float | None:
    """The 90th percentile of m_t over all runs, each without its transient."""
    return uncut_p90(np.concatenate([run[transient(run) :] for run in runs]))
