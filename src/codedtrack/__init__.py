"""A Kalman tracker that answers by its deadline while its workers stall or die. See docs/guides/python.md."""

import importlib
from typing import TYPE_CHECKING, Any

from codedtrack.released import forwarding

if TYPE_CHECKING:
    from codedtrack.api import Sender, Tracked, Tracker, track, watch
    from codedtrack.common.errors import CodedTrackError, InputError
    from codedtrack.common.estimate import Estimate
    from codedtrack.common.estimation.motion import ConstantVelocity, Motion
    from codedtrack.common.estimation.sensor import Sensor
    from codedtrack.common.models.composed import Composed
    from codedtrack.common.models.loading import load_model
    from codedtrack.common.schemes import Decoded, Encoded, Scheme, Step, Worked
    from codedtrack.measurements import fixes, odometry, relative, sightings

__all__ = [
    "CodedTrackError",
    "Composed",
    "ConstantVelocity",
    "Decoded",
    "Encoded",
    "Estimate",
    "InputError",
    "Motion",
    "Scheme",
    "Sender",
    "Sensor",
    "Step",
    "Tracked",
    "Tracker",
    "Worked",
    "fixes",
    "load_model",
    "odometry",
    "relative",
    "sightings",
    "track",
    "watch",
]

forwarding.install()

# Searched in order, and only on first use, so that each role imports no more than it needs.
_HOMES = (
    "common.errors",
    "common.estimate",
    "common.schemes",
    "common.estimation.motion",
    "common.estimation.sensor",
    "common.models.loading",
    "measurements",
    "api",
)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for home in _HOMES if name in __all__ else ():
            if hasattr(module := importlib.import_module(f"codedtrack.{home}"), name):
                return getattr(module, name)
        raise AttributeError(f"module 'codedtrack' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
