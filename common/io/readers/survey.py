"""What a sorted fleet log says of itself: its reporting interval, its centre and its size."""

import math
from collections.abc import Callable

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Ints
from codedtrack.common.io.readers.spool import MAX_NAMES, REPORTER, TARGET, TIME, VALUES, Table
from codedtrack.common.overlap import ahead
from codedtrack.common.rows import POSITION, SENSED, any_finite, step_of

CHUNK_ROWS = 50_000
FLEET_WIDTH = VALUES + 6  # of a fleet's rows, before what is `sensed`
_MOST_STREAMS = 200_000
_MOST_SAMPLES = 200_000
_BURST_RATIO = 10
_BURST_REPORTS = 4
_TIDY = np.array(
    [
        *(digits / 10**places for places in range(9, 0, -1) for digits in (1, 2, 2.5, 4, 5)),
        *(1, 2, 3, 4, 5, 10, 15, 20, 30, 60, 120, 180, 300, 600, 900, 1200, 1800),
        *(3600 * hours for hours in (1, 2, 3, 4, 6, 12, 24)),
    ],
    float,
)


def intervals(table: Table) -> Floats:
    """An even sample of the times between one vehicle's reports of itself, or of one neighbour.

    Where reports come in bursts, as when two sentences give each fix, these are the times between bursts.
    """
    gaps = _intervals(table, None)
    if len(gaps) < 3 or np.quantile(gaps, 0.85) < _BURST_RATIO * np.quantile(gaps, 0.3, method="lower"):
        return gaps
    between = _intervals(table, _begins_burst)
    return between if 0 < len(between) < 2 / 3 * len(gaps) else gaps


def _begins_burst(keys: Ints, times: Floats) -> Bools:
    """False for a report that follows the last closely, with a far longer wait shortly before and after."""
    gaps = np.where(keys[1:] == keys[:-1], np.diff(times), np.nan)
    padded = np.pad(gaps, _BURST_REPORTS, constant_values=np.nan)
    longest = np.fmax.reduce(np.lib.stride_tricks.sliding_window_view(padded, _BURST_REPORTS), axis=1)
    before = longest[: len(gaps)]
    after = longest[_BURST_REPORTS + 1 :]
    return np.append(True, ~(np.fmin(before, after) >= _BURST_RATIO * gaps))


def _intervals(table: Table, counts: Callable[[Ints, Floats], Bools] | None) -> Floats:
    found = [np.empty(0)]
    keys = np.empty(0, np.int64)
    times = np.empty(0)
    random = np.random.default_rng(0)
    for rows in ahead(table.chunks(CHUNK_ROWS)):
        # Odometry, heights and yaws come at rates of their own, which say nothing of how often to estimate.
        if table.width > FLEET_WIDTH and not len(
            rows := rows[(rows[:, TARGET] >= 0) | any_finite(rows[:, VALUES : VALUES + 4])]
        ):
            continue
        keys = np.concatenate(
            [keys, (rows[:, REPORTER] * (MAX_NAMES + 1) + rows[:, TARGET]).astype(np.int64)]
        )
        times = np.concatenate([times, rows[:, TIME]])
        order = np.argsort(keys, kind="stable")
        keys = keys.take(order)
        times = times.take(order)
        if counts is not None:
            counted = counts(keys, times)
            keys = keys[counted]
            times = times[counted]
        same = keys[1:] == keys[:-1]
        gaps = np.diff(times)
        gaps = gaps[same & (gaps > 0)]
        found.append(gaps.compress(random.random(len(gaps)) < _MOST_SAMPLES / len(table)))
        latest = np.flatnonzero(np.append(~same, True))
        if len(latest) > _MOST_STREAMS:
            latest = latest[np.argsort(times[latest], kind="stable")[-_MOST_STREAMS:]]
        keys = keys[latest]
        times = times[latest]
    return np.concatenate(found)


def tidy_step(gaps: Floats) -> float:
    """A round step length near the usual interval, or the interval itself where reports keep to it."""
    usual = max(float(np.quantile(gaps, 0.5, method="lower")), 1e-9)
    steady = gaps[np.abs(gaps / usual - 1) < 0.1]
    if len(steady) > 0.75 * len(gaps):
        usual = float(steady.mean())
        # A step that is a little off would drift against a steady clock, so allow only for its jitter.
        slack = 1e-4 * usual + 3 * float(steady.std()) / math.sqrt(len(steady))
        roundings = [float(f"{usual:.{digits}g}") for digits in (2, 3, 4, 6)]
        per_second = 1 / max(round(1 / usual), 1)
        if abs(nearest_tidy(usual) - usual) <= max(slack, 0.005 * usual):
            return nearest_tidy(usual)
        return next(dt for dt in (roundings[0], per_second, *roundings[1:]) if abs(dt - usual) <= slack)
    return nearest_tidy(usual)


def nearest_tidy(seconds: float) -> float:
    if seconds > 86400:
        return 86400.0 * round(seconds / 86400)
    return float(_TIDY[np.argmin(np.abs(np.log(_TIDY / seconds)))])


def centre(table: Table) -> tuple[float, float] | None:
    """The median fix, taken in space so that the date line and the poles are like anywhere else."""
    found = []
    random = np.random.default_rng(0)
    for rows in table.chunks(CHUNK_ROWS):
        fixes = rows[(rows[:, TARGET] < 0) & ~np.isnan(rows[:, VALUES]), VALUES : VALUES + 2]
        chosen = random.random(len(fixes)) < _MOST_SAMPLES / len(table)
        chosen[:1] = True
        found.append(fixes[chosen])
    lon, lat = np.radians(np.concatenate(found)).T
    if not len(lon):
        return None
    x, y, z = np.median([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)
    return round(math.degrees(math.atan2(z, math.hypot(x, y))), 2), round(math.degrees(math.atan2(y, x)), 2)


def sensors(table: Table, always: bool) -> tuple[str, ...]:
    """`Feed.sensors`. Unless `always`, fixes alone are not worth a mention."""
    if table.width <= FLEET_WIDTH and not always:
        return ()
    found: set[str] = set()
    for rows in table.chunks(CHUNK_ROWS):
        found.update(
            name
            for name, column in zip(SENSED, rows.T[FLEET_WIDTH:], strict=False)
            if not np.isnan(column).all()
        )
        if not np.isnan(rows[rows[:, TARGET] < 0, VALUES : VALUES + 2]).all():
            found.add(POSITION)
    return (
        tuple(name for name in (*SENSED, POSITION) if name in found) if always or found - {POSITION} else ()
    )


def linked(table: Table, is_vehicle: Bools) -> int:
    """The most vehicles that ever measure each other, directly or through others."""
    return int(np.bincount(_groups(table, is_vehicle)).max())


def linked_at_once(table: Table, names: int, memory: float) -> int:
    """The most of the largest such group that are heard of within `memory` seconds."""
    groups = _groups(table, np.ones(names, bool))
    is_member = groups == np.argmax(np.bincount(groups))
    return load(table, names, table.time(table.first), memory, memory, is_member)[0]


def _groups(table: Table, is_vehicle: Bools) -> Ints:
    leader = list(range(len(is_vehicle)))

    def lead(vehicle: int) -> int:
        while leader[vehicle] != vehicle:
            leader[vehicle] = leader[leader[vehicle]]
            vehicle = leader[vehicle]
        return vehicle

    for rows in table.chunks(CHUNK_ROWS):
        reporter, target = rows[rows[:, TARGET] >= 0, REPORTER : TARGET + 1].astype(np.int64).T
        for key in np.unique(
            (reporter * MAX_NAMES + target)[is_vehicle[reporter] & is_vehicle[target]]
        ).tolist():
            leader[lead(key // MAX_NAMES)] = lead(key % MAX_NAMES)
    return np.array([lead(vehicle) for vehicle in range(len(leader))])


def load(
    table: Table, names: int, start: float, dt: float, memory: float, among: Bools | None = None
) -> tuple[int, int]:
    """The most vehicles heard of within `memory` seconds, and the most rows in one step."""
    last_heard = np.full(names, -np.inf)
    vehicles = most_rows = open_rows = 0
    open_step = -1
    for rows in ahead(table.chunks(CHUNK_ROWS)):
        time = rows[:, TIME]
        steps = step_of(time, start, dt)
        sizes = np.diff(np.flatnonzero(np.diff(steps, prepend=-2, append=-2)))
        sizes[0] += open_rows if steps[0] == open_step else 0
        most_rows = max(most_rows, int(sizes.max()))
        open_rows = int(sizes[-1])
        open_step = int(steps[-1])
        if vehicles == names:
            continue
        earlier = np.flatnonzero(last_heard >= time[0] - memory)
        who = rows[:, REPORTER : TARGET + 1].astype(np.int64).ravel()
        counts = who >= 0 if among is None else (who >= 0) & among[who]
        when = np.concatenate([last_heard[earlier], np.repeat(time, 2)[counts]])
        who = np.concatenate([earlier, who[counts]])
        np.maximum.at(last_heard, who, when)
        if (last_heard >= time[0] - memory).sum() > vehicles:
            vehicles = max(vehicles, _most_at_once(who, when, memory))
    return vehicles, most_rows


def _most_at_once(who: Ints, when: Floats, memory: float) -> int:
    order = np.argsort(who, kind="stable")
    who = who[order]
    when = when[order]
    breaks = (who[1:] != who[:-1]) | (np.diff(when) > memory)
    arrivals = np.sort(when[np.append(True, breaks)])
    departures = np.sort(when[np.append(breaks, True)] + memory)
    return int((np.arange(1, len(arrivals) + 1) - np.searchsorted(departures, arrivals)).max())
