import numpy as np
import pytest
from scipy.stats import binom

from codedtrack.common.options import Coding, Filtering, Scenario, Workers
from codedtrack.experiments import claims, plan
from codedtrack.experiments.cluster import VirtualCluster
from codedtrack.experiments.experiment import settle
from codedtrack.experiments.options import Assumptions
from codedtrack.experiments.timing import Timing
from codedtrack.experiments.trial import STATUSES, _rows, run_trial


def experiment(scheme, workers, *assumed):
    coding = Coding(scheme, 1 / 2, paper=True)
    return settle(
        Filtering(), coding, Workers(workers), Scenario(4, 2), Timing("immediate"), Assumptions(*assumed)
    )


def test_half_of_the_workers_decode_a_code_of_rate_one_half():
    held, literal = (run_trial(experiment("mds", 8, how), 0, 300) for how in ("hold", "predict"))
    complete = held["status"] == STATUSES.index("complete")
    np.testing.assert_array_equal(complete, held["answering"] >= 4)
    assert complete.mean() == pytest.approx(binom.sf(3, 8, 1 - np.exp(-1)), abs=0.06)
    assert (held["status"][~complete] == STATUSES.index("predicted")).all()
    # The literal rule asks for h + d = 48 + 16 of the 96.
    np.testing.assert_array_equal(literal["status"] == STATUSES.index("complete"), literal["answering"] >= 6)


def test_a_step_that_cannot_be_decoded_changes_only_the_gains():
    held = experiment("mds", 8, "hold")
    fleet, run = held.start(0)
    cluster = VirtualCluster(held, run, 100)
    before = gains = None
    missed = 0
    for step in range(100):
        published = cluster.step(step, _rows(fleet))
        now = cluster.ledger.link(step).memory
        if before is not None and len(before.ids) and 0 < published.answering < 4:
            np.testing.assert_array_equal(published.outcome.belief.mean, run.model.predict(before, step).mean)
            assert any(now[name] is not gains[name] for name in gains)
            missed += 1
        before, gains = published.outcome.belief, now
    assert missed > 3


@pytest.mark.parametrize("scheme", ["replication", "uncoded"])
def test_the_last_estimate_is_scored_where_it_was_while_the_filter_predicts_on(scheme):
    held, predicted = (run_trial(experiment(scheme, 2, how, 30.0), 0, 200) for how in ("hold", "predict"))
    missed = held["answering"] == 0
    np.testing.assert_array_equal(held["error"][~missed], predicted["error"][~missed])
    first = np.flatnonzero(missed[50:] & ~missed[49:-1]) + 50
    # Each vehicle has gone 3 m, which is 2.1 m on each axis.
    assert len(first) > 5 and np.median(held["error"][first]) == pytest.approx(3 / 2**0.5, rel=0.2)
    assert np.median(predicted["error"][first]) < 1.5


def test_held_vehicles_start_at_rest_and_the_ideal_filter_sees_the_same_ones():
    held = experiment("mds", 8, "hold")
    assert not held.start(0)[0].truth[:, 2:].any() and not held.ideal().start(0)[0].truth[:, 2:].any()
    assert experiment("mds", 8).start(0)[0].truth[:, 2:].all()


def verdicts(error):
    scores = {point: {"rmse_p90": error(point)} for point in plan.points(plan.DEFAULT)}
    return list(claims.claims(scores, lambda one, other: (error(one) / error(other), None)))


def as_in_the_paper(point):
    at_16 = plan.published(point.curve) or 1.0
    if point.curve.scheme != "mds":
        return at_16
    crossover = {2: 12, 3: 8}[point.curve.copies]
    by_workers = 1.2 if point.workers < crossover else 1.01 if point.workers == 28 else 1.0
    return at_16 * by_workers * (0.9 if point.dt == 0.05 else 1.0)


def test_each_claim_can_match_and_can_fail():
    assert [claim.matches for claim in verdicts(as_in_the_paper)] == [True] * 6
    level = verdicts(lambda point: 1 + point.dt)
    assert [claim.matches for claim in level] == [False] * 6 and "never" in level[2].measured


def test_a_gain_that_is_lost_in_its_interval_gets_no_verdict():
    scores = {point: {"rmse_p90": 1.0} for point in plan.points(plan.DEFAULT)}
    found = list(claims.claims(scores, lambda *_: (1.05, [0.5, 1.6])))
    assert [claim.matches for claim in found[:2]] == [None, None]
