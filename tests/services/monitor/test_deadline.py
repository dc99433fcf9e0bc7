"""When the monitor stops waiting for results."""

import pytest
from fleets import make_run

from codedtrack.common.estimate import Estimate
from codedtrack.common.net.messages import Start
from codedtrack.services.monitor.core import MonitorCore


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
