"""What `reproduce` runs: the curves, their points, and how many steps each point gets."""

from dataclasses import dataclass

from codedtrack.common.options import Coding, Filtering, Scenario, Workers
from codedtrack.experiments.experiment import PAPER_RUNS, PAPER_STEPS, PAPER_WORKERS, Experiment, settle
from codedtrack.experiments.options import Assumptions
from codedtrack.experiments.timing import Timing

PAPER_DT = 0.1
CHARGE = 0.002  # seconds per task; a fifth of the shortest step


@dataclass(frozen=True)
class Method:
    paper: bool = False
    lag: float | None = None
    charge: float = 0.0
    availability: str | None = None  # None follows --availability
    missed_steps: str = "predict"


AS_PUBLISHED, OUR_DEFAULTS = "as published", "our defaults"
DECODER_ONLY, CHARGED = "optimal decoder, no late results", f"our defaults, {CHARGE * 1000:g} ms per task"
HOLD, LITERAL = "hold", "literal"
# The literal decoder, then each of our improvements in turn, under the pauses that the paper describes.
IMPROVEMENTS = {
    LITERAL: Method(paper=True, availability="immediate"),
    "literal + optimal decoder": Method(lag=0.0, availability="immediate"),
    "literal + optimal decoder + late results": Method(availability="immediate"),
    f"the same, {CHARGE * 1000:g} ms per task": Method(charge=CHARGE, availability="immediate"),
}
METHODS = {
    HOLD: Method(paper=True, availability="immediate", missed_steps="hold"),
    AS_PUBLISHED: Method(paper=True),
    DECODER_ONLY: Method(lag=0.0),
    OUR_DEFAULTS: Method(),
    CHARGED: Method(charge=CHARGE),
    **IMPROVEMENTS,
}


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

    def availability(self, chosen: str) -> str:
        return METHODS[self.method].availability or chosen


def coded(method: str) -> list[Curve]:
    return [Curve(scheme, copies, method) for scheme in ("replication", "mds") for copies in (2, 3)]


IDEAL, UNCODED = Curve("central"), Curve("uncoded")
CODED = [*coded(AS_PUBLISHED), *coded(OUR_DEFAULTS)]
# The paper's two figures, once for each way to read it or to improve on it.
PANELS = {
    HOLD: [Curve("central", 1, HOLD), Curve("uncoded", 1, HOLD), *coded(HOLD)],
    LITERAL: [IDEAL, Curve("uncoded", 1, LITERAL), *coded(LITERAL)],
    OUR_DEFAULTS: [IDEAL, UNCODED, *coded(OUR_DEFAULTS)],
}
FAIR_GAINS = [Curve("mds", 2, method) for method in IMPROVEMENTS]
GAINS = [Curve("mds", 2, method) for method in (AS_PUBLISHED, DECODER_ONLY, OUR_DEFAULTS, CHARGED)]

# Metres at Δt = 0.1. The paper gives replication's, and MDS as 2.4% and 5.5% below them.
PUBLISHED = dict(zip(coded(AS_PUBLISHED), (0.27, 0.25, 0.264, 0.236), strict=True))
TABLE = [
    IDEAL,
    *coded(HOLD),
    *coded(LITERAL),
    *PUBLISHED,
    Curve("replication", 2, OUR_DEFAULTS),
    Curve("mds", 2, OUR_DEFAULTS),
]


def published(curve: Curve) -> float | None:
    return PUBLISHED.get(Curve(curve.scheme, curve.copies)) if METHODS[curve.method].paper else None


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
    # A held estimate's error grows with the vehicles' speeds, and those with a run's length. So only runs
    # as long as the paper's can be set against its claims, which also need more counts of workers.
    held: Size | None = None
    held_workers: tuple[int, ...] = ()


_PAPER = Size(PAPER_RUNS, PAPER_STEPS)
_DTS, _WORKERS = (0.01, 0.025, 0.05, 0.1, 0.175, 0.25), (4, 8, 12, 16, 28)
_HELD_WORKERS = (4, 8, 12, 16, 24, 28, 32)
QUICK = Effort((0.01, 0.05, 0.1, 0.25), (8, 16, 28), Size(2, 400), Size(2, 400))
DEFAULT = Effort(_DTS, _WORKERS, Size(3, 1500), _PAPER, Size(3, PAPER_STEPS), _HELD_WORKERS)
FULL = Effort(_DTS, _WORKERS, _PAPER, _PAPER, _PAPER, _HELD_WORKERS)


@dataclass(frozen=True)
class Point:
    part: str  # "dt", "workers" or "table"
    curve: Curve
    dt: float
    workers: int  # where it is drawn; replication has as many workers as copies
    size: Size

    def experiment(self, seed: int, availability: str) -> Experiment:
        curve = self.curve
        method = METHODS[curve.method]
        experiment = settle(
            Filtering(dt=self.dt, lag=method.lag),
            Coding(curve.scheme, 1 / curve.copies, paper=method.paper),
            Workers(curve.copies if curve.scheme == "replication" else self.workers),
            Scenario(seed=seed),
            Timing(curve.availability(availability), charge=method.charge),
            Assumptions(method.missed_steps),
        )
        return experiment.ideal() if curve.scheme == "central" else experiment


def points(effort: Effort) -> list[Point]:
    both = dict.fromkeys([IDEAL, UNCODED, *CODED, *(curve for panel in PANELS.values() for curve in panel)])

    def size(curve: Curve) -> Size:
        return (curve.method == HOLD and effort.held) or effort.figures

    return [
        *(
            Point("dt", curve, dt, PAPER_WORKERS, size(curve))
            for curve in dict.fromkeys([*both, *GAINS, *FAIR_GAINS])
            for dt in effort.dts
        ),
        *(
            Point("workers", curve, PAPER_DT, workers, size(curve))
            for curve in both
            for workers in (curve.method == HOLD and effort.held_workers) or effort.workers
        ),
        *(Point("table", curve, PAPER_DT, PAPER_WORKERS, effort.table) for curve in TABLE),
    ]
