import itertools
import math

import numpy as np
import pytest

from codedtrack.common.errors import InputError
from codedtrack.common.net.messages import Task
from codedtrack.common.options import Coding, Filtering, Scenario
from codedtrack.common.pipeline.coder import Coded
from codedtrack.common.schemes import Encoded
from codedtrack.experiments.crew import Crew
from codedtrack.experiments.experiment import Experiment
from codedtrack.experiments.timing import Timing, pauses_of, read_trace


def answers(steps, lag=0, workers=1, copies=1, mean=0.1, trace=(), stateful=False, **timing):
    """For each step of 0.1 s with one task, the (worker, step of the task) that came in it."""
    experiment = Experiment(Filtering(), Coding(), Scenario(), Timing(**timing), workers, mean, trace)
    crew, found = Crew(experiment, 0, steps, 0.1, stateful), []
    everyone = list(crew.live)
    for step in range(steps):
        crew.reassign(step, lambda task, oldest=step - lag: stateful or task.step >= oldest)
        task = Task("run", 0, step, 0, 0, step, step - 1, None)
        crew.hand_out(Coded(step - 1, [], [Encoded({0: None}, copies=copies)], [task], {}, None), step)
        found.append(
            [(everyone.index(w), order.task.step) for w, order in crew.results(step, step - 1 - lag)]
        )
    return found


def tasks(found):
    return [[task for _, task in step] for step in found]


BACK = 1 - math.exp(-1)  # that a pause ends within one step
TWICE = 1 - 2 * math.exp(-1)  # that two do
IDLE = TWICE / (1 - BACK + TWICE)  # that a continuous worker is waiting when a step begins


@pytest.mark.parametrize(
    ("availability", "share"),
    [("whole-steps", 1 / (1 + 1 / BACK)), ("immediate", BACK), ("continuous", IDLE + (1 - IDLE) * BACK)],
)
def test_the_share_of_steps_answered_is_what_theory_gives(availability, share):
    assert np.mean([bool(step) for step in answers(10_000, availability=availability)]) == pytest.approx(
        share, abs=0.015
    )


@pytest.mark.parametrize("availability", ["whole-steps", "immediate", "continuous"])
def test_without_pauses_every_step_is_answered(availability):
    assert tasks(answers(4, mean=0.0, availability=availability)) == [[0], [1], [2], [3]]


def test_a_returning_worker_does_what_is_still_open_and_pauses_once():
    for lag, backlog in ((0, [4]), (2, [2, 3, 4]), (50, [1, 2, 3, 4])):
        assert tasks(answers(8, lag, trace=((0.25,),))) == [[0], [], [], [], backlog, [], [], []]


def test_a_stream_skips_nothing_even_without_lag():
    assert tasks(answers(5, trace=((0.25,),), stateful=True))[4] == [1, 2, 3, 4]


def test_charged_work_takes_time_and_catching_up_is_not_free():
    assert tasks(answers(7, 50, trace=((0.25,),), charge=0.04)) == [[0], [], [], [], [1, 2], [3, 4], []]


def test_stragglers_are_the_same_whatever_the_lag_and_however_many_workers():
    def first_worker(found):
        return [any(worker == 0 for worker, _ in step) for step in found]

    assert first_worker(answers(300)) == first_worker(answers(300, 50, workers=3, copies=3))


@pytest.mark.parametrize("stateful", [False, True])
def test_an_overdue_task_goes_to_another_worker(stateful):
    stuck = {"workers": 2, "lag": 50, "trace": ((100.0,), (0.0,)), "stateful": stateful}
    found = answers(8, **stuck)
    assert found[6] == [(1, step) for step in (range(1, 7) if stateful else [1])]
    assert found[7] == [(1, 7 if stateful else 2)]
    assert not any(answers(8, reassign=math.inf, **stuck)[1:])


@pytest.mark.parametrize("stateful", [False, True])
def test_the_dead_answer_nothing(stateful):
    found = answers(20, 50, 2, 2, 0.0, stateful=stateful, failures=2, fail_at=0.45)
    assert [len(step) for step in found] == [2] * 5 + [0] * 15


def test_pareto_pauses_have_the_same_mean_and_a_heavier_tail():
    light, heavy = (
        np.fromiter(pauses_of(Timing(pauses=name, tail=2.5), 0.1, (), 0, 0), float, 100_000)
        for name in ("exponential", "pareto")
    )
    assert [light.mean(), heavy.mean()] == pytest.approx([0.1, 0.1], rel=0.03)
    assert (heavy > 1).sum() > 20 * (light > 1).sum()


@pytest.mark.parametrize("separator", ",;\t")
def test_a_trace_has_a_column_per_worker_and_repeats(tmp_path, separator):
    path = tmp_path / "pauses.csv"
    path.write_text('# recorded\na,b\n"0.1", 1\n0.2,\n\n0.3,2\n'.replace(",", separator))
    trace = read_trace(str(path))
    assert trace == ((0.1, 0.2, 0.3), (1, 2))
    assert list(itertools.islice(pauses_of(Timing(), 0, trace, 0, 1), 5)) == [1, 2, 1, 2, 1]


@pytest.mark.parametrize(
    ("content", "cause"),
    [("pause\n", "no pauses"), ("0.1\n-1\n", "line 2"), ("0.1\n#N/A,1\n", "line 2"), ("nan\n", "line 1")],
)
def test_a_bad_trace_is_refused(tmp_path, content, cause):
    (tmp_path / "t").write_text(content)
    with pytest.raises(InputError, match=cause):
        read_trace(str(tmp_path / "t"))
