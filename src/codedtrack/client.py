"""Listen to a running cluster."""

import logging
import math
import time
from collections.abc import Callable, Iterator

from codedtrack.common.errors import CodedTrackError
from codedtrack.common.estimate import Estimate, Health
from codedtrack.common.net import transport
from codedtrack.common.net.subscriber import Subscriber
from codedtrack.common.options import Network
from codedtrack.common.roles.timers import Every

log = logging.getLogger(__name__)


def _monitor(network: Network) -> str:
    return "{}:{}".format(*transport.address(network, transport.BROADCAST))


def health(network: Network, timeout: float) -> Health:
    with Subscriber(network, Health) as subscriber:
        found: Health | None = subscriber.receive(timeout)
    if found is None:
        raise CodedTrackError(
            f"no monitor answered at {_monitor(network)} within {timeout:g} s. "
            "Is a cluster running? Check --monitor, and --keys if it uses them."
        )
    return found


def estimates(
    network: Network, timeout: float | None, meanwhile: Callable[[], None] = lambda: None
) -> Iterator[Estimate]:
    """Each estimate from now on, until the run finishes. Steps that this reader misses are logged.

    `meanwhile` is called at least once a second.
    """
    with Subscriber(network, Estimate, Health) as subscriber:
        last: Estimate | None = None
        since = time.monotonic()
        remind = Every(10.0)
        while True:
            meanwhile()
            message = subscriber.receive(min(1.0, timeout or 1.0))
            if isinstance(message, Estimate):
                if last and last.run == message.run and message.latency and message.step > last.step + 1:
                    log.warning("steps %d to %d did not arrive", last.step + 1, message.step - 1)
                yield (last := message)
                since = time.monotonic()
            elif isinstance(message, Health) and message.finished:
                return
            elif time.monotonic() - since > (timeout or math.inf):
                raise CodedTrackError(f"no estimate came from {_monitor(network)} within {timeout:g} s")
            elif (message is None or message.run is None) and remind.due(time.monotonic()):
                log.info(
                    "waiting for %s",
                    message.waiting_for if message else f"the monitor at {_monitor(network)}",
                )
