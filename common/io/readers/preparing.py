"""The way from users' logs to a Recording. The readers load only when it is taken."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from codedtrack.common.io.readers.recording import Recording
from codedtrack.common.io.readers.settings import InputSettings

if TYPE_CHECKING:
    from codedtrack.common.io.readers.general import SensorColumns

_GENERATED = "time,id,x,y,vx,vy,target,dx,dy,dvx,dvy,sigma_gnss,sigma_v2v,sigma_speed"


def _is_generated(recording: Recording) -> bool:
    """Whether every log has just the columns that `codedtrack generate` writes."""
    return all(
        {*source.get("columns", {}).values(), *source.get("ignored", ())} == set(_GENERATED.split(","))
        for source in recording.understood.values()
    )


def prepare(
    sources: Sequence[Any],
    folder: Path,
    settings: InputSettings,
    *,
    dt: float | None,
    forget: float | None,
    observers: "Sequence[SensorColumns] | None" = None,
    progress: Callable[[float], None] | None = None,
    anchors: Collection[str] | None = None,
) -> Recording:
    """Read paths, "-" and in-memory tables into `folder`. `progress` gets the share done, from 0 to 1.

    With the ids of `anchors`, even none, the log is surveyed for the cooperative model whatever it holds.
    """
    from codedtrack.common.io.readers.intake import LogReader

    intake = LogReader(Path(folder), settings, observers, dt)
    intake.read(sources, progress or (lambda share: None))
    recording = intake.finish(forget, anchors)
    if _is_generated(recording):
        recording = replace(recording, feed=replace(recording.feed, generated=True))
    recording.save()
    if progress:
        progress(1.0)
    return recording
