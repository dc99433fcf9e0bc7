from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.options import Coding, Filtering, Safety, Scenario
from codedtrack.common.pipeline.history import CentralFilter
from codedtrack.common.run import plan_run
from codedtrack.common.simulation.fleet import SimulatedFleet
from codedtrack.common.tracking.collisions import assess, close_pairs
from codedtrack.common.tracking.fleet_belief import FleetBelief, Pairs

STEADY = FleetModel(sigma_accel=0.0)


def independent(states, position=0.01, velocity=0.0):
    """Vehicles with these x, y, vx, vy and standard deviations."""
    n = len(states)
    own = np.zeros((n, 3, 2))
    own[:, 0], own[:, 2] = position**2, velocity**2
    ids = np.array([f"{number:05}" for number in range(n)], str)
    return FleetBelief(0, ids, np.zeros(n, np.int64), np.array(states, float).reshape(n, 2, 2), own)


def as_dict(warnings):
    return dict(zip(zip(warnings.first, warnings.second, strict=True), warnings.probability, strict=True))


def tracked(scenario, steps):
    fleet = SimulatedFleet(scenario, Filtering())
    central = CentralFilter(plan_run(Filtering(), Coding(scheme="central"), fleet.feed))
    for step in range(steps):
        rows = fleet.advance()
        yield fleet.truth[:, :2], central.step(step, replace(rows, time=np.full(len(rows), float(step))))


def test_time_and_distance_of_closest_approach():
    found = assess(independent([[0, 0, 10, 0], [40, 1, -10, 0], [0, 500, 0, 0]]), Safety(), STEADY)
    assert as_dict(found) == {("00000", "00001"): 1.0}
    assert (*found.time_to_closest, *found.distance) == pytest.approx((2.0, 1.0))


@pytest.mark.parametrize(
    "states",
    [[], [[0, 0, 0, 0]], [[0, 0, 10, 0], [80, 0, -10, 0]], [[0, 0, -5, 0], [3, 0, 5, 0]]],
    ids=["nobody", "alone", "beyond the horizon", "parting"],
)
def test_no_warning(states):
    assert as_dict(assess(independent(states), Safety(), STEADY)) == {}


def test_a_horizon_of_zero_is_off():
    belief = independent([[0, 0, 0, 0]] * 2)
    assert assess(belief, Safety(horizon=0.0), STEADY) is None
    assert not len(close_pairs(belief, Safety(horizon=0.0), np.ones(2, bool)).first)


@pytest.mark.parametrize("miss", [0.0, 1.5, 2.0, 3.0])
def test_probability_agrees_with_closed_forms(miss):
    safety, sigma = Safety(warn_above=0.01), np.sqrt(0.5)
    passing = assess(independent([[0, 0, 0, 0], [30, miss, -20, 0]], sigma), safety, STEADY)
    parked = assess(independent([[0, 0, 0, 0], [0, miss, 0, 0]], sigma), safety, STEADY)
    assert passing.probability == pytest.approx(
        stats.norm.cdf(2 - miss) - stats.norm.cdf(-2 - miss), abs=0.02
    )
    assert parked.probability == pytest.approx(stats.ncx2.cdf(4, 2, miss**2), abs=0.03)


@pytest.mark.parametrize("other", [[50, 3, -20, 0], [0, 3, 0, 0], [0, 2.5, 0, 0.1]])
def test_process_noise_agrees_with_simulated_paths(other):
    model = FleetModel(sigma_accel=1.0)
    accel = np.random.default_rng(0).normal(0, np.sqrt(2), (30, 20_000, 2))
    velocity = other[2:] + 0.1 * (accel.cumsum(axis=0) - accel / 2)
    path = other[:2] + (0.025 * velocity).repeat(4, axis=0).cumsum(axis=0)
    expected = (np.linalg.norm(path, axis=2).min(axis=0) < 2).mean()
    found = assess(independent([[0, 0, 0, 0], other]), Safety(), model)
    assert found.probability == pytest.approx(expected, abs=0.05)


def test_an_error_that_both_share_cancels():
    apart = independent([[0, 0, 0, 0], [30, 3, -20, 0]], position=2.0)
    cov = np.zeros((1, 4, 4))
    cov[0, :2, :2] = [[4.0, 3.99], [3.99, 4.0]]
    assert len(assess(apart, Safety(), STEADY).first) == 1
    assert len(assess(apart.as_one_group(apart.mean, cov), Safety(), STEADY).first) == 0


def test_a_workers_pairs_stand_in_for_its_covariance():
    *_, (_, belief) = tracked(Scenario(120, layout="streets"), 50)
    left = belief.mean[:, 0, 0] < 0
    halves = [vars(close_pairs(belief, Safety(), core)).values() for core in (left, ~left)]
    sent = Pairs(*map(np.concatenate, zip(*halves, strict=True)))
    exact = as_dict(assess(belief, Safety(), FleetModel()))
    assert len(exact) > 5
    for pairs in (sent, Pairs(sent.second, sent.first, -sent.mean, sent.cov)):
        found = assess(replace(belief, groups=[], pairs=pairs), Safety(), FleetModel())
        assert as_dict(found) == pytest.approx(exact)
    assert as_dict(assess(replace(belief, groups=[]), Safety(), FleetModel())) != pytest.approx(exact)


@pytest.mark.parametrize("n", [150, 400])
@pytest.mark.parametrize(("side", "speed"), [(150, 30), (1500, 250)], ids=["a crowd", "an aircraft"])
def test_the_search_finds_what_trying_every_pair_finds(side, speed, n):
    random = np.random.default_rng(1)
    states = np.hstack([random.uniform(0, side, (n, 2)), random.normal(0, 8, (n, 2))])
    states[0] = [*(states[1, :2] - [2.4 * speed, 0]), *(states[1, 2:] + [speed, 0])]
    belief = independent(states, position=1e-6)
    first, second = np.triu_indices(n, 1)
    offset, closing = np.hsplit(states[second] - states[first], 2)
    time = np.clip(-(offset * closing).sum(axis=1) / (closing**2).sum(axis=1), 0, 3)
    close = np.linalg.norm(offset + time[:, None] * closing, axis=1) < 2
    expected = set(zip(belief.ids[first[close]], belief.ids[second[close]], strict=True))
    assert ("00000", "00001") in expected
    assert set(as_dict(assess(belief, Safety(), STEADY))) == expected


@pytest.mark.parametrize("distance", [1e7, 1e11])
def test_a_vehicle_far_from_the_rest_hides_no_pair(distance):
    pairs = [[50 * k + 1.5 * second, 0, 0, 0] for k in range(40) for second in (0, 1)]
    belief = independent([[distance, -distance, 0, 0], *pairs], position=1e-6)
    assert set(as_dict(assess(belief, Safety(), STEADY))) == set(
        zip(belief.ids[1::2], belief.ids[2::2], strict=True)
    )


def test_vehicles_not_yet_placed_raise_nothing():
    ids = independent(np.zeros((500, 4))).ids
    for anchors in (np.zeros((500, 2)), np.full((500, 2), np.nan)):
        assert not len(assess(FleetBelief.fresh(0, ids, anchors), Safety(warn_above=0.0), STEADY).first)


def test_a_heap_of_vehicles_gives_a_bounded_list():
    states = np.random.default_rng(2).normal(0, 0.1, (1000, 4))
    assert 1000 <= len(assess(independent(states), Safety(), STEADY).first) <= 8000


def test_probabilities_are_calibrated_on_simulated_near_misses():
    given, happened = [], []
    for seed in range(12):
        truths, beliefs = zip(*tracked(Scenario(seed=seed), 230), strict=True)
        path = np.array(truths)
        for step in range(50, 200, 5):
            found, ids = assess(beliefs[step], Safety(), FleetModel()), beliefs[step].ids
            ahead = path[step : step + 31]
            offsets = ahead[:, ids.searchsorted(found.first)] - ahead[:, ids.searchsorted(found.second)]
            given += found.probability.tolist()
            happened += (np.linalg.norm(offsets, axis=2).min(axis=0) < 2).tolist()
    given, happened = np.array(given), np.array(happened)
    for low, high in ((0.1, 0.4), (0.4, 0.8), (0.8, 1.1)):
        within = (given >= low) & (given < high)
        assert within.sum() > 100
        assert happened[within].mean() == pytest.approx(given[within].mean(), abs=0.08)


def test_pairs_are_found_across_every_border_of_the_grid():
    random = np.random.default_rng(2)
    meeting = random.uniform(0, 5_000, (600, 2)).repeat(2, axis=0)
    heading = random.uniform(0, 2 * np.pi, 600).repeat(2) + np.tile([0, np.pi], 600)
    velocity = 10 * np.column_stack([np.cos(heading), np.sin(heading)])
    belief = independent(np.hstack([meeting - 2.9 * velocity, velocity]), position=1e-6)
    head_on = set(zip(belief.ids[::2], belief.ids[1::2], strict=True))
    assert head_on <= set(as_dict(assess(belief, Safety(), STEADY)))
