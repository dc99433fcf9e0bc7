"""The report of a fleet: which panels, figures and tables it has."""

from functools import partial

import numpy as np

from codedtrack.common.arrays import Floats, Ints
from codedtrack.report import maps, timelines
from codedtrack.report.layout import Listing, Page, Panel, count, short, summary_tables
from codedtrack.report.timelines import Timeline
from codedtrack.report.tracks import FleetRun, bounds, coverage, errors, rms

_MOST_ROWS = 500


def report(run: FleetRun, close_up: str | None) -> Page:
    tracks, fixes = run.tracks, run.fixes
    timeline = Timeline(tracks.steps, run.is_dated, "the log's time")
    rows = maps.choose_close_up(tracks, close_up)
    error = errors(tracks, run.truth) if run.truth else None
    raw = errors(fixes, run.truth) if run.truth and fixes else None
    if raw is not None and fixes and fixes.rejected is not None:
        raw[fixes.rejected] = np.nan

    side = [
        _close_up(run, rows, timeline),
        Panel(
            "Uncertainty",
            "The published standard deviation of position, for the median vehicle.",
            partial(timelines.draw_uncertainty, run, timeline),
        ),
        Panel(
            "Vehicles",
            "A silent vehicle is predicted until it reports again or is forgotten.",
            partial(timelines.draw_activity, run, timeline),
            1.9,
        ),
    ]
    if tracks.height is not None:
        side.insert(1, _height(run, tracks.height, rows[0], timeline))
    if error is not None:
        draw = partial(timelines.draw_error, run, error, raw, timeline)
        side.insert(
            1, Panel("Error", "Against the truth: root mean square over vehicles and both axes.", draw)
        )
    once = np.unique(tracks.time, return_index=True)[1]
    side.append(timelines.status_panel(tracks.steps, tracks.status[once], timeline))
    main = Panel("Tracks", _map_caption(run), partial(maps.draw_map, run, rows), 8.0)
    tables = [*_rejections(run, timeline), _vehicles(run, error, timeline), *summary_tables(run.summary)]
    return Page(run.title, _facts(run, error, raw, timeline), [main], side, tables, _hints(run))


def _close_up(run: FleetRun, rows: Ints, timeline: Timeline) -> Panel:
    tracks = run.tracks
    name = short(str(tracks.names[tracks.vehicle[rows[0]]]))
    caption = f"From {timeline.text(tracks.time[rows[0]])} to {timeline.text(tracks.time[rows[-1]])}."
    return Panel(f"Close-up of {name}", caption, partial(maps.draw_close_up, run, rows), 3.4)


def _height(run: FleetRun, height: Floats, row: int, timeline: Timeline) -> Panel:
    """Of the vehicle in this row or, if that has none, of the first that has."""
    tracks = run.tracks
    known = np.isfinite(height[:, 0])
    name = str(tracks.names[tracks.vehicle[row if known[row] else known.argmax()]])
    return Panel(f"Height of {short(name)}", "", partial(timelines.draw_height, run, name, timeline), 1.9)


def _map_caption(run: FleetRun) -> str:
    tracks, (low, high) = run.tracks, bounds(run.tracks)
    caption = "Colours only tell vehicles apart."
    if run.origin:
        lat, lon = run.origin
        caption += f" The origin is at {abs(lat):.4f}° {'NS'[lat < 0]}, {abs(lon):.4f}° {'EW'[lon < 0]}."
    if outside := int((~tracks.coasting & ((tracks.xy < low) | (tracks.xy > high)).any(axis=1)).sum()):
        caption += f" The scale ignores {count(outside, 'remote estimate')}."
    return caption


def _facts(run: FleetRun, error: Floats | None, raw: Floats | None, timeline: Timeline) -> list[str]:
    tracks, fixes = run.tracks, run.fixes
    facts = [
        count(len(tracks.names), "vehicle"),
        count(len(tracks.steps), "step") + (f" of {tracks.dt:.4g} s" if run.is_dated else ""),
        f"{timeline.text(tracks.steps[0])} to {timeline.text(tracks.steps[-1])}{' UTC' * run.is_dated}",
    ]
    facts += ["smoothed"] * run.is_smoothed
    if isinstance(notices := run.summary.get("notices"), dict) and notices:
        facts.append(f"{count(len(notices), 'vehicle')} unplaced or in doubt: see the summary's notices")
    if fixes is not None:
        rejected = "" if fixes.rejected is None else f", {fixes.rejected.sum():,} rejected"
        facts.append(count(len(fixes.time), "fix", "fixes") + rejected)
    if error is not None and np.isfinite(error).any():
        beside = f" (raw fixes {rms(raw):.3g} m)" if raw is not None and np.isfinite(raw).any() else ""
        facts.append(f"RMS error {rms(error):.3g} m")
        # Raw fixes have no error while a vehicle is silent, so they are set against measured rows only.
        if np.isfinite(error[tracks.coasting]).any() and np.isfinite(error[~tracks.coasting]).any():
            facts[-1] += f" in all, {rms(error[~tracks.coasting]):.3g} m when just measured"
        facts[-1] += beside
        facts.append(f"the 95% circle holds {coverage(error, tracks.spread):.0%} of the truth")
        if run.filtered is not None and run.truth is not None:
            before = errors(run.filtered, run.truth)
            held = coverage(before, run.filtered.spread)
            facts.append(f"filtered: RMS error {rms(before):.3g} m, coverage {held:.0%}")
    return facts


def _hints(run: FleetRun) -> list[str]:
    hints = []
    if run.fixes is None and not run.anchors:
        hints.append("To see raw fixes, add --log LOG, or --fixes FILE from `track --fixes FILE`.")
    elif run.fixes is not None and run.fixes.rejected is None:
        hints.append("To see which fixes were rejected, add --fixes FILE from `track --fixes FILE`.")
    if run.is_smoothed and run.filtered is None:
        hints.append("To see the filter's tracks too, add --filtered FILE from `track` without --smooth.")
    if run.truth is None:
        hints.append("To see the error, add --truth LOG.")
    return hints


def _titled(title: str, total: int) -> str:
    return f"{title}: the first {_MOST_ROWS} of {total:,}" if total > _MOST_ROWS else f"{title} ({total})"


def _rejections(run: FleetRun, timeline: Timeline) -> list[Listing]:
    tracks, fixes = run.tracks, run.fixes
    if fixes is None or fixes.rejected is None or not fixes.rejected.any():
        return []
    found = np.flatnonzero(fixes.rejected)
    rows = list[tuple[str, ...]]()
    for at in found[np.argsort(fixes.time[found], kind="stable")][:_MOST_ROWS]:
        name = str(fixes.names[fixes.vehicle[at]])
        time = fixes.time[at]
        mine = tracks.rows_of(name)
        away = ""
        if mine.stop > mine.start:
            nearest = tracks.xy[mine][np.abs(tracks.time[mine] - time).argmin()]
            away = f"{np.hypot(*(fixes.xy[at] - nearest)):,.1f}"
        rows.append((name, timeline.text(time), *(f"{value:,.1f}" for value in fixes.xy[at]), away))
    header = ("Vehicle", "Time", "x (m)", "y (m)", "From the estimate (m)")
    return [Listing(_titled("Rejected fixes", len(found)), header, rows)]


def _vehicles(run: FleetRun, error: Floats | None, timeline: Timeline) -> Listing:
    tracks = run.tracks
    rows = []
    for name in tracks.names[np.unique(tracks.vehicle)[:_MOST_ROWS]].tolist():
        mine = tracks.rows_of(name)
        time = tracks.time[mine]
        measured = ~tracks.coasting[mine]
        row = [name, timeline.text(time[0]), timeline.text(time[-1]), f"{len(time):,}", f"{measured.sum():,}"]
        row.append(f"{np.median(tracks.spread[mine][measured]):,.2f}")
        if error is not None:
            scores = [f"{rms(error[mine]):,.2f}", f"{coverage(error[mine], tracks.spread[mine]):.0%}"]
            row += scores if np.isfinite(error[mine]).any() else ["", ""]
        rows.append(tuple(row))
    header = ("Vehicle", "First", "Last", "Steps", "Measured", "Median σ when measured (m)")
    return Listing(
        _titled("Vehicles", len(tracks.names)),
        header + ("RMS error (m)", "Coverage of the 95% circle") * (error is not None),
        rows,
    )
