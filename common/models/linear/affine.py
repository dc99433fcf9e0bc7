"""A linear model with known terms: controls, and offsets of the state or of a sensor."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from codedtrack.common.arrays import Floats, expect
from codedtrack.common.estimation.kalman import Gaussian
from codedtrack.common.models.driven import DrivenBelief, DrivenModel
from codedtrack.common.models.linear.model import LinearModel
from codedtrack.common.models.states import LinearBelief, Linearised, Reporter, belief_at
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
