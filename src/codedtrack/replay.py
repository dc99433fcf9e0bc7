"""Track recorded logs: what `codedtrack track` and `codedtrack.track` both do."""

import logging
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from codedtrack.cluster import Cluster, cores
from codedtrack.common import schemes
from codedtrack.common.errors import InputError
from codedtrack.common.estimate import Estimate
from codedtrack.common.io import readers, writers
from codedtrack.common.io.writers.files import Files, Recorder
from codedtrack.common.options import Coding, Filtering, Safety, Workers
from codedtrack.common.rows import step_of
from codedtrack.common.run import plan_run, with_model
from codedtrack.common.settings import as_flags, integer, setting, switch, text
from codedtrack.drafts import Drafts, write_json
from codedtrack.inprocess import InProcess
from codedtrack.services.encoder.settings import EncoderSettings, Pacing
from codedtrack.services.observer import reports

log = logging.getLogger(__name__)

# What is being done, and the share of it that is finished.
Progress = Callable[[str, float], None]


@dataclass(frozen=True)
class Replaying:
    """Run"""

    summary: str | None = setting(None, text, "write the run's summary as JSON", "FILE")
    report: str | None = setting(None, text, "draw the run, as .png or .html", "FILE")
    truth: str | None = setting(
        None, text, "a log of the true states, to score the estimates against", "FILE"
    )
    realtime: bool = setting(False, switch, "replay at the log's pace, with deadlines")
    seed: int = setting(0, integer(), "seed of the code and the pauses (default: 0)", "N")


@dataclass(frozen=True)
class Request:
    sources: Sequence[Any]
    files: Files
    tracking: Replaying
    filtering: Filtering
    coding: Coding
    workers: Workers
    reading: readers.InputSettings
    safety: Safety


@dataclass(frozen=True)
class _Logs:
    recording: readers.Recording
    truth: readers.Recording | None
    folder: Path

    def share(self, step: int) -> float:
        feed = self.recording.feed
        last = step_of(np.array([self.recording.last_time]), feed.start or 0.0, feed.dt or 1.0)[0]
        return float((step + 1) / (last + 1))


def default_workers() -> int:
    return min(cores(), 8)


def _settings(job: Request, workers: int) -> EncoderSettings:
    filtering, realtime = with_model(job.filtering), job.tracking.realtime
    coding = replace(job.coding, scheme=job.coding.scheme or "replication", rate=job.coding.rate or 1.0)
    schemes.check_name(coding.scheme)
    if filtering.model is not None and (job.files.fixes or job.files.warnings or job.tracking.truth):
        raise InputError("--fixes, --warnings and --truth are for fleets, not for --model")
    if not realtime and not coding.paper:
        filtering = replace(filtering, lag=0.0)  # The rows are sorted first, so none is late.
    safety = job.safety if job.files.warnings or realtime else replace(job.safety, horizon=0.0)
    bare = not (job.files.fixes or job.tracking.report or job.tracking.truth)
    pacing = Pacing(None if realtime else workers, True, job.tracking.seed, bare)
    return EncoderSettings(filtering, coding, safety, pacing)


def _read(job: Request, settings: EncoderSettings, folder: Path, progress: Progress) -> _Logs:
    filtering, truth = settings.filtering, None
    for name in ("log", "truth"):
        (folder / name).mkdir()
    recording = readers.prepare(
        job.sources,
        folder / "log",
        job.reading,
        dt=filtering.dt,
        forget=filtering.forget,
        observers=filtering.model and filtering.model.observers,
        progress=lambda share: progress("reading", share),
    )
    plan_run(
        filtering, settings.coding, recording.feed, live=job.tracking.realtime
    )  # Refuses what is too big.
    if job.tracking.truth:
        reading = replace(job.reading, input_format=None)
        truth = readers.prepare(
            [job.tracking.truth], folder / "truth", reading, dt=recording.feed.dt, forget=None
        )
        if truth.geodetic != recording.geodetic:
            raise InputError(
                f"{job.tracking.truth}: the log and its truth must both have x and y, or lat and lon"
            )
    return _Logs(recording, truth, folder)


def _in_process(read: _Logs, settings: EncoderSettings, files: Files, progress: Progress) -> dict[str, Any]:
    def publish(estimate: Estimate) -> None:
        recorder.write(estimate)
        if estimate.step % 16 == 0:
            progress("tracking", read.share(estimate.step))

    with closing(Recorder(files)) as recorder:
        system, numbering = InProcess(settings, publish), reports.Numbering("log")
        for report in reports.recorded(read.recording, False, read.truth):
            system.send(numbering.message(report, read.recording.feed))
        return system.run_until(lambda publisher: publisher.finished).summary() | {"dropped_messages": {}}


def _start_observer(cluster: Cluster, folder: Path, tracking: Replaying) -> None:
    flags = [f"--prepared={folder / 'log'}", *([] if tracking.realtime else ["--unpaced"])]
    cluster.spawn("observer", *flags, *([f"--prepared-truth={folder / 'truth'}"] if tracking.truth else []))


def _on_cluster(read: _Logs, cluster: Cluster, tracking: Replaying, progress: Progress) -> dict[str, Any]:
    if tracking.realtime:
        cluster.wait_until_ready()
        log.info("follow it with: codedtrack watch --monitor %s", cluster.network.monitor)
        _start_observer(cluster, read.folder, tracking)
    while not cluster.finished:
        cluster.receive()
        progress("tracking", read.share(cluster.health.step if cluster.health else -1))
    assert cluster.summary is not None
    return cluster.summary.values


def _ideal(
    read: _Logs, settings: EncoderSettings, summary: dict[str, Any], progress: Progress
) -> float | None:
    """The central filter's error on the same observations, where that is affordable."""
    found: float | None = summary["rmse_p90"]
    if read.truth is None or (summary["exact"] and summary["on_time"] is None):
        return found
    if read.recording.feed.vehicles > reports.MAX_IDEAL_VEHICLES:
        return None
    central = EncoderSettings(settings.filtering, Coding("central"), Safety(horizon=0.0), Pacing(1, True))
    found = _in_process(read, central, Files(), lambda _, share: progress("ideal filter", share))["rmse_p90"]
    return found


def _doubt_gate(counts: dict[str, int], fleet: bool) -> None:
    rejected = counts.get("rejected", 0)
    if rejected > max(5, 0.1 * (judged := rejected + counts["used"])):
        advice = (
            "check the times, the ids and the units of speed and course; if they are right, raise "
            "--sigma-accel, --sigma-drift or --sigma-gnss"
        )
        what = f"the gate rejected {rejected:,} of {judged:,} observations, too many to be outliers"
        log.warning("%s: %s", what, advice if fleet else "check the model's Q and R")


def run(job: Request, progress: Progress = lambda what, share: None) -> dict[str, Any]:
    """Track, write the files, and return the summary. A failed run leaves earlier files as they were."""
    began, workers, tracking = time.monotonic(), job.workers.workers or default_workers(), job.tracking
    settings, output = _settings(job, workers), job.files.output or "-"
    format = writers.output_format(output, job.files.output_format)
    if tracking.report and Path(tracking.report).suffix.lower() not in (".png", ".html"):
        raise InputError(f"--report {tracking.report}: name a .png or an .html file")
    with Drafts([*job.sources, tracking.truth, job.filtering.model]) as drafts, ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="codedtrack-")))
        wanted = (output, job.files.fixes, job.files.warnings, tracking.summary, tracking.report)
        estimates, fixes, warnings, summary_file, picture = (name and str(drafts.of(name)) for name in wanted)
        fleet = settings.filtering.model is None
        fixes = fixes or (str(folder / "fixes.csv") if picture and fleet else None)
        files, cluster = Files(estimates, format, fixes, warnings), None
        if settings.coding.scheme != "central" or tracking.realtime:
            # Started before the logs are read, so that the two overlap.
            stragglers, flags = job.workers.stragglers or 0.0, as_flags(files)
            cluster = Cluster(
                settings, workers, stragglers=stragglers, seed=tracking.seed, monitor_flags=flags
            )
            stack.enter_context(cluster)
            if not tracking.realtime:
                _start_observer(cluster, folder, tracking)
        read = _read(job, settings, folder, progress)
        writers.check_format(format, read.recording.geodetic, fleet)
        if cluster is None:
            summary = _in_process(read, settings, files, progress)
        else:
            summary = _on_cluster(read, cluster, tracking, progress)
        if fleet and not summary["observations"]["used"]:
            raise InputError(
                "no vehicle has a position: the logs need x and y, or lat and lon, for at least one"
            )
        _doubt_gate(summary["observations"], fleet)
        summary["ideal_rmse_p90"] = _ideal(read, settings, summary, progress)
        summary |= {"input": read.recording.understood, "seconds": round(time.monotonic() - began, 3)}
        write_json(summary_path := Path(summary_file or folder / "summary.json"), summary)
        if picture and estimates:
            from codedtrack.report import draw

            progress("drawing", 1.0)
            truth = Path(tracking.truth) if tracking.truth else None
            draw(Path(estimates), Path(picture), Path(fixes) if fixes else None, truth, summary_path)
    return summary
