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
