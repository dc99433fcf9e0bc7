"""Keep an outgoing connection alive where ZeroMQ and TCP would not.

ZeroMQ never dials again after a failed handshake. TCP waits a quarter of an hour for a peer that is cut off,
and its one remedy, a timeout for unsent data, also drops a live peer that has only stopped reading.
"""

import errno
import logging
import math
import socket
import struct
import sys
import time
from collections import Counter

import zmq
from zmq.utils.monitor import parse_monitor_message

from codedtrack.common.roles.timers import Complaints

log = logging.getLogger(__name__)

_LOOK_EVERY = 1.0  # seconds
_UNANSWERED = 5_000  # milliseconds
_REFUSED = (
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
)
_EVENTS = zmq.EVENT_CONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | _REFUSED
# Of Linux's tcp_info: retransmits, probes, last_data_sent and last_ack_recv.
_TCP_INFO = struct.Struct("=2xBB40xI8xI")
SEES_CUTS = sys.platform == "linux"  # whether `is_cut_off` can tell


def is_cut_off(descriptor: int) -> bool:
    """Whether the peer's machine has stopped answering. That of a paused process still answers."""
    if sys.platform != "linux":
        return False
    try:
        with socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_STREAM) as copy:
            info = copy.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
        retransmits, probes, since_sent, since_answered = _TCP_INFO.unpack(info)
    except (OSError, struct.error):  # ZeroMQ has closed it meanwhile.
        return False
    asking = probes >= 2 or (retransmits >= 2 and since_sent < since_answered)
    return bool(asking and since_answered > _UNANSWERED)


class Line:
    """Dials one endpoint for a socket, and again whenever that is needed."""

    def __init__(
        self, dialler: "zmq.Socket[bytes]", endpoint: str, dropped: Counter[str], complaints: Complaints
    ) -> None:
        self._dialler = dialler
        self._endpoint = endpoint
        self._dropped = dropped
        self._complaints = complaints
        address = f"inproc://line-{id(self)}-{time.monotonic_ns()}"
        dialler.monitor(address, _EVENTS)
        self._events = dialler.context.socket(zmq.PAIR)
        self._events.rcvhwm = 0  # A full queue would block all of the context's sockets.
        self._events.linger = 0
        self._events.connect(address)
        self._descriptor = -1
        self._is_up = False
        self._was_dropped = False  # since it was dialled
        self._refusals = 0  # in a row
        self._look = math.inf  # when to dial again, or to ask TCP how the peer is

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._look

    def dial(self) -> None:
        self._dialler.connect(self._endpoint)
        self._is_up = self._was_dropped = False
        self._look = time.monotonic() + _LOOK_EVERY

    def _note(self, event: int, value: int) -> None:
        if event == zmq.EVENT_CONNECTED:
            self._descriptor = value
        elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._is_up = True
            self._refusals = 0
        else:
            self._is_up = False
            self._was_dropped = True
            self._refusals += bool(event & _REFUSED)

    def mend(self) -> bool:
        """Call this before each send. True if the connection broke, and so what was last sent may be lost."""
        broke = False
        while zmq.zmq_poll([(self._events, int(zmq.POLLIN))], 0):
            was_up = self._is_up
            event = parse_monitor_message(self._events.recv_multipart())
            self._note(event["event"], event["value"])
            broke |= was_up and not self._is_up
        if not self.is_due:
            return broke
        self._look = time.monotonic() + _LOOK_EVERY
        if self._is_up and is_cut_off(self._descriptor):
            self._dropped["cut_off"] += 1
            self._complaints.warn("cut", f"{self._endpoint} has stopped answering; dialling it again")
            self._redial()
            return True
        if not self._is_up and self._was_dropped:
            if self._refusals > 1:  # One may be a peer that was killed at that moment.
                self._complaints.warn(
                    "handshake",
                    f"the handshake with {self._endpoint} fails; do both ends have the same --keys?",
                )
            self._redial()
        return broke

    def _redial(self) -> None:
        try:
            self._dialler.disconnect(self._endpoint)
        except zmq.ZMQError as error:
            if error.errno != errno.ENOENT:  # After some refusals, ZeroMQ has forgotten the endpoint itself.
                raise
        self.dial()

    def close(self) -> None:
        if not self._dialler.closed:
            self._dialler.monitor(None, 0)
        self._events.close()
