"""Collision warnings against simulated truth: calibration, hits and false alarms, and cost.

Run with `python benchmarks/collisions.py`. It prints the tables in docs/benchmarks.md.
"""

import argparse
import itertools
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from codedtrack.common.arrays import Bools, Floats
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.options import Coding, Filtering, Safety, Scenario
from codedtrack.common.pipeline.history import CentralFilter
from codedtrack.common.run import plan_run
from codedtrack.common.simulation.fleet import SimulatedFleet
from codedtrack.common.tracking.collisions import assess, closest_approach
from codedtrack.common.tracking.fleet_belief import FleetBelief

SAFETY = Safety()
METHODS = ("Joint covariance", "Same estimates, taken as independent", "GNSS alone")
SETTLE, STEPS, EVERY = 30, 300, 5


def drive(
    scenario: Scenario, steps: int, in_lane: bool = True
) -> Iterator[tuple[Floats, FleetBelief, FleetBelief]]:
    """For each step: the true positions, the cooperative belief, and the one from own fixes alone."""
    fleet = SimulatedFleet(scenario, Filtering(), steering=in_lane)
    if not in_lane:
        # That vehicles sit in the middle of a lane is knowledge which the filter lacks.
        fleet.truth += np.random.default_rng([scenario.seed, 1]).normal(
            0, [3, 3, 0.5, 0.5], fleet.truth.shape
        )
    run = plan_run(Filtering(), Coding(scheme="central"), fleet.feed)
    together, alone = CentralFilter(run), CentralFilter(run)
    for step in range(steps):
        rows = fleet.advance()
        rows = replace(rows, time=np.full(len(rows), float(step)))
        yield fleet.truth[:, :2], together.step(step, rows), alone.step(step, rows.take(rows.target < 0))


def probabilities(belief: FleetBelief) -> Floats:
    """(n, n), with 0 where there is no warning."""
    found = assess(belief, SAFETY, FleetModel())
    assert found is not None
    table = np.zeros((len(belief.ids), len(belief.ids)))
    table[belief.ids.searchsorted(found.first), belief.ids.searchsorted(found.second)] = found.probability
    return table


def trial(scenario: Scenario, in_lane: bool) -> tuple[Floats, Bools, Bools]:
    """Forecasts (method, case), and for each case whether it came too close and whether it began apart."""
    ahead, pairs = round(SAFETY.horizon / FleetModel().dt), np.triu_indices(scenario.vehicles, 1)
    offsets, forecasts = [], {}
    for step, (truth, joint, alone) in enumerate(drive(scenario, STEPS + ahead, in_lane)):
        offsets.append(truth[pairs[1]] - truth[pairs[0]])
        if SETTLE <= step < STEPS and step % EVERY == 0:
            beliefs = (joint, replace(joint, groups=[]), alone)
            forecasts[step] = np.array([probabilities(belief)[pairs] for belief in beliefs])
    path = np.array(offsets)
    # Between steps too: a pair that meets head on can cross the whole disc in one.
    legs = np.stack([path[:-1], np.diff(path, axis=0)], axis=2)
    close = (closest_approach(legs, 1.0)[1] < SAFETY.safety_distance).reshape(len(legs), -1)
    apart = np.linalg.norm(path, axis=2) >= SAFETY.safety_distance
    return (
        np.hstack(list(forecasts.values())),
        np.hstack([close[step : step + ahead].any(axis=0) for step in forecasts]),
        apart[list(forecasts)].ravel(),
    )


def print_skill(forecasts: Floats, happened: Bools) -> None:
    print("| Method | Warn above | Hits | False alarms, as a share of warnings |\n|---|---|---|---|")
    for least in (SAFETY.warn_above, 0.5):
        for method, forecast in zip(METHODS, forecasts, strict=True):
            warned = forecast >= least
            print(
                f"| {method} | {least} | {warned[happened].mean():.1%} | {(~happened[warned]).mean():.1%} |"
            )


def print_calibration(forecasts: Floats, happened: Bools) -> None:
    print("| Probability | Cases | Mean given | Came true | Independent: mean given | Came true |")
    print("|---" * 6 + "|")
    for low, high in itertools.pairwise([0.1, 0.3, 0.5, 0.7, 0.9, 1.001]):
        within = (forecasts >= low) & (forecasts < high)
        cells = [f"{forecasts[m, within[m]].mean():.2f} | {happened[within[m]].mean():.2f}" for m in (0, 1)]
        print(f"| {low} to {high:.1f} | {within[0].sum():,} | {' | '.join(cells)} |")


def print_cost() -> None:
    print("| Fleet | Warnings | CPU time per step, ms |\n|---|---|---|")
    # The large fleets measure no neighbours, since no exact filter could follow them.
    large = [Scenario(n, 0, "streets") for n in (1_000, 10_000)]
    for scenario in (Scenario(), Scenario(100, layout="streets"), *large):
        spent, counts = [], []
        for _, belief, _ in itertools.islice(drive(scenario, 150), 100, None):
            start = time.thread_time()
            found = assess(belief, SAFETY, FleetModel())
            spent.append(time.thread_time() - start)
            counts.append(len(found.first) if found else 0)
        name = f"{scenario.vehicles:,} on `{scenario.layout}`"
        print(f"| {name} | {np.median(counts):,.0f} | {1000 * np.median(spent):.1f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100, help="runs of each layout (default: 100)")
    seeds = parser.parse_args().seeds
    streets = Scenario(32, layout="streets")
    for scenario, in_lane in ((Scenario(), True), (streets, True), (streets, False)):
        trials = [trial(replace(scenario, seed=seed), in_lane) for seed in range(seeds)]
        forecasts, happened, apart = map(np.hstack, zip(*trials, strict=True))
        name = scenario.layout + ("" if in_lane else " without lanes")
        print(f"{name}: {apart.sum():,} cases began apart; {happened[apart].sum():,} came close\n")
        # Pairs that are already too close would be easy hits.
        print_skill(forecasts[:, apart], happened[apart])
        print()
        # Here they stay in, since choosing cases by the truth would bias the frequencies.
        print_calibration(forecasts, happened)
        print()
    print_cost()


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
