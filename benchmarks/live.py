"""Real processes at 10 Hz: deadlines, latency, and what each role costs."""

from functools import cache

import numpy as np

from benchmarks.processes import ROLES, Mishap, Watched, watch
from benchmarks.tables import Target, show

DT = 0.1
# Scheme, vehicles and seconds. `mds` cannot keep up with 100.
RUNS = (
    ("mds", 10, 6),
    ("replication", 10, 6),
    ("central", 100, 6),
    ("replication", 100, 6),
    ("replication", 1_000, 30),
)
# Vehicles and seconds per step, for a machine that falls short of the last run.
LIGHTER = ((300, DT), (400, DT), (500, DT), (600, DT), (1_000, 0.2), (1_000, 0.25))


@cache
def demo(scheme: str, vehicles: int, seconds: int, mishap: Mishap | None = None, dt: float = DT) -> Watched:
    fleet = ["--vehicles", str(vehicles), "--layout", "streets", "--duration", str(seconds), "--dt", str(dt)]
    cluster = ["--scheme", scheme, "--workers", "4", "--rate", "1/2", "--stragglers", "0"]
    return watch(["demo", "--headless", *fleet, *cluster], mishap)


def _complete(watched: Watched) -> float:
    """The share of steps that were both complete and on time, of those that the monitor counted."""
    limit = watched.dt + 0.02
    good = sum(status == "complete" and latency <= limit for _, status, latency in watched.published)
    return float(good / watched.summary["steps"])


def _recovery(watched: Watched) -> float:
    """Seconds from the kill to the last step that was not complete."""
    assert watched.killed_at is not None
    incomplete = [step for step, status, _ in watched.published if status != "complete"]
    return watched.dt * (max([watched.killed_at, *incomplete]) - watched.killed_at)


def _on_time(watched: Watched) -> str:
    return f"{watched.summary['on_time'] / watched.summary['steps']:.1%}"


def _unheard(watched: Watched, steps: int) -> int:
    return len(set(range(steps)) - {step for step, *_ in watched.published})


def measure_capacity() -> list[Target]:
    rows = []
    for vehicles, dt in LIGHTER:
        run = demo("replication", vehicles, 30, None, dt)
        latency = 1e3 * np.median([late for *_, late in run.published])
        rows.append(
            [vehicles, f"{dt:g}", f"{_complete(run):.1%}", _on_time(run), latency, f"{run.stolen:.0%}"]
        )
    show(
        "Lighter loads",
        ["Vehicles", "`--dt`", "Complete at the deadline", "On time", "Median latency, ms", "Withheld"],
        rows,
    )
    rows = []
    for vehicles, dt in (LIGHTER[0], LIGHTER[-2]):
        run = demo("replication", vehicles, 20, Mishap(round(10 / dt)), dt)
        rows.append(
            [
                vehicles,
                f"{dt:g}",
                _unheard(run, round(20 / dt)),
                _recovery(run),
                _on_time(run),
                f"{run.stolen:.0%}",
            ]
        )
    show(
        "A worker killed",
        ["Vehicles", "`--dt`", "Not published", "Seconds until complete", "On time", "Withheld"],
        rows,
    )
    return []


def measure() -> list[Target]:
    runs = {
        f"`{scheme}`, {vehicles:,}": demo(scheme, vehicles, seconds) for scheme, vehicles, seconds in RUNS
    }
    latencies = {
        name: np.percentile([1e3 * late for *_, late in run.published], [50, 99])
        for name, run in runs.items()
    }
    header = [
        "Scheme, vehicles",
        "Complete at the deadline",
        "Median latency, ms",
        "99th percentile",
        "kB per step",
        "Withheld",
    ]
    show(
        "Live",
        header,
        (
            [n, f"{_complete(r):.1%}", *latencies[n], r.bytes_per_step / 1e3, f"{r.stolen:.0%}"]
            for n, r in runs.items()
        ),
    )
    header = ["Scheme, vehicles", "Observer", "Encoder", "All 4 workers", "Monitor"]
    show(
        "Live: CPU ms per step",
        header,
        ([n, *(sum(r.cpu(role)) or None for role in ROLES)] for n, r in runs.items()),
    )
    memory = ([name, *(run.memory(role) or None for role in (*ROLES, None))] for name, run in runs.items())
    show("Live: peak MiB", [*header, "All, with the command"], memory)

    steady, killed = demo(*RUNS[-1]), demo("replication", 1_000, 20, Mishap(100))
    return [
        Target("1,000 vehicles: % of steps complete at their deadline", 100 * _complete(steady), least=99),
        Target("1,000 vehicles: MiB in all processes", max(steady.memory(), killed.memory()), most=2048),
        Target("A worker killed: steps not published", _unheard(killed, 200), most=0),
        Target("A worker killed: seconds until all are complete again", _recovery(killed), most=2),
    ]
