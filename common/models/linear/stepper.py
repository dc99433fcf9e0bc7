"""A linear model filtered one vector of values at a time, with no rows, gate or messages."""

from typing import Protocol

import numpy as np
import scipy

from codedtrack.common.arrays import Floats, Ints
from codedtrack.common.estimation.kalman import Gaussian
from codedtrack.common.estimation.linear import LinearFilter
from codedtrack.common.limits import MAX_MAGNITUDE, UNUSED_VARIANCE
from codedtrack.common.models.base import AnyModel
from codedtrack.common.models.linear.affine import AffineModel
from codedtrack.common.models.linear.model import LinearModel
from codedtrack.common.models.states import belief_at
from codedtrack.common.options import GATE_OFF

_SAFE = 1e100  # below this, the next steps cannot overflow unnoticed


class Gated(Protocol):
    """A run."""

    @property
    def model(self) -> AnyModel: ...
    @property
    def gate(self) -> float: ...


class Stepper:
    """It gives what the model's own methods do. Values are all sensors' columns, end to end."""

    def __init__(self, model: LinearModel | AffineModel) -> None:
        self._known: AffineModel | None
        linear, self._known = model.parted()
        self.F = linear.F
        self._at_first_step = linear.at_first_step
        sensors = linear.observers
        sizes = np.array([len(sensor.columns) for sensor in sensors])
        self.sensor: Ints = np.repeat(np.arange(len(sensors)), sizes)  # of each value
        self.cells = np.arange(model.width) < sizes[:, None]  # the values' places in a row per sensor
        self._sigmas = np.concatenate([sensor.sigmas for sensor in sensors])
        self._in_use = np.isfinite(self._sigmas)
        self._all_in_use = bool(self._in_use.all())
        self._correlation = scipy.linalg.block_diag(
            *(np.eye(len(s.columns)) if s.correlation is None else s.correlation for s in sensors)
        )
        scale = np.where(self._in_use, self._sigmas, 1.0)
        H = np.vstack([sensor.H for sensor in sensors])
        start = linear.start(0)
        self.filter = LinearFilter(
            linear.F, linear.Q, H, self._correlation * np.outer(scale, scale), start.mean, start.root
        )
        self._offsets = self._known.offsets[self.cells[:, : linear.width]] if self._known else np.empty(0)
        self._controls = np.zeros(len(model.controls))
        self.present: Ints | None = None  # which values the last step used, if not all
        self.step = -1

    @staticmethod
    def of(run: Gated) -> "Stepper | None":
        """None unless the model is linear and has no gate."""
        return run.model.stepper() if run.gate == GATE_OFF else None

    def _drift(self, known: AffineModel, u: Floats | None) -> Floats:
        if u is not None:
            self._controls = np.where(np.abs(u) < MAX_MAGNITUDE, u, self._controls)
        return known.B @ self._controls + known.state_offset

    def advance(self, z: Floats, sigmas: Floats | None = None, u: Floats | None = None) -> None:
        """NaN is a missing value, a sensor's usual sigma, or a control that holds."""
        self.step += 1
        present = R = drift = self.present = None
        if self._known is not None:
            z = z - self._offsets
            drift = self._drift(self._known, u)
        if sigmas is not None:
            sigmas = np.where(np.isnan(sigmas), self._sigmas, sigmas)
            present = (np.abs(z) < MAX_MAGNITUDE) & (sigmas < UNUSED_VARIANCE**0.5)
            R = self._correlation[present][:, present] * np.outer(sigmas[present], sigmas[present])
        elif not (self._all_in_use and np.vdot(z, z) < MAX_MAGNITUDE):
            present = (np.abs(z) < MAX_MAGNITUDE) & self._in_use
        if present is not None:
            self.present = present.nonzero()[0]
            z = z[present]
        if self.step or not self._at_first_step:
            self.filter.step(z, present, R, drift)
        else:
            self.filter.robust_step(z, present, R, None, moves=False)
        mean = self.filter.mean
        cov = self.filter.cov
        if not np.vdot(mean, mean) + np.vdot(cov.diagonal(), cov.diagonal()) < _SAFE:
            belief_at(self.step, Gaussian(mean[:, None], self.filter.root))  # It refuses an overflow.
