"""ZeroMQ sockets that never block, never queue without bound, and with keys admit only known peers."""

import ipaddress
import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any
from weakref import WeakSet

import zmq

from codedtrack.common import wire
from codedtrack.common.errors import CodedTrackError, InputError
from codedtrack.common.limits import MAX_MESSAGE_BYTES, MAX_WORKERS
from codedtrack.common.net.keys import Keys
from codedtrack.common.net.line import SEES_CUTS, Line
from codedtrack.common.net.outbox import Outbox as Outbox
from codedtrack.common.net.outbox import RepeatingOutbox as RepeatingOutbox
from codedtrack.common.net.outbox import Socket as Socket
from codedtrack.common.net.outbox import send as send
from codedtrack.common.options import Network
from codedtrack.common.roles.timers import Complaints

log = logging.getLogger(__name__)

ENCODER_PORT, MONITOR_PORT = 5570, 5572
_HIGH_WATER_MARK = 64
# A replay's observations are megabytes each, and fill whatever queues lie before the encoder.
_REPLAY_MARK = 2
_GIVE_UP = 120_000  # milliseconds, on links where no Line can tell a cut from a pause
_POLLIN = int(zmq.POLLIN)
_NOBLOCK = int(zmq.NOBLOCK)
_SILENCE = 3.0  # seconds after which a subscription is made anew


@dataclass(frozen=True)
class Channel:
    server: str
    offset: int  # from the server's port
    clients: tuple[str, ...]


OBSERVATIONS = Channel("encoder", 0, ("observer",))
HELLOS = Channel("encoder", 1, ("worker",))
BROADCAST = Channel("monitor", 0, ("encoder", "worker", "subscriber"))
RESULTS = Channel("monitor", 1, ("worker",))
PLANS = Channel("monitor", 2, ("encoder",))
TASKS = Channel("worker", 0, ("encoder",))


def address(network: Network, link: Channel) -> tuple[str, int]:
    given, default = (
        (network.encoder, ENCODER_PORT) if link.server == "encoder" else (network.monitor, MONITOR_PORT)
    )
    host, _, port = given.partition(":")
    return "127.0.0.1" if host == "localhost" else host, int(port or default) + link.offset


def _numeric(host: str) -> ipaddress.IPv4Address | None:
    try:
        return ipaddress.IPv4Address(host)
    except ValueError:
        return None


def _bad_host(link: Channel, host: str) -> InputError:
    return InputError(f"--{link.server}: {host!r} is not a host name or an IPv4 address")


@lru_cache(MAX_WORKERS)  # The encoder asks at every hello.
def is_loopback(host: str) -> bool:
    return host == "localhost" or bool((ip := _numeric(host)) and ip.is_loopback)


def guard_bind(network: Network) -> None:
    if not (is_loopback(network.bind) or network.keys or network.insecure):
        raise InputError(
            f"--bind {network.bind} would let anyone on the network read and forge messages. Give --keys "
            "(see `codedtrack keys`), or --insecure on a network that you trust."
        )


class _Admitted:
    """Answers the authenticator's question for one link."""

    def __init__(self, keys: Keys, link: Channel, dropped: Counter[str], complaints: Complaints) -> None:
        self._known = {keys.public(role) for role in link.clients}
        self._link, self._dropped, self._complaints = link, dropped, complaints
        # The authenticator has its own thread, which must not add a key while the role reads the counts.
        dropped["unknown_key"] += 0

    def callback(self, domain: str, key: bytes) -> bool:
        if key not in self._known:
            self._dropped["unknown_key"] += 1
            self._complaints.warn(
                "key", f"refused a peer without the key of: {', '.join(self._link.clients)}"
            )
        return key in self._known


def receive(socket: Socket, is_ready: bool = False) -> zmq.Frame | None:
    """The next frame, if one is waiting. With `is_ready`, a poll has just said so."""
    try:
        # Asking first is several times cheaper than a failed read, which raises.
        if is_ready or zmq.zmq_poll([(socket, _POLLIN)], 0):
            return socket.recv(_NOBLOCK, copy=False)
    except zmq.Again:
        pass
    return None


class Inbox:
    """A PULL or SUB socket that yields only well-formed messages of the expected kinds."""

    def __init__(self, owner: "Transport", socket: Socket, kinds: tuple[type, ...], limit: int) -> None:
        self._owner, self.socket, self._kinds, self._limit = owner, socket, kinds, limit
        self.heard = time.monotonic()

    def take(self, is_ready: bool = False) -> zmq.Frame | None:
        """The first frame of the next message, if one is waiting."""
        if (frame := receive(self.socket, is_ready)) is not None:
            self.heard = time.monotonic()
            part = frame
            while part.more:
                part = self.socket.recv(copy=False)
        return frame

    def _parse(self, frame: zmq.Frame) -> Any:
        if frame.more:
            raise wire.WireError("malformed", "a message is one frame")
        if len(frame) > self._limit:
            raise wire.WireError("oversize", f"{len(frame)} bytes; the limit is {self._limit}")
        message = wire.unpack(frame.buffer)
        if not isinstance(message, self._kinds):
            raise wire.WireError("malformed", f"a {message.wire_name} message does not belong on this port")
        return message

    def open(self, frame: zmq.Frame) -> Any:
        """The frame's message, or None if that was dropped."""
        try:
            return self._parse(frame)
        except wire.WireError as error:
            self._owner.drop(error.reason, str(error))
        return None

    def drain(self, most: int = 256) -> Iterator[tuple[Any, zmq.Frame]]:
        for _ in range(most):
            if (frame := self.take()) is None:
                return
            if (message := self.open(frame)) is not None:
                yield message, frame

    def refresh(self) -> None:
        """Nothing to do for a bound socket."""


class Subscription(Inbox):
    def __init__(self, owner: "Transport", kinds: tuple[type, ...]) -> None:
        self._owner = owner
        self._chosen = kinds
        super().__init__(owner, self._open(), kinds, MAX_MESSAGE_BYTES)

    def _open(self) -> Socket:
        socket = self._owner.connect(zmq.SUB, BROADCAST)
        for kind in self._chosen:
            socket.subscribe(wire.topic(kind))
        return socket

    def choose(self, *kinds: type) -> None:
        """Hear only these from now on. One that is already on its way may still come."""
        if kinds != self._chosen:
            for kind in set(self._chosen) ^ set(kinds):
                (self.socket.subscribe if kind in kinds else self.socket.unsubscribe)(wire.topic(kind))
            self._chosen = kinds

    def refresh(self) -> None:
        """A SUB cannot tell a dead connection from a quiet one, and some errors stop it reconnecting."""
        if time.monotonic() - self.heard > _SILENCE and not self.socket.poll(0):
            self.socket.close()
            self.socket = self._open()
            self.heard = time.monotonic()


class Transport:
    """All of one role's sockets."""

    def __init__(
        self, network: Network, role: str, dropped: Counter[str] | None = None, *, replay: bool = False
    ) -> None:
        self.network = network
        self._replay = replay
        self.dropped: Counter[str] = Counter() if dropped is None else dropped
        self._keys = Keys(network.keys, role) if network.keys else None
        self._contexts: dict[str, zmq.Context[Socket]] = {}
        self._lines: WeakSet[Line] = WeakSet()
        self._authenticator: Any = None
        self._complaints = Complaints(log)

    def __enter__(self) -> "Transport":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        for line in self._lines:  # First: an event that nobody can take would block its context.
            line.close()
        if self._authenticator is not None:
            self._authenticator.stop()
        for context in self._contexts.values():
            context.destroy()
        self._authenticator = None
        self._contexts = {}

    def drop(self, reason: str, detail: str) -> None:
        self.dropped[reason] += 1
        self._complaints.warn(reason, f"dropped a message: {detail}")

    def _socket(self, kind: int, link: Channel, host: str, context: str = "") -> Socket:
        if context not in self._contexts:
            self._contexts[context] = zmq.Context()
        socket = self._contexts[context].socket(kind)
        socket.linger = 0
        socket.hwm = _REPLAY_MARK if self._replay and link is OBSERVATIONS else _HIGH_WATER_MARK
        socket.maxmsgsize = MAX_MESSAGE_BYTES
        if not is_loopback(host):
            # A peer cut off the network sends no reset; without these TCP would wait a quarter of an hour.
            socket.tcp_keepalive = 1
            socket.tcp_keepalive_idle = 2
            socket.tcp_keepalive_intvl = 1
            socket.tcp_keepalive_cnt = 3
            if not (kind == zmq.PUSH and SEES_CUTS):
                socket.setsockopt(zmq.TCP_MAXRT, _GIVE_UP)
        if self._keys:
            socket.curve_secretkey = self._keys.secret
            socket.curve_publickey = self._keys.own
        return socket

    def _admit(self, socket: Socket, link: Channel, keys: Keys) -> None:
        if self._authenticator is None:
            from zmq.auth.thread import ThreadAuthenticator

            self._authenticator = ThreadAuthenticator(self._contexts[""])
            self._authenticator.start()
        domain = f"{link.server}{link.offset}"
        self._authenticator.configure_curve_callback(
            domain, _Admitted(keys, link, self.dropped, self._complaints)
        )
        socket.curve_server = True
        socket.zap_domain = domain.encode()

    def bind(self, kind: int, link: Channel) -> Socket:
        guard_bind(self.network)
        host = "127.0.0.1" if self.network.bind == "localhost" else self.network.bind
        socket = self._socket(kind, link, host)
        if kind == zmq.XPUB:
            socket.sndhwm = 4 * _HIGH_WATER_MARK
        if self._keys:
            self._admit(socket, link, self._keys)
        port = "*" if link is TASKS else address(self.network, link)[1]
        try:
            socket.bind(f"tcp://{host}:{port}")
        except zmq.ZMQError as error:
            hint = f" Is another {link.server} running?" if error.errno == zmq.EADDRINUSE else ""
            raise CodedTrackError(
                f"cannot listen on {host}:{port}: {zmq.strerror(error.errno or 0)}.{hint}"
            ) from None
        return socket

    def _dialler(self, kind: int, link: Channel, host: str) -> Socket:
        # Looking up a name blocks its context's I/O thread, so each name gets a context of its own.
        socket = self._socket(kind, link, host, "" if _numeric(host) else host)
        socket.connect_timeout = 1000
        socket.reconnect_ivl = 50
        socket.immediate = kind == zmq.PUSH
        if self._keys:
            socket.curve_serverkey = self._keys.public(link.server)
        return socket

    def connect(self, kind: int, link: Channel, at: tuple[str, int] | None = None) -> Socket:
        host, port = at or address(self.network, link)
        socket = self._dialler(kind, link, host)
        try:
            socket.connect(f"tcp://{host}:{port}")
        except zmq.ZMQError:
            socket.close()
            raise _bad_host(link, host) from None
        return socket

    def listen(self, link: Channel, *kinds: type, limit: int = MAX_MESSAGE_BYTES) -> Inbox:
        return Inbox(self, self.bind(zmq.PULL, link), kinds, limit)

    def push(
        self,
        link: Channel,
        at: tuple[str, int] | None = None,
        delayed: Callable[[bytes, float], bytes] | None = None,
    ) -> Outbox:
        """With `delayed`, a RepeatingOutbox."""
        host, port = at or address(self.network, link)
        socket = self._dialler(zmq.PUSH, link, host)
        line = Line(socket, f"tcp://{host}:{port}", self.dropped, self._complaints)
        self._lines.add(line)
        outbox = (
            RepeatingOutbox(socket, self.dropped, line, delayed)
            if delayed
            else Outbox(socket, self.dropped, line)
        )
        try:
            line.dial()
        except zmq.ZMQError:
            outbox.close()
            raise _bad_host(link, host) from None
        return outbox

    def pack(self, message: Any) -> bytes | None:
        try:
            return wire.pack(message)
        except (TypeError, KeyError, OverflowError, ValueError) as error:
            self.drop("unsendable", f"{message.wire_name}: {error}")
        return None

    def post(self, outbox: Outbox, message: Any, keep: bool = True) -> None:
        """Send a message. A heartbeat is not worth keeping for later, and must not overtake what was."""
        if (keep or not outbox.waiting) and (frame := self.pack(message)) is not None:
            outbox.send(frame) if keep else outbox.offer(frame)

    def subscribe(self, *kinds: type) -> Subscription:
        return Subscription(self, kinds)


def wait(inboxes: list[Inbox], outboxes: list[Outbox], seconds: float) -> None:
    """Sleep until there is something to read or room to write, then send what can be sent."""
    for inbox in inboxes:
        inbox.refresh()
    if seconds > 0:
        sockets = [(inbox.socket, _POLLIN) for inbox in inboxes]
        sockets += [(outbox.socket, int(zmq.POLLOUT)) for outbox in outboxes if outbox.waiting]
        # Rounded up, since poll counts whole milliseconds and would otherwise spin.
        if sockets:
            zmq.zmq_poll(sockets, int(seconds * 1000) + 1)
        else:
            time.sleep(seconds)
    for outbox in outboxes:
        outbox.flush()
