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
from codedtrack.experiments.plan import Curve
from codedtrack.experiments.reproduction import Scores
from codedtrack.experiments.tables import FILES

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = {"central": "black", "uncoded": "#999999", "replication": "#E69F00", "mds": "#0072B2"}
_GAIN_COLOURS = ("#D55E00", "#CC79A7", "#0072B2", "#009E73")
_LABELS = {"dt": "Update interval Δt (s)", "workers": "Workers (replication keeps its 2 or 3)"}
_ERROR_TICKS = (0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.7, 1, 2, 3, 5, 10, 20, 50)
_RATIO_TICKS = (1, 1.2, 1.5, 2, 3, 5, 10, 20, 50, 100, 200)


def _draw(axes: Axes, scores: Scores, part: str, curve: Curve, key: str, **style: Any) -> None:
    points = [point for point in scores if point.part == part and point.curve == curve]
    x = [getattr(point, part) for point in points]
    y = np.array([scores[point][key] for point in points], float)
    third = curve.copies == 3
    style = {
        "color": _COLOURS[curve.scheme],
        "linestyle": ":" if curve == plan.IDEAL else "--" if third else "-",
        "marker": "" if curve == plan.IDEAL else "^" if third else "o",
        "zorder": 3 if curve == plan.IDEAL else 2,
        "label": curve.name,
    } | style
    axes.plot(x, y, markersize=4, linewidth=1.4, **style)
    if key == "over_ideal":
        low, high = np.array([scores[p][f"{key}_interval"] or [np.nan] * 2 for p in points]).T
        # Intervals from a few short runs can be huge, and must not set the scale.
        limits = axes.dataLim.frozen()
        axes.fill_between(x, low, high, color=style["color"], alpha=0.12, linewidth=0)
        axes.dataLim.set(limits)
    axes.set_xticks(x, [f"{value:g}" if value != 0.025 else "" for value in x])
    axes.grid(alpha=0.25)


def _logarithmic(axes: Axes, ticks: tuple[float, ...]) -> None:
    low, high = axes.dataLim.intervaly * (0.94, 1.06)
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


def _caption(scores: Scores, part: str, availability: str) -> str:
    size = next(point.size for point in scores if point.part == part)
    fixed = "16 workers for MDS and uncoded" if part == "dt" else f"Δt = {plan.PAPER_DT:g} s"
    return (
        f"10 vehicles; {fixed}; pauses of 0.1 s on average ({availability}); "
        f"{size.runs} runs of {size.steps:,} steps per point; bands are 95% intervals"
    )


def _errors(scores: Scores, part: str) -> Figure:
    """One of the paper's figures, as published on the left and with our defaults on the right."""
    figure = Figure(figsize=(10, 7), layout="constrained")
    grid = figure.subplots(2, 2, sharex=True, height_ratios=(3, 2))
    grid[0, 1].sharey(grid[0, 0])
    for (error, ratio), method in zip(grid.T, (plan.AS_PUBLISHED, plan.OUR_DEFAULTS), strict=True):
        curves = [plan.IDEAL, *(curve for curve in plan.CODED if curve.method == method)]
        for curve in [*curves, plan.UNCODED]:
            _draw(error, scores, part, curve, "rmse_p90")
        # Uncoded has no late results, and would flatten the others' ratios.
        for curve in curves + [plan.UNCODED] * (method == plan.AS_PUBLISHED):
            _draw(ratio, scores, part, curve, "over_ideal")
        ratio.set_xlabel(_LABELS[part])
    grid[0, 0].set(title="As published (--paper)", ylabel="Position RMSE, 90th percentile (m)")
    grid[0, 1].set_title("Our defaults: optimal decoder and late results")
    grid[1, 0].set_ylabel("Error ÷ ideal filter's")
    grid[1, 1].set_ylabel("Error ÷ ideal filter's (finer scale)")
    grid[0, 1].legend(ncols=2, fontsize="small")
    _logarithmic(grid[0, 0], _ERROR_TICKS)
    _logarithmic(grid[1, 0], _RATIO_TICKS)
    _linear(grid[1, 1])
    return figure


def _gains(scores: Scores) -> Figure:
    """What the optimal decoder and late results each add to MDS at rate 1/2, and the work that it takes."""
    figure = Figure(figsize=(11, 4), layout="constrained")
    every, near, work = figure.subplots(1, 3)
    for curve, colour in zip(plan.GAINS, _GAIN_COLOURS, strict=True):
        # The first two do the same tasks, and so, nearly, do the last two.
        dashed = curve.method in (plan.DECODER_ONLY, plan.CHARGED)
        draw = partial(_draw, color=colour, label=curve.method, linestyle="--" if dashed else "-")
        draw(every, scores, "dt", curve, "over_ideal")
        draw(work, scores, "dt", curve, "tasks")
        if curve.method in (plan.OUR_DEFAULTS, plan.CHARGED):
            draw(near, scores, "dt", curve, "over_ideal")
    every.set(title="MDS at rate 1/2", ylabel="Error ÷ ideal filter's", xlabel=_LABELS["dt"])
    near.set(title="With late results, finer scale", xlabel=_LABELS["dt"])
    work.set(title="Work", ylabel="Tasks done per step", xlabel=_LABELS["dt"], ylim=(0, None))
    every.legend(fontsize="small")
    _logarithmic(every, _RATIO_TICKS)
    _linear(near)
    return figure


def draw_all(scores: Scores, availability: str, folder: Path) -> None:
    drawn = [(FILES[part], part, _errors(scores, part)) for part in _LABELS]
    for name, part, figure in [*drawn, ("gains", "dt", _gains(scores))]:
        figure.supxlabel(_caption(scores, part, availability), fontsize="small", color="#555555")
        for suffix in ("png", "pdf"):
            write_whole(folder / f"{name}.{suffix}", partial(figure.savefig, dpi=130))
