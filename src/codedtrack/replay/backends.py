"""The back ends that track a prepared log: on a cluster, through the cores in this process, or as a whole.

Each imports its own machinery, since loading it all takes longer than tracking a small log.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from codedtrack.common.errors import InputError
from codedtrack.common.estimate import Estimate
from codedtrack.common.io.readers import Recording
from codedtrack.common.io.writers.files import Files, Recorder
from codedtrack.common.roles.runtime import cores
from codedtrack.common.rows import step_of
from codedtrack.common.run import Run
from codedtrack.common.settings import as_flags
from codedtrack.common.tracking.log import BatchEstimator
from codedtrack.offline import driver
from codedtrack.offline.log import WholeLog
from codedtrack.services.encoder.settings import EncoderSettings

log = logging.getLogger(__name__)

# What is being done, and the share of it that is finished.
Progress = Callable[[str, float], None]

# Below both, the cores finish in this process before a cluster's would have made up for its start.
_FEW_STEPS = 1_000
_FEW_ROWS = 100_000


@dataclass(frozen=True)
class Prepared:
    """The logs, read into `folder`, and the run that they call for."""

    run: Run
    recording: Recording
    truth: Recording | None
    folder: Path

    @property
    def steps(self) -> int:
        return int(step_of(np.array([self.recording.last_time]), self.run.time(0), self.run.dt)[0]) + 1

    def share(self, step: int) -> float:
        return (step + 1) / self.steps


class Backend(ABC):
    def __init__(self, settings: EncoderSettings, files: Files) -> None:
        self.settings = settings
        self.files = files

    def begin(self, folder: Path, stack: ExitStack) -> None:  # noqa: B027
        """Start whatever can overlap with reading the logs into `folder`."""

    @abstractmethod
    def track(self, logs: Prepared, progress: Progress) -> dict[str, Any]:
        """Write the files."""

    def _whole(self, logs: Prepared, progress: Progress, files: Files) -> WholeLog:
        run = replace(logs.run, safety=self.settings.safety) if files.warnings else logs.run
        with_fixes = files.fixes is not None
        return WholeLog(
            run, logs.recording, logs.truth, logs.folder, progress, with_fixes, self.settings.filtering
        )


class ThroughCores(Backend):
    """The encoder, one worker and the monitor, in this process."""

    def track(self, logs: Prepared, progress: Progress) -> dict[str, Any]:
        from codedtrack.local.inprocess import InProcess
        from codedtrack.services.observer import reports

        def publish(estimate: Estimate) -> None:
            recorder.write(estimate)
            if estimate.step % 16 == 0:
                progress("tracking", logs.share(estimate.step))

        with closing(Recorder(self.files)) as recorder:
            system = InProcess(self.settings, publish)
            numbering = reports.Numbering("log")
            for report in reports.recorded(logs.recording, False, logs.truth):
                system.send(numbering.message(report, logs.recording.feed))
            summary = system.run_until(lambda publisher: publisher.finished).summary()
        return summary | {"dropped_messages": {}, "ran": "in process"}


class OnCluster(Backend):
    """Real processes, which follow the data."""

    def __init__(
        self, settings: EncoderSettings, files: Files, workers: int, stragglers: float, with_truth: bool
    ) -> None:
        from codedtrack.local.cluster import Cluster

        super().__init__(settings, files)
        seed = settings.pacing.code_seed
        self._cluster = Cluster(
            settings, workers, stragglers=stragglers, seed=seed, monitor_flags=as_flags(files)
        )
        self._with_truth = with_truth

    def begin(self, folder: Path, stack: ExitStack) -> None:
        stack.enter_context(self._cluster)
        self._observe(folder, "--unpaced")

    def _observe(self, folder: Path, *flags: str) -> None:
        truth = [f"--prepared-truth={folder / 'truth'}"] if self._with_truth else []
        self._cluster.spawn("observer", f"--prepared={folder / 'log'}", *flags, *truth)

    def track(self, logs: Prepared, progress: Progress) -> dict[str, Any]:
        cluster = self._cluster
        while not cluster.finished:
            cluster.receive()
            progress("tracking", logs.share(cluster.health.step if cluster.health else -1))
        assert cluster.summary is not None
        return cluster.summary.values | {"ran": "on a cluster"}


class InRealTime(OnCluster):
    """Real processes, which follow the clock."""

    def begin(self, folder: Path, stack: ExitStack) -> None:
        stack.enter_context(self._cluster)

    def track(self, logs: Prepared, progress: Progress) -> dict[str, Any]:
        self._cluster.wait_until_ready()
        log.info("follow it with: codedtrack watch --monitor %s", self._cluster.network.monitor)
        self._observe(logs.folder)
        return super().track(logs, progress)


def _as_a_whole(
    estimator: BatchEstimator, whole: WholeLog, files: Files, smooth: bool = False
) -> dict[str, Any]:
    with closing(Recorder(files)) as recorder:
        return driver.track(estimator, whole, recorder.write_trajectory, smooth) | {"ran": "as a whole"}


class Fastest(Backend):
    """Whichever way is soonest at the result of `replication`. That is known once the log is read."""

    def track(self, logs: Prepared, progress: Progress) -> dict[str, Any]:
        whole = self._whole(logs, progress, self.files)
        if (estimator := driver.estimator_for(whole)) is not None and estimator.is_quickest:
            return _as_a_whole(estimator, whole, self.files)
        if cores() == 1 or (logs.steps < _FEW_STEPS and logs.recording.rows < _FEW_ROWS):
            return ThroughCores(self.settings, self.files).track(logs, progress)
        way = OnCluster(self.settings, self.files, logs.run.workers, 0.0, logs.truth is not None)
        with ExitStack() as stack:
            way.begin(logs.folder, stack)
            return way.track(logs, progress)


class Smoothed(Backend):
    """Each estimate from the whole log."""

    def __init__(self, settings: EncoderSettings, files: Files, filtered: str | None) -> None:
        """`filtered` names a file for the filter's estimates too."""
        super().__init__(settings, files)
        self._filtered = filtered

    def track(self, logs: Prepared, progress: Progress) -> dict[str, Any]:
        files = replace(self.files, warnings=None)
        whole = self._whole(logs, progress, files)
        if (estimator := driver.estimator_for(whole)) is None:
            raise InputError("--smooth: this kind of model has no smoother")
        # A warning is a forecast, so it is the filter's, which knew only the past.
        if self._filtered or self.files.warnings:
            Fastest(self.settings, Files(self._filtered, warnings=self.files.warnings)).track(logs, progress)
        return _as_a_whole(estimator, whole, files, smooth=True)
