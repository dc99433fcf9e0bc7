"""The cut on its own: graphs in, seats out."""

import numpy as np
import pytest

from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.schemes.shards.cut import Limits
from codedtrack.common.schemes.shards.graph import Graph
from codedtrack.common.schemes.shards.links import Links
from codedtrack.common.schemes.shards.roster import Census, arrange, enrol
from codedtrack.common.schemes.shards.seating import Seating

LIMITS = Limits(size=40, maturity=6, period=2)


def chain(nodes, reach=2):
    nodes = np.asarray(nodes)
    return np.concatenate([[nodes[:-hop], nodes[hop:]] for hop in range(1, reach + 1)], axis=1)


def grid(side):
    cells = np.arange(side * side).reshape(side, side)
    return np.hstack([chain(line, 1) for line in (*cells, *cells.T)])


def follow(edges_at, steps, limits=LIMITS):
    """Each step's roster and edges, checking what must always hold."""
    roster, entered, born, ended, live = Census(), {}, {}, set(), set()
    for step in range(steps):
        names, edges = np.unique(edges_at(step), return_inverse=True)
        roster, at, _ = enrol(roster, step, np.char.mod("%04d", names), patience=3)
        first, second = at[edges.reshape(2, -1)]
        roster = arrange(roster, step, first, second, limits)
        cut, ids = roster.cut, roster.ids.tolist()
        for name in roster.ids[(roster.heard == 1) & (roster.seen == step)].tolist():
            born.pop(name, None)
            entered = {seat: since for seat, since in entered.items() if seat[0] != name}
        seats = zip(cut.seats.vehicle.tolist(), cut.seats.share.tolist(), strict=True)
        entered = {seat: entered.get(seat, step) for seat in ((ids[v], share) for v, share in seats)}
        homes = {ids[v]: int(cut.home[v]) for v in np.flatnonzero(cut.home >= 0)}
        born = {name: born.get(name, step) for name in homes}
        for name, home in homes.items():
            assert entered[name, home] == born[name] or step - entered[name, home] >= limits.maturity
        assert ((cut.home >= 0) != (roster.bin >= 0)).all()
        assert np.bincount(cut.seats.share, minlength=1).max() <= limits.size
        shares = {*cut.seats.share.tolist(), *roster.bin[roster.bin >= 0].tolist()}
        assert not shares & ended
        ended, live = ended | (live - shares), shares
        yield roster, first, second


def cores(roster):
    return np.unique(roster.cut.home[roster.cut.home >= 0], return_counts=True)[1]


def lost(roster, first, second):
    return Seating(roster).route(first, second)[1].mean()


def test_diffusion_equals_powers_of_the_dense_walk():
    random = np.random.default_rng(0)
    first, second = chain(random.permutation(12))
    weight, label = random.uniform(1, 2, len(first)), np.array([5] * 5 + [9] * 6 + [-1])
    dense = np.zeros((12, 12))
    dense[first, second] = dense[second, first] = weight
    walk = 0.2 * np.eye(12) + 0.8 * dense / dense.sum(axis=1, keepdims=True)
    node, name, score = Graph(Links(first, second, weight), 12).diffuse(label, 3)
    found = np.zeros((12, 2))
    found[node, name // 9] = score
    np.testing.assert_allclose(found, np.linalg.matrix_power(walk, 3) @ (label[:, None] == [5, 9]), atol=3e-3)


def test_a_chain_is_divided_into_stretches_whatever_its_numbering():
    order = np.random.default_rng(0).permutation(90)
    parts = Graph(Links().plus(*chain(order, 1)), 90).divide(np.arange(90), 3)
    assert {frozenset(part) for part in parts} == {frozenset(part) for part in order.reshape(3, 30)}


def test_a_grid_gets_even_cores_that_come_to_rest():
    history = list(follow(lambda step: grid(16), 60))
    roster = history[-1][0]
    assert 0.7 * LIMITS.core < cores(roster).min() <= cores(roster).max() < 1.3 * LIMITS.core
    assert lost(*history[-1]) < 0.02
    assert (history[-10][0].cut.home != roster.cut.home).mean() < 0.05


def test_shards_split_as_a_fleet_grows_and_dissolve_as_it_shrinks():
    def edges(step):
        return chain(np.arange(min(50 + step, 200) if step < 170 else 200)[:: 1 if step < 170 else 4])

    history = list(follow(edges, 320))
    counts = [len(cores(roster)) for roster, *_ in history]
    assert counts[0] == 2
    assert 7 <= counts[169] <= 10
    assert counts[-1] <= 3
    assert max(lost(*each) for each in history[:170]) < 0.05


def test_the_cut_follows_two_lanes_that_slide_past_each_other():
    def edges(step):
        across = [np.arange(80), 80 + (np.arange(80) + step // 3) % 80]
        return np.hstack([chain(np.arange(81) % 80, 1), chain(80 + np.arange(81) % 80, 1), across])

    assert np.mean([lost(*each) for each in follow(edges, 150)]) < 0.05


def test_a_burst_of_newcomers_is_placed_at_once():
    *_, last = follow(lambda step: chain(np.arange(60 if step < 5 else 300)), 6)
    assert cores(last[0]).sum() == 300
    assert lost(*last) < 0.02


@pytest.mark.parametrize("seed", range(5))
def test_random_graphs_with_churn_break_no_rule(seed):
    random = np.random.default_rng(seed)

    def edges(step):
        present = np.arange(3 * step, 3 * step + random.integers(50, 150))
        first, second = random.choice(present, (2, 2 * len(present)))
        return np.array([first, second])[:, first != second]

    for roster, *_ in follow(edges, 50, Limits(16 + 8 * seed, 4, 2)):
        assert len(roster.links.weight) < 100 * len(roster.ids)


def test_each_row_goes_to_every_stream_that_holds_both_its_ends():
    *_, (roster, first, second) = follow(lambda step: np.hstack([grid(10), chain([200, 201, 202])]), 4)
    first, second = np.append(first, [0, 5]), np.append(second, [99, -1])
    seating = Seating(roster)
    routes, nowhere = seating.route(first, second)
    counted = np.zeros(len(first), int)
    for share, stream in seating.streams.items():
        route, members = routes[share], np.append(stream.members, -1)
        assert (
            route.rows.tolist() == np.flatnonzero(np.isin(first, members) & np.isin(second, members)).tolist()
        )
        assert (members[route.reporter] == first[route.rows]).all()
        assert (members[route.target] == second[route.rows]).all()
        counted[route.rows] += route.counted
    assert counted.max() == counted[-1] == 1
    assert nowhere.tolist() == (counted == 0).tolist()
    assert nowhere.any()


def test_seats_need_longer_to_mature_when_the_filter_has_a_longer_memory():
    quick, slow, still = (Limits.of(FleetModel(sigma_accel=a), 100).maturity for a in (3.0, 0.3, 0.0))
    assert quick < slow < still
