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
from codedtrack.common.estimation.kalman import Gaussian
from codedtrack.common.models.base import Batch, Strikes, Verdict
from codedtrack.common.models.linear import LinearModel
from codedtrack.common.models.states import LinearBelief, Linearised, Reporter, StateModel, belief_at
from codedtrack.common.net.wire import record
from codedtrack.common.rows import Rows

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

    def _steered(self, belief: DrivenBelief, rows: Rows) -> DrivenBelief:
        """The belief as it would be, had the controls among these rows been known when it was predicted."""
        if belief.before is None:
            return belief
        controls = belief.controls
        for values in rows.values[rows.ids[rows.reporter] == CONTROLS, : len(controls)]:
            controls = np.where(np.isnan(values), controls, values)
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

    def judge(self, predicted: DrivenBelief, rows: Rows, gate: float, strikes: Strikes) -> Verdict:
        return super().judge(self._steered(predicted, rows), rows, gate, strikes)

    def admit(self, predicted: DrivenBelief, batch: Batch) -> DrivenBelief:
        return self._steered(predicted, batch.rows)

    def update(self, admitted: DrivenBelief, batch: Batch) -> DrivenBelief:
        return self._with_rows(admitted, batch.rows)


@record("affine_model")
@dataclass(frozen=True)
class AffineModel(DrivenModel):
    """A linear model with known terms: x′ = F·x + B·u + state_offset + q, and z = H·x + offset + r."""

    linear: LinearModel
    B: Floats  # (d, c)
    state_offset: Floats  # (d,)
    offsets: Floats  # (observers, width), padded
    states: list[str]
    controls: list[str] = field(default_factory=list)
    dt: float = 1.0

    def check(self) -> None:
        d = len(self.states)
        expect("B", self.B, d, len(self.controls))
        expect("state_offset", self.state_offset, d)
        expect("offsets", self.offsets, len(self.linear.observers), self.linear.width)
        if self.states != self.linear.states or not self.dt > 0:
            raise ValueError("an affine model has its linear part's states, and a positive dt")

    def with_dt(self, dt: float) -> "AffineModel":
        return replace(self, dt=dt)

    @property
    def _sensors(self) -> Sequence[Reporter]:
        return self.linear.observers

    @cached_property
    def _offsets(self) -> dict[str, Floats]:
        return {sensor.name: row for sensor, row in zip(self._sensors, self.offsets, strict=True)}

    def _first(self, step: int) -> LinearBelief:
        return self.linear.start(step)

    def _drift(self, count: int, controls: Floats) -> Floats:
        """(I + F + … + F^(count − 1))·(B·u + state_offset), by doubling."""
        total = np.zeros(len(self.states))
        stride = self.B @ controls + self.state_offset
        F = self.linear.F
        while count > 0:
            if count % 2:
                total = F @ total + stride
            count //= 2
            if count:
                stride = F @ stride + stride
                F = F @ F
        return total

    def _moved(self, belief: LinearBelief, step: int, controls: Floats) -> LinearBelief:
        moved = self.linear.predict(belief, step)
        mean = moved.mean + self._drift(self.linear.moves(belief.step, step), controls)
        return belief_at(step, Gaussian(mean[:, None], moved.root))

    def _sensed(self, mean: Floats, name: str, values: Floats, sigmas: Floats) -> Linearised:
        offset = self._offsets[name]
        return self.linear.linearised(mean, name, values[: len(offset)] - offset, sigmas)

    def transition(self, before: LinearBelief, updated: DrivenBelief) -> tuple[Floats, Floats, Floats]:
        mean, F, Q_root = self.linear.transition(before, updated)
        return mean + self._drift(1, updated.controls), F, Q_root
