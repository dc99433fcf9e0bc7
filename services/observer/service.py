"""The observer's socket and clock."""

import logging
import math
import os
import queue
import secrets
import socket
import threading
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import zmq

from codedtrack.common import wire
from codedtrack.common.errors import InputError
from codedtrack.common.limits import MAX_OBSERVATION_BYTES
from codedtrack.common.net import transport
from codedtrack.common.net.transport import Transport
from codedtrack.common.options import DEFAULT_SHARD_SIZE, Network
from codedtrack.common.roles.liveness import HealthFile
from codedtrack.common.roles.timers import Every
from codedtrack.common.rows import Angles, Feed, Rows
from codedtrack.common.run import LULL
from codedtrack.services.observer.playback import Playback
from codedtrack.services.observer.reports import Numbering, Report
from codedtrack.services.observer.source import LiveSource

log = logging.getLogger(__name__)

# Seconds from announcing a run to its first step, for the workers and the monitor to learn of it.
LEAD = 0.5
_SHARDED_LEAD = 2.0  # They load more libraries for a large fleet.
_KEEP_ALIVE = 0.5

# What a source's thread hands over: rows with the counts so far, its error, or None at its end.
_Piece = tuple[Rows, dict[str, int]] | Exception | None


def _delayed(frame: bytes, seconds: float) -> bytes:
    message = wire.unpack(frame)
    return wire.pack(replace(message, waited=message.waited + seconds))


class Uplink:
    """An observer's connection. While the encoder is away, reports wait here, within bounds."""

    def __init__(self, network: Network, stop: threading.Event | None = None, unpaced: bool = False) -> None:
        self._sockets = Transport(network, "observer", replay=unpaced)
        self._outbox = self._sockets.push(transport.OBSERVATIONS, delayed=None if unpaced else _delayed)
        self._stop = stop or threading.Event()
        self._alive = HealthFile(network.health_file)
        self._numbering = Numbering(f"{socket.gethostname()[:24]}-{secrets.token_hex(4)}-{os.getpid()}")
        self._where = "{}:{}".format(*transport.address(network, transport.OBSERVATIONS))
        self._remind = Every(10.0)
        self._last_sent = time.monotonic()
        self._remind.due(time.monotonic() - 9.0)  # A moment's wait is not worth a line.
        self.feed: Feed | None = None

    @property
    def stopped(self) -> bool:
        return self._stop.is_set()

    def _say_waiting(self) -> None:
        if self._remind.due(time.monotonic()):
            log.info("waiting for the encoder at %s", self._where)

    def connect(self, timeout: float = math.inf) -> bool:
        end = time.monotonic() + timeout
        while not self._outbox.socket.poll(50, zmq.POLLOUT):
            self._alive.touch()
            self._outbox.mend()
            if self.stopped or time.monotonic() > end:
                return False
            self._say_waiting()
        return True

    def send(self, report: Report) -> None:
        rows = report.rows
        if rows is not None and rows.values.nbytes + rows.sigmas.nbytes > MAX_OBSERVATION_BYTES // 4:
            self.send(Report(rows.take(slice(len(rows) // 2)).compact(), waited=report.waited))
            self.send(replace(report, rows=rows.take(slice(len(rows) // 2, None)).compact()))
            return
        self._outbox.send(wire.pack(self._numbering.message(report, self.feed)))
        self._last_sent = time.monotonic()
        self._alive.touch()

    def idle(self, until: float, keep_alive: bool = True) -> None:
        """Wait until this Unix time, sending what is queued."""
        while (left := until - time.time()) > 0 and not self.stopped:
            self._alive.touch()
            self._outbox.mend()
            if self._outbox.waiting:
                self._say_waiting()
                transport.wait([], [self._outbox], min(left, 0.1))
            elif keep_alive and time.monotonic() - self._last_sent > _KEEP_ALIVE:
                self.send(Report())
            else:
                time.sleep(min(left, 0.1))

    def drain(self, timeout: float = math.inf) -> bool:
        """Wait until nothing is queued here."""
        end = time.monotonic() + timeout
        while self._outbox.waiting and not self.stopped and time.monotonic() < end:
            self._alive.touch()
            transport.wait([], [self._outbox], 0.1)
        return not self._outbox.waiting

    def close(self) -> None:
        self._outbox.close(linger=200 if self.stopped else 5_000)
        self._sockets.close()


def replay(uplink: Uplink, feed: Feed, reports: Iterable[Report]) -> None:
    """Send as fast as the encoder takes them."""
    uplink.feed = feed
    for report in reports:
        uplink.send(report)
        if not uplink.drain():
            return
    uplink.idle(math.inf, keep_alive=False)  # Leaving could cut off what is still in the socket.


def play(uplink: Uplink, feed: Feed, reports: Iterable[Report], wall: float | None = None) -> None:
    """Send each report at its time. `wall` is when the first step happens, by default very soon."""
    if not uplink.connect():
        return
    if wall is None:
        wall = time.time() + (_SHARDED_LEAD if feed.vehicles > DEFAULT_SHARD_SIZE else LEAD)
    uplink.feed = replace(feed, wall=wall)
    uplink.send(Report())
    log.info("reporting a step every %g s", feed.dt)
    began = time.time()
    for report in reports:
        making = time.time() - began
        uplink.idle(moment := wall + (report.until or 0.0) - (feed.start or 0.0))
        if uplink.stopped:
            uplink.send(Report(final=True))
            return
        uplink.send(report)
        if report.references and not report.final:  # Simulating the next step could delay this one.
            span = min(feed.dt or 0.0, _KEEP_ALIVE)
            uplink.idle(moment + min(LULL * span, span - 1.5 * making))
        began = time.time()
    uplink.drain()
    log.info("all is sent")


def _read(source: LiveSource, into: "queue.Queue[_Piece]") -> None:
    try:
        for rows in source:
            into.put((rows, source.counts))
        into.put(None)
    except Exception as error:  # Raised again in the main thread.
        into.put(error)


class _Relay:
    def __init__(self, uplink: Uplink, source: LiveSource, playback: Playback, angles: Angles) -> None:
        self._uplink = uplink
        self._source = source
        self._playback = playback
        self._angles = angles
        self._pieces: queue.Queue[_Piece] = queue.Queue(4)
        self._has_ended = False
        self.counted: Counter[str] = Counter()
        self.sent = 0
        threading.Thread(target=_read, args=(source, self._pieces), daemon=True).start()

    @property
    def is_done(self) -> bool:
        return self._has_ended and self._playback.is_empty

    def _take(self, piece: _Piece) -> None:
        if isinstance(piece, Exception):
            raise piece
        if piece is None:
            self._has_ended = True
            self._playback.finish(time.time())
            return
        rows, counts = piece
        if len(rows):
            self._playback.take(rows, self._source.time_format, time.time())
            feed = self._playback.feed
            self._uplink.feed = feed and replace(feed, angles=self._angles)
        if skipped := Counter(counts) - self.counted:
            self._uplink.send(Report(skipped=dict(skipped)))
            self.counted += skipped

    def _send(self) -> None:
        for report in self._playback.due(time.time()):
            self._uplink.send(report)
            self.sent += len(report.rows or ())

    def turn(self) -> None:
        """Wait for the source or for a row's time, but not long."""
        until = min(self._playback.wake, time.time() + 0.1)
        if self._has_ended or self._playback.is_full:
            self._uplink.idle(until)
        else:
            try:
                self._take(self._pieces.get(timeout=max(until - time.time(), 0.0)))
            except queue.Empty:
                self._uplink.idle(time.time() + 0.001, keep_alive=self._uplink.feed is not None)
        self._send()

    def flush(self) -> None:
        """Send what has been read and is due."""
        for _ in range(self._pieces.qsize()):
            self._take(self._pieces.get())
        self._send()


def relay(
    uplink: Uplink, source: LiveSource, dt: float | None, clock: str = "auto", angles: Angles = "compass"
) -> None:
    """Send a live source's rows as they come, or a recording's at their own pace."""
    if not uplink.connect():
        return
    relayed = _Relay(uplink, source, Playback(clock, dt), angles)
    while not (relayed.is_done or uplink.stopped):
        relayed.turn()
    relayed.flush()
    if not (relayed.sent or uplink.stopped):
        raise InputError("standard input ended without one usable row")
    uplink.send(Report(final=True))
    uplink.drain()
    log.info("sent %d observations, and left out %d", relayed.sent, relayed.counted.total())
