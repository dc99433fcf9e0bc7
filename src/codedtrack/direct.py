"""A Tracker's quick way: a linear model stepped in this process, with none of the services' logic."""

from typing import Any

import numpy as np

from codedtrack import measurements
from codedtrack.common.arrays import Floats
from codedtrack.common.estimate import Estimate
from codedtrack.common.models.linear.stepper import Stepper
from codedtrack.common.models.states import StateModel
from codedtrack.common.run import Run

# Of these, NumPy reads None as NaN, and no mask is lost.
_PLAIN = (np.ndarray, list, tuple, float, int, np.float64, type(None))


class Direct:
    def __init__(self, run: Run, stepper: Stepper) -> None:
        assert isinstance(run.model, StateModel)
        self._model = run.model
        self._stepper = stepper
        self._start = run.time(0)
        self._dt = run.dt
        self._nothing = np.full(len(stepper.sensor), np.nan)
        self._informed: int | None = None  # the last step with data
        self._names = np.array(run.model.states)
        empty = np.empty(0)
        self._shared = vars(
            Estimate(run.id, 0, 0.0, "complete", self._names, empty, empty, run.dt, time_format="step")
        )

    def _plain(self, z: Any) -> Floats | None:
        """The values, if they come in the usual form. Any other is for `measurements` to read or refuse."""
        if type(z) not in _PLAIN:
            return None
        try:
            values = self._nothing if z is None else np.asarray(z, np.float64)
        except (TypeError, ValueError):
            return None
        if values.shape == self._nothing.shape:
            return values
        return values.ravel() if values.size == len(self._nothing) and values.squeeze().ndim < 2 else None

    def _advance_by_sensor(self, given: tuple[Any, ...], sigma: Any, u: Any) -> bool:
        """Whether any control was given."""
        values, sigmas = measurements.tables(self._model, measurements.only_values(given), sigma, u)
        cells = self._stepper.cells
        controls = None if u is None else values[-1, : len(self._model.controls)]
        own = None if sigma is None else sigmas[: len(cells)][cells]
        self._stepper.advance(values[: len(cells)][cells], own, controls)
        return controls is not None and bool(np.isfinite(controls).any())

    def step(self, given: tuple[Any, ...], sigma: Any, u: Any) -> Estimate:
        stepper = self._stepper
        steered = False
        if sigma is None and u is None and len(given) == 1 and (z := self._plain(given[0])) is not None:
            stepper.advance(z)
        else:
            steered = self._advance_by_sensor(given, sigma, u)
        step, filter = stepper.step, stepper.filter
        if steered or len(filter.innovation):
            self._informed = step
        # A frozen dataclass sets its fields one by one, which would take as long as a small model's step.
        estimate = object.__new__(Estimate)
        vars(estimate).update(
            self._shared,
            step=step,
            time=self._start + step * self._dt,
            age=None if self._informed is None else (step - self._informed) * self._dt,
            # The caller may edit these, and the filter goes on from the originals.
            names=self._names.copy(),
            mean=filter.mean.copy(),
            cov=filter.cov.copy(),
            errors={},
        )
        return estimate
