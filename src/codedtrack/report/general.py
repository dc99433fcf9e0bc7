"""The report of a general model: each state against the steps."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from codedtrack.common.arrays import Floats
from codedtrack.common.errors import InputError
from codedtrack.report.inputs import numbers, read_filtered, statuses
from codedtrack.report.layout import BLUE, GREEN, Listing, Page, Panel, count, short, summary_tables, title
from codedtrack.report.timelines import Timeline, status_panel

_MOST_STATES = 11


def _draw_state(
    steps: Floats, value: Floats, sigma: Floats, filtered: Floats | None, timeline: Timeline, axes: Axes
) -> None:
    low = timeline.gather(steps, value - 1.96 * sigma, np.min)
    high = timeline.gather(steps, value + 1.96 * sigma, np.max)
    axes.fill_between(timeline.middles, low, high, color=BLUE + "33", linewidth=0, label="95% interval")
    style = ".-" if len(steps) < 30 else "-"
    if filtered is not None:
        axes.plot(timeline.place(steps), filtered, style, color=GREEN, lw=0.7, label="filtered")
    label = "estimate" if filtered is None else "smoothed"
    axes.plot(timeline.place(steps), value, style, color=BLUE, lw=1, label=label)
    # The first estimates can be as wild as the prior, and must not flatten the rest.
    if (known := np.isfinite(value + sigma)).any():
        known &= sigma <= 10 * np.median(sigma[known]) if np.median(sigma[known]) > 0 else True
        room = 3 * np.median(sigma[known]) + 0.05 * np.ptp(value[known]) + 1e-9 * np.abs(value[known]).max()
        axes.set_ylim(value[known].min() - (room or 1), value[known].max() + (room or 1))
    timeline.dress(axes)


def report(output: Path, table: Any, summary: dict[str, Any], filtered: Path | None = None) -> Page:
    states = table.column_names[1 : table.num_columns // 2]
    steps = numbers(output, table, "step")[:, 0]
    if not (states and np.isfinite(steps).all() and (np.diff(steps) > 0).all()):
        raise InputError(f"{output}: not an output of codedtrack: it needs states, and steps that rise")
    values = numbers(output, table, *states)
    sigmas = numbers(output, table, *(f"sigma_{state}" for state in states))
    beside = (
        [None] * len(states)
        if filtered is None
        else list(numbers(filtered, read_filtered(filtered, table), *states).T)
    )
    timeline = Timeline(steps, label="step")
    panels = [
        Panel(
            short(state), "", partial(_draw_state, steps, values[:, at], sigmas[:, at], beside[at], timeline)
        )
        for at, state in enumerate(states[:_MOST_STATES])
    ]
    panels.append(status_panel(steps, statuses(output, table), timeline))
    last = zip(states, values[-1], sigmas[-1], strict=True)
    rows: list[tuple[str, ...]] = [(state, f"{value:.6g}", f"{sigma:.3g}") for state, value, sigma in last]
    tables = [
        Listing("Last estimate", ("State", "Value", "Standard deviation"), rows),
        *summary_tables(summary),
    ]
    facts = [count(len(states), "state"), count(len(steps), "step")]
    if len(states) > _MOST_STATES:
        facts.append(f"the first {_MOST_STATES} states are drawn")
    half = (len(panels) + 1) // 2
    return Page(title(output, summary), facts, panels[:half], panels[half:], tables)
