"""Track recorded logs: what `codedtrack track` and `codedtrack.track` both do."""

import importlib
import logging
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import ModuleType
from typing import Any

from codedtrack.common.errors import InputError
from codedtrack.common.io import readers, writers
from codedtrack.common.io.atomic import Drafts, write_json
from codedtrack.common.io.readers.notes import silenced
from codedtrack.common.io.writers.files import Files
from codedtrack.common.models.base import AnyModel
from codedtrack.common.options import Coding, Filtering, Safety, Workers
from codedtrack.common.roles.runtime import cores
from codedtrack.common.rows import POSITION
from codedtrack.common.run import choice_of_model, plan_run, with_model
from codedtrack.common.sensing import Sensing
from codedtrack.common.settings import integer, setting, switch, text
from codedtrack.replay import backends, unused_settings, vetting
from codedtrack.services.encoder.settings import EncoderSettings, Pacing

log = logging.getLogger(__name__)

Progress = backends.Progress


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
    smooth: bool = setting(False, switch, "estimate each step from the whole log, its future too")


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
    sensing: Sensing = field(default_factory=Sensing)


def default_workers() -> int:
    return min(cores(), 8)


def _schemes() -> ModuleType:
    """They take longer to load than a small log takes to track, and that needs none."""
    return importlib.import_module("codedtrack.common.schemes")


def _settings(job: Request, workers: int) -> EncoderSettings:
    tracking = job.tracking
    filtering = with_model(job.filtering)
    coding = replace(job.coding, scheme=job.coding.scheme or "replication", rate=job.coding.rate or 1.0)
    if job.coding.scheme is not None:
        _schemes().check_name(coding.scheme)
    if tracking.smooth and coding.scheme != "central":
        coding = Coding("replication", 1.0, shard_size=coding.shard_size)  # A smoother needs only its shards.
    bare = not (job.files.fixes or tracking.report or tracking.truth)
    sensing = job.sensing.loaded(job.reading)
    if tracking.realtime:
        return EncoderSettings(
            filtering, coding, job.safety, Pacing(None, True, tracking.seed, bare), sensing
        )
    if not coding.paper:
        filtering = replace(filtering, lag=0.0)  # The rows are sorted first, so none is late.
    safety = job.safety if job.files.warnings else replace(job.safety, horizon=0.0)
    return EncoderSettings(filtering, coding, safety, Pacing(workers, True, tracking.seed, bare), sensing)


def _refuse_clashes(job: Request, has_map: bool) -> None:
    tracking = job.tracking
    if not has_map and (job.files.fixes or job.files.warnings or tracking.truth):
        raise InputError("--fixes, --warnings and --truth are for fleets, not for --model")
    if tracking.report and Path(tracking.report).suffix.lower() not in (".png", ".html"):
        raise InputError(f"--report {tracking.report}: name a .png or an .html file")
    if tracking.smooth and tracking.realtime:
        raise InputError("--smooth needs the whole log at once, so it cannot go with --realtime")


def _choose_backend(
    job: Request, settings: EncoderSettings, files: Files, filtered: str | None
) -> backends.Backend:
    """The one place that decides how a log is run."""
    crew = (job.workers.workers or default_workers(), job.workers.stragglers or 0.0, bool(job.tracking.truth))
    if job.tracking.realtime:
        return backends.InRealTime(settings, files, *crew)
    if job.tracking.smooth:
        return backends.Smoothed(settings, files, filtered)
    if settings.coding.scheme == "central":
        return backends.ThroughCores(settings, files)
    named = (job.coding.scheme, job.coding.rate, job.workers.workers, job.workers.stragglers)
    if any(value is not None for value in named):
        return backends.OnCluster(settings, files, *crew)
    return backends.Fastest(settings, files)


def _read(job: Request, settings: EncoderSettings, folder: Path, progress: Progress) -> backends.Prepared:
    filtering = settings.filtering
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
        anchors=settings.sensing.fixed_ids,
    )
    replay = settings.pacing.replay
    name = f"{round(time.time() * 1e3):x}-1"
    # This refuses what is too big.
    run = plan_run(
        filtering,
        settings.coding,
        recording.feed,
        id=name,
        live=replay is None,
        workers=replay or 1,
        sensing=settings.sensing,
    )
    vetting.refuse_too_many_linked(run, recording, filtering.forget)
    if choice := choice_of_model(run):
        log.info("%s", choice)
    truth = None
    if job.tracking.truth:
        reading = replace(job.reading, input_format=None)
        truth = readers.prepare(
            [job.tracking.truth], folder / "truth", reading, dt=recording.feed.dt, forget=None
        )
        if truth.geodetic != (run.feed.origin is not None):
            raise InputError(
                f"{job.tracking.truth}: the log and its truth must both have x and y, or lat and lon"
            )
    return backends.Prepared(run, recording, truth, folder)


def _ideal(
    logs: backends.Prepared, settings: EncoderSettings, summary: dict[str, Any], progress: Progress
) -> float | None:
    """The central filter's error on the same observations, where that is affordable."""
    found: float | None = summary["rmse_p90"]
    if summary["smoothed"]:
        return None  # No filter is a smoother's ideal.
    if logs.truth is None or (summary["exact"] and summary["on_time"] is None):
        return found
    from codedtrack.services.observer.reports import MAX_IDEAL_VEHICLES

    if logs.recording.feed.vehicles > MAX_IDEAL_VEHICLES:
        return None
    central = replace(settings, coding=Coding("central"), safety=Safety(horizon=0.0), pacing=Pacing(1, True))
    backend = backends.ThroughCores(central, Files())
    found = backend.track(logs, lambda _, share: progress("ideal filter", share))["rmse_p90"]
    return found


def _doubt(counts: dict[str, int], model: AnyModel, recording: readers.Recording) -> None:
    sensors = recording.feed.sensors  # Heights and yaws count as used, though they place nothing.
    if model.if_unused and (not counts["used"] or (sensors and POSITION not in sensors)):
        raise InputError(model.if_unused)
    rejected = counts.get("rejected", 0)
    if rejected > max(5, 0.1 * (judged := rejected + counts["used"])):
        what = f"the gate rejected {rejected:,} of {judged:,} observations, too many to be outliers"
        log.warning("%s: %s", what, model.if_gated.format(suspects=vetting.suspects(recording)))


def run(job: Request, progress: Progress = lambda what, share: None) -> dict[str, Any]:
    """Track, write the files, and return the summary. A failed run leaves earlier files as they were."""
    began = time.monotonic()
    tracking = job.tracking
    settings = _settings(job, job.workers.workers or default_workers())
    has_map = settings.filtering.model is None
    _refuse_clashes(job, has_map)
    output = job.files.output or "-"
    format = writers.output_format(output, job.files.output_format)
    writers.check_width(format, len(getattr(settings.filtering.model, "states", ())))
    with (
        Drafts([*job.sources, tracking.truth, job.filtering.model, job.sensing.anchors]) as drafts,
        ExitStack() as stack,
    ):
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="codedtrack-")))
        wanted = (output, job.files.fixes, job.files.warnings, tracking.summary, tracking.report)
        estimates, fixes, warnings, summary_file, picture = (name and str(drafts.of(name)) for name in wanted)
        fixes = fixes or (str(folder / "fixes.csv") if picture and has_map else None)
        filtered = str(folder / "filtered.parquet") if picture and tracking.smooth else None
        files = replace(job.files, output=estimates, output_format=format, fixes=fixes, warnings=warnings)
        backend = _choose_backend(job, settings, files, filtered)
        if job.coding.scheme is not None:
            _schemes().set_up(settings.filtering, settings.coding, progress)
        backend.begin(folder, stack)
        logs = _read(job, settings, folder, progress)
        writers.check_format(format, logs.run.feed.origin is not None, has_map)
        summary = backend.track(logs, progress) | {"smoothed": tracking.smooth}
        _doubt(summary["observations"], logs.run.model, logs.recording)
        for note in unused_settings.notes(job, logs.run, logs.recording, summary):
            log.warning("%s", note)
        summary["ideal_rmse_p90"] = _ideal(logs, settings, summary, progress)
        summary |= {"input": logs.recording.understood, "seconds": round(time.monotonic() - began, 3)}
        if doubts := vetting.doubts(logs.recording):
            summary["doubts"] = doubts
        write_json(summary_path := Path(summary_file or folder / "summary.json"), summary)
        if tracking.report and picture and estimates:
            with drafts.last(tracking.report), silenced():
                from codedtrack.report import draw

                progress("drawing", 1.0)
                raw, truth, beside = (
                    Path(name) if name else None for name in (fixes, tracking.truth, filtered)
                )
                reading = replace(job.reading, input_format=None)
                draw(
                    Path(estimates), Path(picture), raw, truth, summary_path, reading=reading, filtered=beside
                )
    return summary
