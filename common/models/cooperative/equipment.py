"""How good the vehicles' sensors are, and how freely the vehicles move."""

import math
from dataclasses import dataclass

from codedtrack.common.wire import record


@record("equipment")
@dataclass(frozen=True)
class Equipment:
    """Each field is the setting of the same name, in its units: metres, seconds and degrees."""

    sigma_gnss: float = 5.0
    sigma_v2v: float = 0.5
    sigma_speed: float = 0.5
    sigma_range: float = 0.3
    sigma_range_share: float = 0.02
    sigma_azimuth: float = 2.0
    sigma_yaw: float = 3.0
    sigma_z: float | None = None
    range_kind: str = "distance"
    range_bias: float = 0.1
    gnss_bias: float | None = None
    height: float | None = None
    odometry_delay: float = 0.0
    # What the calibration may be before any data.
    sigma_range_scale: float = 0.05
    sigma_range_offset: float = 0.2
    sigma_speed_scale: float = 0.1
    sigma_turn_scale: float = 0.0  # on a noisy gyro it would learn to shrink the noise
    sigma_turn_bias: float = 0.5
    # With odometry: its error per √s, per √m driven, and per √radian turned.
    drift_along: float = 0.02
    drift_across: float = 0.01
    drift_yaw: float = 1.0
    slip_along: float = 0.05
    slip_yaw: float = 3.0
    # Without: the change of each rate per √s, and the time in which a velocity is forgotten.
    walk_velocity: float = 1.0
    walk_climb: float = 0.3
    walk_turn: float = 20.0
    velocity_fade: float = 20.0

    def check(self) -> None:
        numbers = [value for name, value in vars(self).items() if name not in ("range_kind", "height")]
        if not all(value is None or 0 <= value < 1e15 for value in numbers) or not self.velocity_fade:
            raise ValueError("the equipment's settings must be finite and not negative")
        if not math.isfinite(self.height or 0.0):
            raise ValueError("a height must be finite")
