"""The output of a model that has named states, and nothing more."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Ints, Texts
from codedtrack.common.rows import Rows
from codedtrack.common.tracking.belief import B
from codedtrack.common.tracking.output import Output, OutputSettings
from codedtrack.common.tracking.scoring import Truth, remedy_of_states
from codedtrack.common.trajectory import Trajectory


class StateFrame(NamedTuple):
    step: int
    names: Texts
    mean: Floats
    cov: Floats  # (d, d), or the variances alone


class StateOutput(Output[B, StateFrame]):
    def __init__(
        self, settings: OutputSettings, describe: Callable[[B], tuple[Texts, Floats, Floats]]
    ) -> None:
        super().__init__(settings)
        self._describe = describe

    def remedy(self, sensor: str) -> str:
        return remedy_of_states(sensor)

    def frame(self, belief: B, fixes: Rows | None, rejected: Bools, truth: Truth | None) -> StateFrame:
        return StateFrame(belief.step, *self._describe(belief))

    def trajectory(self, frames: Sequence[StateFrame], truth: Truth | None) -> Trajectory:
        steps, names, means, covs = zip(*frames, strict=True)
        cov = covs[0][None] if len(covs) == 1 else np.array(covs)
        variances = cov if cov.ndim == 2 else cov.diagonal(0, 1, 2)
        return self.trajectory_of(np.array(steps), names[0], np.array(means), variances, cov)

    def trajectory_of(
        self, steps: Ints, names: Texts, means: Floats, variances: Floats, cov: Floats | None = None
    ) -> Trajectory:
        """For beliefs that come as a table."""
        return self.timed(steps, names, means, np.sqrt(np.maximum(variances, 0.0)), cov=cov)
