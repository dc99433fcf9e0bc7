"""Estimates and collision warnings as messages."""

import logging
import threading
from collections.abc import Iterator, Sequence

import msgspec
from paho.mqtt.client import Client
from paho.mqtt.reasoncodes import ReasonCode

from codedtrack.common.estimate import Estimate
from codedtrack.common.io.mqtt.address import BrokerAccess, BrokerAddress, topic_level
from codedtrack.common.io.mqtt.connection import QOS, Connection
from codedtrack.common.io.writers.table import estimate_rows
from codedtrack.common.roles.timers import Complaints

log = logging.getLogger(__name__)

_WINDOW = 200  # messages that the broker has not yet acknowledged


def messages(estimate: Estimate, prefix: str) -> Iterator[tuple[str, bytes]]:
    """Topics and payloads. An id is one level, so no vehicle's topic is a warning's."""
    key = {"run": estimate.run, "step": estimate.step}
    rows = estimate_rows(estimate)
    for row in rows:
        level = topic_level(row["id"]) if estimate.is_fleet else "state"
        yield f"{prefix}/{level}", msgspec.json.encode(key | row)
    if estimate.warnings is None:
        return
    columns = {name: column.tolist() for name, column in vars(estimate.warnings).items()}
    for cells in zip(*columns.values(), strict=True):
        warning = dict(zip(columns, cells, strict=True))
        topic = f"{prefix}/warnings/{topic_level(warning['first'])}/{topic_level(warning['second'])}"
        yield topic, msgspec.json.encode(key | {"time": rows[0]["time"]} | warning)


class BrokerSink:
    """Stalls while the broker is away, so that steps wait, and give way, as they do for a slow disk."""

    def __init__(self, address: BrokerAddress, access: BrokerAccess) -> None:
        self._prefix = address.topic
        self._unacknowledged = 0
        self._refused = 0
        self._acknowledged = threading.Condition()
        self._complaints = Complaints(log)
        self.connection = Connection(address, access, self._listen)
        self.connection.open()

    @property
    def undelivered(self) -> int:
        """Messages that the broker has refused, or has yet to take."""
        return self._refused + self._unacknowledged

    def _listen(self, client: Client) -> None:
        client.on_publish = self._published

    def _published(self, _: Client, __: object, ___: int, reason: ReasonCode, ____: object) -> None:
        if reason.is_failure:
            self._refused += 1
            self._complaints.warn(
                "refused",
                f"the broker refused {self._refused:,} messages under {self._prefix} so far: {reason}",
            )
        with self._acknowledged:
            self._unacknowledged -= 1
            self._acknowledged.notify_all()

    def store(self, estimates: Sequence[Estimate]) -> float:
        self.connection.is_up.wait()
        for estimate in estimates:
            for topic, payload in messages(estimate, self._prefix):
                with self._acknowledged:
                    self._acknowledged.wait_for(lambda: self._unacknowledged < _WINDOW)
                    self._unacknowledged += 1
                # If the connection is lost, paho sends it again on the next.
                self.connection.client.publish(topic, payload, QOS)
        return 0.0

    def close(self) -> None:
        with self._acknowledged:
            self._acknowledged.wait_for(lambda: not self._unacknowledged, 3.0)
        self.connection.close()
