"""Settings that `simulate` and `reproduce` share."""

from dataclasses import dataclass

from codedtrack.common.settings import integer, setting


@dataclass(frozen=True)
class Cores:
    """Processes"""

    jobs: int | None = setting(None, integer(1, 1024), "runs at a time (default: one per core)", "N")
