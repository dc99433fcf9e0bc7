"""Run the benchmarks and print the tables of docs/benchmarks.md. The exit code is 1 if a target is missed."""

import argparse
import importlib.metadata
import platform
import sys
import time

import psutil

from benchmarks import (
    accuracy,
    broker,
    cooperative,
    filters,
    gain,
    gain_pauses,
    gnss,
    large_fleets,
    live,
    logs,
    phones,
    replay,
    stepping,
    stragglers,
)
from benchmarks.processes import machine_clock, stolen
from benchmarks.tables import Target, show
from codedtrack.common.options import DEFAULT_SHARD_SIZE
from codedtrack.common.roles import runtime

PARTS = {
    "filters": filters.measure,
    "stepping": stepping.measure,
    "gnss": gnss.measure,
    "ranges": cooperative.measure,
    "ranges-cost": cooperative.measure_cost,
    "gtsam": cooperative.measure_gtsam,
    "logs": logs.measure_speed,
    "long-logs": logs.measure_length,
    "track": replay.measure_speed,
    "length": replay.measure_length,
    "demo": stragglers.measure_demo,
    "agreement": stragglers.measure_agreement,
    "live": live.measure,
    "phones": phones.measure,
    "capacity": live.measure_capacity,
    "gain-exact": gain.measure_exactness,
    "gain-cost": gain.measure_cost,
    "gain-ring": gain.measure_simulated_ring,
    "gain-live": gain.measure_live_ring,
    "gain-pauses": gain_pauses.measure,
    "released": large_fleets.measure_cost,
    "unlinked": large_fleets.measure_unlinked,
    "spares": large_fleets.measure_standing_in,
    "overload": large_fleets.measure_overload,
    "broker": broker.measure,
    "growth": replay.measure_growth,
    "accuracy": accuracy.measure,
    "accuracy-large": lambda: accuracy.measure(1_000, (DEFAULT_SHARD_SIZE,)),
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.run", description=__doc__)
    parser.add_argument("--only", action="append", choices=PARTS, help="run this part; may be repeated")
    chosen = parser.parse_args().only or PARTS
    runtime.tune()
    versions = (
        f"{name} {importlib.metadata.version(name)}" for name in ("numpy", "scipy", "filterpy", "statsmodels")
    )
    print(
        f"{psutil.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}",
        *versions,
        sep=", ",
    )
    targets: list[Target] = []
    for name in chosen:
        start, clock = time.monotonic(), machine_clock()
        targets += PARTS[name]()
        took, lost = time.monotonic() - start, stolen(clock, machine_clock())
        print(f"\n`{name}` took {took:.0f} s. The host withheld {lost:.0%} of the CPU time that it wanted.")
    rows = ([t.what, f"{t.measured:.4g}", t.bounds, "met" if t.met else "MISSED"] for t in targets)
    if targets:
        show("Targets", ["Figure", "Measured", "Target", ""], rows)
    return 0 if all(target.met for target in targets) else 1


if __name__ == "__main__":
    sys.exit(main())
