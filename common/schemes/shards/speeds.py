"""When a shard can do without the measured speeds, which are half of its arithmetic."""

import numpy as np

from codedtrack.common.arrays import Bools, locate
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.rows import Rows
from codedtrack.common.tracking.fleet_belief import FleetBelief

SPEEDS = np.array([False, False, True, True])  # among a row's values

# At the filter's bandwidth, a row's speed tells σ_accel·σ_position/σ_speed² of what its position does.
_NEGLIGIBLE = 0.01
# That holds once positions have revealed the velocity: its variance is below this share of a speed's.
_SETTLED = 0.1


def are_negligible(model: FleetModel, before: FleetBelief, step: int, rows: Rows, core: Bools) -> bool:
    """Whether this step's speeds add next to nothing to what its positions say about the core."""
    if model.sigma_drift or not len(rows):
        return False
    variance = rows.sigmas[:, 1].min() ** 2
    if model.sigma_accel * rows.sigmas[:, 0].max() > _NEGLIGIBLE * variance:
        return False
    if np.count_nonzero(rows.time != step) or np.isnan(rows.values[:, 0] + rows.values[:, 1]).any():
        return False
    at = locate(before.ids, rows.ids)[core]
    return bool(len(at) and at.min() >= 0 and before.own[at, 2].max() < _SETTLED * variance)
