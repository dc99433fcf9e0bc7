"""The dashboard's shell: one thread follows the feed while the main one serves HTTP."""

import errno
import logging
import os
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import uvicorn

from codedtrack.common.errors import CodedTrackError, InputError
from codedtrack.common.estimate import Estimate, Health
from codedtrack.common.net.subscriber import Subscriber
from codedtrack.common.options import Network
from codedtrack.common.roles.liveness import HealthFile
from codedtrack.services.dashboard import access
from codedtrack.services.dashboard.app import make_app
from codedtrack.services.dashboard.board import Board, FeedState, View
from codedtrack.services.dashboard.controls import Controls
from codedtrack.services.dashboard.settings import Web
from codedtrack.services.dashboard.tiles import BaseMap

log = logging.getLogger(__name__)

_MAX_CONNECTIONS = 256
_NEWS: dict[FeedState, str] = {
    "waiting": "waiting for estimates from the monitor at {}",
    "live": "receiving estimates",
    "silent": "the feed is silent, so estimates are only predictions",
    "stalled": "the monitor is up, but its estimates have stopped",
    "lost": "lost the monitor at {}; waiting for it",
    "finished": "the run has finished",
}


class _Follower:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._board = Board()
        self._lock = threading.Lock()

    def look(self) -> View:
        with self._lock:
            return self._board.view(time.monotonic())

    def follow(self, server: uvicorn.Server) -> None:
        said = None
        alive = HealthFile(self._network.health_file)
        try:
            with Subscriber(self._network, Estimate, Health) as subscriber:
                while not server.should_exit:
                    alive.touch()
                    message = subscriber.receive(0.1)
                    with self._lock:
                        if message is not None:
                            self._board.take(message, time.monotonic())
                        self._board.count_dropped(subscriber.dropped)
                        feed = self._board.feed(time.monotonic())
                    if feed != said:
                        log.info("%s", _NEWS[said := feed].format(self._network.monitor))
        finally:
            # A page that could never change again must not pass its health check.
            server.should_exit = True


def _listen(bind: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in bind else socket.AF_INET
    try:
        listener = socket.create_server(("" if bind == "*" else bind, port), family=family)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise CodedTrackError(f"port {port} is in use. Choose another with --port.") from None
        raise InputError(f"cannot listen on --bind {bind} --port {port}: {error.strerror}") from None
    # Inherited by connections. A reply's head and body are two writes, and the second would wait 40 ms.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _controls(fd: int | None) -> Controls | None:
    if fd is None:
        return None
    try:
        os.set_blocking(fd, False)
    except (OSError, OverflowError):
        raise InputError(f"--control-fd {fd} is not an open file descriptor") from None
    return Controls(partial(os.write, fd))


def _announce(listener: socket.socket) -> None:
    host, port = listener.getsockname()[:2]
    shown = "localhost" if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
    reach = "" if access.is_local(host) else f" (listening on {host}, with no login)"
    log.info("open http://%s:%d%s", shown, port, reach)


def serve(network: Network, web: Web, control_fd: int | None = None) -> None:
    """Run until SIGTERM or SIGINT."""
    follower = _Follower(network)
    hosts = access.allowed_hosts(network.bind, web.allow_hosts)
    base_map = BaseMap(web.tiles, web.tiles_attribution) if web.tiles else None
    config = uvicorn.Config(
        make_app(follower.look, _controls(control_fd), hosts, base_map),
        log_config=None,
        log_level="error",
        access_log=False,
        lifespan="off",
        ws="none",
        proxy_headers=False,
        server_header=False,
        limit_concurrency=_MAX_CONNECTIONS,
        timeout_graceful_shutdown=1,
    )
    server = uvicorn.Server(config)
    # Uvicorn raises the signal again once it has stopped, which must then do no harm.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: setattr(server, "should_exit", True))
    with _listen(network.bind, web.port) as listener, ThreadPoolExecutor(1) as pool:
        _announce(listener)
        following = pool.submit(follower.follow, server)
        try:
            server.run([listener])
        finally:
            server.should_exit = True
        following.result()
