"""A Kalman tracker that answers by its deadline while its workers stall or die. See docs/python.md."""

import importlib
from typing import TYPE_CHECKING, Any

from codedtrack import forwarding

if TYPE_CHECKING:
    from codedtrack.api import Sender, Tracked, Tracker, track, watch
    from codedtrack.common.errors import CodedTrackError, InputError
    from codedtrack.common.estimate import Estimate
    from codedtrack.common.models.linear_file import load_model
    from codedtrack.common.schemes import Decoded, Encoded, Scheme, Step, Worked
    from codedtrack.measurements import fixes, relative

__all__ = [
    "CodedTrackError",
    "Decoded",
    "Encoded",
    "Estimate",
    "InputError",
    "Scheme",
    "Sender",
    "Step",
    "Tracked",
    "Tracker",
    "Worked",
    "fixes",
    "load_model",
    "relative",
    "track",
    "watch",
]

forwarding.install()

# Searched in order, and only on first use, so that each role imports no more than it needs.
_HOMES = (
    "common.errors",
    "common.estimate",
    "common.schemes",
    "common.models.linear_file",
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
