"""Machine code for a role's process: another process compiles its loops, once per install.

Both functions take the name of a module that lists its loops as `LOOPS`.
"""

import fcntl
import importlib
import logging
import os
import subprocess
import sys
import threading
from contextlib import suppress
from functools import cache

from codedtrack.common.roles import runtime

log = logging.getLogger(__name__)


def _load(module: str) -> bool:
    """Whether all of them were compiled already."""
    loaded = [loop.load() for loop in importlib.import_module(module).LOOPS]
    return all(loaded)


def _compile_here(module: str) -> None:
    for loop in importlib.import_module(module).LOOPS:
        loop.prepare(sys.maxsize)


def _compile_apart(module: str) -> None:
    """Numba would hold this interpreter for seconds, and 200 MB for good."""
    environment = os.environ | {runtime.SUPERVISED: "1", "PYTHONSAFEPATH": "1"}
    command = [sys.executable, "-m", __name__, module]
    quiet = subprocess.DEVNULL
    # If no process can be started, the loops are compiled where they are needed.
    with (
        suppress(OSError),
        subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, env=environment
        ) as child,
    ):
        child.wait()


def _catch_up(module: str) -> None:
    _compile_apart(module)
    _compile_here(module)  # It only loads them, unless no folder can be written.


@cache
def soon(module: str) -> None:
    """Load the machine code. If there is none yet, the loops run as Python until there is."""
    if not _load(module):
        threading.Thread(target=_catch_up, args=(module,), daemon=True).start()


def now(module: str) -> None:
    """Return once other processes can load the machine code."""
    if not all(loop.is_stored for loop in importlib.import_module(module).LOOPS):
        log.info("compiling for large fleets, which takes a few seconds, once")
        _compile_apart(module)


if __name__ == "__main__":
    runtime.follow_parent()
    with open(__file__, "rb") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # All workers ask at once, and one is enough.
        _compile_here(sys.argv[1])
