"""What tests of real processes share."""

import csv
import subprocess
import sys
import time
from pathlib import Path

from codedtrack.common.settings import as_flags
from codedtrack.local.cluster import reserve_ports

ROOT = Path(__file__).resolve().parent.parent
COMMAND = [sys.executable, "-m", "codedtrack"]


def cli(*args, check=True, **options):
    done = subprocess.run([*COMMAND, *map(str, args)], capture_output=True, text=True, timeout=150, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert not check or done.returncode == 0, done.stderr
    return done


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def wait_for(condition, timeout=60.0):
    end = time.monotonic() + timeout
    while not (found := condition()):
        assert time.monotonic() < end, "the condition never held"
        time.sleep(0.02)
    return found


def hear(subscriber, wanted, timeout=60.0):
    """The first message for which `wanted` holds."""
    end, message = time.monotonic() + timeout, None
    while time.monotonic() < end:
        if (latest := subscriber.receive(0.2)) is not None and wanted(message := latest):
            return message
    raise AssertionError(f"never heard what was wanted; the last message was {message}")


class Roles:
    """Services started one at a time, on free loopback ports, with their logs in files."""

    def __init__(self, folder):
        self.folder, self.processes = folder, []
        self.network, self._claim = reserve_ports()

    def start(self, role, *flags, **options):
        log = self.folder / f"{role}-{len(self.processes)}.log"
        with log.open("wb") as file:
            command = [*COMMAND, role, *as_flags(self.network), *map(str, flags)]
            process = subprocess.Popen(command, stderr=file, **options)
        process.log = log
        self.processes.append(process)
        return process

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.kill()
        for process in self.processes:
            with process:
                pass
        self._claim.close()
        for process in self.processes:
            assert "Traceback" not in process.log.read_text(), process.log.read_text()
