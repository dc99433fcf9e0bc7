"""The map of all tracks, and the close-up of one."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.ticker import FuncFormatter

from codedtrack.common.arrays import Floats, Ints
from codedtrack.common.errors import InputError
from codedtrack.report.layout import AMBER, BLUE, GREEN, GREY, INK, RED, count, short
from codedtrack.report.tracks import SIGMAS_95, FleetRun, Tracks, bounds, stretches

_MOST_POINTS = 300_000  # of one kind; more add time and no detail
_MOST_LABELS = 20
_COLOURS = (BLUE, GREEN, AMBER, "#7a4fc9", "#1596b8", "#c2459a", "#5f8a12", "#27408b")


def _stride(points: int) -> int:
    return 1 + points // _MOST_POINTS


def _frame(axes: Axes, low: Floats, high: Floats) -> None:
    """Show at least this box, at one scale on both axes."""
    axes.ignore_existing_data_limits = True
    axes.update_datalim([low, high])
    axes.margins(0)
    axes.set_aspect("equal", adjustable="datalim")
    unit, size = ("km", 1000) if (high - low).max() > 3000 else ("m", 1)
    for axis, name in ((axes.xaxis, "x, east"), (axes.yaxis, "y, north")):
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{round(value / size, 6) + 0.0:,.10g}"))
        axis.set_label_text(f"{name} ({unit})")


def _lines(tracks: Tracks) -> tuple[list[Floats], list[str]]:
    """Each stretch through its measured rows, and its vehicle's colour."""
    measured = np.flatnonzero(~tracks.coasting)
    stride = _stride(len(measured))
    parts = [measured[np.append(at[::stride], at[-1])] for at in stretches(tracks.piece[measured])]
    return [tracks.xy[at] for at in parts], [_COLOURS[tracks.vehicle[at[0]] % len(_COLOURS)] for at in parts]


def _coasts(tracks: Tracks) -> list[Floats]:
    """A few points draw each: predictions are straight, and a smoother's bridges gently curved."""
    edges = np.diff(tracks.coasting.astype(np.int8), append=0)
    ends = np.column_stack([np.flatnonzero(edges > 0), np.flatnonzero(edges < 0)])
    some = ends[:: _stride(10 * len(ends))]
    return list(tracks.xy[np.linspace(some[:, 0], some[:, 1], 8, axis=1).round().astype(np.int64)])


def _rejected(axes: Axes, xy: Floats, low: Floats, high: Floats) -> None:
    """Those beyond the map go on its edge, in their direction."""
    middle = (low + high) / 2
    half = (high - low) / 2
    beyond = (np.abs(xy - middle) / half).max(axis=1)
    if len(inside := xy[beyond <= 1]):
        label = count(len(inside), "rejected fix", "rejected fixes")
        axes.plot(*inside.T, "x", color=RED, markersize=6, markeredgewidth=1.3, label=label, zorder=5)
    if not len(outside := xy[beyond > 1] - middle):
        return
    edge = 0.5 + 0.48 * outside / np.abs(outside).max(axis=1, keepdims=True)
    label = count(len(outside), "rejected fix", "rejected fixes") + " off the map, this way"
    axes.plot(*edge.T, "D", color=RED, markerfacecolor="none", label=label, transform=axes.transAxes)
    for point, far in zip(edge, np.hypot(*outside.T), strict=True) if len(outside) <= 3 else ():
        text = f"   rejected: {far / 1000:,.{0 if far > 1e4 else 1}f} km away   "
        side = "right" if point[0] > 0.5 else "left"
        axes.text(point[0], point[1], text, color=RED, ha=side, va="center", transform=axes.transAxes)


def draw_map(run: FleetRun, close_up: Ints, axes: Axes) -> None:
    tracks, fixes = run.tracks, run.fixes
    low, high = bounds(tracks)
    if fixes is not None:
        used = fixes.xy if fixes.rejected is None else fixes.xy[~fixes.rejected]
        axes.plot(*used[:: _stride(len(used))].T, ".", color="#b9c0ca", markersize=4, mew=0, zorder=1)
        axes.plot([], [], ".", color="#b9c0ca", markersize=7, label="raw fix")
    if run.filtered is not None:
        beside = _lines(run.filtered)[0]
        axes.add_collection(LineCollection(beside, colors=GREY, linewidths=0.5, zorder=2, label="filtered"))
    lines, colours = _lines(tracks)
    axes.add_collection(
        LineCollection(lines, colors=colours, linewidths=0.9 if len(lines) < 300 else 0.3, zorder=3)
    )
    ends = np.array([line[-1] for line in lines])
    axes.scatter(ends[:, 0], ends[:, 1], s=12 if len(ends) < 300 else 3, c=colours, linewidths=0, zorder=4)
    label = f"{'smoothed ' * run.is_smoothed}track, with a dot at its end"
    axes.plot([], [], "o-", color=BLUE, markersize=3.5, linewidth=0.9, label=label)
    if coasts := _coasts(tracks):
        label = "while silent" if run.is_smoothed else "predicted while silent"
        width = 0.7 if len(coasts) < 300 else 0.4
        axes.add_collection(
            LineCollection(coasts, colors=GREY, lw=width, linestyles=":", zorder=2, label=label)
        )
    if fixes is not None and fixes.rejected is not None:
        _rejected(axes, fixes.xy[fixes.rejected], low, high)
    middle = tracks.xy[close_up[len(close_up) // 2]]
    axes.plot(*middle, "s", color=INK, markerfacecolor="none", markersize=11, label="close-up", zorder=6)
    if len(tracks.names) <= _MOST_LABELS:
        measured = np.flatnonzero(~tracks.coasting)
        for last in (measured[at[-1]] for at in stretches(tracks.vehicle[measured])):
            name = short(str(tracks.names[tracks.vehicle[last]]))
            text = axes.annotate(name, tuple(tracks.xy[last]), (4, 3), textcoords="offset points", zorder=7)
            text.set_in_layout(False)
    if run.anchors:
        xy = np.array(list(run.anchors.values()))
        axes.plot(*xy.T, "^", color=INK, markerfacecolor="white", markersize=6, label="anchor", zorder=5)
        # Those beside the tracks widen the map, but a remote one would shrink the tracks to a dot.
        near = xy[np.abs(xy - (low + high) / 2).max(axis=1) < 2 * (high - low).max()]
        margin = 0.03 * (high - low).max()
        low = np.vstack([low, near - margin]).min(axis=0)
        high = np.vstack([high, near + margin]).max(axis=0)
    _frame(axes, low, high)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=3.6, ncols=3)


def choose_close_up(tracks: Tracks, name: str | None) -> Ints:
    """Rows of a well-observed, moving vehicle: few enough that its uncertainty shows beside its path."""
    rows = np.flatnonzero(~tracks.coasting)
    if name is not None:
        mine = tracks.rows_of(name)
        if not len(rows := rows[(rows >= mine.start) & (rows < mine.stop)]):
            raise InputError(f"--close-up: no vehicle is called {name!r}; one is {str(tracks.names[0])!r}")
    pace = np.sqrt(np.hypot(*tracks.velocity[rows].T)) + 0.01
    best = tracks.piece[rows] == np.bincount(tracks.piece[rows], pace).argmax()
    rows = rows[best]
    progress = np.cumsum(pace[best])
    middle = int(progress.searchsorted(progress[-1] / 2))
    reach = 25 * np.median(tracks.spread[rows])
    for half in range(3, 60):
        window = rows[max(middle - half, 0) : middle + half + 1]
        if np.ptp(tracks.xy[window], axis=0).max() > 2 * reach:
            break
    return np.asarray(window)


def draw_close_up(run: FleetRun, rows: Ints, axes: Axes) -> None:
    tracks = run.tracks
    name = str(tracks.names[tracks.vehicle[rows[0]]])
    xy = tracks.xy[rows]
    first = tracks.time[rows[0]] - tracks.dt
    last = tracks.time[rows[-1]] + tracks.dt / 1000
    shown = [xy]
    for source, label in ((run.truth, "truth"), (run.fixes, "raw fix")):
        if source is None:
            continue
        mine = source.rows_of(name)
        points = source.xy[mine][(source.time[mine] > first) & (source.time[mine] <= last)]
        if source is run.truth:
            axes.plot(*points.T, "--", color=INK, linewidth=1.1, label=label, zorder=4)
        else:
            axes.plot(*points.T, "+", color=GREY, markersize=5, label=label, zorder=2)
        if len(points):
            away = np.hypot(*(points - xy.mean(axis=0)).T)
            shown.append(points[away <= 3 * np.median(away)])
    if (filtered := run.filtered) is not None:
        mine = filtered.rows_of(name)
        points = filtered.xy[mine][(filtered.time[mine] > first) & (filtered.time[mine] <= last)]
        axes.plot(*points.T, ".-", color=GREEN, linewidth=0.8, markersize=2, label="filtered", zorder=3)
    label = "smoothed" if run.is_smoothed else "estimate"
    axes.plot(*xy.T, ".-", color=BLUE, linewidth=1.2, markersize=3, label=label, zorder=3)
    some = rows[:: 1 + len(rows) // 16]
    width, height = 2 * SIGMAS_95 * tracks.sigma[some].T
    regions = EllipseCollection(width, height, 0, units="xy", offsets=tracks.xy[some])
    regions.set(offset_transform=axes.transData, facecolor=BLUE + "22", edgecolor=BLUE + "99", linewidth=0.6)
    axes.add_collection(regions)
    axes.plot([], [], "o", color=BLUE + "99", markerfacecolor=BLUE + "22", markersize=9, label="95% region")
    points = np.concatenate(shown)
    margin = 1.3 * SIGMAS_95 * np.median(tracks.spread[rows]) + 0.05 * np.ptp(points, axis=0).max() + 1e-3
    _frame(axes, points.min(axis=0) - margin, points.max(axis=0) + margin)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
