"""Charts against time. Long runs are gathered into a few hundred columns."""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from codedtrack.common.arrays import Floats, Ints
from codedtrack.report.layout import AMBER, BLUE, GREEN, GREY, INK, RED, STATUSES, Panel
from codedtrack.report.tracks import FleetRun, errors, rms, stretches

_dates: Any = dates  # It has no type annotations.
_COLUMNS = 300
_YEAR_9000 = 2.2e11


class Timeline:
    """Columns of whole steps, and the axis that they share."""

    def __init__(self, steps: Floats, is_dated: bool = False, label: str = "time") -> None:
        self._dt = float(np.diff(steps).min()) if len(steps) > 1 else 1.0
        self._first = float(steps[0])
        length = round((steps[-1] - steps[0]) / self._dt) + 1
        self.steps_per_column = -(-length // _COLUMNS)
        self.size = -(-length // self.steps_per_column)
        self._is_dated = is_dated and -1e10 < steps[0] <= steps[-1] < _YEAR_9000
        # Unix times and the like would fill the axis with digits that never change.
        self._zero = self._first if abs(self._first) > 100 * length * self._dt else 0.0
        self._label = f"{label} since {self._zero:.15g}" if self._zero else label
        self.edges = self.place(
            self._first + (np.arange(self.size + 1) * self.steps_per_column - 0.5) * self._dt
        )
        self.middles = (self.edges[:-1] + self.edges[1:]) / 2

    def place(self, time: Floats) -> Floats:
        if self._is_dated:
            return np.asarray(time / 86_400 + _dates.date2num(datetime.fromtimestamp(0, UTC)))
        return time - self._zero

    def text(self, time: float) -> str:
        if self._is_dated and -1e10 < time < _YEAR_9000:
            return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M:%S}"
        return f"{time:.15g}"

    def column(self, time: Floats) -> Ints:
        step = np.ceil((time - self._first) / self._dt - 1e-2)
        return np.asarray(np.clip(step // self.steps_per_column, 0, self.size - 1), np.int64)

    def count(self, time: Floats) -> Ints:
        return np.bincount(self.column(time), minlength=self.size)

    def gather(self, time: Floats, values: Floats, reduce: Callable[[Floats], Any]) -> Floats:
        """One figure per column from its finite values; NaN where it has none."""
        finite = np.isfinite(values)
        column = self.column(time[finite])
        values = values[finite]
        gathered = np.full(self.size, np.nan)
        order = np.argsort(column, kind="stable")
        for at in stretches(column[order]):
            gathered[column[order[at[0]]]] = reduce(values[order[at]])
        return gathered

    def plot(self, axes: Axes, values: Floats, style: str, colour: str, label: str) -> None:
        # A value between two gaps has no line to show it.
        known = np.pad(np.isfinite(values), 1)
        alone = known[1:-1] & ~known[:-2] & ~known[2:]
        axes.plot(self.middles, values, style, color=colour, linewidth=1.2, label=label)
        axes.plot(self.middles[alone], values[alone], ".", color=colour, markersize=3)

    def dress(self, axes: Axes) -> None:
        axes.set_xlim(self.edges[0], self.edges[-1])
        axes.set_xlabel("time (UTC)" if self._is_dated else self._label)
        if self._is_dated:
            locator = _dates.AutoDateLocator(UTC, minticks=3, maxticks=8)
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(_dates.ConciseDateFormatter(locator, UTC))
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def _in_metres(axes: Axes, timeline: Timeline) -> None:
    values = np.concatenate([np.asarray(line.get_ydata(), float) for line in axes.lines])
    values = values[values > 0]
    if len(values) and values.max() > 20 * np.quantile(values, 0.1):
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.10g}"))
        axes.yaxis.set_minor_locator(ticker.NullLocator())
    else:
        axes.set_ylim(0, 1.1 * values.max() if len(values) else 1)
    axes.set_ylabel("metres")
    timeline.dress(axes)


def draw_uncertainty(run: FleetRun, timeline: Timeline, axes: Axes) -> None:
    tracks = run.tracks
    for rows, style, colour, label in (
        (~tracks.coasting, "-", BLUE, "just measured"),
        (tracks.coasting, ":", GREY, "silent" if run.is_smoothed else "silent, so\npredicted"),
    ):
        if rows.any():
            median = timeline.gather(tracks.time[rows], tracks.spread[rows], np.median)
            timeline.plot(axes, median, style, colour, label)
    if (filtered := run.filtered) is not None:
        rows = ~filtered.coasting
        median = timeline.gather(filtered.time[rows], filtered.spread[rows], np.median)
        timeline.plot(axes, median, "-", GREEN, "filtered, just\nmeasured")
    _in_metres(axes, timeline)


def draw_height(run: FleetRun, name: str, timeline: Timeline, axes: Axes) -> None:
    tracks = run.tracks
    assert tracks.height is not None
    mine = tracks.rows_of(name)
    z, sigma = (timeline.gather(tracks.time[mine], column, np.median) for column in tracks.height[mine].T)
    axes.fill_between(
        timeline.middles, z - 1.96 * sigma, z + 1.96 * sigma, color=BLUE + "22", lw=0, label="95% interval"
    )
    timeline.plot(axes, z, "-", BLUE, "z")
    axes.set_ylabel("metres")
    timeline.dress(axes)


def draw_error(run: FleetRun, error: Floats, raw: Floats | None, timeline: Timeline, axes: Axes) -> None:
    tracks = run.tracks
    if run.fixes is not None and raw is not None:
        timeline.plot(axes, timeline.gather(run.fixes.time, raw, rms), ":", AMBER, "raw fixes")
    if run.filtered is not None and run.truth is not None:
        beside = timeline.gather(run.filtered.time, errors(run.filtered, run.truth), rms)
        timeline.plot(axes, beside, "-", GREEN, "filtered")
    label = "smoothed" if run.is_smoothed else "estimates"
    timeline.plot(axes, timeline.gather(tracks.time, error, rms), "-", BLUE, label)
    claimed = np.where(np.isfinite(error), tracks.spread, np.nan)
    timeline.plot(axes, timeline.gather(tracks.time, claimed, rms), "--", INK, "as the sigmas\nsay")
    _in_metres(axes, timeline)


def draw_activity(run: FleetRun, timeline: Timeline, axes: Axes) -> None:
    tracks, fixes = run.tracks, run.fixes
    steps = np.maximum(timeline.count(tracks.steps), 1)
    measured = timeline.count(tracks.time[~tracks.coasting]) / steps
    tracked = timeline.count(tracks.time) / steps
    axes.stairs(tracked, timeline.edges, baseline=None, color=INK, label="tracked", zorder=3)
    axes.stairs(measured, timeline.edges, fill=True, color=BLUE + "55", label="just measured")
    if fixes is not None and fixes.rejected is not None and fixes.rejected.any():
        when = timeline.middles[timeline.count(fixes.time[fixes.rejected]) > 0]
        axes.plot(
            when, 0 * when, "x", color=RED, markersize=5, clip_on=False, label="a fix rejected", zorder=4
        )
    axes.set_ylim(0, 1.1 * tracked.max())
    axes.yaxis.set_major_locator(ticker.MaxNLocator(4, integer=True))
    timeline.dress(axes)


def status_panel(time: Floats, status: Ints, timeline: Timeline) -> Panel:
    """`time` and `status` have one entry per step."""

    def draw(axes: Axes) -> None:
        width = timeline.edges[1] - timeline.edges[0]
        for row, colour in enumerate((GREEN, AMBER, RED)):
            edges = np.diff(np.pad(timeline.count(time[status == row]) > 0, 1).astype(int))
            starts = np.flatnonzero(edges > 0)
            stops = np.flatnonzero(edges < 0)
            bars = list(zip(timeline.edges[starts], (stops - starts) * width, strict=True))
            axes.broken_barh(bars, (row - 0.35, 0.7), color=colour, linewidth=0.3)
            total = f"  {(status == row).sum():,} of {len(status):,}"
            axes.text(1, row, total, va="center", transform=axes.get_yaxis_transform())
        axes.set_yticks(range(len(STATUSES)), STATUSES)
        axes.set_ylim(2.6, -0.6)
        timeline.dress(axes)

    return Panel(
        "Step status", "Complete: all planned work was in. Partial: some. Predicted: none.", draw, 1.3
    )
