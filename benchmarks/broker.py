"""What reading from a broker and publishing to it cost, beside a paho-mqtt client that does nothing else."""

import json
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion

from benchmarks.tables import Target, show
from codedtrack.common.estimate import Estimate
from codedtrack.common.io.mqtt.address import BrokerAccess, BrokerAddress
from codedtrack.common.io.mqtt.payloads import PayloadReader
from codedtrack.common.io.mqtt.publishing import BrokerSink, messages
from codedtrack.common.io.mqtt.source import BrokerSource
from codedtrack.common.io.readers import InputSettings
from codedtrack.local.cluster import is_free, reserve_ports

VEHICLES = 200
STEPS = 50
MESSAGES = VEHICLES * STEPS


@contextmanager
def _mosquitto() -> Iterator[int]:
    network, claim = reserve_ports()
    port = int(network.encoder.partition(":")[2])
    with claim, tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "mosquitto.conf")
        config.write_text(
            f"listener {port} 127.0.0.1\nallow_anonymous true\nmax_queued_messages {MESSAGES}\n"
        )
        with subprocess.Popen(["/usr/sbin/mosquitto", "-c", config], stderr=subprocess.DEVNULL) as broker:
            while is_free(port) and broker.poll() is None:
                time.sleep(0.01)
            try:
                yield port
            finally:
                broker.kill()


@contextmanager
def _bare_client(port: int) -> Iterator[Client]:
    client = Client(CallbackAPIVersion.VERSION2, protocol=MQTTProtocolVersion.MQTTv5)
    client.connect("127.0.0.1", port)
    client.loop_start()
    yield client
    client.disconnect()
    client.loop_stop()


def _cost(work: Callable[[], object]) -> float:
    """Microseconds of this process's CPU time for each message."""
    began = time.process_time()
    work()
    return (time.process_time() - began) / MESSAGES * 1e6


def _read(port: int) -> tuple[float, float]:
    reports = (
        {"time": 1.7e9 + step, "id": f"v{vehicle}", "lat": 50 + vehicle / 1e3, "lon": 1 + step / 1e4}
        for step in range(STEPS)
        for vehicle in range(VEHICLES)
    )
    lines = "".join(json.dumps(report) + "\n" for report in reports).encode()

    def feed(has_arrived: Callable[[], object]) -> None:
        command = ["mosquitto_pub", "-h", "127.0.0.1", "-p", str(port), "-q", "1", "-t", "fleet/all", "-l"]
        subprocess.run(command, input=lines, check=True)
        has_arrived()

    def take_rows() -> None:
        rows = iter(source)
        count = 0
        while count < MESSAGES:
            count += len(next(rows))

    address = BrokerAddress.to_read(f"mqtt://127.0.0.1:{port}/fleet/+")
    with closing(BrokerSource(address, BrokerAccess(), PayloadReader(address, InputSettings()))) as source:
        while not source.is_ready():
            time.sleep(0.01)
        ours = _cost(lambda: feed(take_rows))
    with _bare_client(port) as client:
        heard = threading.Semaphore(0)
        client.on_subscribe = client.on_message = lambda *_: heard.release()
        client.subscribe("fleet/+", 1)
        heard.acquire()
        return ours, _cost(lambda: feed(lambda: [heard.acquire() for _ in range(MESSAGES)]))


def _publish(port: int) -> tuple[float, float]:
    names = np.array([f"v{vehicle}" for vehicle in range(VEHICLES)])
    mean = np.random.default_rng(0).normal(size=(VEHICLES, 4))
    first = Estimate("run", 0, 0.0, "complete", names, mean, np.tile(np.eye(4), (VEHICLES, 1, 1)), 1.0)
    estimates = [replace(first, step=step) for step in range(STEPS)]
    sink = BrokerSink(BrokerAddress.to_publish(f"mqtt://127.0.0.1:{port}/tracks"), BrokerAccess())
    ours = _cost(lambda: (sink.store(estimates), sink.close()))
    ready = list(messages(first, "tracks"))

    def publish_ready_payloads() -> None:
        for _ in range(STEPS):
            sent = [client.publish(topic, payload, 1) for topic, payload in ready]
            sent[-1].wait_for_publish()

    with _bare_client(port) as client:
        return ours, _cost(publish_ready_payloads)


def measure() -> list[Target]:
    with _mosquitto() as port:
        costs = {"Reading": _read(port), "Publishing": _publish(port)}
    rows = ([what, ours, bare, ours / bare] for what, (ours, bare) in costs.items())
    show("Through a broker", ["µs of CPU per message", "codedtrack", "paho-mqtt alone", "Ratio"], rows)
    return [
        Target(f"{what} over paho-mqtt alone", ours / bare, most=3) for what, (ours, bare) in costs.items()
    ]
