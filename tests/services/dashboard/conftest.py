"""A dashboard process, fed by a stand-in for the monitor that broadcasts whatever a test gives it."""

import http.client
import json
import os
import re
import subprocess
import sys
import threading
import time
from contextlib import ExitStack

import numpy as np
import pytest
import zmq

from codedtrack.common import wire
from codedtrack.common.estimate import Estimate


@pytest.fixture
def estimate():
    def make(step=0, names=("a", "b"), **fields):
        mean = np.array([[10.0 * at + step, 0.0, 10.0, 0.0] for at in range(len(names))]).reshape(-1, 4)
        cov = np.tile(4.0 * np.eye(4), (len(names), 1, 1))
        defaults = {"run": "r", "status": "complete", "mean": mean, "cov": cov, "dt": 0.1}
        return Estimate(step=step, time=step / 10, names=np.array(names, str), **defaults | fields)

    return make


class Monitor:
    """Repeats `messages`, since a new subscriber misses the first ones."""

    def __init__(self):
        self.messages = []
        self._context, self._stop = zmq.Context(), threading.Event()
        self._socket = self._context.socket(zmq.PUB)
        self.port = self._socket.bind_to_random_port("tcp://127.0.0.1")
        self._thread = threading.Thread(target=self._repeat)
        self._thread.start()

    def _repeat(self):
        while not self._stop.wait(0.05):
            for message in self.messages:
                self._socket.send(message if isinstance(message, bytes) else wire.pack(message))

    def close(self):
        self._stop.set()
        self._thread.join()
        self._context.destroy(linger=0)


class Dashboard:
    def __init__(self, process, presses):
        self.process, self.presses = process, presses
        line = process.stderr.readline()
        found = re.search(r"http://127\.0\.0\.1:(\d+)", line)
        assert found, line
        self.url, self.port = found[0], int(found[1])

    def ask(self, path, body=None, headers=None):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=20)
        try:
            connection.request("GET" if body is None else "POST", path, body, headers or {})
            reply = connection.getresponse()
            text = reply.read().decode()
        finally:
            connection.close()
        return reply.status, json.loads(text) if "json" in reply.headers["content-type"] else text

    def until(self, path, condition):
        end = time.monotonic() + 30
        while not condition(answer := self.ask(path)[1]):
            assert time.monotonic() < end, answer
            time.sleep(0.02)
        return answer


@pytest.fixture
def monitor():
    monitor = Monitor()
    yield monitor
    monitor.close()


@pytest.fixture
def start_dashboard(monitor, tmp_path):
    def start(*flags, buttons=False, program=(sys.executable, "-m", "codedtrack")):
        reading, writing = os.pipe()
        os.set_blocking(reading, False)
        command = [*program, "dashboard", "--port=0", f"--monitor=127.0.0.1:{monitor.port}", *flags]
        command += [f"--control-fd={writing}"] if buttons else []
        process = subprocess.Popen(
            command, stderr=subprocess.PIPE, text=True, pass_fds=[writing], cwd=tmp_path
        )
        os.close(writing)
        stack.enter_context(process)
        stack.callback(process.kill)
        return Dashboard(process, stack.enter_context(os.fdopen(reading, "rb", buffering=0)))

    with ExitStack() as stack:
        yield start
