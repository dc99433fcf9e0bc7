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

import numpy as np
import zmq

from codedtrack.common.errors import InputError
from codedtrack.common.limits import MAX_OBSERVATION_BYTES
from codedtrack.common.net import transport, wire
from codedtrack.common.net.transport import Transport
from codedtrack.common.options import DEFAULT_SHARD_SIZE, Network
from codedtrack.common.roles.liveness import HealthFile
from codedtrack.common.roles.patience import Every
from codedtrack.common.rows import Feed, Rows
from codedtrack.common.run import LULL
from codedtrack.services.observer.reports import Numbering, Report, in_time_order
from codedtrack.services.observer.source import LiveSource

log = logging.getLogger(__name__)

# Seconds from announcing a run to its first step, for the workers and the monitor to learn of it.
LEAD = 0.5
_SHARDED_LEAD = 2.0  # They load more libraries for a large fleet.
_KEEP_ALIVE = 0.5
_SAME_CLOCK = 3.0  # a pipe whose first time is this near the present carries Unix times
_LONGEST_WAIT = 60.0  # a pipe's row further ahead than this has a wrong clock, and must hold up no others


class Uplink:
    """An observer's connection. While the encoder is away, reports wait here, within bounds."""

    def __init__(self, network: Network, stop: threading.Event | None = None, unpaced: bool = False) -> None:
        self._sockets = Transport(network, "observer", replay=unpaced)
        self._outbox = self._sockets.push(transport.OBSERVATIONS)
        self._stop = stop or threading.Event()
        self._alive = HealthFile(network.health_file)
        self._numbering = Numbering(f"{socket.gethostname()[:24]}-{secrets.token_hex(4)}-{os.getpid()}")
        self._where = "{}:{}".format(*transport.address(network, transport.OBSERVATIONS))
        self._remind, self._last_sent = Every(10.0), time.monotonic()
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
            self.send(Report(rows.take(slice(len(rows) // 2)).compact()))
            self.send(replace(report, rows=rows.take(slice(len(rows) // 2, None)).compact()))
            return
        self._outbox.send(wire.pack(self._numbering.message(report, self.feed)))
        self._last_sent = time.monotonic()
        self._alive.touch()

    def idle(self, until: float, keep_alive: bool = True) -> None:
        """Wait until this Unix time, sending what is queued."""
        while (left := until - time.time()) > 0 and not self.stopped:
            self._alive.touch()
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
    for report in reports:
        uplink.idle(moment := wall + (report.until or 0.0) - (feed.start or 0.0))
        if uplink.stopped:
            uplink.send(Report(final=True))
            return
        uplink.send(report)
        if report.references and not report.final:  # Simulating the next step could delay this one.
            uplink.idle(moment + LULL * min(feed.dt or 0.0, _KEEP_ALIVE))
    uplink.drain()
    log.info("all is sent")


def _read(source: LiveSource, into: "queue.Queue[tuple[Rows, dict[str, int]] | Exception | None]") -> None:
    try:
        for rows in source:
            into.put((rows, source.counts))
        into.put(None)
    except Exception as error:  # Raised again in the main thread.
        into.put(error)


def relay(uplink: Uplink, source: LiveSource, dt: float | None) -> None:
    """Send a pipe's rows as they come, or at their own pace if they come faster than that."""
    if not uplink.connect():
        return
    pieces: queue.Queue[tuple[Rows, dict[str, int]] | Exception | None] = queue.Queue(4)
    threading.Thread(target=_read, args=(source, pieces), daemon=True).start()
    counted: Counter[str] = Counter()
    offset, sent = 0.0, 0
    while not uplink.stopped:
        try:
            piece = pieces.get(timeout=0.1)
        except queue.Empty:
            uplink.idle(time.time() + 0.001, keep_alive=uplink.feed is not None)
            continue
        if piece is None:
            break
        if isinstance(piece, Exception):
            raise piece
        rows, counts = piece
        if len(rows) and uplink.feed is None:
            now, times = time.time(), np.sort(rows.time[:25][np.isfinite(rows.time[:25])])
            start = float(times[times >= times[len(times) // 2] - _LONGEST_WAIT][0]) if len(times) else now
            offset = 0.0 if abs(start - now) < _SAME_CLOCK else now - start
            step = dt or (1.0 if source.time_format == "step" else None)
            uplink.feed = Feed(step, start, start + offset, time_format=source.time_format)
        skipped, counted = dict(Counter(counts) - counted), Counter(counts)
        groups = list(in_time_order(rows, (dt or 0.1) / 4))
        for at, (moment, part) in enumerate(groups):
            if moment + offset - time.time() < max(_LONGEST_WAIT, 3 * (dt or 0.0)):
                uplink.idle(moment + offset)
            uplink.send(Report(part, skipped=skipped if at == 0 else {}))
        if skipped and not groups:
            uplink.send(Report(skipped=skipped))
        sent += len(rows)
    if not (sent or uplink.stopped):
        raise InputError("standard input ended without one usable row")
    uplink.send(Report(final=True))
    uplink.drain()
    log.info("sent %d observations, and left out %d", sent, counted.total())
