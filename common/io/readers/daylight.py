"""Which of its two passes a local time in autumn's repeated hour belongs to."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from codedtrack.common.arrays import Bools, Floats, Ints, Texts
from codedtrack.common.io.readers.dates import DAY, Zone

_NEAR = 3 * 3600.0
_MOST_ROWS = 2_000_000
_MOST_VEHICLES = 100_000
_DISORDER = 900.0


@dataclass(frozen=True)
class Sightings:
    """Rows in the order of their source."""

    lines: Ints
    ids: Texts
    local: Floats
    place: npt.NDArray[np.complex128]  # in any unit

    def take(self, which: Bools | Ints) -> "Sightings":
        return Sightings(self.lines[which], self.ids[which], self.local[which], self.place[which])

    @property
    def keys(self) -> npt.NDArray[np.complex128]:
        """Tells rows apart even where a whole document is one line."""
        keys: npt.NDArray[np.complex128] = self.lines + np.nan_to_num(self.place) + 1j * self.local
        return keys


class Passes:
    """Decides the rows that it could study by their vehicle's track, and any others as they come."""

    def __init__(self, zone: Zone, batches: Iterable[Sightings]) -> None:
        self._zone = zone
        self._latest: dict[str, float] = {}  # in UTC, by vehicle
        parts = []
        count = 0
        for batch in batches:
            parts.append(
                batch.take(zone.offsets(batch.local - _NEAR)[0] > zone.offsets(batch.local + _NEAR)[1])
            )
            count += len(parts[-1].local)
            if count > _MOST_ROWS:
                break
        rows = Sightings(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))
        first, second = zone.offsets(rows.local)
        is_second = np.zeros(len(first), bool)
        # One change of the clocks at a time: they are at least months apart.
        group = np.unique(rows.ids, return_inverse=True)[1] * 100_000 + (rows.local + 60 * DAY) // (
            365.25 * DAY
        )
        order = np.argsort(group, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
            repeated = first[members] > second[members]
            if repeated.any():
                shift = float((first - second)[members].max())
                is_second[members] = second_pass(rows.local[members], rows.place[members], repeated, shift)
        self._studied = rows.keys[first > second]
        self._second = rows.keys[is_second]

    def to_utc(self, rows: Sightings, now: float) -> Floats:
        first, second = self._zone.offsets(rows.local)
        utc: Floats = rows.local - np.where(np.isin(rows.keys, self._second), second, first)
        is_open = (first > second) & ~np.isin(rows.keys, self._studied)
        # A feed of the present needs no guess.
        is_now = (first > second) & (np.abs(rows.local - second - now) < _DISORDER)
        utc[is_now] = (rows.local - second)[is_now]
        for row in np.flatnonzero(first > second).tolist():
            name = str(rows.ids[row])
            latest = self._latest.get(name, self._latest.get("", -np.inf))
            if is_open[row] and 0 < latest - _DISORDER - utc[row] < _NEAR:
                utc[row] = rows.local[row] - second[row]
            if len(self._latest) < _MOST_VEHICLES:
                self._latest[name] = self._latest[""] = utc[row]
        return utc


def second_pass(local: Floats, place: npt.NDArray[np.complex128], repeated: Bools, shift: float) -> Bools:
    """For one vehicle's rows around a change. Their order decides if it can, and otherwise the track."""
    steps = np.diff(local)
    order = np.arange(len(local))[:: -1 if (steps < 0).sum() > (steps > 0).sum() else 1]
    falls = np.diff(local[order]) < 0
    turns = np.flatnonzero(np.diff(local[order]) < -_DISORDER) if falls.sum() > 1 else np.flatnonzero(falls)
    is_second = np.zeros(len(local), bool)
    if (
        len(turns) == 1
        and falls.sum() <= 1 + len(local) / 5
        and repeated[order[turns[0] : turns[0] + 2]].all()
    ):
        is_second[order[turns[0] + 1 :]] = True
        return is_second & repeated

    order = order[np.argsort(local[order], kind="stable")]
    local = local[order]
    repeated = repeated[order]
    place = _filled(place[order])
    after = ~repeated & (local > local[repeated].max())

    def length(second: Bools) -> float:
        by_time = np.argsort(local + shift * (second | after), kind="stable")
        return float(np.abs(np.diff(place[by_time])).sum())

    found = _one_pass_after_the_other(local, place, repeated, after)
    other = np.zeros(len(local), bool)
    other[repeated] = _two_tracks(place[repeated])
    interleaved = min(other, repeated & ~other, key=length)
    is_second[order] = interleaved if length(interleaved) < 0.6 * length(found) else found
    return is_second


def _filled(place: npt.NDArray[np.complex128]) -> npt.NDArray[np.complex128]:
    """A row without a position is where the row before it was."""
    known = np.isfinite(place)
    if not known.any():
        return np.zeros_like(place)
    return place[np.maximum.accumulate(np.where(known, np.arange(len(place)), np.argmax(known)))]


def _one_pass_after_the_other(
    local: Floats, place: npt.NDArray[np.complex128], repeated: Bools, after: Bools
) -> Bools:
    """The extra hour goes where the vehicle would otherwise have leapt, or else where it makes no gap."""
    steps = np.diff(local)
    rows = np.arange(len(local))
    is_tie = steps == 0
    speed = np.abs(np.diff(place)) / np.where(is_tie, 1e-3 if is_tie.sum() == 1 else np.inf, steps)
    joints = np.flatnonzero(repeated[1:] | repeated[:-1])
    if len(joints) and speed[joints].max() > 3 * np.quantile(speed, 0.75, method="lower") > 0:
        leap = joints[np.argmax(speed[joints])]
        # An hour's drive is far longer than any stray fix.
        if abs(place[leap + 1] - place[leap]) > 600 * np.median(speed):
            return repeated & (rows > int(leap))
    has_before = not repeated[0] and not after[0]
    if not (has_before and after.any()):
        return repeated & after.any()
    shortest = joints[::-1][np.argmin(steps[joints][::-1])]
    is_clear = steps[shortest] < np.median(steps) / 2 and np.median(steps) > 1800
    return repeated & (rows > int(shortest)) & bool(is_clear)


def _two_tracks(place: npt.NDArray[np.complex128]) -> Bools:
    """Parts a zigzag between two tracks: each point joins the track whose end is nearer."""
    moves = np.abs(np.diff(place))
    is_other = np.zeros(len(place), bool)
    if not moves.any():
        return is_other
    ends = [complex(place[0]), complex(place[np.argmax(moves > moves.max() / 4) + 1])]
    for row, point in enumerate(place.tolist()):
        track = abs(point - ends[1]) < abs(point - ends[0])
        ends[track] = point
        is_other[row] = track
    return is_other


def has_clock_change(local: Floats) -> bool:
    """Whether steady times leap by an hour, early on a Sunday in spring or autumn."""
    steps = np.abs(np.diff(local))
    leaps = np.flatnonzero((steps > 1800) & (steps < 5400))
    if not 0 < len(leaps) < len(steps) / 4:
        return False
    usual = np.median(steps[steps > 0])
    moments = np.minimum(local[leaps], local[leaps + 1])[np.abs(steps[leaps] - 3600) <= 1.5 * usual]
    month = moments.astype("datetime64[s]").astype("datetime64[M]").astype(int) % 12 + 1
    is_sunday = moments // DAY % 7 == 3
    return bool(
        usual <= 900 and (is_sunday & np.isin(month, (3, 4, 10, 11)) & (moments % DAY < 4 * 3600)).any()
    )
