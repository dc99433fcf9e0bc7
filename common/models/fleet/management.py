"""When rejected fixes mean that the filter is wrong, and a vehicle must start afresh.

A track that has stood the test gives way to three rejected fixes in a row. A new one has not: had its first
fix been wild, good ones would be rejected while it sped away. So a newcomer starts over at a second fix that
contradicts the first, or at a third that is a shorter way from either than their speed would make it.

An entry is [count, step, x, y]: the fixes rejected and the last of them, or a newcomer's first fix.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from codedtrack.common.arrays import Bools, locate
from codedtrack.common.limits import MAX_VEHICLES
from codedtrack.common.rows import Rows
from codedtrack.common.tracking.fleet_belief import FleetBelief
from codedtrack.common.tracking.gate import MAX_STRIKES, Strikes

# Rejected fixes tell of one jump only if a vehicle could have moved from each to the next.
TOP_SPEED = 400.0
# The counts of a newcomer, by the steps in which it has had a fix.
ONE_FIX, TWO_FIXES = -1.0, -2.0


@dataclass(frozen=True)
class Ruling:
    strikes: Strikes
    restart: list[int] = field(default_factory=list)  # places in `rows.ids`
    overruling: list[int] = field(default_factory=list)  # rows for which a newcomer's earlier fix is given up


def _last_rows(rows: Rows, which: Bools) -> dict[int, int]:
    at = np.flatnonzero(which)
    return dict(zip(rows.reporter[at].tolist(), at.tolist(), strict=True))


def _entry(count: float, step: int, rows: Rows, row: int) -> list[float]:
    x, y = (0.0 if math.isnan(value) else value for value in rows.values[row, :2].tolist())
    return [count, float(step), x, y]


def _after_passing(strikes: Strikes, belief: FleetBelief, rows: Rows, passed: Bools) -> Strikes:
    """The entries that still stand, given whose fixes passed."""
    names = np.array(list(strikes), np.str_)
    cleared = passed[locate(rows.ids, names)].tolist()
    known = (locate(belief.ids, names) >= 0).tolist()
    kept = []
    for (name, entry), is_cleared, is_known in zip(strikes.items(), cleared, known, strict=True):
        if is_cleared and is_known and entry[0] == ONE_FIX:
            kept.append((name, [TWO_FIXES, *entry[1:]]))
        elif not is_cleared and (is_known or entry[0] > 0):
            kept.append((name, entry))
    return dict(kept[-MAX_VEHICLES:])


def _unconfirmed(belief: FleetBelief, rows: Rows, rejected: Bools, passed: Bools) -> Bools:
    """Of `rows.ids`, the newcomers whose fix no link to another placed vehicle bears out."""
    known = np.append(locate(belief.ids, rows.ids) >= 0, False)
    placed = known | passed
    links = ~rejected & np.isfinite(rows.values[:, 0]) & placed[rows.reporter] & placed[rows.target]
    alone: Bools = passed & ~known
    alone[rows.reporter[links]] = alone[rows.target[links]] = False
    return alone


def _was_misled(belief: FleetBelief, name: str, first: list[float], fix: list[float], dt: float) -> bool:
    """Whether a slower vehicle explains the third fix, with one of the first two left out."""
    at = int(np.searchsorted(belief.ids, name))
    position, velocity = belief.mean[at]
    speed = math.hypot(*velocity)
    silence = (belief.step - belief.seen[at]) * dt
    without_second = math.dist(fix[2:], first[2:]) < speed * abs(belief.step - first[1]) * dt
    return without_second or math.dist(fix[2:], position - silence * velocity) < speed * silence


def rule(
    belief: FleetBelief, rows: Rows, rejected: Bools, strikes: Strikes, dt: float, has_newcomers: bool
) -> Ruling:
    """The strikes after these rows, and who starts afresh."""
    if not (strikes or has_newcomers or np.count_nonzero(rejected)):
        return Ruling(strikes)
    step = belief.step
    fixes = (rows.target < 0) & np.isfinite(rows.values[:, :2]).any(axis=1)
    passed = np.zeros(len(rows.ids) + 1, bool)
    passed[rows.reporter[fixes & ~rejected]] = True
    ruling = Ruling(_after_passing(strikes, belief, rows, passed))
    strikes = ruling.strikes
    if has_newcomers:
        alone = _unconfirmed(belief, rows, rejected, passed)
        for vehicle, row in _last_rows(rows, fixes & ~rejected & alone[rows.reporter]).items():
            strikes[str(rows.ids[vehicle])] = _entry(ONE_FIX, step, rows, row)
    for vehicle, row in _last_rows(rows, fixes & rejected & ~passed[rows.reporter]).items():
        name = str(rows.ids[vehicle])
        fix = _entry(ONE_FIX, step, rows, row)
        last = strikes.pop(name, [0.0, *fix[1:]])
        if last[0] == ONE_FIX or (last[0] == TWO_FIXES and _was_misled(belief, name, last, fix, dt)):
            strikes[name] = fix
            ruling.restart.append(vehicle)
            ruling.overruling.append(row)
            continue
        reach = TOP_SPEED * abs(step - last[1]) * dt + 10 * rows.sigmas[row, 0]
        count = max(last[0], 0.0) + 1 if math.dist(fix[2:], last[2:]) <= reach else 1.0
        if count >= MAX_STRIKES:
            ruling.restart.append(vehicle)
        else:
            strikes[name] = [count, *fix[1:]]
    return ruling
