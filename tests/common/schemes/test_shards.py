"""`replication` over several streams, through the stages that the services use."""

from dataclasses import replace

import numpy as np
import pytest
from fleets import NAN, assert_same, cleaned, make_run, rows_of, simulate

from codedtrack.common import wire
from codedtrack.common.counts import add
from codedtrack.common.net.messages import Plan
from codedtrack.common.options import Safety
from codedtrack.common.pipeline.coder import Coder
from codedtrack.common.pipeline.history import CentralFilter
from codedtrack.common.pipeline.ledger import Ledger, Link
from codedtrack.common.pipeline.runner import Runner
from codedtrack.common.rows import Feed, Rows
from codedtrack.common.schemes import NeedsPrior, Step
from codedtrack.common.schemes.replication import Replication
from codedtrack.common.schemes.shards import cut, deferred_update, roster, speeds
from codedtrack.common.tracking.scoring import fit_of


def sent(message):
    return wire.unpack(wire.pack(message))


class Pipeline:
    def __init__(self, run, inherited=None, workers=1):
        self.run, self.workers, self.scheme = run, workers, Replication(run)
        self.coder, self.runner = Coder(self.scheme, inherited=inherited), Runner(self.scheme, "worker")
        self.ledger, self.counts = Ledger(self.scheme, inherited and Link(inherited)), {}

    def step(self, step, rows, silent=(), broadcast=True):
        self.coded = self.coder.encode(step, cleaned(self.run, rows), self.workers)
        self.counts = add(self.counts, self.coded.tally)
        self.ledger.add_plan(sent(Plan("test", 0, step, self.coded.previous, self.coded.jobs, self.counts)))
        self.results = [sent(self.runner.run(sent(task))) for task in self.coded.tasks]
        for result in self.results:
            if result.share not in silent:
                self.ledger.add_result(result)
        outcome = self.ledger.estimate(step)
        if broadcast:
            self.coder.priors.add(outcome.belief, outcome.status == "complete")
        return outcome

    @property
    def shares(self):
        return [task.share for task in self.coded.tasks]

    @property
    def largest_filter(self):
        beliefs = [self.runner.streams[share].state.belief for share in self.shares]
        return max((len(group.members) for belief in beliefs for group in belief.groups), default=1)


def convoys(count, length, steps, links=lambda step: (), seed=0):
    """Standing convoys whose vehicles measure the next, plus the (reporter, target) pairs in `links`."""
    random, n = np.random.default_rng(seed), count * length
    truth, ids = np.column_stack([10.0 * np.arange(n), np.zeros((n, 3))]), np.char.mod("v%03d", np.arange(n))
    for step in range(steps):
        pairs = [
            *((v, -1) for v in range(n)),
            *((v, v + 1) for v in range(n) if (v + 1) % length),
            *links(step),
        ]
        reporter, target = np.array(pairs).T
        own = (target < 0)[:, None]
        values = np.where(own, truth[reporter], truth[target] - truth[reporter])
        values += random.normal(size=values.shape) * np.where(own, 2.0, 0.5)
        yield Rows(
            ids, np.full(len(own), float(step)), reporter, target, values, np.full((len(own), 2), np.nan)
        )


def assert_exact(run, steps):
    pipeline, central = Pipeline(run), CentralFilter(run)
    for step, rows in enumerate(steps):
        outcome = pipeline.step(step, rows)
        assert (outcome.status, outcome.exact) == ("complete", True)
        assert_same(outcome.belief, central.step(step, rows))
    return pipeline


def errors(belief, truth):
    return belief.mean[:, 0] - truth[:, :2]


def test_a_fleet_that_fits_is_one_exact_stream():
    assert assert_exact(make_run(shard_size=16), (rows for rows, _ in simulate(16, 10))).shares == [0]


@pytest.mark.parametrize(("surveyed", "streams"), [(16, 1), (32, 2)])
def test_a_bare_replay_sends_the_joint_covariance_only_if_beliefs_may_move(surveyed, streams):
    run = replace(make_run(shard_size=16), bare=True, live=False, feed=Feed(vehicles=surveyed))
    pipeline, central = Pipeline(run), CentralFilter(run)
    for step, rows in enumerate(convoys(surveyed // 4, 4, 6, lambda k: [(0, surveyed - 1)] * (k == 3))):
        belief, exact = pipeline.step(step, rows).belief, central.step(step, rows)
        assert_same(replace(belief, groups=[]), replace(exact, groups=[]))
        assert (len(pipeline.shares), bool(belief.groups)) == (streams, streams > 1)


def test_sharding_can_be_turned_off():
    assert assert_exact(make_run(shard_size=0), (rows for rows, _ in simulate(60, 4))).shares == [0]


@pytest.mark.parametrize(("count", "length"), [(12, 6), (200, 1)])
def test_small_groups_and_unlinked_vehicles_stay_exact_over_several_streams(count, length):
    assert len(assert_exact(make_run(shard_size=16), convoys(count, length, 6)).shares) >= 4


@pytest.mark.parametrize("seed", range(4))
def test_groups_that_meet_stay_exact_while_they_fit(seed):
    meetings = np.random.default_rng(seed).permutation(80).reshape(-1, 4)
    steps = convoys(80, 1, 24, lambda k: zip(meetings[k % 20, :-1], meetings[k % 20, 1:], strict=True))
    assert_exact(make_run(lag=3, gate=0.9999, shard_size=16), steps)


def test_a_bin_whose_vehicles_all_link_up_sheds_groups():
    steps = convoys(64, 1, 6, lambda k: [(v, v + 1) for v in range(63) if k > 2 and (v + 1) % 8])
    assert len(assert_exact(make_run(shard_size=16), steps).shares) == 4


def test_vehicles_that_come_and_go_stay_exact_and_streams_end():
    steps = [
        rows.take((rows.reporter // 6 + step // 8) % 3 == 0) for step, rows in enumerate(convoys(18, 6, 40))
    ]
    assert assert_exact(make_run(lag=2, shard_size=16, forget=0.3), steps + [rows_of()] * 8).shares == []


def test_only_a_move_needs_the_prior():
    run, memory, asked = make_run(shard_size=16), None, []
    for step, rows in enumerate(convoys(8, 4, 5, lambda k: [(0, 4)] * (k == 2) + [(0, 31)] * (k == 4))):
        try:
            memory = Replication(run).encode(Step(step, 1, cleaned(run, rows), memory=memory)).memory
        except NeedsPrior:
            asked.append(step)
    assert asked == [4]


def test_a_move_without_the_complete_prior_says_that_it_is_not_exact():
    run = make_run(shard_size=16)
    pipeline, central = Pipeline(run), CentralFilter(run)
    for step, rows in enumerate(convoys(8, 4, 12, lambda k: [(0, 31)] * (k == 10))):
        outcome, exact = pipeline.step(step, rows, broadcast=step < 7), central.step(step, rows)
        assert outcome.exact == (step < 10)
    assert (outcome.belief.own[:, 0] >= exact.own[:, 0] - 1e-9).all()
    assert abs(outcome.belief.mean - exact.mean)[:, 0].max() < 1.5


def test_late_rows_stay_exact_and_are_not_lost_across_a_move():
    run, steps = make_run(lag=5, shard_size=16), list(convoys(8, 4, 14, lambda k: [(0, 31)] * (k == 10)))
    for late, arrival in ((3, 6), (9, 12)):
        steps[late], steps[arrival] = steps[late].take(slice(0, 0)), Rows.join([steps[arrival], steps[late]])
    pipeline, central = Pipeline(run), CentralFilter(run)
    for step, rows in enumerate(steps):
        outcome, exact = pipeline.step(step, rows), central.step(step, rows)
        assert outcome.exact == (step < 12)
        assert_same(outcome.belief, exact, 1e-8 if step < 12 else 1e-2)
    assert pipeline.ledger.counts(13)["used"] == sum(map(len, steps))


@pytest.mark.parametrize(
    ("layout", "vehicles", "size", "stretches"),
    [("streets", 160, 96, True), ("streets", 160, 96, False), ("ring", 150, 64, True)],
)
def test_recut_shards_are_near_exact_honest_and_smooth(layout, vehicles, size, stretches, monkeypatch):
    monkeypatch.setattr(deferred_update, "LONGEST", deferred_update.LONGEST * stretches)
    run = make_run(shard_size=size, dt=0.25)
    pipeline, central, scores, homes = Pipeline(run), CentralFilter(run), [], []
    for step, (rows, truth) in enumerate(simulate(vehicles, 80, layout=layout, dt=0.25)):
        outcome, exact = pipeline.step(step, rows), central.step(step, rows)
        belief = outcome.belief
        assert belief.ids.tolist() == exact.ids.tolist()
        assert pipeline.largest_filter <= size
        # No filter that sees less can honestly be surer than the exact one.
        excess = belief.own[:, 0] / exact.own[:, 0]
        assert excess.min() > 1 - 1e-6
        homes.append(pipeline.coded.encoded[0].memory.roster.cut.home)
        scores.append((errors(belief, truth), errors(exact, truth), belief.nees(np.arange(vehicles), truth)))
    ours, best, nees = (np.array(column)[10:] for column in zip(*scores, strict=True))
    assert not outcome.exact
    assert belief.loose.tolist() == belief.ids.tolist()
    assert np.sqrt(np.mean(ours**2) / np.mean(best**2)) < 1.15
    assert 0.8 < nees.mean() < 1.2
    assert abs(np.diff(ours, axis=0)).max() < 1.25 * abs(np.diff(best, axis=0)).max()
    assert layout == "ring" or (homes[10] != homes[-1]).sum() > vehicles / 4


def test_groups_that_outgrow_the_limit_enter_shards_with_what_was_known():
    run = make_run(shard_size=24)
    pipeline, central = Pipeline(run), CentralFilter(run)
    for step, rows in enumerate(
        convoys(5, 10, 40, lambda k: [(v, v + 1) for v in (9, 19, 29) if k >= 30 + v // 10])
    ):
        outcome, exact = pipeline.step(step, rows), central.step(step, rows)
        assert outcome.exact == (step < 31)
        assert (outcome.belief.own[:, 0] < 1.6 * exact.own[:, 0]).all()
        assert (outcome.belief.own[:, 0] >= exact.own[:, 0] * (1 - 1e-6)).all()
    assert outcome.belief.loose.tolist() == exact.ids[:40].tolist()
    assert_same(*(belief.take(np.arange(50) >= 40) for belief in (outcome.belief, exact)))


@pytest.mark.parametrize("seed", range(6))
def test_whatever_comes_and_goes_everyone_is_tracked_and_every_row_counted_once(seed):
    random, size = np.random.default_rng(seed), (16, 32)[seed % 2]
    run = make_run(lag=3, gate=0.9999, shard_size=size, dt=0.5, forget=2.0)
    pipeline, central, present = Pipeline(run), CentralFilter(run), random.random(90) < 0.3
    ended, live, read, left_out = set(), set(), 0, 0
    for step, (rows, truth) in enumerate(simulate(90, 50, 1 + seed % 3, "streets", seed, dt=0.5)):
        # The fleet swells, then dwindles.
        present = np.where(
            random.random(90) < 0.15, random.random(90) < (0.95 if step < 28 else 0.1), present
        )
        rows = rows.take(present[rows.reporter] & np.append(present, True)[rows.target])
        belief, exact = pipeline.step(step, rows).belief, central.step(step, rows)
        assert belief.ids.tolist() == exact.ids.tolist()
        assert pipeline.largest_filter <= size
        error = errors(belief, truth[np.searchsorted(rows.ids, belief.ids)])
        assert (error**2 < 36 * belief.own[:, 0]).all()
        assert not ended & set(pipeline.shares)
        ended, live = ended | (live - set(pipeline.shares)), set(pipeline.shares)
        origins = [task.payload.origin for task in pipeline.coded.tasks]
        counted = [
            at for origin in origins for at in (range(len(rows)) if origin is None else origin) if at >= 0
        ]
        lost = pipeline.coded.tally.get("between_shards", 0)
        assert len(set(counted)) == len(counted) == len(rows) - lost
        read, left_out = read + len(rows), left_out + lost
    assert left_out < 0.1 * read


def test_a_roadside_unit_that_sees_everyone_sits_in_every_shard():
    pipeline, random = Pipeline(make_run(shard_size=32)), np.random.default_rng(0)
    for step in range(30):
        sightings = [(step, "unit", f"car{v}", random.normal((v, 0), 0.5)) for v in range(100)]
        belief = pipeline.step(step, rows_of((step, "unit", None, (0, 0)), *sightings)).belief
        assert len(belief.ids) == 101
        assert "between_shards" not in pipeline.coded.tally


def test_a_silent_target_is_followed_at_once_when_a_distant_shard_takes_it_over():
    pipeline = Pipeline(make_run(shard_size=32))
    for step, rows in enumerate(convoys(1, 100, 14)):
        seer = 0 if step < 11 else 99
        sighting = rows_of((step, f"v{seer:03}", "walker", (500 - 10 * seer, 5)))
        belief = pipeline.step(step, Rows.join([rows, sighting])).belief
        assert "between_shards" not in pipeline.coded.tally
        assert belief.seen[-1] == step


def test_rejected_rows_are_named_by_their_place_in_the_step_and_counted_once():
    pipeline = Pipeline(make_run(gate=0.999999, shard_size=32))
    for step, (rows, _) in enumerate(simulate(80, 11)):
        wild = np.arange(0, len(rows), 66 if step == 10 else len(rows))[1:]
        rows.values[wild, 0] += 1e4
        pipeline.step(step, rows)
    assert sorted(np.concatenate([result.rejected for result in pipeline.results])) == wild.tolist()
    assert pipeline.ledger.counts(10)["rejected"] == len(wild)


@pytest.mark.parametrize("length", [8, 80])
def test_a_missing_stream_costs_only_its_own_vehicles_and_only_that_step(length):
    run = make_run(lag=5, shard_size=32)
    whole, gappy = Pipeline(run), Pipeline(run)
    for step, rows in enumerate(convoys(80 // length, length, 12)):
        full, found = whole.step(step, rows), gappy.step(step, rows, gappy.shares[:1] if step == 10 else ())
        if step == 10:
            assert found.status == "partial"
            assert found.belief.ids.tolist() == full.belief.ids.tolist()
            assert found.belief.loose.tolist() == full.belief.loose.tolist()
            worse = found.belief.own[:, 0, 0] > full.belief.own[:, 0, 0]
            assert 0 < worse.sum() <= 32
            assert abs(found.belief.mean - full.belief.mean)[:, 0].max() < 2
    assert_same(found.belief, full.belief, 0)


def test_the_cut_depends_on_the_data_alone_and_streams_survive_a_rebuild():
    run = make_run(lag=4, shard_size=32)
    steady, rebuilt = Pipeline(run, workers=1), Pipeline(run, workers=7)
    for step, (rows, _) in enumerate(simulate(80, 20, layout="streets")):
        assert_same(rebuilt.step(step, rows).belief, steady.step(step, rows).belief, 1e-12)
        snapshots = [sent(rebuilt.runner.save(task)) for task in rebuilt.coded.tasks]
        rebuilt.runner = Runner(rebuilt.scheme, "another")
        for snapshot in snapshots:
            rebuilt.runner.restore(snapshot)


def test_encoding_a_step_twice_gives_the_same_tasks():
    run, memory = make_run(shard_size=32), None
    for step, (rows, _) in enumerate(simulate(80, 20)):
        given = Step(step, 1, cleaned(run, rows.take(rows.reporter < 40 + 2 * step)), memory=memory)
        once, again = Replication(run).encode(given), Replication(run).encode(given)
        assert wire.dumps([*once.tasks.values()]) == wire.dumps([*again.tasks.values()])
        assert once.costs.keys() == once.tasks.keys()
        memory = again.memory


def test_preparing_takes_recutting_out_of_the_step_and_changes_no_task(monkeypatch):
    run, recuts = make_run(shard_size=32), []
    monkeypatch.setattr(roster, "recut", lambda *given: recuts.append(phase) or cut.recut(*given))
    scheme, prepared, plain = Replication(run), None, None
    for step, (rows, _) in enumerate(simulate(80, 26)):
        phase, rows = "lull", cleaned(run, rows.take(rows.reporter < 80 - step))
        prepared = scheme.prepare(scheme.prepare(prepared))
        phase = step
        early = scheme.encode(Step(step, 1, rows, memory=prepared))
        phase = None
        late = scheme.encode(Step(step, 1, rows, memory=plain))
        assert wire.dumps([*early.tasks.items()]) == wire.dumps([*late.tasks.items()])
        prepared, plain = early.memory, late.memory
    assert [when for when in recuts if when is not None] == [0, "lull", "lull", "lull"]


def test_a_sharded_fleet_that_falls_silent_is_forgotten():
    pipeline = Pipeline(make_run(lag=2, shard_size=16, forget=0.3))
    steps = [*convoys(1, 40, 4), *[rows_of()] * 8]
    outcomes = [pipeline.step(step, rows) for step, rows in enumerate(steps)]
    assert [(o.status, o.belief.step, len(o.belief.ids)) for o in outcomes] == [
        ("complete", step, 40 * (step < 7)) for step in range(12)
    ]


def test_doing_without_weak_speeds_costs_next_to_nothing_and_is_counted(monkeypatch):
    def track():
        pipeline = Pipeline(make_run(shard_size=48))
        beliefs = [pipeline.step(step, rows).belief for step, (rows, _) in enumerate(steps)]
        return beliefs[-1], fit_of(pipeline.ledger.counts(len(steps) - 1), str)["speed"]

    steps = list(simulate(100, 40))
    monkeypatch.setattr(deferred_update, "LONGEST", 0)  # A stretch gets its speeds for nothing.
    without, counted = track()
    monkeypatch.setattr(speeds, "_NEGLIGIBLE", 0.0)
    whole, none = track()
    assert none["unused"] == 0
    assert 0.8 * counted["values"] < counted["unused"] < counted["values"] == none["values"]
    assert counted["nis"] == pytest.approx(none["nis"], rel=1e-3)
    assert (without.own[:, ::2] > whole.own[:, ::2]).all()
    assert (without.own[:, ::2] < 1.02 * whole.own[:, ::2]).all()
    assert (abs(without.mean - whole.mean) < 0.5 * np.sqrt(whole.own[:, ::2])).all()


@pytest.mark.parametrize(
    ("model", "report", "negligible"),
    [
        ({}, (30, "a", None, (0, 0, 0, 0)), True),
        ({"sigma_speed": 2.0}, (30, "a", None, (0, 0, 0, 0)), False),
        ({"sigma_accel": 2.0}, (30, "a", None, (0, 0, 0, 0)), False),
        ({"sigma_drift": 0.1}, (30, "a", None, (0, 0, 0, 0)), False),
        ({}, (30, "a", None, (0, NAN, 0, 0)), False),
        ({}, (29.5, "a", None, (0, 0, 0, 0)), False),
        ({}, (30, "newcomer", None, (0, 0, 0, 0)), False),
        ({}, (30, "seen once", None, (0, 0, 0, 0)), False),
    ],
)
def test_speeds_are_used_wherever_they_could_matter(model, report, negligible):
    run = make_run(**model)
    central = CentralFilter(run)
    for step in range(30):
        names = ["a", "seen once"][: 1 + (step == 29)]
        before = central.step(step, rows_of(*((step, name, None, (0, 0, 0, 0)) for name in names)))
    rows = cleaned(run, rows_of(report))
    assert speeds.are_negligible(run.model, before, 30, rows, np.ones(1, bool)) == negligible


@pytest.mark.parametrize("first_rows", ["all", "none"])
@pytest.mark.parametrize("length", [8, 80])
def test_a_new_encoder_takes_over(length, first_rows):
    run = make_run(lag=3, shard_size=32)
    pipeline, central = Pipeline(run), CentralFilter(run)
    for step, rows in enumerate(convoys(80 // length, length, 60)):
        if step == 15:
            pipeline = Pipeline(run, inherited=sent(outcome.belief))  # noqa: F821
            rows = rows if first_rows == "all" else rows_of()
        outcome, exact = pipeline.step(step, rows), central.step(step, rows)
        assert outcome.exact == (length == 8)
        assert outcome.belief.ids.tolist() == exact.ids.tolist()
        assert (outcome.belief.own[:, 0] >= exact.own[:, 0] * (1 - 1e-6)).all()
        if outcome.exact:
            assert_same(outcome.belief, exact)
    assert outcome.belief.own[:, 0].mean() < 1.4 * exact.own[:, 0].mean()


def test_close_pairs_keep_their_joint_covariance_through_shards():
    run = replace(make_run(shard_size=32), safety=Safety(safety_distance=10.0))
    pipeline, central = Pipeline(run), CentralFilter(run)
    for step, rows in enumerate(convoys(1, 80, 20)):
        belief, exact = pipeline.step(step, rows).belief, central.step(step, rows)
    pairs = belief.pairs
    assert {(v, v + 1) for v in range(79)} <= set(
        zip(pairs.first.tolist(), pairs.second.tolist(), strict=True)
    )
    np.testing.assert_allclose(pairs.mean[:, 0, 0], 10 * (pairs.second - pairs.first), atol=1.5)
    np.testing.assert_allclose(pairs.cov[:, 0], exact.relative_cov(pairs.first, pairs.second)[:, 0], rtol=0.2)
