"""The coded gain on the virtual network, in the simulator, and once on real processes."""

import json
import random
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pyarrow.parquet
import pytest
from audit import check_order, settle, watch_health
from plates import check_claims, exact_filter, plate, simulate
from schedules import (
    DT,
    FEED,
    SERVICE_FAULTS,
    WORKER_FAULTS,
    ZERO,
    Fault,
    Observers,
    draw_faults,
    draw_weather,
    plant,
    seeds,
    settings,
    storm,
)
from support import ROOT, cli
from virtual import World

from codedtrack import load_model
from codedtrack.common import wire
from codedtrack.common.net.messages import Piece
from codedtrack.common.options import Filtering, Scenario
from codedtrack.common.pipeline.history import CentralFilter
from codedtrack.common.rows import Feed
from codedtrack.common.run import Run
from codedtrack.common.simulation.fleet import SimulatedFleet
from codedtrack.experiments.printing import summary_text
from codedtrack.measurements import readings
from codedtrack.services.encoder import slices

PLATE = plate(6, 1) | {"P0": 1.0}
_, VALUES = simulate(PLATE, 120)
VALUES[[26, 31], [4, 9]] = np.nan
EXACT = exact_filter(PLATE, VALUES)


class Story:
    """A plate that is tracked live by six workers at rate 2/3. It is exact from step 20."""

    def __init__(
        self, *faults, steps=40, workers=6, seed=0, lateness=lambda step: 0.0, model=PLATE, values=VALUES
    ):
        model = load_model(model)
        given = settings("gain", 2 / 3, gain_rank=16)
        self.world = World(replace(given, filtering=replace(given.filtering, model=model)), seed, workers)
        self.health = watch_health(self.world)
        sent = {
            (step, 0): replace(readings(model, values[step]), time=np.array([step * DT]))
            for step in range(steps)
        }
        self.observers = Observers(self.world, sent, lateness, Feed(DT, 0.0, ZERO))
        self.steps = steps
        plant(self.world, faults)

    def play(self):
        """The steps that were exact."""
        self.world.run(ZERO + (self.steps - 0.1) * DT)
        self.estimates = [estimate for _, estimate in self.world.estimates]
        check_order(self.world)
        return check_claims(self.estimates, *EXACT)

    def held(self):
        """The shares of each worker's slices."""
        cores = (self.world.nodes[name].core for name in self.world.workers)
        return [[share for share, _ in core.hello().slices] for core in cores]


@pytest.mark.parametrize("dead", [(0, 1), (2, 5), (3, 4), (4, 5)], ids=str)
def test_two_of_six_workers_can_die_at_no_cost(dead):
    story = Story(Fault("kill worker", 5.6, 60, dead[1]), Fault("kill worker", 5.6, 60, dead[0]), steps=28)
    assert story.play() >= set(range(20, 28))
    assert story.held() == [[4000 + row] for row in range(6) if row not in dead]


def test_one_worker_of_six_gets_the_whole_gain_in_pieces_and_no_row_is_lost(monkeypatch):
    monkeypatch.setattr(slices, "_PIECE_BYTES", 1)
    story = Story(*[Fault("kill worker", 5.6, 60)] * 4, Fault("freeze worker", 5.6, 60))
    story.world.run(ZERO + 5.5)
    assert story.health[-1].spare == 2
    assert story.play() >= set(range(32, 40))
    assert story.held()[-1] == [1000]
    assert settle(story.world, story.health, story.observers).observations == {"read": 40, "used": 40}


def test_scaling_up_and_down_deals_other_slices_and_misses_no_step():
    added = [Fault("add worker", 5.1, 0)] * 6
    story = Story(*added, *[Fault("kill worker", 8.1, 60)] * 3, workers=3, steps=80)
    story.world.run(ZERO + 8)
    assert sorted(story.held()) == [[6000 + row] for row in range(9)]
    assert story.play() >= set(range(20, 80))
    assert sorted(story.held()) == [[4000 + row] for row in range(6)]


def test_no_step_is_missed_while_spare_workers_come_and_go():
    faults = [Fault("freeze worker", 1.1, 3.0, victim) for victim in range(3)]  # So k is 2, and then 4 again.
    faults += [
        Fault("freeze worker", 4.6, 1.5, 4),
        Fault("add worker", 5.1, 0),
        Fault("kill worker", 7.1, 1, 0),
    ]
    assert Story(*faults, Fault("freeze worker", 8.1, 1.0, 1), steps=44).play() >= set(range(20, 44))


def test_a_thawed_worker_keeps_its_slice():
    story, pieces = Story(Fault("freeze worker", 5.1, 2, 1), steps=36), []
    story.world.spies.append(lambda _, to, message: isinstance(message, Piece) and pieces.append(to))
    assert story.play() >= set(range(20, 36))
    assert pieces.count("w1") == 1 and story.health[-1].spare == 2


def test_too_few_results_update_their_own_states():
    story = Story(*(Fault("mute worker", 5.6, 0.3, victim) for victim in (0, 4, 5)), steps=28)
    assert story.play() >= {22, 27}
    partial = story.estimates[23]
    assert (partial.status, partial.exact) == ("partial", False)
    np.testing.assert_allclose(partial.mean[10:], EXACT[0][23, 10:], atol=1e-4)
    np.testing.assert_allclose(partial.mean[:10], (PLATE["F"] @ EXACT[0][22])[:10], atol=1e-4)


@pytest.mark.parametrize("fault", ["kill monitor", "wipe monitor", "freeze workers", "freeze encoder"])
def test_a_pause_within_the_lag_leaves_the_filter_exact(fault):
    assert Story(Fault(fault, 5.6, 1.0)).play() >= set(range(33, 40))


def test_a_step_waits_for_rows_that_are_late():
    story = Story(lateness=lambda step: 0.6 * (step == 24), steps=30)
    assert story.play() >= {23, 27, 28, 29}


@pytest.mark.parametrize("fault", ["kill encoder", "kill workers"])
def test_after_an_outage_past_the_lag_it_settles_again(fault):
    story = Story(Fault(fault, 5.6, 5.0), steps=70)
    assert story.play() >= set(range(64, 70))
    assert len({estimate.run for estimate in story.estimates}) == 1
    counts = settle(story.world, story.health, story.observers).observations
    assert counts["read"] == 70 > counts["used"] > 50


@pytest.mark.parametrize("seed", seeds(4))
def test_no_storm_makes_it_claim_too_much_or_stay_inexact(seed):
    rng = random.Random(seed)
    story = Story(*draw_faults(rng, WORKER_FAULTS + SERVICE_FAULTS, 1.0, 9.0), steps=70, workers=4, seed=seed)
    storm(story.world, draw_weather(rng), 0.0, 9.0)
    assert 69 in story.play()


def test_only_the_pieces_are_as_large_as_the_covariance():
    model = plate(20, 1)
    story, sizes = Story(steps=6, model=model, values=simulate(model, 6)[1]), {}
    story.world.spies.append(lambda _, to, m: sizes.update({type(m).__name__: len(wire.pack(m))}))
    story.world.run(ZERO + 1.4)
    assert sizes.keys() > {"Start", "Checkpoint", "Prior", "Plan", "Task", "Result", "Estimate"}
    del sizes["Piece"]
    assert max(sizes.values()) < 400 * 500  # A covariance takes 400 * 3,200 bytes.


def test_a_live_ring_goes_on_after_a_restart_and_counts_a_stranger(caplog):
    fleet = SimulatedFleet(Scenario(4, 1), Filtering(dt=DT, sigma_accel=8.0))
    feed = replace(fleet.feed, start=0.0, wall=FEED.wall)
    sent = {(step, 0): fleet.advance() for step in range(150)}
    central = CentralFilter(Run("ideal", fleet.model))
    beliefs = [
        central.step(step, replace(rows, time=rows.time * 0 + step)) for (step, _), rows in sent.items()
    ]
    sent[146, 1] = replace(sent[146, 0], ids=np.array(["new", "a", "b", "c"])).take(slice(1))
    world = World(settings("gain"), workers=2)
    health = watch_health(world)
    Observers(world, sent, feed=feed)
    plant(world, [Fault("kill encoder", 17.1, 1.0)])
    world.run(ZERO + 149.9 * DT)
    _, means, covs = zip(*map(fleet.model.describe, beliefs), strict=True)
    estimates = [estimate for _, estimate in world.estimates if len(estimate.names)]
    exact = check_claims(estimates, means, np.sqrt(np.diagonal(covs, 0, 2, 3)))
    assert exact >= {66, 145} and not exact & {0, 80, 146, 149}
    assert health[-1].observations["not_fixed"] == 1 and "Use --scheme replication" in caplog.text


def test_simulate_with_two_workers_dead_and_on_streets():
    flags = ["--scheme=gain", "--runs=1", "--steps=150", "--jobs=1", "--json", "--workers=6", "--rate=2/3"]
    summary = json.loads(cli("simulate", *flags, "--stragglers=0", "--failures=2").stdout)
    assert summary["complete"] == 150 and summary["exact_steps"] >= 50 and not summary["exact"]
    assert summary["observations"] == {"read": 9000, "used": 9000}
    assert "Paper's operations" not in summary_text(summary)
    refused = cli("simulate", *flags, "--layout=streets", check=False)
    assert refused.returncode == 2 and "Use --scheme replication" in refused.stderr


def test_the_example_runs_on_real_processes_and_draws(tmp_path):
    command = [sys.executable, ROOT / "examples/heat_plate.py", "--side=12"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert (tmp_path / "heat_plate/heat_plate.png").read_bytes().startswith(b"\x89PNG")
    log, table = (
        pyarrow.parquet.read_table(tmp_path / f"heat_plate/{name}.parquet").to_pandas()
        for name in ("readings", "estimates")
    )
    means, sigmas = exact_filter(plate(12), log.to_numpy())
    exact = table["exact"].to_numpy() == 1
    assert not exact[0] and exact[-100:].all()
    assert (np.abs(table.iloc[:, 1:145].to_numpy() - means) <= 0.01 * sigmas)[exact].all()
