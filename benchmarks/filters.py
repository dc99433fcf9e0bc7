"""Time per step in one process and on one thread: the peers beside our schemes, on the paper's ring."""

import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from benchmarks import peers
from benchmarks.fleet import Stages, drive, planned
from benchmarks.peers import Job
from benchmarks.tables import Target, show
from codedtrack.common.arrays import Floats
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.options import GATE_OFF, Coding, Scenario
from codedtrack.common.pipeline.history import CentralFilter
from codedtrack.common.rows import Rows

SIZES = (10, 100, 1_000, 5_000)
_ROUNDS = {10: 9, 100: 5, 1_000: 1, 5_000: 1}
FLOOR, CENTRAL, STATSMODELS = "Structured NumPy (the floor)", "codedtrack `central`", "statsmodels, collapsed"
FILTERPY = ("FilterPy, stacked", "FilterPy, one observer at a time")


def _ours(scheme: str, model: FleetModel, steps: Sequence[Rows]) -> Job:
    run = planned(Scenario(len(steps[0].ids)), Coding(scheme, rate=1 / 2))

    def job() -> Floats:
        tracker = CentralFilter(run) if scheme == "central" else Stages(run, workers=6)
        for step, rows in enumerate(steps):
            belief = tracker.step(step, rows)
        return np.asarray(belief.mean).reshape(-1, 4)

    return job


# Each contender, and the steps that it is timed on at each size that it can do in seconds.
CONTENDERS: dict[str, tuple[Callable[[FleetModel, Sequence[Rows]], Job], dict[int, int]]] = {
    FILTERPY[0]: (peers.filterpy_stacked, {10: 100, 100: 1}),
    FILTERPY[1]: (peers.filterpy_by_observer, {10: 200, 100: 1}),
    STATSMODELS: (peers.statsmodels_collapsed, {10: 1000, 100: 60}),
    FLOOR: (peers.floor, {10: 300, 100: 200, 1_000: 8}),
    CENTRAL: (partial(_ours, "central"), {10: 300, 100: 200, 1_000: 8}),
    "codedtrack `replication`": (partial(_ours, "replication"), {10: 200, 100: 100, 1_000: 60, 5_000: 30}),
    "codedtrack `mds`": (partial(_ours, "mds"), {10: 40, 100: 2}),
    "codedtrack `uncoded`": (partial(_ours, "uncoded"), {10: 40, 100: 10}),
}


def seconds(job: Job) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def _check(name: str, job: Job, steps: Sequence[Rows]) -> None:
    """Run it once to warm it up, and make sure that it is solving the same problem."""
    if "uncoded" in name or len(steps[0].ids) > 100:
        return
    # Only our filters have a gate, and in this many rows it may well reject one.
    run = planned(Scenario(len(steps[0].ids)), Coding("central"))
    central = CentralFilter(run if "codedtrack" in name else replace(run, gate=GATE_OFF))
    expected = [central.step(step, rows).mean for step, rows in enumerate(steps)][-1]
    gap = abs(job()[:, :2] - expected[:, 0]).max()
    if not gap < 0.001:
        raise RuntimeError(f"{name} is {gap:g} m from the central filter")


@cache
def milliseconds(vehicles: int) -> dict[str, float]:
    """The median over rounds. Contenders take turns, so that a slow spell of the machine hits them all."""
    lengths = {name: sizes[vehicles] for name, (_, sizes) in CONTENDERS.items() if vehicles in sizes}
    data = [rows for rows, _ in drive(Scenario(vehicles), max(lengths.values()))]
    jobs = {name: CONTENDERS[name][0](FleetModel(), data[:length]) for name, length in lengths.items()}
    for name, job in jobs.items():
        _check(name, job, data[: lengths[name]])
    rounds = [{name: seconds(job) for name, job in jobs.items()} for _ in range(_ROUNDS[vehicles])]
    return {name: 1e3 * statistics.median(each[name] for each in rounds) / lengths[name] for name in jobs}


def measure() -> list[Target]:
    found = {vehicles: milliseconds(vehicles) for vehicles in SIZES}
    header = ["Vehicles", *(f"{vehicles:,}" for vehicles in SIZES)]
    show(
        "Milliseconds per step", header, ([name, *(found[n].get(name) for n in SIZES)] for name in CONTENDERS)
    )
    ratios = {n: {name: ms / found[n][FLOOR] for name, ms in found[n].items()} for n in SIZES[:3]}
    show(
        "Time over the floor's",
        header[:4],
        ([name, *(ratios[n].get(name) for n in ratios)] for name in CONTENDERS),
    )
    filterpy = min(found[10][name] for name in FILTERPY)
    return [
        Target("`central` over the floor, 100 vehicles", ratios[100][CENTRAL], most=1.5),
        Target("FilterPy's best over `central`, 10 vehicles", filterpy / found[10][CENTRAL], least=1.0),
    ]
