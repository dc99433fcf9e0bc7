"""A subscription as an observer's source."""

import logging
import threading
import time
from collections import deque
from collections.abc import Iterator

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.reasoncodes import ReasonCode

from codedtrack.common.io.mqtt.address import BrokerAccess, BrokerAddress
from codedtrack.common.io.mqtt.connection import QOS, Connection
from codedtrack.common.io.mqtt.payloads import Delivery, PayloadReader
from codedtrack.common.rows import Rows, TimeFormat

log = logging.getLogger(__name__)

_BATCH = 2_000  # messages
# Seconds between batches. Converting one message costs about as much as converting fifty.
_GATHERING = 0.02
_BYTES_PER_MESSAGE = 300  # besides its topic and payload


class BrokerSource:
    """Takes messages as fast as they come, since a broker silently drops what a client is too slow for."""

    most_bytes = 64 * 2**20

    def __init__(self, address: BrokerAddress, access: BrokerAccess, reader: PayloadReader) -> None:
        self._address = address
        self._reader = reader
        self._waiting: deque[Delivery] = deque()
        self._bytes = 0
        self._overflow = 0
        self._is_closed = False
        self._arrived = threading.Condition()
        self._is_subscribed = False
        self._connection = Connection(address, access, self._subscribe)
        self._connection.open()

    def is_ready(self) -> bool:
        """Whether the broker has granted the subscription. Raises if it never will."""
        self._connection.check()
        return self._is_subscribed

    def _subscribe(self, client: Client) -> None:
        client.on_message = self._receive
        client.on_subscribe = self._granted
        client.subscribe(self._address.topic, QOS)

    def _granted(self, _: Client, __: object, ___: int, reasons: list[ReasonCode], ____: object) -> None:
        if reasons[0].is_failure:
            self._connection.refuse(f"it refused the subscription to {self._address.topic} ({reasons[0]})")
        else:
            log.info("subscribed to %s", self._address.topic)
            self._is_subscribed = True

    @staticmethod
    def _size(delivery: Delivery) -> int:
        return len(delivery.topic) + len(delivery.payload) + _BYTES_PER_MESSAGE

    def _receive(self, _: Client, __: object, message: MQTTMessage) -> None:
        delivery = Delivery(
            message.topic,
            bytes(message.payload),
            bool(message.retain),
            bool(message.dup),
            message.mid,
            time.time(),
        )
        with self._arrived:
            self._waiting.append(delivery)
            self._bytes += self._size(delivery)
            while self._bytes > self.most_bytes:
                self._take()
                self._overflow += 1
            self._arrived.notify()

    def _take(self) -> Delivery:
        delivery = self._waiting.popleft()
        self._bytes -= self._size(delivery)
        return delivery

    def __iter__(self) -> Iterator[Rows]:
        while not self._is_closed:
            self._connection.check()
            with self._arrived:
                self._arrived.wait_for(lambda: self._waiting, 0.2)
                deliveries = [self._take() for _ in range(min(len(self._waiting), _BATCH))]
                overflow = self._overflow
                self._overflow = 0
            yield from self._reader.read(deliveries, time.time(), overflow)
            if 0 < len(deliveries) < _BATCH:
                time.sleep(_GATHERING)

    @property
    def counts(self) -> dict[str, int]:
        return self._reader.counts

    @property
    def time_format(self) -> TimeFormat:
        return self._reader.time_format

    def close(self) -> None:
        self._is_closed = True
        self._connection.close()
