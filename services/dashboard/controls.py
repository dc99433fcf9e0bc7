"""The demo's buttons. Each press becomes one line for `codedtrack demo`, which owns the processes."""

from collections.abc import Callable, Collection

from codedtrack.common.errors import InputError
from codedtrack.common.limits import MAX_WORKERS


class Controls:
    def __init__(self, write: Callable[[bytes], object]) -> None:
        self._write = write
        # "freeze" or "kill" by worker. The cluster cannot tell the two apart, and may forget either.
        self.stopped: dict[str, str] = {}

    def press(self, action: object, worker: object, known: Collection[str]) -> None:
        if action == "add":
            self._write(b"add\n")
            return
        if action not in ("freeze", "thaw", "kill"):
            raise InputError("action must be add, freeze, thaw or kill")
        # Names come from the network, and a line break in one would be a second command.
        is_word = isinstance(worker, str) and worker.isprintable() and " " not in worker
        if not (is_word and (worker in known or worker in self.stopped)):
            raise InputError("there is no such worker")
        name = str(worker)
        self._write(f"{action} {name}\n".encode())
        self.stopped = {key: was for key, was in self.stopped.items() if key in known or was == "freeze"}
        self.stopped.pop(name, None)
        if action != "thaw" and len(self.stopped) < 2 * MAX_WORKERS:
            self.stopped[name] = str(action)
