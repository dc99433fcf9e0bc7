"""Steps that stay open: late rows, checkpoints, and vehicles handed from one filter to another."""

import numpy as np
import pytest
from fleets import assert_same, cleaned, make_run, rows_of, simulate

from codedtrack.common import wire
from codedtrack.common.pipeline.history import CentralFilter, History, advance
from codedtrack.common.rows import Rows


def delayed(steps, most, seed):
    """The same rows, each up to `most` steps late, except in the first step."""
    random, rows = np.random.default_rng(seed), Rows.join(steps)
    arrival = rows.time + random.integers(most + 1, size=len(rows)) * (rows.time > 0)
    return [rows.take(arrival == step) for step in range(len(steps) + most)]


def last_of(run, steps):
    central = CentralFilter(run)
    return [central.step(step, rows) for step, rows in enumerate(steps)][-1]


@pytest.mark.parametrize(("lag", "seed"), [(2, 0), (5, 1), (20, 2)])
def test_late_rows_give_what_punctual_ones_would(lag, seed):
    run, steps = make_run(lag), [rows for rows, _ in simulate(5, 30, 2, seed=seed)]
    assert_same(last_of(run, delayed(steps, lag, seed)), last_of(run, steps + [rows_of()] * lag))


def test_a_fix_three_steps_late_from_a_fast_car_counts_where_it_was_made():
    steps = [rows_of((k, "car", None, (3 * k, 0))) for k in range(20)]
    steps[15], steps[18] = rows_of(), Rows.join([steps[15], steps[18]])
    belief = last_of(make_run(5, gate=0.999), steps)
    np.testing.assert_allclose(belief.mean.ravel(), (57, 0, 30, 0), atol=1e-3)


def test_a_row_older_than_the_history_is_counted_as_late():
    run = make_run(2)
    history = History.starting(run.model.start(0))
    for step in range(30):
        history = advance(run, history, step, cleaned(run, rows_of((step, "a", None, (0, 0))))).history
    done = advance(run, history, 30, cleaned(run, rows_of((3, "a", None, (50, 50)))))
    assert done.tally == {"late": 1}
    assert not done.history.belief.mean.any()


def test_a_late_row_can_fall_in_a_step_that_was_skipped():
    run, fixes = make_run(10), [cleaned(make_run(), rows_of((k, "a", None, (k * k, 1)))) for k in (0, 2, 5)]
    start = advance(run, History.starting(run.model.start(0)), 0, fixes[0]).history
    punctual = advance(run, advance(run, start, 2, fixes[1]).history, 5, fixes[2]).history
    assert_same(advance(run, start, 5, Rows.join(fixes[1:])).history.belief, punctual.belief)


def test_a_checkpoint_goes_on_exactly_as_the_history_it_was_made_from():
    run = make_run(6, gate=0.99)
    kept = restored = History.starting(run.model.start(0))
    for step, rows in enumerate(delayed([rows for rows, _ in simulate(5, 25, 2)], 4, 0)):
        kept = advance(run, kept, step, cleaned(run, rows)).history
        restored = wire.loads(wire.dumps(advance(run, restored, step, cleaned(run, rows)).history.thinned()))
        assert_same(restored.belief, kept.belief, 1e-12)


@pytest.mark.parametrize("most", [0, 20])
def test_the_history_stays_bounded(most):
    run = make_run(40)
    history = History.starting(run.model.start(0))
    for step, rows in enumerate(delayed([rows for rows, _ in simulate(2, 100)], most, 0)):
        history = advance(run, history, step, cleaned(run, rows)).history
        assert len(history.moments) <= 40 + 9
        assert sum(moment.belief is not None for moment in history.moments) <= 11


def test_a_vehicle_handed_over_keeps_its_belief_through_a_replay():
    run, steps = make_run(5), [rows for rows, _ in simulate(3, 12, 0)]
    giver = taker = History.starting(run.model.start(0))
    for step, rows in enumerate(steps):
        given = rows.reporter <= (1 if step < 8 else 0)
        mine = rows.take(~given & (step != 6))
        if step == 10:
            mine = Rows.join([mine, steps[6].take(rows.reporter == 2)])
        joining = giver.belief.take(giver.belief.ids == "v2") if step == 8 else None
        taker = advance(run, taker, step, cleaned(run, mine), joining=joining).history
        leaving = None if joining is None else joining.ids
        giver = advance(run, giver, step, cleaned(run, rows.take(given)), leaving=leaving).history
    whole = last_of(run, steps)
    assert_same(giver.belief, whole.take(whole.ids == "v1"))
    assert_same(taker.belief, whole.take(whole.ids != "v1"))


def test_only_counted_rows_enter_the_tally():
    run = make_run(gate=0.999)
    first = cleaned(run, rows_of((0, "a", None, (0, 0)), (0, "b", None, (0, 0))))
    history = advance(run, History.starting(run.model.start(0)), 0, first).history
    history = History(history.moments)  # Without their strikes they are no newcomers, whom a fix overrules.
    wild = cleaned(run, rows_of((1, "a", None, (1e6, 0)), (1, "b", None, (1e6, 0))))
    done = advance(run, history, 1, wild, counted=np.array([True, False]))
    assert done.rejected.all()
    assert done.tally["rejected"] == 1
