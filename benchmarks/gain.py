"""The coded gain: how exact it is, what it costs each role, and what it buys under pauses."""

import itertools
import json
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any
from unittest import mock

import numpy as np
import psutil
from filterpy.kalman import KalmanFilter  # type: ignore[import-untyped]

from benchmarks import released
from benchmarks.processes import MIB, command, watch
from benchmarks.tables import Target, show
from codedtrack import Estimate, Tracker, load_model
from codedtrack.common import schemes
from codedtrack.common.arrays import Floats
from codedtrack.common.options import Coding, Filtering
from codedtrack.common.rows import Feed
from codedtrack.common.run import plan_run
from codedtrack.common.schemes.gain import code
from codedtrack.common.schemes.gain.coder import ChainCoder
from codedtrack.measurements import readings
from examples.heat_plate import plate, simulate

_BLOCKS, _WORKERS = 4, 6
_ROUNDS, _STEPS_PER_ROUND = 4, 60
_REGRESSION = 1.15  # The same code differs by up to a tenth between two clusters.
_STEP = 0.025  # seconds; time enough for every worker to do every step on two cores


def _exact_filter(model: dict[str, Any], values: Floats) -> Iterator[tuple[Floats, Floats]]:
    """The textbook's, with sparse F and H."""
    F, Q = model["F"], model["Q"]
    x, P = np.zeros(F.shape[0]), model["P0"] * np.eye(F.shape[0])
    for z in values:
        H = model["H"][np.flatnonzero(np.isfinite(z))]
        x, P = F @ x, F @ (F @ P).T + Q.toarray()
        HP = H @ P
        K = np.linalg.solve(H @ HP.T + model["R"] * np.eye(H.shape[0]), HP).T
        x, P = x + K @ (z[np.isfinite(z)] - H @ x), P - K @ HP
        P = (P + P.T) / 2  # Or rounding's asymmetry grows, to 0.07 σ in 300 steps.
        yield x, np.sqrt(P.diagonal())


def _with_survivors(
    model: dict[str, Any], values: Floats, rows: tuple[int, ...]
) -> Iterator[schemes.Decoded]:
    """Each step, as decoded from the results of these workers alone."""
    loaded, coding = load_model(model), Coding("gain")
    scheme = schemes.load(plan_run(Filtering(loaded), coding, Feed(), live=False))
    coder = ChainCoder(scheme, 0, None, coding, loaded)
    matrix = coder.chain.gain.matrix
    shares = [code.share_of(_BLOCKS, row) for row in rows]
    held = {share: code.slice_rows(matrix, share, 0, len(matrix)) for share in shares}
    for step, z in enumerate(values):
        given = loaded.clean(replace(readings(loaded, z), time=np.array([float(step)])))[0]
        coded = coder.encode(step, given, _WORKERS)
        results = {share: scheme.work(held[share], coded.tasks[0].payload, None).result for share in shares}
        decoded = scheme.decode(loaded.start(0), coded.jobs[0].notes, results, None)
        coder.priors.add(decoded.memory, True)
        yield decoded


def measure_exactness(side: int = 33, steps: int = 160) -> list[Target]:
    model = plate(side)
    values = simulate(model, steps)[1]
    values[np.random.default_rng(0).random(values.shape) < 0.01] = np.nan
    for step, sensor in ((30, 5), (90, 140), (120, 141)):
        values[step:, sensor] = np.nan
    means, sigmas = map(np.array, zip(*_exact_filter(model, values), strict=True))
    found = []
    for survivors in itertools.combinations(range(_WORKERS), _BLOCKS):
        table = np.array(
            [
                (
                    each.exact,
                    each.memory.root.shape[1],
                    np.max(np.abs(each.belief.mean - mean) / sigma),
                    np.min(np.sqrt(each.belief.variances) / sigma),
                )
                for each, mean, sigma in zip(
                    _with_survivors(model, values, survivors), means, sigmas, strict=True
                )
            ]
        )
        exact, rank, gap, ratio = table.T
        start = int(exact.argmax())
        found.append((start, exact[start:].mean(), rank.max(), gap[start:].max(), ratio.min()))
    starts, shares, ranks, gaps, ratios = np.array(found).T
    show(
        f"The coded gain beside the exact filter, {side * side:,} states: worst of {len(found)} pairs dead",
        [
            "First exact step",
            "Exact after it",
            "Largest rank",
            "Largest gap after it, σ",
            "Least sigma / exact",
        ],
        [[int(starts.max()), f"{shares.min():.0%}", int(ranks.max()), gaps.max(), f"{ratios.min():.8f}"]],
    )
    return [Target("gain: gap to the exact filter after the start, σ", gaps.max(), most=0.01)]


@dataclass
class _Cluster:
    """A Tracker's processes, and what they have used while it was measured."""

    tracker: Tracker
    processes: dict[psutil.Process, str]  # with their roles
    idle: dict[psutil.Process, int]  # resident bytes before the run
    cpu: dict[psutil.Process, float]
    latencies: list[float]

    @staticmethod
    def start(stack: ExitStack, model: object, **options: object) -> "_Cluster":
        others = set(psutil.Process().children())
        tracker = stack.enter_context(Tracker(model, scheme="gain", **options))
        time.sleep(3.0)  # It is ready once the first worker is.
        processes = {child: child.cmdline()[3] for child in set(psutil.Process().children()) - others}
        idle = {process: process.memory_info().rss for process in processes}
        return _Cluster(tracker, processes, idle, dict.fromkeys(processes, 0.0), [])

    def measure(self, values: Floats) -> Estimate:
        before = {process: sum(process.cpu_times()[:2]) for process in self.processes}
        for z in values:
            began = time.perf_counter()
            estimate = self.tracker.step(z)
            self.latencies.append(time.perf_counter() - began)
            time.sleep(max(0.0, _STEP - self.latencies[-1]))
        for process, earlier in before.items():
            self.cpu[process] += sum(process.cpu_times()[:2]) - earlier
        return estimate

    def milliseconds(self, role: str) -> list[float]:
        return [1e3 * self.cpu[p] / len(self.latencies) for p, its in self.processes.items() if its == role]

    def mebibytes(self, role: str) -> list[float]:
        """Beyond the same process's when idle."""
        return [
            (p.memory_info().rss - self.idle[p]) / MIB for p, its in self.processes.items() if its == role
        ]


def _arithmetic(d: int) -> list[float]:
    """Milliseconds for the whole product, for one slice's, and for decoding with two plain slices lost."""
    whole, vector = np.random.default_rng(0).random((d, d)), np.ones((d, 1))
    shares = [code.share_of(_BLOCKS, row) for row in range(_WORKERS - _BLOCKS, _WORKERS)]
    slices = {share: code.slice_rows(whole, share, 0, d) for share in shares}
    times = []
    for _ in range(30):
        began = time.process_time()
        whole @ vector
        multiplied = time.process_time()
        results = {share: held @ vector for share, held in slices.items()}
        sliced = time.process_time()
        code.decode(results, d)
        times.append([multiplied - began, (sliced - multiplied) / _BLOCKS, time.process_time() - sliced])
    return (1e3 * np.median(times, axis=0)).tolist()


def _filterpy_milliseconds(model: dict[str, Any], z: Floats) -> float:
    peer = KalmanFilter(model["F"].shape[0], len(z))
    peer.F, peer.Q, peer.H = (model[name].toarray() for name in "FQH")
    peer.R *= model["R"]
    began = time.process_time()
    peer.predict()
    peer.update(z)
    return 1e3 * (time.process_time() - began)


def measure_cost(side: int = 64, folder: str | None = None) -> list[Target]:
    """With a sensor on every cell, so that the product is the full d × d one. `folder` may have the gain."""
    model, d = plate(side, 1), side * side
    loaded, values = load_model(model), simulate(model, 60 + _ROUNDS * _STEPS_PER_ROUND)[1]
    with ExitStack() as stack:
        folder = folder or stack.enter_context(tempfile.TemporaryDirectory())
        began = time.process_time()
        schemes.set_up(Filtering(loaded), Coding("gain", gain_dir=folder), lambda what, share: None)
        set_up = time.process_time() - began
        one, plain, coded = clusters = [
            _Cluster.start(stack, loaded, gain_dir=folder, workers=workers, rate=rate)
            for workers, rate in ((1, 1), (_BLOCKS, 1), (_WORKERS, _BLOCKS / _WORKERS))
        ]
        # Against the whole product, times depend on the machine. Against the release's processes they do not.
        with mock.patch.dict(os.environ, stack.enter_context(released.environment(released.LATEST))):
            before = _Cluster.start(stack, loaded, gain_dir=folder, workers=_WORKERS, rate=_BLOCKS / _WORKERS)
        clusters.append(before)
        for cluster in clusters:
            assert [cluster.tracker.step(z) for z in values[:60]][-1].exact
        for part in np.split(values[60:], _ROUNDS):
            last = [cluster.measure(part) for cluster in clusters]
            assert all(each.exact and np.allclose(each.mean, last[0].mean) for each in last)
        rows = [
            [
                name,
                max(cluster.milliseconds("worker")),
                sum(cluster.milliseconds("worker")),
                *cluster.milliseconds("monitor"),
                *cluster.milliseconds("encoder"),
                1e3 * float(np.median(cluster.latencies)),
                max(cluster.mebibytes("worker")),
                *cluster.mebibytes("monitor"),
            ]
            for name, cluster in zip(
                ("1, the whole product", "4, unprotected", "6 at rate 2/3", f"The same at {released.LATEST}"),
                clusters,
                strict=True,
            )
        ]
        memory = max(coded.mebibytes("worker")) / one.mebibytes("worker")[0]
    filterpy = _filterpy_milliseconds(model, values[0])
    header = ["Workers", "Busiest worker, ms", "All workers", "Monitor", "Encoder", "A step, start to end"]
    show(f"The coded gain at {d:,} states", [*header, "Largest worker, MiB", "Monitor, MiB"], rows)
    header = ["The whole product, ms", "One slice's", "Decoding", "FilterPy's step", "Set-up, s"]
    show("The arithmetic alone, in one process", header, [[*_arithmetic(d), filterpy, set_up]])
    replicated = 3 * sum(plain.milliseconds("worker"))
    return [
        *(
            Target(
                f"gain: the busiest {role}'s time over {released.LATEST}'s",
                max(coded.milliseconds(role)) / max(before.milliseconds(role)),
                most=_REGRESSION,
            )
            for role in ("worker", "monitor")
        ),
        Target("gain: a worker's memory over the whole product's", memory, most=0.35),
        Target(
            "gain: all workers' time over three copies'",
            sum(coded.milliseconds("worker")) / replicated,
            most=0.6,
        ),
        Target(
            "gain: times as fast as FilterPy", filterpy / 1e3 / float(np.median(coded.latencies)), least=100
        ),
    ]


def measure_simulated_ring() -> list[Target]:
    rows = []
    for workers, rate, pauses in ((6, "2/3", 0.0), (16, "1/3", 0.1), (6, "2/3", 0.1)):
        flags = [
            f"--workers={workers}",
            f"--rate={rate}",
            f"--stragglers={pauses}",
            "--failures=2",
            "--runs=1",
        ]
        arguments = command("simulate", "--scheme=gain", "--vehicles=200", "--steps=1000", "--json", *flags)
        summary = json.loads(subprocess.run(arguments, stdout=subprocess.PIPE, check=True).stdout)
        shares = (f"{summary[key] / summary['steps']:.0%}" for key in ("complete", "exact_steps"))
        rows.append([workers, rate, pauses, *shares, f"{summary['over_ideal']:.4f}"])
    header = ["Workers", "Rate", "Mean pause, s", "Complete", "Exact", "Error over the ideal filter's"]
    show("The coded gain on a ring of 200, with two workers dead", header, rows)
    return [Target("gain: error over the ideal filter's, 200 vehicles", float(rows[0][-1]), most=1.01)]


def measure_live_ring(seconds: float = 45.0) -> list[Target]:
    flags = ["--vehicles=1000", "--workers=6", "--rate=2/3", "--stragglers=0", f"--duration={seconds}"]
    watched = watch(["demo", "--headless", "--scheme=gain", *flags])
    summary, start = watched.summary, min(watched.exact, default=0)
    share = len(watched.exact) / (watched.published[-1][0] + 1 - start)
    show(
        "The coded gain live, on a ring of 1,000 at 10 Hz",
        [
            "On time",
            "Complete",
            "First exact step",
            "Exact after it",
            "Median latency, ms",
            "Encoder, ms",
            "All workers",
            "Monitor",
        ],
        [
            [
                *(f"{summary[key] / summary['steps']:.1%}" for key in ("on_time", "complete")),
                start,
                f"{share:.1%}",
                1e3 * summary["latency_p50"],
                *(sum(watched.cpu(role)) for role in ("encoder", "worker", "monitor")),
            ]
        ],
    )
    return [
        Target("gain: share of a live ring's estimates that are exact after its start", share, least=0.99)
    ]
