"""The general linear model: x' = F·x + q, and z = H·x + r for each observer."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from codedtrack.common.arrays import Floats, expect
from codedtrack.common.estimation import kalman
from codedtrack.common.estimation.kalman import Gaussian
from codedtrack.common.limits import MAX_ID_LENGTH
from codedtrack.common.models.base import AnyModel
from codedtrack.common.models.linear.form import StateForm
from codedtrack.common.models.states import LinearBelief, Linearised, StateModel, belief_at
from codedtrack.common.rows import Feed
from codedtrack.common.tracking.gate import Batch
from codedtrack.common.wire import record

if TYPE_CHECKING:
    from codedtrack.common.models.linear.stepper import Stepper


@record("observer")
@dataclass(frozen=True)
class LinearSensor:
    name: str
    columns: list[str]
    H: Floats
    R: Floats
    # Columns with each row's own standard deviations; R then gives only the correlations.
    sigma_columns: list[str] = field(default_factory=list)

    @cached_property
    def sigmas(self) -> Floats:
        return np.sqrt(self.R.diagonal())

    @cached_property
    def correlation(self) -> Floats | None:
        """None if the values are independent."""
        scale = np.where((self.sigmas > 0) & np.isfinite(self.sigmas), self.sigmas, np.inf)
        off_diagonal = np.where(np.eye(len(scale), dtype=bool), 0.0, self.R) / scale / scale[:, None]
        return off_diagonal + np.eye(len(scale)) if off_diagonal.any() else None


@record("linear_model")
@dataclass(frozen=True)
class LinearModel(StateModel[LinearBelief]):
    """Build one with `codedtrack.load_model`, which checks it."""

    F: Floats
    Q: Floats
    x0: Floats
    P0: Floats
    states: list[str]
    observers: list[LinearSensor]
    at_first_step: bool = False  # x0 and P0 describe step 0, not the step before
    dt: float = 1.0

    def check(self) -> None:
        d = len(self.states)
        expect("x0", self.x0, d)
        for name in ("F", "Q", "P0"):
            expect(name, getattr(self, name), d, d)
        for observer in self.observers:
            expect("H", observer.H, len(observer.columns), d)
            expect("R", observer.R, len(observer.columns), len(observer.columns))
        if not (self.observers and self.dt > 0):
            raise ValueError("a model needs observers and a positive dt")
        if max(map(len, [*self.states, *(observer.name for observer in self.observers)])) > MAX_ID_LENGTH:
            raise ValueError(f"a name is longer than {MAX_ID_LENGTH} characters")

    def with_dt(self, dt: float) -> "LinearModel":
        return replace(self, dt=dt)

    @property
    def reporters(self) -> list[LinearSensor]:
        return self.observers

    @cached_property
    def _by_name(self) -> dict[str, LinearSensor]:
        return {observer.name: observer for observer in self.observers}

    @cached_property
    def _Q_root(self) -> Floats:
        return kalman.root_of(self.Q)

    def parted(self) -> tuple["LinearModel", None]:
        """Itself without known terms, and whatever has those."""
        return self, None

    def stepper(self) -> "Stepper":
        from codedtrack.common.models.linear.stepper import Stepper

        return Stepper(self)

    def start(self, step: int) -> LinearBelief:
        return LinearBelief(step - 1, self.x0, kalman.root_of(self.P0))

    def moves(self, start: int, step: int) -> int:
        """How often F applies between two steps."""
        return step - start - (self.at_first_step and start < 0 <= step)

    def predict(self, belief: LinearBelief, step: int) -> LinearBelief:
        if step == belief.step:
            return belief
        count = self.moves(belief.step, step)
        state = belief.gaussian
        F = self.F
        Q_root = self._Q_root
        # By doubling, so that a long gap costs its logarithm.
        while count > 0:
            if count % 2:
                state = kalman.predict(state, F, Q_root)
            count //= 2
            if count:
                Q_root = kalman.predict(Gaussian(state.mean, Q_root), F, Q_root).root
                F = F @ F
        return belief_at(step, state)

    def transition(self, before: LinearBelief, updated: LinearBelief) -> tuple[Floats, Floats, Floats]:
        return self.F @ before.mean, self.F, self._Q_root

    def linearised(self, mean: Floats, name: str, values: Floats, sigmas: Floats) -> Linearised:
        sensor = self._by_name[name]
        present = np.flatnonzero(np.isfinite(values))
        H = sensor.H[present]
        noise = sigmas[present] ** 2
        if sensor.correlation is not None:
            noise = sensor.correlation[np.ix_(present, present)] * np.outer(sigmas[present], sigmas[present])
        return Linearised(H, noise, values[present] - H @ mean)

    def update(self, admitted: LinearBelief, batch: Batch) -> LinearBelief:
        return self._corrected(admitted, batch.rows)

    @property
    def linear_form(self) -> StateForm[LinearBelief]:
        return StateForm(self)

    def fixed_form(self, feed: Feed, is_gated: bool) -> AnyModel:
        from codedtrack.common.models.linear.sparse import sparse_of

        return sparse_of(self).fixed_form(feed, is_gated)
