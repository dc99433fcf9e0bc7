"""Settings that `simulate` and `reproduce` share."""

from dataclasses import dataclass

from codedtrack.common.settings import choice, integer, number, setting


@dataclass(frozen=True)
class Cores:
    """Processes"""

    jobs: int | None = setting(None, integer(1, 1024), "runs at a time (default: one per core)", "N")


@dataclass(frozen=True)
class Assumptions:
    """What the paper leaves open"""

    missed_steps: str = setting(
        "predict",
        choice("predict", "hold"),
        "with --paper, a step that cannot be decoded: predict (default), or hold the last estimate",
        "NAME",
    )
    start_speed: float | None = setting(
        None, number(0.0, 1000.0), "every vehicle's first speed (default: the layout's; 0 with hold)", "M/S"
    )

    @property
    def holds(self) -> bool:
        return self.missed_steps == "hold"
