"""Debian's Mosquitto on a free loopback port, and clients of it."""

import getpass
import json
import os
import shutil
import subprocess
import threading
from contextlib import contextmanager

import pytest
from paho.mqtt.client import CallbackAPIVersion, Client
from support import wait_for

from codedtrack.local.cluster import is_free, reserve_ports


class Mosquitto:
    def __init__(self, folder, *settings):
        self._program = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
        if self._program is None and not os.environ.get("CI"):
            pytest.skip("mosquitto is not installed")
        network, self._claim = reserve_ports()
        self.port = int(network.encoder.partition(":")[2])
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._config = folder / "mosquitto.conf"
        lines = [
            f"listener {self.port} 127.0.0.1",
            f"user {getpass.getuser()}",
            f"persistence_location {folder}/",
        ]
        self._config.write_text("\n".join([*lines, *(settings or ["allow_anonymous true"])]) + "\n")

    def start(self):
        self.process = subprocess.Popen([self._program, "-c", self._config], stderr=subprocess.DEVNULL)
        wait_for(lambda: not is_free(self.port) or self.process.poll() is not None)
        assert self.process.poll() is None

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()
        self._claim.close()


class Device:
    """Publishes at QoS 1, reconnects by itself, and keeps what it hears on `topic`."""

    def __init__(self, port, topic=None):
        self.heard = []
        self._ready = threading.Event()
        self.client = client = Client(CallbackAPIVersion.VERSION2)
        client.on_connect = lambda *_: client.subscribe(topic, 1) if topic else self._ready.set()
        client.on_subscribe = lambda *_: self._ready.set()
        client.on_message = lambda _, __, message: self.heard.append(
            (message.topic, json.loads(message.payload))
        )
        client.reconnect_delay_set(1, 1)
        client.connect_async("127.0.0.1", port)

    def publish(self, topic, payload, retain=False):
        return self.client.publish(
            topic, json.dumps(payload) if isinstance(payload, dict) else payload, 1, retain
        )


@contextmanager
def device(port, topic=None):
    made = Device(port, topic)
    made.client.loop_start()
    try:
        assert made._ready.wait(60)
        yield made
    finally:
        made.client.disconnect()
        made.client.loop_stop()
