"""A model and its rows as the flat arrays that the loops take."""

import numpy as np

from codedtrack.common.arrays import Floats
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.models.fleet.unlinked.axis import POSITION_NOISE, ROW, TAU, VELOCITY_NOISE, VY, X
from codedtrack.common.rows import Rows
from codedtrack.common.tracking import gate

_MIN_VARIANCE = 1e-12  # as in `equations`


def process_noise(model: FleetModel) -> Floats:
    """One step's Q as pp, pv, vv: an acceleration that is constant within the step, and the drift."""
    dt = model.dt
    Q: Floats = (model.sigma_accel * dt) ** 2 * np.array([dt * dt / 4, dt / 2, 1.0])
    Q[0] += model.sigma_drift**2
    return Q


def row_table(rows: Rows, model: FleetModel) -> Floats:
    table = np.empty((len(rows), ROW))
    table[:, TAU] = tau = (np.ceil(rows.time) - rows.time) * model.dt
    table[:, X : VY + 1] = rows.values
    # The unknown acceleration since the report blurs it.
    blur = (model.sigma_accel * tau) ** 2
    table[:, POSITION_NOISE] = np.maximum(rows.sigmas[:, 0] ** 2, _MIN_VARIANCE) + blur * tau * tau / 4
    table[:, VELOCITY_NOISE] = np.maximum(rows.sigmas[:, 1] ** 2, _MIN_VARIANCE) + blur
    return table


def gate_limits(probability: float) -> Floats:
    """The χ² quantiles for rows of 0 to 4 values."""
    return gate.gate_limits(probability, 4)
