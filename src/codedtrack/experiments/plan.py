"""What `reproduce` runs: the curves, their points, and how many steps each point gets."""

from dataclasses import dataclass

from codedtrack.common.options import Coding, Filtering, Scenario, Workers
from codedtrack.experiments.experiment import PAPER_RUNS, PAPER_STEPS, PAPER_WORKERS, Experiment, settle
from codedtrack.experiments.timing import Timing

PAPER_DT = 0.1
CHARGE = 0.002  # seconds per task; a fifth of the shortest step

AS_PUBLISHED, OUR_DEFAULTS = "as published", "our defaults"
DECODER_ONLY, CHARGED = "optimal decoder, no late results", f"our defaults, {CHARGE * 1000:g} ms per task"


@dataclass(frozen=True)
class Curve:
    scheme: str
    copies: int = 1  # 1/rate
    method: str = AS_PUBLISHED

    @property
    def rate(self) -> str:
        return f"1/{self.copies}" if self.copies > 1 else ""

    @property
    def name(self) -> str:
        return f"{ {'central': 'ideal', 'mds': 'MDS'}.get(self.scheme, self.scheme) } {self.rate}".strip()


IDEAL, UNCODED = Curve("central"), Curve("uncoded")
CODED = [
    Curve(scheme, copies, method)
    for method in (AS_PUBLISHED, OUR_DEFAULTS)
    for scheme in ("replication", "mds")
    for copies in (2, 3)
]
GAINS = [Curve("mds", 2, method) for method in (AS_PUBLISHED, DECODER_ONLY, OUR_DEFAULTS, CHARGED)]

# Metres at Δt = 0.1. The paper gives replication's, and MDS as 2.4% and 5.5% below them.
PUBLISHED = {
    Curve("replication", 2): 0.27,
    Curve("replication", 3): 0.25,
    Curve("mds", 2): 0.264,
    Curve("mds", 3): 0.236,
}
TABLE = [IDEAL, *PUBLISHED, Curve("replication", 2, OUR_DEFAULTS), Curve("mds", 2, OUR_DEFAULTS)]


@dataclass(frozen=True)
class Size:
    runs: int
    steps: int


@dataclass(frozen=True)
class Effort:
    dts: tuple[float, ...]
    workers: tuple[int, ...]
    figures: Size
    table: Size


_PAPER = Size(PAPER_RUNS, PAPER_STEPS)
_DTS, _WORKERS = (0.01, 0.025, 0.05, 0.1, 0.175, 0.25), (4, 8, 12, 16, 28)
QUICK = Effort((0.01, 0.05, 0.1, 0.25), (8, 16, 28), Size(2, 400), Size(2, 400))
DEFAULT = Effort(_DTS, _WORKERS, Size(3, 1500), _PAPER)
FULL = Effort(_DTS, _WORKERS, _PAPER, _PAPER)


@dataclass(frozen=True)
class Point:
    part: str  # "dt", "workers" or "table"
    curve: Curve
    dt: float
    workers: int  # where it is drawn; replication has as many workers as copies
    size: Size

    def experiment(self, seed: int, availability: str) -> Experiment:
        curve = self.curve
        experiment = settle(
            Filtering(dt=self.dt, lag=0.0 if curve.method == DECODER_ONLY else None),
            Coding(curve.scheme, 1 / curve.copies, paper=curve.method == AS_PUBLISHED),
            Workers(curve.copies if curve.scheme == "replication" else self.workers),
            Scenario(seed=seed),
            Timing(availability, charge=CHARGE if curve.method == CHARGED else 0.0),
        )
        return experiment.ideal() if curve == IDEAL else experiment


def points(effort: Effort) -> list[Point]:
    both = [IDEAL, UNCODED, *CODED]
    return [
        *(
            Point("dt", curve, dt, PAPER_WORKERS, effort.figures)
            for curve in dict.fromkeys(both + GAINS)
            for dt in effort.dts
        ),
        *(Point("workers", curve, PAPER_DT, n, effort.figures) for curve in both for n in effort.workers),
        *(Point("table", curve, PAPER_DT, PAPER_WORKERS, effort.table) for curve in TABLE),
    ]
