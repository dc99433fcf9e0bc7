"""What shards cost in accuracy, over a minute of recutting on streets."""

import time
from dataclasses import dataclass, field

import numpy as np

from benchmarks.fleet import Stages, drive, planned
from benchmarks.tables import Target, show
from codedtrack.common.options import DEFAULT_SHARD_SIZE, Coding, Scenario
from codedtrack.common.pipeline.history import CentralFilter

STEPS, SETTLING = 630, 30
SHARD_SIZES = (64, 128, DEFAULT_SHARD_SIZE, 256)


@dataclass
class _Score:
    squares: list[float] = field(default_factory=list)
    nees: list[float] = field(default_factory=list)
    jumps: list[float] = field(default_factory=list)
    seconds: float = 0.0
    streams: int = 0
    left_out: float = 0.0  # the sum over steps of the share of rows

    def over(self, other: "_Score") -> float:
        return float(np.sqrt(np.mean(self.squares[SETTLING:]) / np.mean(other.squares[SETTLING:])))


def measure(vehicles: int = 512, sizes: tuple[int, ...] = SHARD_SIZES) -> list[Target]:
    scenario = Scenario(vehicles, layout="streets")
    trackers: dict[int, CentralFilter | Stages] = {
        0: CentralFilter(planned(scenario, Coding("central"), 0.0))
    }
    for size in sizes:
        trackers[size] = Stages(planned(scenario, Coding("replication", shard_size=size), 0.0))
    scores = {size: _Score() for size in trackers}
    errors = {size: np.zeros((vehicles, 2)) for size in trackers}
    for step, (rows, truth) in enumerate(drive(scenario, STEPS)):
        for size, tracker in trackers.items():
            start, score = time.perf_counter(), scores[size]
            belief = tracker.step(step, rows)
            score.seconds += time.perf_counter() - start
            error = belief.mean[:, 0] - truth[:, :2]
            score.squares.append(float(np.mean(error**2)))
            score.jumps.append(float(abs(error - errors[size]).max()))
            errors[size] = error
            if isinstance(tracker, Stages):
                score.nees.append(belief.nees(np.arange(len(truth)), truth))
                score.streams += tracker.streams
                score.left_out += tracker.left_out / len(rows)
    table = [
        [
            str(size or "off"),
            f"{score.over(scores[0]):.3f}",
            f"{np.mean(score.nees[SETTLING:]):.3f}" if size else None,
            max(score.jumps[SETTLING:]),
            f"{score.left_out / STEPS:.2%}",
            score.streams / STEPS if size else 1,
            1e3 * score.seconds / STEPS,
        ]
        for size, score in sorted(scores.items(), key=lambda item: item[0] or np.inf)
    ]
    header = [
        "`--shard-size`",
        "Error over exact",
        "NEES",
        "Largest jump, m",
        "Rows left out",
        "Streams",
        "ms per step",
    ]
    show(f"Shards on {vehicles} vehicles", header, table)
    default = scores[DEFAULT_SHARD_SIZE]
    return [
        Target(
            f"Position error over the exact filter's, {vehicles:,} vehicles",
            default.over(scores[0]),
            most=1.05,
        ),
        Target(
            f"NEES over a minute of recutting, {vehicles:,} vehicles",
            float(np.mean(default.nees[SETTLING:])),
            0.9,
            1.1,
        ),
    ]
