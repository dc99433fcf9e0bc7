"""Whether a live source's stamps are Unix time. Observers and the encoder must judge that alike."""

import numpy as np

from codedtrack.common.arrays import Bools, Floats
from codedtrack.common.rows import Feed

NEAR = 3600.0  # seconds from the present within which a stamp is Unix time
PUNCTUAL = 1.0  # seconds by which a stamp may differ from its arrival unremarked
_FRESH = 3.0


def near_present(stamps: Floats, now: float) -> Bools:
    return np.abs(stamps - now) <= NEAR


def is_unix(feed: Feed) -> bool:
    return feed.start is not None and feed.start == feed.wall


def unix_start(stamps: Floats, now: float) -> float:
    """The time of step 0 on Unix time: the present, or a stamp close to it, so that steps fall on stamps."""
    fresh = stamps[(stamps >= now - _FRESH) & (stamps <= now + PUNCTUAL)]
    return float(fresh.min()) if len(fresh) else now


def duration(seconds: float) -> str:
    """For people."""
    for size, unit in ((365.25 * 86_400, "years"), (86_400, "days"), (3_600, "hours")):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.1f} s" if seconds < 100 else f"{seconds:.0f} s"
