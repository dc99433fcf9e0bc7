"""A model and its rows as the flat arrays that the loops take."""

import numpy as np

from codedtrack.common.arrays import Floats
from codedtrack.common.estimation.two_state import MIN_VARIANCE, within_step
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.models.fleet.unlinked.axis import POSITION_NOISE, ROW, TAU, VELOCITY_NOISE, VY, X
from codedtrack.common.rows import Rows
from codedtrack.common.tracking import gate


def process_noise(model: FleetModel) -> Floats:
    """One step's Q as pp, pv, vv."""
    return np.array(model.process_noise(1))


def row_table(rows: Rows, model: FleetModel) -> Floats:
    table = np.empty((len(rows), ROW))
    table[:, TAU] = tau = (np.ceil(rows.time) - rows.time) * model.dt
    table[:, X : VY + 1] = rows.values
    # The unknown acceleration since the report blurs it.
    position, _, velocity = within_step(tau, model.sigma_accel)
    table[:, POSITION_NOISE] = np.maximum(rows.sigmas[:, 0] ** 2, MIN_VARIANCE) + position
    table[:, VELOCITY_NOISE] = np.maximum(rows.sigmas[:, 1] ** 2, MIN_VARIANCE) + velocity
    return table


def gate_limits(probability: float) -> Floats:
    """The χ² quantiles for rows of 0 to 4 values."""
    return gate.gate_limits(probability, 4)
