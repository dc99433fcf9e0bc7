"""Sharded fleets, live: the cost beside the released version, spare copies, and overload."""

from collections.abc import Mapping

import numpy as np

from benchmarks import released
from benchmarks.processes import ROLES, Mishap, Watched, watch
from benchmarks.tables import Target, show

_SETTLING = 5.0  # seconds left out of mean errors
_LADDER = (500, 750, 1_000, 1_250, 1_500, 1_750, 2_000, 2_500, 3_000, 4_000, 5_000, 7_000, 10_000)
_CARRIED = 0.95  # the share of steps that must be complete


def demo(
    vehicles: int,
    dt: float,
    seconds: float,
    mishap: Mishap | None = None,
    environment: Mapping[str, str] | None = None,
) -> Watched:
    fleet = ["--vehicles", str(vehicles), "--layout", "streets", "--duration", str(seconds), "--dt", str(dt)]
    cluster = ["--workers", "4", "--rate", "1/2", "--stragglers", "0"]
    return watch(["demo", "--headless", *fleet, *cluster], mishap, environment)


def _settled(run: Watched, name: str) -> float:
    """The mean of one of the estimates' `errors`."""
    return float(np.mean([found[name] for step, found in run.errors.items() if step * run.dt >= _SETTLING]))


def _share(run: Watched, key: str) -> float:
    return float(run.summary[key] / run.summary["steps"])


def _cpu(run: Watched) -> list[float]:
    each = [sum(run.cpu(role)) for role in (*ROLES, "command")]
    return [*each[:-1], sum(each)]


def measure_cost() -> list[Target]:
    with released.environment() as environment:
        # In this order, so that a drift in the machine's speed hits both alike.
        turns = [demo(1_000, 0.2, 30, environment=each) for each in (environment, None, None, environment)]
    before, now = turns[:2]
    runs = {"Released": before, "Now": now}
    costs = {
        name: np.mean([_cpu(run) for run in pair], axis=0)
        for name, pair in (("Released", turns[::3]), ("Now", turns[1:3]))
    }
    header = ["", "Observer", "Encoder", "All 4 workers", "Monitor", "All, with the command"]
    show("1,000 vehicles at 5 Hz: CPU ms per step", header, ([name, *cost] for name, cost in costs.items()))
    show(
        "1,000 vehicles at 5 Hz: results",
        ["", "Complete", "Mean error, m", "`rmse_p90`", "NEES", "Median latency, ms", "Peak MiB", "Withheld"],
        (
            [
                name,
                f"{_share(run, 'complete'):.1%}",
                *(f"{error:.4f}" for error in (_settled(run, "rmse"), run.summary["rmse_p90"])),
                _settled(run, "nees"),
                1e3 * run.summary["latency_p50"],
                run.memory(),
                f"{run.stolen:.0%}",
            ]
            for name, run in runs.items()
        ),
    )
    return [
        Target("1,000 vehicles: CPU over the release's", costs["Now"][-1] / costs["Released"][-1], most=0.5),
        Target(
            "1,000 vehicles: error over the release's",
            _settled(now, "rmse") / _settled(before, "rmse"),
            most=1.03,
        ),
        Target("1,000 vehicles: NEES", _settled(now, "nees"), 0.85, 1.1),
    ]


def measure_unlinked() -> list[Target]:
    """10,000 vehicles that measure no other, where messages cost far more than the arithmetic."""
    fleet = ["--vehicles=10000", "--neighbours=0", "--layout=streets", "--dt=0.2", "--duration=20"]
    command = ["demo", "--headless", *fleet, "--workers=2", "--rate=1/2", "--stragglers=0"]
    with released.environment(released.LATEST) as environment:
        turns = [watch(command, None, each) for each in (environment, None, None, environment)]
    pairs = {released.LATEST: turns[::3], "Now": turns[1:3]}
    costs = {name: np.mean([_cpu(run) for run in pair], axis=0) for name, pair in pairs.items()}
    show(
        "10,000 unlinked vehicles at 5 Hz: CPU ms per step",
        ["", "Observer", "Encoder", "Both workers", "Monitor", "All, with the command", "Complete"],
        (
            [name, *costs[name], f"{min(_share(run, 'complete') for run in pairs[name]):.0%}"]
            for name in pairs
        ),
    )
    ratio = costs["Now"][-1] / costs[released.LATEST][-1]
    return [Target(f"10,000 unlinked vehicles: CPU over {released.LATEST}'s", ratio, most=0.6)]


def measure_standing_in() -> list[Target]:
    rows, worst = [], 0
    for name, mishap in (("Killed", Mishap(40)), ("Frozen", Mishap(43, killed=0, frozen=1))):
        run = demo(1_000, 0.2, 12, mishap)
        later = [(status, latency) for step, status, latency in run.published if step > mishap.step]
        incomplete = sum(status != "complete" for status, _ in later)
        worst = max(worst, incomplete)
        rows.append([name, len(later), incomplete, 1e3 * max(latency for _, latency in later)])
    header = ["The busiest worker", "Steps after", "Not complete", "Longest latency, ms"]
    show("Resting copies stand in, 1,000 vehicles at 5 Hz", header, rows)
    return [Target("A worker lost: steps not complete", worst, most=1)]


def _carried() -> int:
    """The largest fleet on the ladder that stays complete at 10 Hz once the filter has settled."""
    for smaller, vehicles in zip((_LADDER[0] // 2, *_LADDER), _LADDER, strict=False):
        run = demo(vehicles, 0.1, 2 * _SETTLING)
        late = [status for step, status, _ in run.published if step * run.dt >= _SETTLING]
        if late.count("complete") < _CARRIED * len(late):
            return smaller
    return _LADDER[-1]


def measure_overload(carried: int | None = None) -> list[Target]:
    carried = carried or _carried()
    run = demo(2 * carried, 0.1, 30)
    counts, error, alone = run.summary["observations"], _settled(run, "rmse"), _settled(run, "alone")
    found = {
        "Vehicles": f"{2 * carried:,}, twice the {carried:,} that these cores carry",
        "On time": f"{_share(run, 'on_time'):.1%}",
        "Complete": f"{_share(run, 'complete'):.1%}",
        "Rows shed": f"{counts.get('shed', 0) / counts['read']:.0%}",
        "Estimates without collision warnings": run.summary["dropped_messages"].get("shed_warnings", 0),
        "Mean age of information, s": run.summary["age"],
        "Mean error, m": error,
        "GNSS alone, m": alone,
        "NEES": _settled(run, "nees"),
    }
    show("Overload at 10 Hz", ["", ""], found.items())
    return [
        Target("Twice the fleet carried: % of estimates on time", 100 * _share(run, "on_time"), least=99),
        Target("Twice the fleet carried: error over GNSS alone", error / alone, most=1),
    ]
