"""Run jobs on all cores with a progress bar, and leave no process behind however it ends."""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any

from codedtrack.common.errors import CodedTrackError
from codedtrack.common.roles import runtime
from codedtrack.experiments.progress import Bar

_done: Any = None  # in a child: the shared array of steps done, by job


@dataclass(frozen=True)
class Call:
    """A call of `function(*arguments, tick)`, which ticks `steps` times."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    steps: int


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _follow(lifeline: Connection) -> None:
    with suppress(EOFError, OSError):
        lifeline.recv_bytes()
    os._exit(1)


def _start_child(lifeline: Connection, done: Any) -> None:
    global _done
    _done = done
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_follow, args=(lifeline,), daemon=True).start()
    runtime.tune()


def _run_in_child(number: int, job: Call) -> Any:
    def tick() -> None:
        _done[number] += 1

    return job.function(*job.arguments, tick)


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Children inherit the mask, so a Ctrl-C while they start cannot make them print a traceback."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    """Dying at once would leave the pool's semaphores for multiprocessing to complain about."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _in_children(
    jobs: Sequence[Call], processes: int, bar: Bar, finished: Callable[[int, Any], None]
) -> None:
    context = multiprocessing.get_context("spawn")
    done = context.RawArray("q", len(jobs))
    # Children exit when this closes, which it also does if this process is killed.
    lifeline, held = context.Pipe(duplex=False)
    pool = futures.ProcessPoolExecutor(processes, context, _start_child, (lifeline, done))
    waiting = list(enumerate(jobs))[::-1]
    running = dict[futures.Future[Any], int]()
    try:
        while waiting or running:
            with _interrupts_held():
                while waiting and len(running) < 2 * processes:
                    number, job = waiting.pop()
                    running[pool.submit(_run_in_child, number, job)] = number
            for future in futures.wait(running, 0.2, futures.FIRST_COMPLETED).done:
                finished(running.pop(future), future.result())
            bar.show(sum(done))
    except futures.BrokenExecutor:
        raise CodedTrackError("a simulating process died, perhaps out of memory; try --jobs 1") from None
    finally:
        with _interrupts_held():
            held.close()
            pool.shutdown()
            lifeline.close()


def _here(jobs: Sequence[Call], bar: Bar, finished: Callable[[int, Any], None]) -> None:
    done = 0
    shown = time.monotonic()

    def tick() -> None:
        nonlocal done, shown
        done += 1
        if time.monotonic() - shown > 0.2:
            bar.show(done)
            shown = time.monotonic()

    runtime.tune()
    for number, job in enumerate(jobs):
        finished(number, job.function(*job.arguments, tick))


def run_all(jobs: Sequence[Call], processes: int | None, finished: Callable[[int, Any], None]) -> None:
    """Call `finished` with each job's position and result, in any order."""
    processes = min(processes or cores(), len(jobs))
    with Bar(sum(job.steps for job in jobs)) as bar:
        if processes > 1:
            with _unwinding_on_sigterm():
                _in_children(jobs, processes, bar, finished)
        else:
            _here(jobs, bar, finished)
