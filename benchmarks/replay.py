"""`track`, file to file: its speed beside statsmodels, and how it grows with vehicles and workers."""

import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from benchmarks import filters, peers
from benchmarks.fleet import drive
from benchmarks.processes import ROLES, Watched, command, watch
from benchmarks.tables import Target, show
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.options import Scenario


def _log(folder: str, vehicles: int, steps: int, layout: str) -> list[str]:
    """Write a log, and return the arguments that track it."""
    log, fleet = Path(folder, f"{vehicles}.csv"), ["--vehicles", str(vehicles), "--layout", layout]
    subprocess.run(command("generate", *fleet, "--steps", steps, "--output", log), check=True)
    return ["track", str(log), "--sigma-accel", "0.3", "--output", str(Path(folder, "tracks.csv"))]


def measure_speed() -> list[Target]:
    steps, rounds = 1_000, []
    data = [rows for rows, _ in drive(Scenario(100), steps)]
    peer = peers.statsmodels_collapsed(FleetModel(), data[: steps // 10])
    with tempfile.TemporaryDirectory() as folder:
        arguments = command(*_log(folder, 100, steps, "ring"))
        peer()
        for _ in range(5):  # In turns, so that a slow spell of the machine hits both.
            start = time.perf_counter()
            subprocess.run(arguments, check=True)
            rounds.append((time.perf_counter() - start, 10 * filters.seconds(peer)))
    ours, theirs = (1e3 * statistics.median(seconds) / steps for seconds in zip(*rounds, strict=True))
    # The ring's H never changes, so statsmodels may stop updating P. No real fleet allows that.
    frozen = peers.statsmodels_collapsed(FleetModel(), data, True)
    found = {
        "`track`, file to file": ours,
        "statsmodels' filter alone": theirs,
        "The same, freezing P once it has converged": 1e3 * filters.seconds(frozen) / steps,
    }
    rows = ([name, ms, ms / ours] for name, ms in found.items())
    show("100 vehicles, 1,000 steps", ["Filter", "ms per step", "Over `track`"], rows)
    return [Target("statsmodels' time over `track`'s, 100 vehicles", theirs / ours, least=8)]


def measure_length() -> list[Target]:
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for steps in (5_000, 50_000):
            run = watch([*_log(folder, 10, steps, "ring"), "--workers", "2"])
            found[steps] = (run.summary["seconds"], run.memory())
    show(
        "Ten times the log, 10 vehicles",
        ["Steps", "Seconds", "Peak MiB"],
        ([n, *f] for n, f in found.items()),
    )
    short, long = found.values()
    return [
        Target("Time for a log ten times as long", long[0] / short[0], most=11),
        Target("Memory for a log ten times as long", long[1] / short[1], most=1.1),
    ]


def _cpu(run: Watched) -> float:
    return sum(sum(run.cpu(role)) for role in ROLES)


def measure_growth() -> list[Target]:
    with tempfile.TemporaryDirectory() as folder:
        small, large = (_log(folder, vehicles, 150, "streets") for vehicles in (500, 5_000))
        few, many = (watch([*arguments, "--workers", "2"]) for arguments in (small, large))
        spread = {2: many} | {workers: watch([*large, "--workers", str(workers)]) for workers in (4, 8)}
    costs = {role: [sum(run.cpu(role)) for run in (few, many)] for role in ROLES} | {
        "all": [_cpu(few), _cpu(many)]
    }
    sizes = {role: [run.memory(None if role == "all" else role) for run in (few, many)] for role in costs}
    header = ["Role", "CPU ms per step, 500", "5,000", "Ratio", "Peak MiB, 500", "5,000", "Ratio"]
    rows = (
        [
            r,
            *costs[r],
            costs[r][1] / costs[r][0] if costs[r][0] else None,
            *sizes[r],
            sizes[r][1] / sizes[r][0],
        ]
        for r in costs
    )
    show("Ten times the vehicles", header, rows)
    busiest = {workers: max(run.cpu("worker")) for workers, run in spread.items()}
    show("More workers, 5,000 vehicles", ["Workers", "The busiest one's CPU ms per step"], busiest.items())
    return [
        Target("CPU for 5,000 vehicles over 500", _cpu(many) / _cpu(few), most=12),
        Target("Memory for 5,000 vehicles over 500", many.memory() / few.memory(), most=12),
        Target("Busiest worker's CPU, 2 workers over 4", busiest[2] / busiest[4], least=1.7),
        Target("Busiest worker's CPU, 4 workers over 8", busiest[4] / busiest[8], least=1.7),
    ]
