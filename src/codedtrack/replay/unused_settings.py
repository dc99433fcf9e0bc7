"""Settings that change nothing for a log. Whoever gave one believes that it does, and should be told."""

from collections.abc import Iterator
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np

from codedtrack.common.catalogue import traits
from codedtrack.common.io.readers import Recording
from codedtrack.common.io.readers.spool import REPORTER, TARGET, TIME
from codedtrack.common.options import DEFAULT_SHARD_SIZE, default_forget
from codedtrack.common.rows import any_finite
from codedtrack.common.run import Run
from codedtrack.common.settings import flag

if TYPE_CHECKING:
    from codedtrack.replay import Request

# Names of settings, and why they have no effect.
Reasons = Iterator[tuple[tuple[str, ...], str]]

_CHUNK_ROWS = 50_000
# Each default sigma: whether it is for rows with a target, its values and its column, and what those are.
_SIGMAS = {
    "sigma_gnss": (False, slice(0, 2), 0, "position fix"),
    "sigma_v2v": (True, slice(0, 2), 0, "relative position"),
    "sigma_speed": (None, slice(2, 4), 1, "velocity"),
}
_BY_SENSOR = {
    "range": (
        "sigma_range",
        "sigma_range_share",
        "range_kind",
        "range_bias",
        "sigma_range_scale",
        "sigma_range_offset",
    ),
    "azimuth": ("sigma_azimuth",),
    "yaw": ("sigma_yaw",),
    "z": ("sigma_z",),
    "forward_speed": ("sigma_speed_scale", "slip_along"),
    "turn_rate": ("sigma_turn_scale", "sigma_turn_bias"),
}
_ONLY_COOPERATIVE = (
    *("height", "odometry_delay", "walk_velocity", "velocity_fade"),
    *("drift_along", "drift_across", "drift_yaw", "slip_yaw"),
)
# A plain fleet uses these only for the column beside it.
_WALKS = {"z": "walk_climb", "yaw": "walk_turn"}


def _given(job: "Request") -> set[str]:
    groups: list[Any] = [
        job.tracking,
        job.filtering,
        job.coding,
        job.workers,
        job.reading,
        job.safety,
        job.sensing,
    ]
    given = {"warnings"} if job.files.warnings else set()
    for group in groups:
        for field in fields(group):
            value = getattr(group, field.name)
            if value is not None and (field.default is None or value != field.default):
                given.add(field.name)
    return given


def _of_the_way(job: "Request", run: Run) -> Reasons:
    scheme = traits(run.scheme)
    if job.tracking.smooth:
        why = "--smooth runs in one process, with no workers"
        yield ("workers", "stragglers", "rate", "decoder", "paper", "seed"), why
        if job.coding.scheme != run.scheme:
            yield ("scheme",), why
    if not scheme.needs_workers:
        yield ("workers", "stragglers", "shard_size", "seed"), f"--scheme {run.scheme} has no workers"
    if not scheme.has_rate:
        yield ("rate",), f"--scheme {run.scheme} has no redundancy"
    if job.coding.scheme is None:
        yield ("decoder",), "it is for --scheme mds"
        if not job.workers.stragglers:
            yield ("seed",), "nothing in this run is random"
    if not job.tracking.realtime:
        yield ("lag", "seal"), "without --realtime, the rows are sorted first and none is late"
        if not job.files.warnings:
            yield ("horizon", "safety_distance", "warn_above"), "no --warnings file is written"


def _of_a_sigma(name: str, recording: Recording) -> str | None:
    has_target, values, column, what = _SIGMAS[name]
    is_measured = False
    for rows in recording.chunks():
        mine = any_finite(rows.values[:, values])
        if has_target is not None:
            mine &= (rows.target >= 0) == has_target
        if np.isnan(rows.sigmas[mine, column]).any():
            return None
        is_measured |= bool(mine.any())
    return f"every {what} in the log has its own sigma" if is_measured else f"the log has no {what}"


def _longest_silence(recording: Recording) -> float:
    heard = np.full(len(recording.names), np.nan)
    longest = 0.0
    for rows in recording.table.chunks(_CHUNK_ROWS):
        who = rows[:, REPORTER : TARGET + 1].astype(np.int64).ravel()
        order = np.argsort(who, kind="stable")[np.count_nonzero(who < 0) :]
        who = who[order]
        when = rows[order // 2, TIME]
        before = np.where(np.diff(who, prepend=-1) == 0, np.roll(when, 1), heard[who])
        longest = float(np.fmax.reduce(when - before, initial=longest))
        heard[who] = when
    return float(np.fmax.reduce(recording.last_time - heard, initial=longest))


def _of_a_fleet(
    job: "Request", run: Run, recording: Recording, summary: dict[str, Any], given: set[str]
) -> Reasons:
    for name in [name for name in _SIGMAS if name in given]:
        if why := _of_a_sigma(name, recording):
            # Saying that it has no effect would hide the one that it has.
            hides_bias = name == "sigma_gnss" and "gnss_bias" not in given and not run.feed.generated
            yield (name,), why + ". It only makes --gnss-bias default to 0" * hides_bias
    if job.filtering.forget is not None and not summary["observations"].get("rejected"):
        silence = _longest_silence(recording)
        if silence + run.dt <= min(job.filtering.forget, default_forget(run.dt)):
            yield ("forget",), f"no vehicle is silent for more than {silence:.3g} s"
    if run.feed.vehicles <= min(run.shard_size or DEFAULT_SHARD_SIZE, DEFAULT_SHARD_SIZE):
        yield ("shard_size",), f"the log has at most {run.feed.vehicles} at once, which need no shards"
    if summary["exact"] and "v2v" not in summary["innovations"]:
        yield ("shard_size",), "no vehicle measures another's offset"
    if len(recording.names) < 2:
        yield ("warnings", "horizon", "safety_distance", "warn_above"), "the log has one vehicle"
    for sensor, names in _BY_SENSOR.items():
        if sensor not in run.feed.sensors:
            yield names, f"the log has no {sensor}"
    if summary["rmse_p90"] is None and not job.tracking.report:
        why = "it has no position at the very time of a step, under the log's ids. --report interpolates"
        yield ("truth",), why
    if summary["model"] != "cooperative":
        yield _ONLY_COOPERATIVE, "the log has no range, azimuth or odometry"
        for sensor, name in _WALKS.items():
            if sensor not in run.feed.sensors:
                yield (name,), f"the log has no {sensor}"


def _of_the_files(recording: Recording) -> Reasons:
    sources = list(recording.understood.values())
    formats = {source.get("format") for source in sources}
    roles = {role for source in sources for role in source.get("columns", {})}
    if "separator" not in {key for source in sources for key in source}:
        yield ("separator",), "no log is delimited text"
    if "xlsx" not in formats:
        yield ("sheet",), "no log is a workbook"
    if recording.feed.time_format == "step":
        return
    if recording.feed.time_format != "date":
        yield ("time_zone", "date_order"), "the times are not dates"
    elif all(str(source.get("times")).split(",")[0] == "dates" for source in sources):
        yield ("time_zone",), "the dates name their own zone"
    if not any("vehicle" in source for source in sources):
        yield ("vehicle_id",), "the log names its vehicles"
    if not recording.geodetic:
        yield ("coordinates",), "the log has no latitude and longitude"
    for name, wanted, what in (
        ("speed_unit", {"speed"}, "column of speed with one of course"),
        ("course_unit", {"course"}, "column of course with one of speed"),
        ("length_unit", {"x", "y", "z", "dx", "dy", "range"}, "x, y, z, dx, dy or range"),
        ("angles", {"yaw", "azimuth", "turn_rate"}, "yaw, azimuth or turn_rate"),
    ):
        if not roles & wanted:
            yield (name,), f"the log has no {what}"


def notes(job: "Request", run: Run, recording: Recording, summary: dict[str, Any]) -> list[str]:
    """One sentence for each reason that applies to a setting that was given."""
    given = _given(job)
    reasons = [*_of_the_way(job, run), *_of_the_files(recording)]
    if job.filtering.model is None:
        reasons += _of_a_fleet(job, run, recording, summary, given)
    else:
        reasons.append((("shard_size", "horizon", "safety_distance", "warn_above"), "it is for fleets"))
    found = []
    for names, why in reasons:
        if idle := [name for name in names if name in given]:
            found.append(
                f"{', '.join(map(flag, idle))} {'has' if len(idle) == 1 else 'have'} no effect here: {why}"
            )
            given.difference_update(idle)
    return found
