"""The coded gain in containers, as docs/guides/gain.md starts it."""

import pytest
from images import run

pytestmark = [pytest.mark.docker, pytest.mark.timeout(600)]


def test_estimates_stay_exact_on_the_last_of_three_workers_and_the_gain_is_kept(stack):
    settings = {"CODEDTRACK_SCHEME": "gain", "CODEDTRACK_RATE": "2/3", "CODEDTRACK_STRAGGLERS": 0}
    with stack.up("--scale=worker=3", "--scale=dashboard=0", **settings) as audience:
        audience.estimate(lambda each: each.exact)
        survivor, *others = stack.containers("worker")
        run("docker", "kill", *others)
        audience.sees([survivor])
        now = audience.estimate().step
        later = audience.estimate(lambda each: each.step > now and each.exact and "ideal" in each.errors)
        assert later.errors["rmse"] == pytest.approx(later.errors["ideal"], rel=0.01)
        assert ".gain" in run("docker", "exec", *stack.containers("encoder"), "ls", "/state")
