"""Models whose motion may take known inputs.

A row of controls drives the motion into its own step, and each value holds until the next. The pipeline
predicts before it sees a step's rows, so a belief keeps the means to predict again.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from codedtrack.common.arrays import Floats, expect
from codedtrack.common.models.states import LinearBelief, Linearised, Reporter, StateModel
from codedtrack.common.rows import Rows
from codedtrack.common.tracking.gate import Batch, Verdict
from codedtrack.common.tracking.management import Tracks
from codedtrack.common.wire import record

CONTROLS = "controls"  # the name that their rows carry


@dataclass(frozen=True)
class PlainReporter:
    """A Reporter whose noise, if any, is not known beforehand."""

    name: str
    columns: Sequence[str]
    sigma_columns: Sequence[str] = ()

    @property
    def sigmas(self) -> Floats:
        return np.full(len(self.columns), np.nan)


@record("driven_belief")
@dataclass(frozen=True)
class DrivenBelief(LinearBelief):
    controls: Floats  # (c,) those that drove it into this step
    # With controls: the belief after the step before, and this step's rows so far.
    before: LinearBelief | None = None
    applied: list[Rows] = field(default_factory=list)

    def check(self) -> None:
        super().check()
        expect("controls", self.controls, None)


class DrivenModel(StateModel[DrivenBelief]):
    @property
    @abstractmethod
    def _sensors(self) -> Sequence[Reporter]: ...

    @abstractmethod
    def _first(self, step: int) -> LinearBelief:
        """x0 and P0, as the belief before this step."""

    @abstractmethod
    def _moved(self, belief: LinearBelief, step: int, controls: Floats) -> LinearBelief:
        """The prediction for a later step, with these controls held."""

    @abstractmethod
    def _sensed(self, mean: Floats, name: str, values: Floats, sigmas: Floats) -> Linearised: ...

    @cached_property
    def reporters(self) -> Sequence[Reporter]:
        return [*self._sensors, *([PlainReporter(CONTROLS, self.controls)] if self.controls else [])]

    @property
    def observers(self) -> Sequence[Reporter]:
        """As a model file calls them."""
        return self.reporters

    def linearised(self, mean: Floats, name: str, values: Floats, sigmas: Floats) -> Linearised:
        if self.controls and name == CONTROLS:
            return Linearised.stack([], len(mean))
        return self._sensed(mean, name, values, sigmas)

    def start(self, step: int) -> DrivenBelief:
        first = self._first(step)
        return DrivenBelief(first.step, first.mean, first.root, np.zeros(len(self.controls)))

    def _into_next_step(self, before: LinearBelief, controls: Floats) -> DrivenBelief:
        moved = self._moved(before, before.step + 1, controls)
        return DrivenBelief(moved.step, moved.mean, moved.root, controls, before if self.controls else None)

    def predict(self, belief: DrivenBelief, step: int) -> DrivenBelief:
        if step <= belief.step:
            return belief
        before = LinearBelief(belief.step, belief.mean, belief.root)
        if step - 1 > before.step:
            before = self._moved(before, step - 1, belief.controls)
        return self._into_next_step(before, belief.controls)

    def held(self, controls: Floats, rows: Rows) -> Floats:
        """The controls after these rows."""
        for values in rows.values[rows.reporters == CONTROLS, : len(controls)]:
            controls = np.where(np.isnan(values), controls, values)
        return controls

    def _steered(self, belief: DrivenBelief, rows: Rows) -> DrivenBelief:
        """The belief as it would be, had the controls among these rows been known when it was predicted."""
        if belief.before is None:
            return belief
        controls = self.held(belief.controls, rows)
        if (controls == belief.controls).all():
            return belief
        steered = self._into_next_step(belief.before, controls)
        for earlier in belief.applied:
            steered = self._with_rows(steered, earlier)
        return steered

    def _with_rows(self, belief: DrivenBelief, rows: Rows) -> DrivenBelief:
        corrected = self._corrected(belief, rows)
        applied = [*belief.applied, rows] if self.controls else []
        return replace(belief, mean=corrected.mean, root=corrected.root, applied=applied)

    def judge(self, predicted: DrivenBelief, rows: Rows, gate: float, strikes: Tracks) -> Verdict:
        return super().judge(self._steered(predicted, rows), rows, gate, strikes)

    def admit(self, predicted: DrivenBelief, batch: Batch) -> DrivenBelief:
        return self._steered(predicted, batch.rows)

    def update(self, admitted: DrivenBelief, batch: Batch) -> DrivenBelief:
        return self._with_rows(admitted, batch.rows)
