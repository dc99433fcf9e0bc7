"""What a worker does first, and what it leaves for a lull."""

import math
from dataclasses import replace

import pytest
from fleets import cleaned, make_run, rows_of

from codedtrack.common import wire
from codedtrack.common.net.messages import Progress, Snapshot, Start, Task
from codedtrack.common.schemes.shards.dealer import StreamTask
from codedtrack.services.worker.core import WorkerCore

RUN = make_run(lag=50, dt=1.0)  # step k happens at time k


def worker(spare_wait=0.75, run=RUN):
    core = WorkerCore("w", spare_wait=spare_wait)
    core.receive(Start(1, run), 0.0)
    return core


def give(core, step, share, **options):
    payload = StreamTask(step, cleaned(RUN, rows_of((step, f"v{share}", None, (step, 0)))))
    core.receive(Task(RUN.id, 1, step, 0, share, step, step - 1, payload, worker="w", **options), step)


def sent(core, now):
    out = core.tick(now)
    while core.wake() == -math.inf:
        out += core.tick(now)
    return [message for _, message in out]


def done(core, now):
    return [(message.wire_name, message.step, message.share) for message in sent(core, now)]


def test_a_snapshot_waits_for_the_first_copies_and_spare_copies_for_the_snapshot():
    core = worker(0.0)
    give(core, 0, 0, rank=1)
    give(core, 0, 1, save=True)
    give(core, 0, 2)
    assert done(core, 0.1) == [("result", 0, 1), ("result", 0, 2), ("snapshot", 0, 1), ("result", 0, 0)]


def test_a_snapshot_that_found_no_lull_still_holds_its_own_step():
    core = worker()
    give(core, 0, 0, save=True)
    assert done(core, 0.1) == [("result", 0, 0)]
    give(core, 1, 0)
    (snapshot,) = [message for message in sent(core, 1.1) if isinstance(message, Snapshot)]
    assert snapshot.step == wire.loads(snapshot.state).belief.step == 0


@pytest.mark.parametrize(
    ("news", "early"),
    [
        (Progress(RUN.id, 1, closed=-1, done=[0]), True),
        (Progress(RUN.id, 1, closed=0), True),
        (Progress(RUN.id, 1, closed=-1, planned=[0]), False),
        (Progress(RUN.id, 2, closed=0), False),
        (Progress("another", 1, closed=0), False),
    ],
)
def test_a_complete_step_releases_the_spare_copies(news, early):
    core = worker()
    give(core, 0, 0, rank=1)
    assert (done(core, 0.1), core.wake()) == ([], 0.75)
    core.receive(news, 0.3)
    assert done(core, 0.3) == [("result", 0, 0)] * early
    assert done(core, 0.75) == [("result", 0, 0)] * (not early)
    assert not +core.dropped


def test_a_spare_copy_that_is_behind_delays_no_later_step_until_it_is_promoted():
    core = worker()
    for step in range(3):
        give(core, step, 0, rank=1)
    assert (done(core, 2.1), core.wake()) == ([], 2.75)
    give(core, 3, 0, rank=0)
    assert done(core, 3.1) == [("result", step, 0) for step in range(4)]


@pytest.mark.parametrize(("took", "start"), [(0.01, 0.9), (0.11, 1.75), (0.8, 1.75)])
def test_a_spare_copy_starts_only_if_it_should_end_before_the_next_step(took, start):
    core = worker()
    give(core, 0, 0)
    give(core, 0, 1, rank=1)
    assert len(core.tick(0.9 - took)) == 1
    now = 0.9
    while not core.tick(now):
        now = core.wake()
    assert now == start


def test_nothing_waits_in_a_replay():
    core = worker(run=replace(RUN, live=False))
    give(core, 0, 0, rank=1, save=True)
    assert done(core, 0.1) == [("result", 0, 0), ("snapshot", 0, 0)]


@pytest.mark.parametrize("complete", [True, False])
def test_a_spare_copy_keeps_up_but_answers_only_while_the_step_is_not_complete(complete):
    core = worker()
    give(core, 0, 0)
    give(core, 0, 1, rank=1)
    assert done(core, 0.1) == [("result", 0, 0)]
    core.receive(Progress(RUN.id, 1, closed=-1, done=[0] * complete), 0.3)
    assert done(core, 0.75) == [("result", 0, 1)] * (not complete)
    assert sorted(core.hello().streams) == [(0, 0, 0), (1, 0, 0)]
