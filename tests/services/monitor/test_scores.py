import numpy as np
import pytest

from codedtrack.common.tracking.scoring import Scores


def test_a_long_run_is_summed_up_seldom_and_wholly_at_its_end():
    scores, ages = Scores(), []
    for step in range(5000):
        scores.add({"age": float(step)})
        ages.append(scores.summary(final=False)["age"])
    assert ages == pytest.approx([step / 2 for step in range(5000)], rel=0.02)
    assert len(set(ages[-1000:])) < 15
    assert scores.summary(final=True)["age"] == 4999 / 2


def test_a_whole_logs_nees_is_of_all_its_steps():
    scores = Scores()
    for value in (4.0, np.nan, 0.0):
        scores.extend({"nees": np.full(150_000, value)})
    assert scores.summary(final=True)["nees"] == 2
