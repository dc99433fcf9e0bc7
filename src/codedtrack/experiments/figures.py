"""The pictures of `reproduce`."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from codedtrack.experiments import plan
from codedtrack.experiments.cache import write_whole
from codedtrack.experiments.experiment import PAPER_WORKERS
from codedtrack.experiments.plan import Curve, Point
from codedtrack.experiments.reproduction import Scores
from codedtrack.experiments.tables import FILES

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = {"central": "black", "uncoded": "#999999", "replication": "#E69F00", "mds": "#0072B2"}
_GAIN_COLOURS = ("#D55E00", "#CC79A7", "#0072B2", "#009E73")
_LABELS = {"dt": "Update interval Δt (s)", "workers": "Workers (replication keeps its 2 or 3)"}
_TITLES = {
    plan.HOLD: "Missed steps held (our hypothesis)",
    plan.LITERAL: "The paper's decoder, read literally",
    plan.OUR_DEFAULTS: "Our defaults: optimal decoder, late results",
}
_STAGES = (
    "the paper's decoder",
    "optimal decoder",
    "and late results",
    f"and {plan.CHARGE * 1000:g} ms per task",
)
# Errors past these multiples of the ideal filter's leave the picture, or they would flatten all the others.
_HIGHEST, _HIGHEST_RATIO = 1.7, 1.4
_ERROR_TICKS = (0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.7, 1, 2, 3, 5, 10, 20, 50)
_RATIO_TICKS = (1, 1.2, 1.5, 2, 3, 5, 10, 20, 50, 100, 200)


def _draw(axes: Axes, scores: Scores, part: str, curve: Curve, key: str, **style: Any) -> None:
    points = [point for point in scores if point.part == part and point.curve == curve]
    x = [getattr(point, part) for point in points]
    y = np.array([scores[point][key] for point in points], float)
    third = curve.copies == 3
    is_ideal = curve.scheme == "central"
    style = {
        "color": _COLOURS[curve.scheme],
        "linestyle": ":" if is_ideal else "--" if third else "-",
        "marker": "" if is_ideal else "^" if third else "o",
        "zorder": 3 if is_ideal else 2,
        "label": curve.name,
    } | style
    axes.plot(x, y, markersize=4, linewidth=1.4, **style)
    if key == "over_ideal":
        low, high = np.array([scores[p][f"{key}_interval"] or [np.nan] * 2 for p in points]).T
        # Intervals from a few short runs can be huge, and must not set the scale.
        limits = axes.dataLim.frozen()
        axes.vlines(x, low, high, color=style["color"], alpha=0.3, linewidth=3)
        axes.dataLim.set(limits)
    ticks = sorted({getattr(point, part) for point in scores if point.part == part})
    axes.set_xticks(ticks, [f"{value:g}" if value != 0.025 else "" for value in ticks])
    axes.grid(alpha=0.25)


def _logarithmic(axes: Axes, ticks: tuple[float, ...], limits: tuple[float, float] | None = None) -> None:
    low, high = np.multiply(limits or axes.dataLim.intervaly, (0.94, 1.06))
    axes.set_yscale("log")
    apart = [ticks[0]]  # Over a wide range, close labels would overlap.
    for tick in ticks[1:]:
        apart += [tick] * bool(tick / apart[-1] > (high / low) ** 0.05)
    axes.set_yticks(apart, [f"{tick:g}" for tick in apart])
    axes.yaxis.set_minor_locator(NullLocator())
    axes.set_ylim(low, high)


def _linear(axes: Axes) -> None:
    low, high = axes.dataLim.intervaly
    axes.set_ylim(min(low, 1) - 0.01, max(high, 1.03) + 0.01)


def _length(scores: Scores, part: str, curve: Curve) -> str:
    size = next(point.size for point in scores if point.part == part and point.curve == curve)
    return f"{size.runs} runs of {size.steps:,} steps"


def _caption(part: str) -> str:
    fixed = "16 workers for MDS and uncoded" if part == "dt" else f"Δt = {plan.PAPER_DT:g} s"
    return f"10 vehicles; {fixed}; pauses of 0.1 s on average; bars are 95% intervals"


def _mark_published(axes: Axes, part: str) -> None:
    x = plan.PAPER_DT if part == "dt" else PAPER_WORKERS
    for number, (curve, error) in enumerate(plan.PUBLISHED.items()):
        colour, label = _COLOURS[curve.scheme], None if number else "published"
        axes.scatter(x, error, 60, colour, marker="*", edgecolors="black", lw=0.5, zorder=4, label=label)


def _errors(scores: Scores, part: str, availability: str) -> Figure:
    """One of the paper's figures, in a column for each of `plan.PANELS`."""
    figure = Figure(figsize=(13, 7.5), layout="constrained")
    grid = figure.subplots(2, len(plan.PANELS), sharex=True, sharey="row")
    for (error, ratio), (method, curves) in zip(grid.T, plan.PANELS.items(), strict=True):
        for curve in curves:
            _draw(error, scores, part, curve, "rmse_p90")
            _draw(ratio, scores, part, curve, "over_ideal")
        how = f"{curves[-1].availability(availability)} pauses, {_length(scores, part, curves[-1])}"
        error.set_title(f"{_TITLES[method]}\n{how}", fontsize="medium")
        ratio.set_xlabel(_LABELS[part])
    _mark_published(grid[0, 0], part)
    grid[0, 0].set_ylabel("Position RMSE, 90th percentile (m)")
    grid[1, 0].set(ylabel="Error ÷ ideal filter's, close up", ylim=(0.98, _HIGHEST_RATIO))
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=7, frameon=False)
    drawn: list[Point] = [p for p in scores if p.part == part and p.curve.scheme == "central"]
    ideal = [scores[point]["rmse_p90"] for point in drawn]
    _logarithmic(grid[0, 0], _ERROR_TICKS, (min(ideal), _HIGHEST * max(ideal)))
    return figure


def _gains(scores: Scores, availability: str) -> Figure:
    """What the optimal decoder and late results each add to MDS at rate 1/2, and the work that it takes."""
    figure = Figure(figsize=(11, 7), layout="constrained")
    grid = figure.subplots(2, 3, sharex=True)
    for (every, near, work), curves in zip(grid, (plan.FAIR_GAINS, plan.GAINS), strict=True):
        for stage, curve in enumerate(curves):
            # The first two do the same tasks, and so, nearly, do the last two.
            line = "--" if stage % 2 else "-"
            draw = partial(_draw, label=_STAGES[stage], color=_GAIN_COLOURS[stage], linestyle=line)
            draw(every, scores, "dt", curve, "over_ideal")
            draw(work, scores, "dt", curve, "tasks")
            if stage >= 2:
                draw(near, scores, "dt", curve, "over_ideal")
        pauses = curves[0].availability(availability)
        every.set(title=f"MDS at rate 1/2, {pauses} pauses", ylabel="Error ÷ ideal filter's")
        near.set(title="With late results, close up")
        work.set(title="Work", ylabel="Tasks done per step", ylim=(0, None))
        _logarithmic(every, _RATIO_TICKS)
        _linear(near)
    for axes in grid[-1]:
        axes.set_xlabel(_LABELS["dt"])
    grid[0, 0].legend(fontsize="small")
    return figure


def draw_all(scores: Scores, availability: str, folder: Path) -> None:
    drawn = [(FILES[part], _caption(part), _errors(scores, part, availability)) for part in _LABELS]
    caption = f"{_caption('dt')}; {_length(scores, 'dt', plan.GAINS[0])}"
    for name, words, figure in [*drawn, ("gains", caption, _gains(scores, availability))]:
        figure.supxlabel(words, fontsize="small", color="#555555")
        for suffix in ("png", "pdf"):
            write_whole(folder / f"{name}.{suffix}", partial(figure.savefig, dpi=110))
