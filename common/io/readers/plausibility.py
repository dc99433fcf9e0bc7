"""Whether a log's vehicles move as vehicles can. Where they do not, a flag is usually missing."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from codedtrack.common.arrays import Floats, Ints
from codedtrack.common.io.readers import cells, columns, units
from codedtrack.common.io.readers.cells import RawRows
from codedtrack.common.io.readers.columns import Column
from codedtrack.common.io.readers.notes import Notes

Points = npt.NDArray[np.complex128]  # east + i·north

_METRES_PER_DEGREE = 111_200.0
_DAY = 86400.0
_FEWEST_LEGS = 8
_ENOUGH_ROWS = 20_000
_STRIDES = (1, 4, 16, 64)
_FASTEST = 700.0  # m/s: twice an airliner with the wind behind it
_TIME_UNITS = ("ms", "us", "ns", "min", "h")
_SPEED_UNITS = ("m/s", "km/h", "knots", "mph", "ft/s", "cm/s", "mm/s")


@dataclass(frozen=True)
class Understanding:
    """How a source was understood, as far as advice depends on it."""

    roles: Mapping[str, Column]
    unused: Sequence[str]  # the other columns
    other_times: Sequence[str]  # those of them that might be the time
    assumed_unit: str | None  # of times that are numbers and name none

    @property
    def other_units(self) -> dict[str, float]:
        """By how much each --time-unit would multiply the times."""
        if self.assumed_unit is None:
            return {}
        return {unit: units.SIZE[units.TIME[unit]] / units.SIZE[self.assumed_unit] for unit in _TIME_UNITS}


@dataclass(frozen=True)
class _Legs:
    """The ways between fixes of one vehicle that are some reports apart."""

    seconds: Floats
    moved: Points  # in metres
    reckoned: Points  # ∫ v dt of the reported velocity, or NaN

    @property
    def speed(self) -> Floats:
        return np.abs(self.moved) / self.seconds


class _SampledFixes:
    """A sample of fixes, by vehicle and then by time."""

    def __init__(self, who: Ints, time: Floats, states: Floats, is_geodetic: bool) -> None:
        order = np.lexsort((time, who))
        self.who = who[order]
        self.time = time[order]
        self.position: Points = states[order, 0] + 1j * states[order, 1]
        self.velocity: Points = states[order, 2] + 1j * states[order, 3]
        self.is_geodetic = is_geodetic

    def moves(self, first: Ints, last: Ints) -> Points:
        move = self.position[last] - self.position[first]
        if not self.is_geodetic:
            return move
        east = ((move.real + 180) % 360 - 180) * np.cos(np.radians(self.position[first].imag))
        return np.asarray((east + 1j * move.imag) * _METRES_PER_DEGREE, np.complex128)

    def legs(self, stride: int) -> _Legs:
        first = np.arange(max(len(self.time) - stride, 0))
        first = first[(self.who[first] == self.who[stride:]) & (self.time[first] < self.time[stride:])]
        last = first + stride
        seconds = self.time[last] - self.time[first]
        return _Legs(
            seconds, self.moves(first, last), (self.velocity[first] + self.velocity[last]) / 2 * seconds
        )


class Plausibility:
    """Judges a source's first fixes each time they have doubled, and names one likely cause at most."""

    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        self._codes: dict[str, int] = {}
        self._parts: list[tuple[Ints, Floats, Floats]] = []
        self._rows = 0
        self._judged = 0
        self._is_done = False

    def see(
        self, ids: Sequence[str], who: Ints, time: Floats, states: Floats, reading: Understanding
    ) -> None:
        """`states` are x, y, vx, vy, or begin with longitude and latitude."""
        if self._is_done:
            return
        known = np.flatnonzero((who >= 0) & ~np.isnan(time + states[:, 0] + states[:, 1]))[:_ENOUGH_ROWS]
        if not len(known):
            return
        used, which = np.unique(who[known], return_inverse=True)
        codes = np.array([self._codes.setdefault(ids[index], len(self._codes)) for index in used.tolist()])
        self._parts.append((codes[which], time[known], states[known]))
        self._rows += len(known)
        if self._rows >= max(2 * self._judged, 2 * _FEWEST_LEGS):
            self._judge(reading, is_whole=False)
            self._is_done |= self._rows >= _ENOUGH_ROWS

    def finish(self, reading: Understanding) -> None:
        if self._parts and not self._is_done:
            self._judge(reading, is_whole=True)

    def _judge(self, reading: Understanding, is_whole: bool) -> None:
        if "doubts" in self._notes.understood:
            self._is_done = True  # the cause is known, and these would be its symptoms
            return
        self._judged = self._rows
        who, time, states = (np.concatenate(part) for part in zip(*self._parts, strict=True))
        self._parts = [(who, time, states)]
        with np.errstate(all="ignore"):
            fixes = _SampledFixes(who, time, states, "lat" in reading.roles)
            cause = next(_causes(fixes, reading, is_whole), None) or self._counts_up(time, reading)
        if cause:
            self._notes.doubt(cause)
            self._is_done = True

    def _counts_up(self, time: Floats, reading: Understanding) -> str | None:
        """A live source cannot be searched for an id that returns."""
        ids = list(self._codes)
        if len(ids) < len(time) or len(ids) < 2 * _FEWEST_LEGS or not all(map(str.isdecimal, ids)):
            return None
        if np.ptp(time) < 15 or np.ptp([float(name) for name in ids]) >= len(ids):
            return None
        return (
            f"{reading.roles['id'].name!r} is read as the vehicle, yet it counts up and has never repeated. "
            "If it numbers the rows, pass --columns id= or name another column."
        )


def _causes(fixes: _SampledFixes, reading: Understanding, is_whole: bool) -> Iterator[str]:
    """The likeliest first."""
    if "time" not in reading.roles:
        return
    yield from _rounded_times(fixes, reading)
    strides = [legs for legs in map(fixes.legs, _STRIDES) if len(legs.seconds) >= 2]
    if not strides:
        return
    # Noise adds to every leg alike, so the longest legs tell the true speed best.
    speed = min(float(np.median(legs.speed)) for legs in strides)
    yield from _long_steps(strides, speed, float(fixes.time[0]), reading)
    if len(strides[0].seconds) >= _FEWEST_LEGS / 2:
        yield from _degrees_as_metres(fixes, strides[0], reading)
    if len(strides[0].seconds) < _FEWEST_LEGS:
        return
    yield from _zigzag(fixes, strides[0], reading)
    yield from _against_velocity(fixes, strides, reading)
    yield from _too_fast(strides[0], speed, reading)
    # One point that stands still may be a surveyed truth, unless it reports a speed.
    should_move = fixes.who[0] != fixes.who[-1] or (np.abs(fixes.velocity) > 1).any()
    if is_whole and should_move and not strides[0].moved.any():
        yield (
            f"no vehicle ever moves. If {_position_names(reading)} are rounded, or are those of a stop, "
            "name others with --columns; if the id is a place, name the vehicle with --columns id=NAME."
        )


def _position_names(reading: Understanding) -> str:
    pair = ("lat", "lon") if "lat" in reading.roles else ("x", "y")
    return " and ".join(repr(reading.roles[role].name) for role in pair)


def _other_time(reading: Understanding) -> str:
    name = reading.other_times[0] if reading.other_times else "NAME"
    return f"another column is the time, pass {columns.flag(time=name)}"


def _rounded_times(fixes: _SampledFixes, reading: Understanding) -> Iterator[str]:
    same = fixes.who[1:] == fixes.who[:-1]
    shared = same & (np.diff(fixes.time) == 0) & (np.diff(fixes.position) != 0)
    # Up to four may be so many receivers on one vehicle.
    if "id" in reading.roles and shared.sum() > max(0.75 * same.sum(), _FEWEST_LEGS):
        yield (
            f"a vehicle is in many places at one time. If {reading.roles['time'].name!r} was rounded, "
            f"export it again; if {_other_time(reading)}; "
            "if several vehicles share an id, pass --columns id=NAME."
        )


def _long_steps(
    strides: Sequence[_Legs], speed: float, start: float, reading: Understanding
) -> Iterator[str]:
    step = float(np.median(strides[0].seconds))
    span = f"{step / _DAY:.3g} days" if step >= _DAY else f"{step:.4g} s"
    if reading.assumed_unit is None:
        if step >= _DAY:
            yield (
                f"vehicles report only every {span}. If day and month are swapped, pass --date-order; "
                f"if {_other_time(reading)}."
            )
        return
    # A parked vehicle's fixes are slow too, but they lead nowhere.
    is_crawling = step >= 10 and 0 < speed < 0.1 and len(strides) > 1 and _leads_somewhere(strides)
    is_dated = 9e8 < start < 2.2e9
    if step >= _DAY or (not is_dated and (step >= _DAY / 8 or is_crawling)):
        # The unit that comes nearest to 5 m/s or, failing that, to two reports a second.
        ideal = speed / 5 if speed and (len(strides) == 1 or _leads_somewhere(strides)) else 0.5 / step
        unit = min(_TIME_UNITS[:3], key=lambda name: abs(np.log(reading.other_units[name] / ideal)))
        other = f" If {_other_time(reading)}." if reading.other_times else ""
        yield (
            f"{reading.roles['time'].name!r} is read as {reading.assumed_unit}, so vehicles report every "
            f"{span} and move at {speed:.2g} m/s. Name its unit, probably with --time-unit {unit}.{other}"
        )


def _leads_somewhere(strides: Sequence[_Legs]) -> bool:
    return bool(np.median(np.abs(strides[1].moved)) > 3 * np.median(np.abs(strides[0].moved)))


def _degrees_as_metres(fixes: _SampledFixes, legs: _Legs, reading: Understanding) -> Iterator[str]:
    east, north = np.abs(fixes.position.real).max(), np.abs(fixes.position.imag).max()
    if fixes.is_geodetic:
        if not reading.roles["lat"].unit and _are_radians(fixes, legs):
            yield f"{_position_names(reading)} lie at sea and barely change. Try --coordinates radians."
        return
    # 0.004° a second is 440 m/s, and 4 mm a second is no vehicle's speed.
    is_slow = legs.moved.any() and np.quantile(legs.speed, 0.9) < 0.004
    if is_slow and max(east, north) <= 180 and min(east, north) <= 90 and not reading.roles["x"].unit:
        x, y = (reading.roles[role].name for role in ("xy" if north <= 90 else "yx"))
        yield (
            f"{_position_names(reading)} are read as metres, so vehicles move only millimetres a second. "
            f"If they are degrees, pass {columns.flag(lon=x, lat=y)}."
        )


def _are_radians(fixes: _SampledFixes, legs: _Legs) -> bool:
    is_small = np.abs(fixes.position.real).max() <= np.pi and np.abs(fixes.position.imag).max() <= np.pi / 2
    return bool(is_small and 0 < np.median(legs.speed) < 1)


def _against_velocity(
    fixes: _SampledFixes, strides: Sequence[_Legs], reading: Understanding
) -> Iterator[str]:
    """Where moved = gain · reckoned holds steadily, a gain other than 1 is a wrong unit or axis."""
    for legs in strides:
        moving = np.abs(legs.reckoned) > 0.5 * legs.seconds
        gains = legs.moved[moving] / legs.reckoned[moving]
        if len(gains) < _FEWEST_LEGS:
            return
        size = float(np.median(np.abs(gains)))
        turn = float(np.degrees(np.median(np.abs(np.angle(gains)))))
        if not np.median(np.abs(np.abs(gains) - size)) < 0.08 * size:
            continue
        if not 0.89 < size < 1.12:
            yield f"positions change at {size:.3g} times the reported speed. {_scale(size, reading)}"
        elif turn > 25:
            yield f"vehicles move {turn:.0f}° off their reported direction. {_direction(fixes, reading)}"
        return


def _scale(gain: float, reading: Understanding) -> str:
    """The flags that would make the gain 1."""

    def near(value: float) -> bool:
        return abs(value - 1) < 0.06

    roles = reading.roles
    flags = [f"--time-unit {unit}" for unit, size in reading.other_units.items() if near(gain / size)]
    if "x" in roles and not roles["x"].unit:
        flags += [
            f"--length-unit {unit}" for unit in ("ft", "cm", "mm", "km") if near(gain * units.SIZE[unit])
        ]
    if speed := roles.get("speed"):
        present = units.SIZE[speed.unit or "m/s"]
        flags += [f"--speed-unit {unit}" for unit in _SPEED_UNITS if near(gain * present / units.SIZE[unit])]
    if reading.assumed_unit and not flags and gain < 0.2:
        flags.append(f"--frame-rate {1 / gain:.3g}")
    leave_out = "--columns speed=" if speed else "--columns vx=,vy="
    if flags:
        return f"Pass {' or '.join(flags)}, or leave the velocity out with {leave_out}."
    return f"Check the units of time, position and speed, or leave the velocity out with {leave_out}."


def _direction(fixes: _SampledFixes, reading: Understanding) -> str:
    roles = reading.roles
    pair = ("lon", "lat") if fixes.is_geodetic else ("x", "y")
    swap = columns.flag(**{pair[0]: roles[pair[1]].name, pair[1]: roles[pair[0]].name})
    if "speed" not in roles:
        return (
            f"If the axes are swapped, pass {swap}; if the velocity is not east and north, --columns vx=,vy=."
        )
    course = 90 - np.degrees(np.angle(fixes.velocity[np.abs(fixes.velocity) > 0]))
    if not roles["course"].unit and (np.abs(course) <= 2 * np.pi + 0.01).all():
        return "Pass --course-unit radians."
    return (
        f"If the axes are swapped, pass {swap}; if {roles['course'].name!r} is not clockwise from north, "
        "leave it out with --columns speed=."
    )


def _zigzag(fixes: _SampledFixes, legs: _Legs, reading: Understanding) -> Iterator[str]:
    """Vehicles that report in turn are nearer to their own last fix than to each other."""
    usual = np.median(np.abs(legs.moved))
    if usual < 50 or np.median(legs.speed) < 30:
        return
    rounds = (fixes.legs(count).moved for count in range(2, 17))
    if any(len(moved) >= _FEWEST_LEGS and np.median(np.abs(moved)) < usual / 5 for moved in rounds):
        name = reading.unused[0] if len(reading.unused) == 1 else "NAME"
        yield f"positions zigzag, as if several vehicles were read as one. Pass {columns.flag(id=name)}."


def _too_fast(legs: _Legs, speed: float, reading: Understanding) -> Iterator[str]:
    if speed > _FASTEST and np.median(np.abs(legs.moved)) > 50:
        flags = [
            *(["--length-unit"] if "x" in reading.roles else []),
            *(["--time-unit"] if reading.assumed_unit else []),
        ]
        unit = f"; if a unit is wrong, {' or '.join(flags)}" if flags else ""
        yield f"vehicles move at {speed:,.0f} m/s. If several are read as one, pass --columns id=NAME{unit}."


def better_id(batch: RawRows, roles: Mapping[str, Column], who: Ints, time: Floats, xy: Floats) -> str | None:
    """The unused column that parts a zigzag between vehicles into their tracks, if one does."""
    rows = np.flatnonzero((who >= 0) & ~np.isnan(time + xy[:, 0] + xy[:, 1]))[:2000]
    if len(rows) < _FEWEST_LEGS:
        return None

    def usual_move(groups: Ints) -> float:
        order = np.lexsort((time[rows], groups))
        moves = np.abs(np.diff(xy[rows[order]], axis=0)).sum(axis=1)[np.diff(groups[order]) == 0]
        return float(np.median(moves)) if len(moves) > len(rows) / 2 else np.inf

    best = None
    least = usual_move(who[rows]) / 4
    used = {column.index for column in roles.values()}
    for index in [index for index, name in enumerate(batch.names) if index not in used and name][:40]:
        values, which = cells.distinct(batch.columns[index].slice(0, int(rows[-1]) + 1))
        if (
            len(values) > 2
            and 0 < (move := usual_move(who[rows] * len(values) + which[rows])) < least < np.inf
        ):
            best = batch.names[index]
            least = 0.9 * move
    return best
