"""A picture of a finished run, as a PNG or one HTML page. docs/guides/logs.md is the manual."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path

from codedtrack.common.errors import InputError
from codedtrack.common.io.readers import InputSettings

__all__ = ["check_destination", "draw"]

log = logging.getLogger(__name__)


def check_destination(destination: Path) -> None:
    """Refuse a report that could not be written, before any work is spent on it."""
    if destination.suffix.lower() not in (".png", ".html", ".htm"):
        raise InputError(f"{destination}: a report's name must end in .png or .html")
    if destination.is_dir():
        raise InputError(f"{destination}: is a folder")
    if not destination.parent.is_dir():
        raise InputError(f"{destination}: there is no folder {destination.parent}")


def draw(
    output: Path,
    destination: Path,
    fixes: Path | None = None,
    truth: Path | None = None,
    summary: Path | None = None,
    logs: Sequence[Path] = (),
    *,
    reading: InputSettings | None = None,
    close_up: str | None = None,
    run: str | None = None,
    filtered: Path | None = None,
) -> None:
    """Draw the estimates in `output`. `reading` says how to read `logs` and `truth`.

    `run` picks one from an SQLite history. `filtered` is drawn beside an `output` that was smoothed.
    """
    check_destination(destination)
    # Matplotlib and PyArrow take a second to load.
    from codedtrack.report import fleet, general, inputs, render

    table = inputs.read_estimates(output, run)
    facts = inputs.read_summary(summary)
    if table.column_names[0] == "step":
        if fixes or truth or logs or close_up:
            log.warning("the report of a general model shows its states only, without fixes or truth")
        report = general.report(output, table, facts, filtered)
    else:
        tracked = inputs.fleet_run(
            output, table, facts, fixes, truth, logs, reading or InputSettings(), filtered
        )
        report = fleet.report(tracked, close_up)
    for hint in report.hints:
        log.info("%s", hint)
    _save(destination, render.png(report) if destination.suffix.lower() == ".png" else render.html(report))


def _save(destination: Path, content: bytes) -> None:
    draft = destination.with_name(f".report-{os.getpid()}.part")
    try:
        draft.write_bytes(content)
        draft.replace(destination)
    except OSError as error:
        raise InputError(f"{destination}: {error.strerror}") from None
    finally:
        if draft.exists():
            draft.unlink()
