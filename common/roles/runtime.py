"""How a role's process behaves: its allocator, its threads, and its end."""

import ctypes
import gc
import importlib
import os
import signal
import sys
import threading
from contextlib import AbstractContextManager, nullcontext

# Set by a local cluster, whose children hold the read end of a pipe from it as standard input.
SUPERVISED = "_CODEDTRACK_SUPERVISED"
# Set for a role that has no deadline, and may never need SciPy: it then loads each part on first use.
LAZY = "_CODEDTRACK_LAZY"

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_PR_SET_PDEATHSIG = 1


def cores() -> int:
    return (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()) or 1


def tune() -> None:
    """One BLAS thread, and an allocator that reuses matrices' memory instead of faulting it in anew."""
    if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
        from threadpoolctl import threadpool_limits

        importlib.import_module("scipy.linalg")  # Its BLAS must be loaded to be limited.
        threadpool_limits(1)
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 64 * 2**20)


def all_cores() -> AbstractContextManager[object]:
    """For one long computation that nothing runs beside. A user's own limit stands."""
    if "OPENBLAS_NUM_THREADS" in os.environ or not hasattr(os, "sched_getaffinity"):
        return nullcontext()
    from threadpoolctl import threadpool_limits

    limits: AbstractContextManager[object] = threadpool_limits(len(os.sched_getaffinity(0)))
    return limits


def follow_parent() -> None:
    """In a local cluster, end when the parent does, however it goes."""
    if not os.environ.pop(SUPERVISED, None):
        return
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)  # Reaches a frozen child too.

    def wait() -> None:
        while os.read(0, 1):
            pass
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


def become_role() -> threading.Event:
    """Set a service's process up. The event is set when it is asked to stop."""
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    follow_parent()
    tune()
    for module in () if os.environ.get(LAZY) else ("scipy.linalg", "scipy.special"):
        importlib.import_module(module)
    # What was imported lives for ever; scanning it again would stall a step for tens of milliseconds.
    gc.freeze()
    return stop


def interrupt_on_termination() -> None:
    """Clean up after `kill` or a closed terminal as after Ctrl-C, even if the shell had that ignored."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, signal.default_int_handler)
