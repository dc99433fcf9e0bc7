import math
import time

import numpy as np
import pytest
import zmq

from codedtrack.common import wire
from codedtrack.common.net import transport
from codedtrack.common.net.gathering import Gathering
from codedtrack.common.net.messages import Pulse, Result
from codedtrack.common.net.transport import Transport
from codedtrack.common.roles.core import Awaited
from codedtrack.local.cluster import reserve_ports

LONG, SHORT = 60, 0.05


class Ends:
    def __init__(self, monitor, peer):
        self.monitor = monitor
        self.plans = monitor.listen(transport.PLANS, Pulse)
        self.results = monitor.listen(transport.RESULTS, Result)
        self.gathering = Gathering(self.plans, self.results)
        self._outboxes = [peer.push(link) for link in (transport.PLANS, transport.RESULTS)]
        self.to_plans, self.to_results = (outbox.socket for outbox in self._outboxes)
        assert self.to_plans.poll(60_000, zmq.POLLOUT) and self.to_results.poll(60_000, zmq.POLLOUT)

    def answer(self, step, names, payload=None):
        for name in names:
            self.to_results.send(wire.pack(Result("r", 1, step, 0, 0, name, payload)))

    def sleeps_out(self, awaited, seconds):
        began = time.monotonic()
        self.gathering.wait(awaited, seconds)
        return time.monotonic() - began >= seconds

    def workers(self, until=math.inf):
        return "".join(result.worker for result, _ in self.gathering.messages(until))


@pytest.fixture
def ends():
    network, claim = reserve_ports()
    with claim, Transport(network, "monitor") as monitor, Transport(network, "worker") as peer:
        yield Ends(monitor, peer)


@pytest.mark.parametrize("payload", [None, np.ones((2, 1))])
def test_it_sleeps_until_enough_results_of_the_open_step_have_come(ends, payload):
    ends.answer(4, "ab", payload)
    ends.to_results.send_multipart([b"two", b"parts"])
    ends.answer(5, "cde", payload)
    assert not ends.sleeps_out(Awaited(3, after=4), LONG)
    woken = time.time()
    held = list(ends.gathering.messages(math.inf))
    assert "".join(result.worker for result, _ in held) == "abcde"
    assert max(came for _, came in held) <= woken
    assert ends.monitor.dropped == {"malformed": 1}


def test_too_few_results_are_kept_until_the_time_is_up(ends):
    ends.answer(5, "a")
    assert ends.results.socket.poll(60_000)
    assert ends.sleeps_out(Awaited(2, after=4), SHORT)
    assert ends.workers() == "a"


def test_a_plan_ends_the_sleep_unless_it_can_wait(ends):
    ends.to_plans.send(wire.pack(Pulse(1, None)))
    assert not ends.sleeps_out(Awaited(), LONG)
    assert ends.sleeps_out(Awaited(plans_can_wait=True), SHORT)
    assert [pulse.epoch for pulse, _ in ends.gathering.messages(math.inf)] == [1]


def test_a_flood_of_old_results_ends_the_sleep_and_a_deadline_holds_none_of_them_back(ends):
    ends.answer(4, "a" * 64)
    assert not ends.sleeps_out(Awaited(2, after=4), LONG)
    assert ends.workers(until=0) == "a" * 64
