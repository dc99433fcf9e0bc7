"""What is done alike by 0cba988, to make `stored/0cba988`, and by today's code, to be compared with it.

So it uses only names that 0cba988 released, at the paths that they had then.
"""

import gzip
import shutil
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import msgpack
import numpy as np

import codedtrack
from codedtrack import measurements
from codedtrack.common import schemes
from codedtrack.common.io.sinks.archive import Archive, file_outlets
from codedtrack.common.io.writers.files import Files
from codedtrack.common.net import wire
from codedtrack.common.net.messages import Handover, Observations, Prior, Progress, Snapshot, Start, Task
from codedtrack.common.options import Coding, Filtering
from codedtrack.common.pipeline.runner import Runner
from codedtrack.common.roles.core import BROADCAST, DISK, ENCODER, MONITOR
from codedtrack.common.rows import Feed
from codedtrack.common.run import with_model
from codedtrack.common.sensing import Sensing
from codedtrack.services.encoder.core import EncoderCore
from codedtrack.services.encoder.settings import EncoderSettings
from codedtrack.services.monitor.checkpoint import Store
from codedtrack.services.monitor.core import MonitorCore
from codedtrack.services.worker.core import WorkerCore

STORED = Path(__file__).parent / "stored" / "0cba988"
START = 1_700_000_000.0  # the time of step 0; steps are a second long
SAVED_AT = 12  # the step
CHECKPOINTS = ("heights", "cooperative", "controls", "gain")
ANCHORS = {"id": ["A", "B", "C"], "x": [-10.0, 10.0, 0.0], "y": [-10.0, -10.0, 12.0]}
_TICK = 0.05
_SHOWN = ("run", "step", "time", "status", "exact", "names", "mean", "cov", "height", "yaw", "silent_for")


def settings(scene, scheme=None):
    """As a user gives them, so with no scheme unless one is asked for."""
    model = {"controls": "cart.toml", "gain": "rod.toml"}.get(scene)
    return EncoderSettings(
        with_model(Filtering(model and str(STORED / model), dt=1.0)),
        Coding("gain", rate=0.5) if scene == "gain" else Coding(scheme),
        sensing=Sensing(anchors=ANCHORS if scene == "cooperative" else None).loaded(),
    )


def _noise(step, size):
    """The same in every version of NumPy."""
    return np.sin(1000.0 * (step + 1) * np.arange(1, size + 1) ** 1.5)


def _heights(step, _):
    """Heights that are their fixes' own carry the GNSS bias, and the lift's barometer does not."""
    noise, time = _noise(step, 11), START + step
    places = np.array([[8.0 * step, 0], [50, 5.0 * step], [-40, -40]]) + noise[:6].reshape(3, 2)
    z, yaw = [100 + 0.5 * step + noise[6], 30 + noise[7]], [90 + noise[8], (358 + step + noise[9]) % 360]
    return [
        codedtrack.fixes(["bus", "van"], places[:2], time=time, z=z, yaw=yaw),
        codedtrack.fixes("lift", places[2], time=time),
        codedtrack.fixes("lift", time=time, z=2 * step + noise[10] / 5),
    ]


def _cooperative(step, _):
    noise, time = _noise(step, 8), START + step
    cart, walker = 5 * np.exp(0.1j * step), 2 + 0.3j * step
    sights = np.append(np.add(ANCHORS["x"], np.multiply(ANCHORS["y"], 1j)), walker) - cart
    azimuths = (90 - np.angle(sights, deg=True) + np.degrees(0.1 * step) + noise[:4]) % 360
    return [
        codedtrack.sightings(
            "cart", [*ANCHORS["id"], "walker"], abs(sights) + noise[4:] / 10, azimuths, time=time
        ),
        codedtrack.odometry("cart", 0.5, -np.degrees(0.1), time=time),
    ]


def _controls(step, model):
    """The control is given once, so the checkpoint must hold it."""
    z = 10 + 0.2 * step**2 + _noise(step, 1)
    return [_stamped(measurements.readings(model, z, u=[0.5] if step == 2 else None), step)]


def _gain(step, model):
    z = np.where([step == SAVED_AT - 1, False], np.nan, 3 + _noise(step, 2))
    return [_stamped(measurements.readings(model, z), step)]


def _stamped(rows, step):
    return replace(rows, time=np.full(len(rows), START + step))


def _overdue(step, _):
    """The van is out of reach from step 4, and at step 13 sends all that it has kept."""
    own = [step] if step < 4 or step > 13 else range(4, 14) if step == 13 else []
    return [
        codedtrack.fixes("bus", _noise(step, 2) + np.array([8 * step, 0]), time=START + step),
        *(
            codedtrack.fixes("van", _noise(at, 2) + np.array([50, at * at / 4]), time=START + at)
            for at in own
        ),
    ]


def _strikes(step, _):
    """After step 8 the van has had two fixes rejected, the cab one wild fix, and the tram two fixes."""
    places = {"bus": [8 * step, 0], "van": [50 + 300 * (step >= 7), 5 * step]}
    places |= {"cab": [9000 * (step == 8), 70]} if step >= 8 else {}
    places |= {"tram": [200 * (step == 8), -70]} if step >= 7 else {}
    noise = _noise(step, 2 * len(places)).reshape(-1, 2)
    return [codedtrack.fixes(list(places), noise + list(places.values()), time=START + step)]


_ROWS = {each.__name__[1:]: each for each in (_heights, _cooperative, _controls, _gain, _overdue, _strikes)}


class Cluster:
    """The roles' logic on a clock of its own. Every message crosses the wire, and is kept in `sent`."""

    def __init__(self, scene, scheme=None, step=0, saved=None):
        self._rows, self._settings = _ROWS[scene], settings(scene, scheme)
        self._step = step
        now = START + step - 0.5
        self.monitor, self.encoder = MonitorCore(now, saved), EncoderCore(self._settings, now)
        self._workers = {name: WorkerCore(name) for name in ("w0", "w1")}
        self._cores = {MONITOR: self.monitor, ENCODER: self.encoder, **self._workers}
        self.sent, self.estimates = [], []
        self._pass(now)

    def _send(self, destination, message, now):
        self.sent.append((now, destination, frame := wire.pack(message)))
        if isinstance(message, codedtrack.Estimate):
            self.estimates.append(wire.unpack(frame))
        elif destination != BROADCAST:
            self._cores[destination].receive(wire.unpack(frame), now)
        elif isinstance(message, Prior | Progress | Handover):
            for name in [ENCODER, *(self._workers if isinstance(message, Prior) else ())]:
                self._cores[name].receive(wire.unpack(frame), now)

    def _pass(self, start):
        """Half a step."""
        for now in start + _TICK * np.arange(10):
            for worker in self._workers.values():
                self._send(ENCODER, replace(worker.hello(), port=1), float(now))
            for core in self._cores.values():
                for destination, message in core.tick(float(now)):
                    if destination != DISK:
                        self._send(destination, message, float(now))

    def run(self, last):
        for step in range(self._step, last + 1):
            model = self._settings.filtering.model
            rows = self._rows(step, model)
            rows = rows[0] if model else measurements.gather(None, rows, None, False)
            feed = Feed(1.0, START, START, sensors=rows.sensors)
            self._send(ENCODER, Observations("observer", rows, START + step, feed=feed), START + step)
            self._pass(START + step)
            self._pass(START + step + 0.5)
        self._step = last + 1
        assert not any(+core.dropped for core in self._cores.values())
        return self


def resume(scene, folder):
    """Go on for a few steps from a copy of the scene's checkpoint, in `folder`, and save there again."""
    shutil.copytree(STORED / scene, folder, dirs_exist_ok=True)
    with closing(Store(folder)) as store:
        cluster = Cluster(scene, step=SAVED_AT + 2, saved=store.load()).run(SAVED_AT + 5)
        store.save(cluster.monitor.publisher.checkpoint())
    return cluster.estimates


def keep(estimates, path):
    """As a monitor does with its --output."""
    with closing(Archive(file_outlets(Files(str(path))))) as archive:
        for estimate in estimates:
            archive.write(estimate)
    assert not archive.unstored


def shown(estimates):
    """What a user reads of them, as plain values."""
    return [
        {name: np.asarray(getattr(each, name)).tolist() for name in _SHOWN}
        | {"rejected": None if each.fixes is None else each.fixes.rejected.tolist()}
        for each in estimates
    ]


def work(frames):
    """A worker's results and, of a stream, its snapshot after each, as frames."""
    answers = []
    for message in map(wire.unpack, frames):
        if isinstance(message, Start):
            runner = Runner(schemes.load(message.run), "w0")
        elif isinstance(message, Snapshot):
            runner.restore(message)
        elif isinstance(message, Prior):
            runner.hear(message)
        elif isinstance(message, Task):
            assert runner.can_run(message)
            answers += [runner.run(message), *([runner.save(message)] if runner.scheme.stateful else [])]
    return list(map(wire.pack, answers))


def publish(timed_frames):
    """A monitor's estimates from these frames, each with its time of arrival."""
    monitor, estimates = MonitorCore(START - 0.5), []
    waiting = list(timed_frames)
    for now in np.arange(START, waiting[-1][0] + 1, _TICK).tolist():
        while waiting and waiting[0][0] <= now:
            monitor.receive(wire.unpack(waiting.pop(0)[1]), now)
        estimates += [each for _, each in monitor.tick(now) if isinstance(each, codedtrack.Estimate)]
    assert not +monitor.dropped
    return estimates


def stored(name):
    return msgpack.unpackb(gzip.decompress((STORED / f"{name}.msgpack.gz").read_bytes()))
