import pytest

from codedtrack.common.estimate import Health
from codedtrack.local.demo import advising


@pytest.mark.parametrize(("share", "warnings"), [(0.1, 1), (0.9, 0)])
def test_a_demo_that_cannot_keep_up_names_the_flags_once(share, warnings, monkeypatch):
    shown, said = [], []
    monkeypatch.setattr("codedtrack.local.demo.log.warning", said.append)
    view = advising(lambda health, summary: shown.append(health))
    view(Health(), {})
    for steps in range(1, 100):
        view(Health(steps={"steps": steps, "complete": int(share * steps)}), {})
    assert len(shown) == 100
    assert ["--dt" in text for text in said] == [True] * warnings


@pytest.mark.parametrize(("lost", "warnings"), [(60, 0), (300, 1)])
def test_the_steps_that_a_gains_set_up_costs_are_no_overload(lost, warnings, caplog):
    view = advising(lambda health, summary: None)
    for steps in range(1, 300):
        view(Health(scheme="gain", steps={"steps": steps, "complete": max(steps - lost, 0)}), {})
    assert caplog.text.count("cannot keep up") == warnings
