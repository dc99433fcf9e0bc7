"""When the monitor stops waiting for results."""

from dataclasses import replace

import numpy as np
import pytest
from fleets import make_run

from codedtrack.common.estimate import Estimate
from codedtrack.common.net.messages import Job, Plan, Result, Start
from codedtrack.common.options import Safety
from codedtrack.common.roles.core import Awaited
from codedtrack.common.tracking.fleet_belief import FleetBelief
from codedtrack.services.monitor.core import MonitorCore
from codedtrack.services.monitor.lead import Lead


def published(decoding):
    """Thirty steps without a result, at a monitor whose estimates take `decoding(step)` seconds."""
    now, found = 0.0, []
    core = MonitorCore(now, clock=lambda: now + decoding(len(found)))
    core.receive(Start(1, make_run(lag=5)), now)
    while len(found) < 30:
        found += [message for _, message in core.tick(now) if isinstance(message, Estimate)]
        now = max(now, core.wake())
    return found


@pytest.mark.parametrize(("seconds", "latency"), [(0.005, 0.105), (0.015, 0.105), (0.04, 0.115)])
def test_slow_decoding_begins_early_enough_to_be_on_time(seconds, latency):
    later = published(lambda step: seconds)[5:]
    assert [estimate.latency for estimate in later] == pytest.approx([latency] * 25)
    assert all(estimate.on_time for estimate in later)


def test_one_stall_cuts_no_later_step_short():
    found = published(lambda step: 0.08 * (step == 10))
    assert [estimate.latency for estimate in found[11:]] == pytest.approx([0.1] * 19)


def test_while_workers_are_behind_the_lead_covers_the_worst_wait_for_a_core():
    lead, found = Lead(0.1), []
    for step in range(45):
        lead.note(0.004, 0.034 * (step % 10 == 0), workers_are_behind=step < 11)
        found.append(lead.seconds)
    assert found[:20] == pytest.approx([2 * 0.038 - 0.02] * 20)
    assert found[20:] == [0.0] * 25


def test_slow_estimates_that_twice_waited_for_a_core_begin_earlier_for_a_while():
    lead, found = Lead(0.1), []
    for step in range(45):
        lead.note(0.008, 0.009 * (step in (10, 15)), workers_are_behind=False)
        found.append(lead.seconds)
    assert found == pytest.approx([0.0] * 15 + [2 * 0.017 - 0.02] * 25 + [0.0] * 5)


def test_a_large_fleets_first_estimates_begin_early():
    lead, found = Lead(0.1, is_large=True), []
    for _ in range(6):
        found.append(lead.seconds)
        lead.note(0.001, 0.0, workers_are_behind=False)
    assert found == [0.03] * 4 + [0.0] * 2


def test_the_first_and_the_last_of_a_steps_shares_are_worth_waking_for():
    run = make_run(lag=5)
    core = MonitorCore(0.0)
    core.receive(Start(1, run), 0.0)
    core.receive(Plan(run.id, 1, 0, -1, [Job(0, 1, [0, 1, 2, 3])]), 0.0)
    assert core.awaited == Awaited(1)
    core.receive(Result(run.id, 1, 0, 0, 0, "w"), 0.0)
    assert core.awaited == Awaited(3)
    core.receive(Plan(run.id, 1, 1, 0, [Job(1, 1, [0, 1, 2, 3])]), 0.0)
    assert core.awaited == Awaited(1)  # Either step may be the next to finish.


@pytest.mark.parametrize(("vehicles", "shed"), [(50, 0), (600, 3)])
def test_overdue_estimates_of_a_large_fleet_go_without_warnings_and_say_so(vehicles, shed, caplog):
    run = replace(make_run(lag=5), safety=Safety())
    core = MonitorCore(0.0)
    core.receive(Start(1, run), 0.0)
    ids = np.char.mod("v%03d", np.arange(vehicles))
    belief = FleetBelief.fresh(0, ids, 100.0 * np.arange(2 * vehicles).reshape(-1, 2))
    core.receive(Plan(run.id, 1, 0, -1, [Job(0, 1, [0], {"streams": 1, "exact": True})]), 0.0)
    core.receive(Result(run.id, 1, 0, 0, 0, "w", belief), 0.0)
    sent = [message for now in (0.01, *[0.5] * 4) for _, message in core.tick(now)]
    found = [message for message in sent if isinstance(message, Estimate)]
    assert [estimate.on_time for estimate in found] == [True, False, False, False, True]
    assert [estimate.warnings is None for estimate in found] == [False, *[bool(shed)] * 3, False]
    assert core.dropped["shed_warnings"] == shed
    assert ("no collision warnings" in caplog.text) == bool(shed)
