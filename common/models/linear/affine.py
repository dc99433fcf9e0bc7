"""A linear model with known terms: controls, and offsets of the state or of a sensor."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from codedtrack.common.arrays import Floats, expect
from codedtrack.common.errors import InputError
from codedtrack.common.estimation.kalman import Gaussian
from codedtrack.common.models.base import AnyModel
from codedtrack.common.models.driven import CONTROLS, DrivenBelief, DrivenModel
from codedtrack.common.models.linear.form import StateForm
from codedtrack.common.models.linear.model import LinearModel
from codedtrack.common.models.states import LinearBelief, Linearised, Reporter, belief_at
from codedtrack.common.rows import Feed, Rows
from codedtrack.common.tracking.gate import Batch
from codedtrack.common.wire import record

if TYPE_CHECKING:
    from codedtrack.common.models.linear.stepper import Stepper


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

    def parted(self) -> tuple[LinearModel, "AffineModel"]:
        return self.linear, self

    def stepper(self) -> "Stepper":
        from codedtrack.common.models.linear.stepper import Stepper

        return Stepper(self)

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

    def _offsets_of(self, rows: Rows) -> Floats:
        table = np.zeros((len(rows.ids), self.width))
        for at, name in enumerate(rows.ids.tolist()):
            table[at, : self.offsets.shape[1]] = self._offsets.get(name, 0.0)
        return table[rows.reporter]

    def without_known_terms(self, batch: Batch) -> Batch:
        """The controls leave the rows, and go uncoded to every worker. The offsets are subtracted."""
        controls = self.held(np.full(len(self.controls), np.nan), batch.rows)
        if self.controls:
            batch = batch.take(batch.rows.reporters != CONTROLS)
        return replace(batch.with_values(batch.rows.values - self._offsets_of(batch.rows)), controls=controls)

    def _with_known_terms(self, batch: Batch) -> Batch:
        if batch.controls is None:
            return batch
        rows = replace(batch.rows, values=batch.rows.values + self._offsets_of(batch.rows))
        if self.controls:
            values = np.pad(batch.controls, (0, self.width - len(self.controls)), constant_values=np.nan)[
                None
            ]
            known = Rows.of_states(batch.step, np.array([CONTROLS]), values)
            rows = Rows.join([rows, replace(known, sigmas=np.ones(values.shape))])
        return replace(batch, rows=rows, controls=None)

    def admit(self, predicted: DrivenBelief, batch: Batch) -> DrivenBelief:
        return super().admit(predicted, self._with_known_terms(batch))

    def update(self, admitted: DrivenBelief, batch: Batch) -> DrivenBelief:
        return super().update(admitted, self._with_known_terms(batch))

    @property
    def linear_form(self) -> "AffineForm":
        return AffineForm(self)

    def fixed_form(self, feed: Feed, is_gated: bool) -> AnyModel:
        from codedtrack.common.models.linear.sparse import sparse_of

        return sparse_of(self).fixed_form(feed, is_gated)


class AffineForm(StateForm[DrivenBelief]):
    has_known_terms = True

    def __init__(self, model: AffineModel) -> None:
        super().__init__(model.linear)
        self._model = model

    def reduced(self, batch: Batch) -> Batch:
        return self._model.without_known_terms(batch)

    def _equations(self, admitted: DrivenBelief, batch: Batch) -> Linearised:
        if batch.controls is None:
            raise InputError("with controls or offsets, a scheme must code `model.reduced(batch)`")
        return super()._equations(admitted, batch)
