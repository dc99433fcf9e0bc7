"""Each device's clock, judged by its stamps against their arrival.

    lead = stamp - arrival = offset - delay,  with delay >= 0

A stamp from the future can only be a wrong clock, whose offset is the largest lead. One from the past may as
well be a slow link, so it is believed, unless no link could explain it: the stamps stand still, step back and
go on from there, or are hours behind.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from codedtrack.common.estimate import SourceStatus
from codedtrack.common.last_seen import LastSeen
from codedtrack.common.limits import MAX_VEHICLES
from codedtrack.common.rows import Rows
from codedtrack.common.stamps import NEAR, PUNCTUAL
from codedtrack.services.encoder.sources import ClockState, Sources

# Stamps are a checked log's; may be a recording's, sent ahead of their time; or are live devices'.
Doubt = Literal["none", "patient", "strict"]

# All in seconds.
_STEP = 5.0  # a change of lead that no jitter explains
_STEADY = 1.5  # stamps that keep pace with their arrival for this long come from a running clock
_DRIFT = 30.0  # an offset that has been too large for this long is lowered
_STUCK = 1.2  # longer than a clock that counts whole seconds repeats itself
_UNSET = 5 * 365 * 86_400.0  # no report is this old
_SLOW = 3.0  # a steady delay that is worth a mention
_SENT_AHEAD = 60.0  # how early a recording's rows may come
_JITTER = 0.05


@dataclass
class _DeviceClock:
    offset: float = 0.0  # what is taken off its stamps
    newest: float = -math.inf  # the latest of its corrected stamps
    is_stuck: bool = False
    # Its last report.
    stamp: float = math.nan
    lead: float = math.nan
    stamped: float = -math.inf  # when that stamp first arrived
    place: list[float] | None = None
    # The stretch of reports whose leads agree.
    since: float = -math.inf
    first_lead: float = math.nan
    best_lead: float = math.nan
    stepped_back: float = 0.0  # by how much it began before `newest`

    @property
    def steady_for(self) -> float:
        return self.stamped - self.since

    def hear(self, stamp: float, place: list[float] | None, arrival: float, patient: bool) -> None:
        """`place` is the position reported, if this is a vehicle's own fix."""
        lead = stamp - arrival
        if self.is_stuck and math.isnan(self.stamp) and abs(lead) > PUNCTUAL:  # So the last encoder said.
            self.stamp = stamp
            self.offset = self.lead = lead
        if stamp == self.stamp:
            # The same place again is a repeat of the report, and says nothing of the clock.
            moved = place is not None and self.place is not None and place != self.place
            if moved and (self.is_stuck or abs(self.offset) > NEAR or arrival - self.stamped > _STUCK):
                self.is_stuck = True
                self.offset = self.lead = lead
            self.place = place or self.place
        else:
            self._follow(stamp, lead, arrival, is_fix=place is not None)
            self._revise(lead, patient)
            self.is_stuck = False
            self.stamp = stamp
            self.lead = lead
            self.place = place
        self.newest = max(self.newest, min(stamp - self.offset, arrival))

    def _follow(self, stamp: float, lead: float, arrival: float, is_fix: bool) -> None:
        self.stamped = arrival
        if stamp > self.stamp and abs(lead - self.first_lead) <= PUNCTUAL:
            self.best_lead = max(self.best_lead, lead)
        else:
            self.since = arrival
            self.first_lead = self.best_lead = lead
            # Another of its sensors may simply be slower.
            self.stepped_back = self.newest - (stamp - self.offset) if is_fix else 0.0

    def _has_left(self, lead: float) -> bool:
        """Whether the clock has been set since its offset was found."""
        if self.offset < 0:
            return lead > self.offset + _STEP or (self.is_stuck and abs(lead) <= PUNCTUAL)
        # A buffer's rows pass through a lead of zero too, but not straight from the offset.
        at_once = abs(self.lead - self.offset) <= PUNCTUAL or math.isnan(self.lead)
        slack = _STEP if self.stepped_back > PUNCTUAL else PUNCTUAL
        came_back = at_once and -slack <= lead <= PUNCTUAL and lead < self.offset - PUNCTUAL
        return came_back or lead < self.offset - NEAR

    def _revise(self, lead: float, patient: bool) -> None:
        if self.offset and self._has_left(lead):
            self.offset = 0.0
        is_steady = self.steady_for >= _STEADY
        if lead > self.offset + (_JITTER if self.offset else PUNCTUAL):
            if self.offset or is_steady or lead > _SENT_AHEAD or not patient:
                self.offset = lead
        elif lead < self.offset - _UNSET:
            self.offset = lead
        elif is_steady and self.best_lead < self.offset - PUNCTUAL:
            stepped = self.stepped_back > (PUNCTUAL if self.offset > 0 else _STEP)
            drifted = self.offset != 0 and self.steady_for >= _DRIFT
            if stepped or drifted or lead < -NEAR:
                self.offset = self.best_lead
        if abs(self.offset) <= PUNCTUAL:
            self.offset = 0.0


def _spells(stamps: list[float], latest: float) -> Iterator[slice]:
    """One device's rows, parted where its clock may have been set. `latest` is its latest sound stamp."""
    start = 0
    jump = max(stamps) - latest
    for at in range(1, len(stamps)):
        gap = stamps[at] - stamps[at - 1]
        leapt = stamps[at - 1] <= latest < stamps[at] and gap > max(jump / 2, PUNCTUAL)
        if leapt or not -PUNCTUAL <= gap <= NEAR:
            yield slice(start, at)
            start = at
    yield slice(start, len(stamps))


class DeviceClocks:
    """Times are seconds on the run's clock. Only devices that are not punctual are looked at one by one."""

    def __init__(self, sources: Sources, lag: float, inherited: Mapping[str, SourceStatus]) -> None:
        self._sources = sources
        self._lag = max(lag, PUNCTUAL)
        self._punctual = LastSeen()  # when each was last heard on time
        self._watched = {
            name: _DeviceClock(status.offset, is_stuck=status.clock == "stuck")
            for name, status in inherited.items()
            if status.clock != "ok" and status.corrected and math.isfinite(status.offset)
        }
        self._watched |= {
            name: _DeviceClock()
            for name, status in inherited.items()
            if status.clock != "ok" and name not in self._watched
        }

    @property
    def names(self) -> set[str]:
        return self._punctual.names() | self._watched.keys()

    def as_known(self, rows: Rows) -> Rows:
        """The rows less the offsets found so far, with nothing learnt from them."""
        offsets = [self._watched[name].offset if name in self._watched else 0.0 for name in rows.ids.tolist()]
        return replace(rows, time=rows.time - np.array(offsets)[rows.reporter])

    def correct(self, rows: Rows, arrival: float, doubt: Doubt = "strict", excused: bool = False) -> Rows:
        """The rows with their devices' offsets taken off. With `excused`, the encoder may be what is late."""
        if doubt == "none":
            return rows
        timed = np.isfinite(rows.time)
        odd = np.zeros(len(rows.ids), bool)
        if self._watched:
            odd[:] = [name in self._watched for name in rows.ids.tolist()]
        odd[rows.reporter[timed & (np.abs(rows.time - arrival) > PUNCTUAL)]] = True
        looked_at = timed & odd[rows.reporter]
        on_time = timed & ~looked_at
        self._punctual.note(rows.reporters if on_time.all() else rows.ids[rows.reporter[on_time]], arrival)
        self._make_room()
        if not looked_at.any():
            return rows
        by_device: dict[int, list[int]] = defaultdict(list)
        for at, device in zip(
            np.flatnonzero(looked_at).tolist(), rows.reporter[looked_at].tolist(), strict=True
        ):
            by_device[device].append(at)
        time = rows.time.copy()
        for device, mine in by_device.items():
            time[mine] = self._correct_one(
                str(rows.ids[device]), rows, mine, arrival, doubt == "patient", excused
            )
        return replace(rows, time=time)

    def _correct_one(
        self, name: str, rows: Rows, mine: list[int], arrival: float, patient: bool, excused: bool
    ) -> list[float]:
        is_known = name in self._watched or name in self._punctual
        clock = self._watched.pop(name, None) or _DeviceClock(newest=self._punctual.get(name))
        stamps = rows.time[mine].tolist()
        times: list[float] = []
        corrected = 0
        for spell in _spells(stamps, arrival + clock.offset + PUNCTUAL if is_known else math.inf):
            stamp, at = max(zip(stamps[spell], mine[spell], strict=True))
            place = rows.values[at, :2].tolist()
            is_fix = rows.target[at] < 0 and math.isfinite(sum(place))
            clock.hear(stamp, place if is_fix else None, arrival, patient)
            times += [each - clock.offset for each in stamps[spell]]
            corrected += len(stamps[spell]) * (clock.offset != 0)
        delay = arrival - max(times)
        was_overdue = arrival - min(times) > self._lag and not excused
        if clock.offset:
            state: ClockState = "stuck" if clock.is_stuck else "ahead" if clock.offset > 0 else "behind"
            self._sources.note_clock(name, state, clock.offset, corrected, is_corrected=True)
        elif (delay > self._lag and not excused) or (delay > _SLOW and clock.steady_for >= _STEADY):
            self._sources.note_clock(name, "behind", -delay, corrected)
        elif corrected or was_overdue or name in self._sources:
            self._sources.note_clock(name, "ok", 0.0, corrected)
        if clock.offset or abs(delay) > PUNCTUAL:
            self._watched[name] = clock
        else:
            self._punctual.note(np.array([name]), arrival)
        return times

    def _make_room(self) -> None:
        if len(self._watched) > 2 * MAX_VEHICLES:
            self._watched = dict(list(self._watched.items())[-MAX_VEHICLES:])  # The last heard.
