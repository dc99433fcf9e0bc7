"""Track management for a step of a whole fleet: `tracking.management`, applied to whom it concerns."""

import math
from dataclasses import dataclass, field

import numpy as np

from codedtrack.common.arrays import Bools, locate
from codedtrack.common.limits import MAX_VEHICLES
from codedtrack.common.rows import Rows
from codedtrack.common.tracking import management
from codedtrack.common.tracking.fleet_belief import FleetBelief
from codedtrack.common.tracking.management import Fix, Tracks


@dataclass(frozen=True)
class Ruling:
    strikes: Tracks
    restart: list[int] = field(default_factory=list)  # places in `rows.ids`
    overruling: list[int] = field(default_factory=list)  # rows for which a track's earlier fix is given up


def _last_rows(rows: Rows, which: Bools) -> dict[int, int]:
    at = np.flatnonzero(which)
    return dict(zip(rows.reporter[at].tolist(), at.tolist(), strict=True))


def _fix(step: int, rows: Rows, row: int) -> Fix:
    x, y = (0.0 if math.isnan(value) else value for value in rows.values[row, :2].tolist())
    return Fix(float(step), x, y, float(rows.sigmas[row, 0]))


def _after_hits(tracks: Tracks, belief: FleetBelief, rows: Rows, passed: Bools) -> Tracks:
    """The entries that still stand, given whose fixes passed."""
    names = np.array(list(tracks), np.str_)
    hits = passed[locate(rows.ids, names)].tolist()
    known = (locate(belief.ids, names) >= 0).tolist()
    kept = []
    for (name, track), is_hit, is_known in zip(tracks.items(), hits, known, strict=True):
        track = management.after_hit(track) if is_hit else track
        if track.rejections or (is_known and management.needs_entry(track)):
            kept.append((name, track))
    return dict(kept[-MAX_VEHICLES:])


def _tentative(belief: FleetBelief, rows: Rows, rejected: Bools, passed: Bools) -> Bools:
    """Of `rows.ids`, the newcomers whose fix no link to another placed vehicle bears out."""
    known = np.append(locate(belief.ids, rows.ids) >= 0, False)
    placed = known | passed
    links = ~rejected & np.isfinite(rows.values[:, 0]) & placed[rows.reporter] & placed[rows.target]
    alone: Bools = passed & ~known
    alone[rows.reporter[links]] = alone[rows.target[links]] = False
    return alone


def rule(
    belief: FleetBelief, rows: Rows, rejected: Bools, strikes: Tracks, dt: float, has_newcomers: bool
) -> Ruling:
    """The tracks' entries after these rows, and who starts afresh."""
    if not (strikes or has_newcomers or np.count_nonzero(rejected)):
        return Ruling(strikes)
    step = belief.step
    fixes = (rows.target < 0) & ~(np.isnan(rows.values[:, 0]) & np.isnan(rows.values[:, 1]))
    passed = np.zeros(len(rows.ids) + 1, bool)
    passed[rows.reporter[fixes & ~rejected]] = True
    ruling = Ruling(_after_hits(strikes, belief, rows, passed))
    tracks = ruling.strikes
    if has_newcomers:
        alone = _tentative(belief, rows, rejected, passed)
        for vehicle, row in _last_rows(rows, fixes & ~rejected & alone[rows.reporter]).items():
            tracks[str(rows.ids[vehicle])] = management.initiated(_fix(step, rows, row))
    for vehicle, row in _last_rows(rows, fixes & rejected & ~passed[rows.reporter]).items():
        name = str(rows.ids[vehicle])
        predicted = (0.0, 0.0, 0.0, 0.0)  # Only a tentative track's matters, and the belief has those.
        silence = 0.0
        if (at := int(locate(belief.ids, rows.ids[vehicle : vehicle + 1])[0])) >= 0:
            predicted = tuple(belief.mean[at].ravel().tolist())
            silence = float(step - belief.seen[at]) * dt
        before = tracks.pop(name, management.confirmed(0.0))
        track, outcome = management.after_miss(before, _fix(step, rows, row), dt, predicted, silence)
        if management.needs_entry(track):
            tracks[name] = track
        if outcome != management.COASTED:
            ruling.restart.append(vehicle)
        if outcome == management.STARTED_OVER:
            ruling.overruling.append(row)
    return ruling
