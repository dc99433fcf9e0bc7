"""Hundreds of seeded schedules of faults. Each test's name holds its seed; `-k` runs it again."""

import random

import pytest
from audit import Auditor, check_order, recovered, settle, watch_health
from schedules import (
    DT,
    LAG,
    SERVICE_FAULTS,
    WORKER_FAULTS,
    ZERO,
    Observers,
    draw_faults,
    draw_weather,
    plant,
    reports,
    seeds,
    settings,
    sometimes_late,
    storm,
)
from virtual import World

SCHEMES = pytest.mark.parametrize("scheme", ["mds", "replication"])


@SCHEMES
@pytest.mark.parametrize("seed", seeds(80), ids="seed{}".format)
def test_any_faults_keep_order_exactness_and_counts_and_then_heal(scheme, seed):
    rng, lag = random.Random(seed), 1.0
    rate, workers = rng.choice([1, 1 / 2, 1 / 3]), rng.randint(1, 4)
    world = World(settings(scheme, rate, lag), seed, workers, spare_wait=0.75 * (seed % 3 == 0))
    sent, healed = reports(seed, 40), 3.5
    auditor, health = Auditor(world, sent), watch_health(world)
    observers = Observers(world, sent, sometimes_late(rng, 0.15, 1.3 * lag, healed - lag))
    faults = draw_faults(
        rng, rng.choice([WORKER_FAULTS, SERVICE_FAULTS, WORKER_FAULTS + SERVICE_FAULTS]), 0, healed
    )
    plant(world, faults)
    storm(world, weather := draw_weather(rng), 0.0, healed)
    print(f"seed {seed}: {weather}", *faults, sep="\n")

    world.run(ZERO + healed)
    assert world.run(ZERO + healed + lag + 3.0, lambda: recovered(world, healed))
    final = settle(world, health, observers)
    check_order(world)
    assert auditor.checked >= 3
    assert final.observations["used"] == 2 * len(auditor.accepted)
    assert final.steps["steps"] + final.steps["gap"] == final.step + 1
    if len({estimate.run for _, estimate in world.estimates}) == 1:
        assert final.observations["read"] == observers.rows


@SCHEMES
@pytest.mark.parametrize("seed", seeds(50), ids="seed{}".format)
def test_workers_faults_that_heal_within_the_lag_lose_no_observation(scheme, seed):
    rng = random.Random(seed)
    world = World(
        settings(scheme, rng.choice([1, 1 / 2, 1 / 3])), seed, rng.randint(1, 4), rng.choice([0, 0.1])
    )
    sent, healed = reports(seed, 10), 2.0
    auditor, health = Auditor(world, sent), watch_health(world)
    Observers(world, sent, sometimes_late(rng, 0.1, 0.5, healed))
    plant(world, faults := draw_faults(rng, WORKER_FAULTS, 0.25, healed))
    print(f"seed {seed}:", *faults, sep="\n")

    everything = {"read": 2 * len(sent), "used": 2 * len(sent)}
    assert world.run(ZERO + 10 * DT + LAG, lambda: health and health[-1].observations == everything), health[
        -1
    ]
    assert world.run(world.now + LAG, lambda: world.estimates[-1][1].status == "complete")
    check_order(world)
    assert auditor.accepted.keys() == sent.keys()
