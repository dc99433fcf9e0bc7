"""The Compose project under test, and all that its monitor publishes."""

import json
import os
import secrets
import threading
import time
from contextlib import closing, contextmanager

from images import CACHE, base_image, build_image, run, succeeds
from support import ROOT

from codedtrack.common.estimate import Estimate, Health
from codedtrack.common.net.subscriber import Subscriber
from codedtrack.local.cluster import reserve_ports

# Long, since only a failure waits this long, and the machine may be busy.
PATIENCE = 90.0


class Audience:
    """Listens from a thread, so that nothing is missed while a Docker command runs."""

    def __init__(self, network):
        self.estimates, self.healths = [], []
        self.arrivals = {}  # Unix times, by id() of the message
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._listen, args=(network,))
        self._thread.start()

    def _listen(self, network):
        with Subscriber(network, Estimate, Health) as subscriber:
            while not self._stop.is_set():
                if (message := subscriber.receive(0.1)) is not None:
                    self.arrivals[id(message)] = time.time()
                    (self.estimates if isinstance(message, Estimate) else self.healths).append(message)

    def close(self):
        self._stop.set()
        self._thread.join()

    def _next(self, messages, wanted):
        at, end = len(messages), time.monotonic() + PATIENCE
        while time.monotonic() < end:
            for message in messages[at:]:
                at += 1
                if wanted(message):
                    return message
            time.sleep(0.02)
        lately = [(each.step, each.status, each.errors) for each in self.estimates[-3:]]
        raise AssertionError(f"never heard what was wanted. Last: {lately}, {self.healths[-1:]}")

    def estimate(self, wanted=lambda estimate: True):
        """The first estimate from now on for which `wanted` holds."""
        return self._next(self.estimates, wanted)

    def health(self, wanted=lambda health: True):
        return self._next(self.healths, wanted)

    def sees(self, containers):
        """Wait until the live workers are those of just these containers."""
        self.health(lambda now: live(now) == set(containers) and now.waiting_for != "the encoder")


def live(health):
    return {worker.name.partition("-")[0] for worker in health.workers if worker.state == "live"}


class Stack:
    """Its own project name and ports, so that it disturbs no stack of the user's."""

    def __init__(self, folder, **variables):
        self.name = f"codedtrack-test-{secrets.token_hex(3)}"
        self.network, self._claim = reserve_ports()
        encoder, monitor = (int(at.partition(":")[2]) for at in (self.network.encoder, self.network.monitor))
        self.dashboard_port = encoder + 1
        self.broker_port = monitor + 1  # The monitor's other ports are not published.
        ours = ("CODEDTRACK_", "COMPOSE_", "MQTT_", "MOSQUITTO_")
        self._environment = {k: v for k, v in os.environ.items() if not k.startswith(ours)} | {
            "OBSERVATIONS_PORT": str(encoder),
            "BROADCAST_PORT": str(monitor),
            "DASHBOARD_PORT": str(self.dashboard_port),
            "MQTT_PORT": str(self.broker_port),
            "COMPOSE_HTTP_TIMEOUT": "300",
            **variables,
        }
        program = ["docker", "compose"] if succeeds("docker", "compose", "version") else ["docker-compose"]
        (empty := folder / "empty.env").touch()  # In place of the user's .env.
        self._program = [*program, "--project-name", self.name, "--env-file", empty]
        self._files, self._variables = ["docker-compose.yml"], {}

    def compose(self, *args, **options):
        files = [f"--file={name}" for name in self._files]
        return run(
            *self._program, *files, *args, cwd=ROOT, env=self._environment | self._variables, **options
        )

    def containers(self, service=None):
        """Short ids of the running containers, paused ones included."""
        labels = [f"project={self.name}", *([f"service={service}"] if service else [])]
        return run("docker", "ps", "-q", *(f"--filter=label=com.docker.compose.{x}" for x in labels)).split()

    def scale(self, workers):
        self.compose("up", "-d", "--scale", f"worker={workers}")

    @contextmanager
    def up(self, *flags, override=None, network=None, **variables):
        self._files = ["docker-compose.yml", *([f"deploy/{override}"] if override else [])]
        self._variables = {name: str(value) for name, value in variables.items()}
        audience = Audience(network or self.network)
        try:
            self.compose("up", "-d", *flags)
            yield audience
            assert "Traceback" not in self.logs()
        finally:
            audience.close()
            try:
                print(self.logs())  # pytest shows it after a failure.
            finally:
                self.compose("down", "--volumes", "--remove-orphans", "--timeout=0")
                self._files, self._variables = ["docker-compose.yml"], {}

    def logs(self, *services):
        return self.compose("logs", "--no-color", *services)

    def close(self):
        with self._claim:
            self.compose("down", "--volumes", "--rmi=local")
            # An override's own services have images too.
            for name in run("docker", "images", "--format={{.Repository}}", f"{self.name}?*").split():
                run("docker", "rmi", name)


@contextmanager
def built(folder):
    """A project with its image built, and nothing running."""
    base = base_image()
    with closing(Stack(folder, BASE_IMAGE=base, BUILD_IMAGE=build_image(base))) as stack:
        stack.compose("build", "--force-rm")
        # A second name keeps the layers for the next run.
        run("docker", "tag", run("docker", "images", "-q", f"{stack.name}?worker"), CACHE)
        yield stack


def inspect(*containers):
    return json.loads(run("docker", "inspect", *containers))
