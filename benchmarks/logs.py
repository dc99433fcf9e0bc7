"""Logs without links, from CSV to Parquet as whole processes: `track` beside a script, and as logs grow."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from benchmarks.processes import command
from benchmarks.tables import Target, show

_SCRIPT = Path(__file__).with_name("script.py")
_TURNS = 3
# Vehicles, steps, the script's kind, and how many times as fast `track` must be.
_CASES = ((1, 20_000, "one", 1), (1, 1_000_000, "one", 2), (1_000, 1_000, "many", 2))
# A child's peak counts its parent's memory at the fork, so a process that holds nothing starts it.
_WATCHER = (
    "import os, sys; print(os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)[2].ru_maxrss)"
)


def write_log(path: Path, vehicles: int, steps: int) -> Path:
    """Fixes at 1 Hz with 3 m of noise, of vehicles that wander around circles."""
    random, size = np.random.default_rng(0), max(500_000 // vehicles, 1)
    names = np.array([f"v{number}" for number in range(vehicles)])
    phase = random.uniform(0, 2 * np.pi, vehicles)
    with path.open("wb") as file:
        for first in range(0, steps, size):
            seconds = np.arange(first, min(first + size, steps))
            angle = seconds[:, None] / 100 + np.sin(seconds[:, None] / 70 + phase) / 3 + phase
            x, y = (
                1_500 * np.array([np.cos(angle), np.sin(angle)]) + random.normal(0, 3, (2, *angle.shape))
            ).round(3)
            columns = {"time": seconds.repeat(vehicles), "id": np.tile(names, len(seconds))}
            table = pa.table(columns | {"x": x.ravel(), "y": y.ravel()})
            pa.csv.write_csv(table, file, pa.csv.WriteOptions(include_header=not first, quoting_style="none"))
    return path


def _timed(arguments: list[str]) -> tuple[float, float]:
    """Seconds, and peak MiB."""
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-S", "-c", _WATCHER, *arguments], capture_output=True, text=True, check=True
    )
    if done.stderr:
        raise RuntimeError(done.stderr)
    return time.perf_counter() - start, int(done.stdout) / (2**20 if sys.platform == "darwin" else 2**10)


def _track(log: Path, output: Path, *flags: str) -> list[str]:
    return command("track", log, "--output", output, *flags)


def _last_states(path: Path) -> np.ndarray:
    table = pd.read_parquet(path)
    return table[table["time"] == table["time"].max()].sort_values("id")[["x", "y", "vx", "vy"]].to_numpy()


def measure_speed() -> list[Target]:
    rows, targets = [], []
    with tempfile.TemporaryDirectory() as folder:
        log, ours, theirs = (Path(folder, name) for name in ("log.csv", "ours.parquet", "theirs.parquet"))
        _timed(_track(write_log(log, 1, 400_000), ours, "--smooth"))  # The first long log compiles the loops.
        for vehicles, steps, kind, least in _CASES:
            write_log(log, vehicles, steps)
            smoothing = _timed(_track(log, ours, "--smooth"))[0]
            both = _track(log, ours), [sys.executable, os.fspath(_SCRIPT), kind, str(log), str(theirs)]
            # In turns, so that a slow spell of the machine hits both.
            turns = [[_timed(arguments) for arguments in both] for _ in range(_TURNS)]
            np.testing.assert_allclose(_last_states(ours), _last_states(theirs), atol=1e-5)
            track, script = (
                statistics.median(seconds for seconds, _ in runs) for runs in zip(*turns, strict=True)
            )
            name = f"{vehicles:,} × {steps:,}"
            rows.append([name, track, script, script / track, turns[0][0][1], turns[0][1][1], smoothing])
            targets.append(Target(f"A script's time over `track`'s, {name}", script / track, least=least))
    header = [
        "Vehicles × steps",
        "`track`, s",
        "Script, s",
        "Ratio",
        "`track`, MiB",
        "Script, MiB",
        "`--smooth`, s",
    ]
    show("Beside a script", header, rows)
    return targets


def measure_length() -> list[Target]:
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        log, output = Path(folder, "log.csv"), Path(folder, "tracks.parquet")
        _timed(_track(write_log(log, 1, 400_000), output, "--smooth"))
        for rows in (1_000_000, 10_000_000):
            write_log(log, 1, rows)
            found[rows] = [*_timed(_track(log, output)), *_timed(_track(log, output, "--smooth"))]
    header = ["Rows", "Seconds", "Peak MiB", "`--smooth`, seconds", "Peak MiB"]
    show("Ten times the rows, one vehicle", header, ([rows, *figures] for rows, figures in found.items()))
    short, long = found.values()
    return [
        Target("Time for ten million rows over one million", long[0] / short[0], most=12),
        Target("Peak MiB for ten million rows, filtered or smoothed", max(long[1], long[3]), most=1024),
    ]
