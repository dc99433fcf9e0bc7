"""Progress and summaries, on standard error. Without a terminal they are plain lines, now and then."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from codedtrack.common.catalogue import traits
from codedtrack.common.errors import printable
from codedtrack.common.estimate import Health
from codedtrack.common.roles.timers import Every

log = logging.getLogger(__name__)

_MARKS = {"a": ("█", "green"), "l": ("▄", "yellow"), "m": ("·", "red"), "g": ("x", "red"), "-": (" ", "")}


@contextmanager
def progress_bar(enabled: bool) -> Iterator[Callable[[str, float], None]]:
    if not (enabled and sys.stderr.isatty()):
        timer = Every(5.0)
        timer.due(time.monotonic())
        yield (
            lambda what, share: (
                log.info("%s: %.0f%%", what, 100 * share) if timer.due(time.monotonic()) else None
            )
        )
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        tasks: dict[str, Any] = {}

        def show(what: str, share: float) -> None:
            if what not in tasks:
                tasks[what] = bar.add_task(what, total=1.0)
            bar.update(tasks[what], completed=share)

        yield show


def _headline(health: Health) -> str:
    if not health.steps.get("steps"):
        return f"waiting for {health.waiting_for or 'the first step'}"
    shares = {key: f"{health.steps[key] / health.steps['steps']:.1%}" for key in ("on_time", "complete")}
    live = sum(worker.state == "live" for worker in health.workers)
    line = f"step {health.step}: {shares['on_time']} on time, {shares['complete']} complete; {live} workers"
    return line + (f"; waiting for {health.waiting_for}, so only predicting" if health.waiting_for else "")


def _error(summary: dict[str, Any]) -> str:
    others = {
        "the ideal filter": summary.get("ideal_rmse_p90"),
        "GNSS alone": summary.get("gnss_alone_rmse_p90"),
    }
    beside = [f"{name} {value:.3f} m" for name, value in others.items() if value is not None]
    return "; ".join([f"{summary['rmse_p90']:.3f} m", *beside])


@contextmanager
def live_view(enabled: bool) -> Iterator[Callable[[Health, dict[str, Any]], None]]:
    if not (enabled and sys.stderr.isatty()):
        timer = Every(2.0)
        yield (
            lambda health, _: (
                log.info("%s", _headline(health)) if health.run and timer.due(time.monotonic()) else None
            )
        )
        return
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    console = Console(stderr=True)
    with Live(console=console, transient=True, auto_refresh=False, redirect_stdout=False) as live:

        def show(health: Health, summary: dict[str, Any]) -> None:
            picture = Text(_headline(health) + "\n", no_wrap=True)
            if summary.get("rmse_p90") is not None:
                picture.append(f"error: {_error(summary)}\n")
            for worker in health.workers[:24]:
                picture.append(f"worker {printable(worker.name.rpartition('-')[2]):>7} {worker.state:8}")
                for mark in worker.answers[-max(console.width - 24, 1) :]:
                    picture.append(*_MARKS.get(mark, _MARKS["-"]))
                picture.append("\n")
            picture.append("█ answered  ▄ late  · missing  x gone.  Ctrl-C stops.", "dim")
            live.update(picture, refresh=True)

        yield show


def summary_lines(summary: dict[str, Any]) -> list[str]:
    steps = summary["steps"]
    counts = dict(summary["observations"])
    statuses = ", ".join(
        f"{summary[key]} {key}" for key in ("complete", "partial", "predicted") if summary[key]
    )
    how = f"by {summary['scheme']}"
    if summary.get("ran") == "as a whole":
        how = "smoothed" if summary["smoothed"] else "filtered"
    kind = f"{how}, {summary['settings']['dt']:g} s apart"
    rows = {"steps": f"{steps} {kind}: {statuses or 'none'}"}
    if summary["on_time"] is not None and steps:
        latency = f"median latency {1000 * summary['latency_p50']:.0f} ms"
        rows["on time"] = f"{summary['on_time']} ({summary['on_time'] / steps:.1%}); {latency}"
    rows["observations"] = ", ".join(f"{count} {name.replace('_', ' ')}" for name, count in counts.items())
    if summary["rmse_p90"] is not None:
        rows["error (p90)"] = _error(summary)
        # On a real log, what the paper's rule takes for the transient may be the hard half of the drive.
        if (uncut := summary.get("rmse_p90_uncut")) is not None:
            rows["error (p90)"] += f" (per axis, after the transient; {uncut:.3f} m over all steps)"
    if summary["nees"] is not None:
        before = ", before --gnss-bias" if summary["settings"].get("gnss_bias") else ""
        rows["NEES"] = f"{summary['nees']:.2f} (1 is an honest covariance{before})"
    if fits := summary["innovations"]:
        shown = ", ".join(f"{kind} {fit['nis']:.2f}" for kind, fit in list(fits.items())[:8])
        rows["innovations"] = f"{shown} (up to 1 is as set; errors that last show as less)"
    for number, (name, found) in enumerate(list(summary.get("calibration", {}).items())[:8]):
        shown = ", ".join(f"{key} {each['value']:.3f} ± {each['sigma']:.3f}" for key, each in found.items())
        rows[" " * number or "calibration"] = f"{name}: {shown}"
    if summary["projection"]:
        rows["x and y"] = summary["projection"]
    lines = [f"{name:13}{value}" for name, value in rows.items()]
    if not summary["exact"] and (exact := summary.get("exact_steps")):
        lines.append(f"{exact} of the {steps} estimates are exact; the output's last column says which.")
    elif not summary["exact"] and traits(summary["scheme"]).steady and not summary.get("smoothed"):
        lines.append(
            "No estimate is exact: the run ended within the gain's start, or too much was missing. "
            "--scheme replication is exact from its first step."
        )
    elif not summary["exact"]:
        central = "a smoother's without shards" if summary.get("smoothed") else "the central filter's"
        lines.append(f"These estimates are approximate: even complete ones differ from {central}.")
    # First, since no setting of the noise mends a misreading.
    lines += [f"Check {doubt}" for doubt in summary.get("doubts", [])[:8]]
    lines += [f"Hint: {fit['advice']}." for fit in list(fits.values())[:8] if fit["advice"]]
    return [printable(line) for line in lines]
