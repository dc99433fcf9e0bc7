"""Outliers, wrong ids, outages and a locked gate."""

import numpy as np
import pandas as pd
import pytest
from ranging import SQUARE, Circle, Log, rms

BOTH = ("range", "azimuth")


def test_a_fifth_of_the_rows_may_be_wild_or_misnamed():
    log = Log(20).sight(SQUARE).odometry()
    table, random = log.table, np.random.default_rng(1)
    draw = np.where(table.range.notna(), random.random(len(table)), 1.0)
    table["range"] += (draw < 0.1) * random.uniform(3, 30, len(table))
    table["target"] = table.target.mask((draw >= 0.1) & (draw < 0.2), random.choice([*"ABCDX"], len(table)))
    frame, summary = log.track(SQUARE, table)
    assert set(frame.id) == {"r"}
    assert len(frame) > 30
    assert rms(frame.error) < 0.2
    assert summary["observations"]["rejected"] > 10


def test_a_landmark_misread_for_seconds_on_end_moves_nothing():
    log = Log(24).sight(SQUARE, kinds=BOTH).odometry()
    table = log.table
    blind = table.time.between(10, 16) & table.range.notna()
    table = table[~blind | (table.target == "A")]
    frame, summary = log.track(SQUARE, table.assign(target=table.target.mask(blind, "C")))
    assert frame.error.max() < 0.5
    assert not summary["restarts"]


def test_a_few_sightings_of_an_unknown_id_make_no_vehicle_but_many_do():
    log = Log(8, r=Circle(), walker=Circle(3, 1)).sight(SQUARE, kinds=BOTH).sight(["walker"], kinds=BOTH)
    table = log.table
    assert set(log.track(SQUARE)[0].id) == {"r", "walker"}
    assert set(log.track(SQUARE, table[(table.target != "walker") | (table.time > 6.5)])[0].id) == {"r"}


@pytest.mark.parametrize("driven", [False, True])
def test_a_vehicle_that_is_carried_off_is_found_again(driven):
    log = Log(20, r=Circle(jump=(10, -7 + 3j))).sight(SQUARE)
    frame, _ = (log.odometry() if driven else log).track(SQUARE)
    assert frame.error[frame.time > 12].max() < 0.5
    assert frame.time.max() >= 20


def test_linked_vehicles_that_all_reject_their_fixes_start_again():
    paths = {name: Circle(centre, jump=(5, 40)) for name, centre in {"r": 0, "a": 20, "b": 20j}.items()}
    log = Log(13, **paths)
    for name in paths:
        log.fixes(name).odometry(name).yaws(name).sight(sorted(paths.keys() - {name}), name, 0.1, BOTH)
    frame, summary = log.track(sigma_gnss=1)
    assert frame.error.tail(3).max() < 2
    assert summary["restarts"].keys() == paths.keys()


@pytest.mark.parametrize("driven", [False, True])
def test_through_an_outage_the_sigmas_keep_up_with_the_error(driven):
    log = Log(40).sight(SQUARE)
    table = (log.odometry() if driven else log).table
    frame, _ = log.track(SQUARE, table[~table.time.between(10, 32)])
    assert frame.inside.mean() > 0.95
    assert frame.silent_for.max() > 20
    assert frame.error.tail(6).max() < 0.4


def test_absurd_values_spoil_only_a_moment():
    log = Log(20).sight(SQUARE).odometry()
    absurd = {
        "time": [5.1, 6.1, 7.1],
        "id": "r",
        "forward_speed": [9e3, 1e300, None],
        "range": [None, None, 9e8],
    }
    table = pd.concat([log.table, pd.DataFrame(absurd | {"target": [None, None, "A"]})])
    frame, _ = log.track(SQUARE, table)
    assert np.isfinite(frame[["x", "y", "sigma_x", "sigma_y"]]).all(axis=None)
    assert frame.error.tail(10).max() < 0.4
