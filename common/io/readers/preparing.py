"""The way from users' logs to a Recording. The readers load only when it is taken."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from codedtrack.common.io.readers.recording import Recording
from codedtrack.common.io.readers.settings import InputSettings

if TYPE_CHECKING:
    from codedtrack.common.io.readers.general import SensorColumns


def prepare(
    sources: Sequence[Any],
    folder: Path,
    settings: InputSettings,
    *,
    dt: float | None,
    forget: float | None,
    observers: "Sequence[SensorColumns] | None" = None,
    progress: Callable[[float], None] | None = None,
) -> Recording:
    """Read paths, "-" and in-memory tables into `folder`. `progress` gets the share done, from 0 to 1."""
    from codedtrack.common.io.readers.intake import LogReader

    intake = LogReader(Path(folder), settings, observers, dt)
    intake.read(sources, progress or (lambda share: None))
    recording = intake.finish(forget)
    recording.save()
    if progress:
        progress(1.0)
    return recording
