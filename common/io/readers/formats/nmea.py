"""NMEA 0183 from one receiver. The sentences that share a time of day make one fix."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date

import numpy as np
import pyarrow as pa

from codedtrack.common.io.readers import cells
from codedtrack.common.io.readers.cells import RawRows
from codedtrack.common.io.readers.formats import Context
from codedtrack.common.io.readers.midnights import Midnights
from codedtrack.common.io.readers.notes import NoRows, Notes, quoted
from codedtrack.common.io.readers.units import METRES_PER_HDOP

_NAMES = ("time", "lat", "lon", "speed (knots)", "course", "sigma_gnss", "alt")
_SENTENCE = re.compile(rb"[$!]([^$!*\n]*)(?:\*([0-9A-Fa-f]{2}))?")
_GPSD = re.compile(rb'\{\s*"class"\s*:')
_DAY = 86400
# Metres per axis at HDOP 1, by GGA's fix quality: differential, RTK fixed, RTK float, dead reckoning.
_METRES_BY_QUALITY = {"2": 1.0, "4": 0.03, "5": 0.5, "6": 10.0}
_QUALITY_BY_MODE = {"D": "2", "R": "4", "F": "5", "E": "6"}
_TIME_FIELD = {"GGA": 1, "GNS": 1, "RMC": 1, "GST": 1, "ZDA": 1, "GLL": 5}
_MODE_FIELD = {"GNS": 6, "RMC": 12, "GLL": 7, "VTG": 9}
_LEAST_FIELDS = {"GGA": 9, "GNS": 9, "RMC": 10, "GST": 8, "ZDA": 5, "GLL": 7, "VTG": 6, "GSA": 17}


@dataclass
class _Fix:
    clock: float  # seconds since midnight
    line: int
    resolution: float = 1.0  # of the clock
    kinds: set[str] = field(default_factory=set)
    sentences: set[str] = field(default_factory=set)  # with their talkers
    # By kind. Each constellation may have its own sentence, and one that has a fix is enough.
    has_fix: dict[str, bool] = field(default_factory=dict)
    position: tuple[float, float] | None = None
    digits: int = 0  # of the position
    height: float | None = None  # above mean sea level
    is_flat: bool = False  # a 2D fix, whose height is only assumed
    speed: float | None = None
    course: float | None = None
    quality: str | None = None
    hdop: float | None = None
    stated_sigma: float | None = None
    day: int | None = None  # since 1970
    is_sent: bool = False

    @property
    def is_void(self) -> bool:
        """VTG and GSA have no time, and may speak of the next fix, so they count only if no other does."""
        timed = [has_fix for kind, has_fix in self.has_fix.items() if kind in _TIME_FIELD]
        return not all(timed or self.has_fix.values())

    def is_at(self, clock: float, resolution: float, sentence: str) -> bool:
        """Sentences of one fix may cut or round its time to different digits."""
        if clock == self.clock:
            return True
        is_near = abs(clock - self.clock) < 0.999 * max(resolution, self.resolution)
        return is_near and resolution != self.resolution and sentence not in self.sentences

    @property
    def sigma(self) -> float | None:
        if self.stated_sigma or not (self.hdop or self.quality in _METRES_BY_QUALITY):
            return self.stated_sigma or None
        return _METRES_BY_QUALITY.get(self.quality or "", METRES_PER_HDOP) * (self.hdop or 1.0)


def _number(text: str) -> float | None:
    if text and not math.isfinite(float(text)):
        raise ValueError(text)
    return float(text) if text else None


def _degrees(text: str, side: str, sides: str) -> float:
    degrees, minutes = divmod(float(text), 100)
    if not (minutes < 60 and degrees >= 0 and len(side) == 1):
        raise ValueError(text)
    return (degrees + minutes / 60) * (1, -1)[sides.index(side)]


def _clock(text: str) -> float:
    if not re.fullmatch(r"([01]\d|2[0-3])[0-5]\d[0-6]\d(\.\d*)?", text):
        raise ValueError(text)
    return int(text[:2]) * 3600 + int(text[2:4]) * 60 + float(text[4:])


def _day(day: str, month: str, year: str) -> int:
    century = 0 if len(year) == 4 else 1900 if int(year) >= 80 else 2000
    return (date(century + int(year), int(month), int(day)) - date(1970, 1, 1)).days


def _locate(fix: _Fix, lat: str, north: str, lon: str, east: str) -> None:
    """Sentences repeat a position at different precision; keep the finest."""
    if lat and lon and len(lat) > fix.digits:
        fix.position = (_degrees(lat, north, "NS"), _degrees(lon, east, "EW"))
        fix.digits = len(lat)


def _has_fix(kind: str, f: list[str]) -> bool | None:
    """None if the sentence does not say. Since version 2.3, mode N overrides status A."""
    place = _MODE_FIELD.get(kind, len(f))
    mode = f[place].strip() if place < len(f) else ""
    if kind == "GGA":
        return f[6].strip("0") != "" if f[6] else None
    if kind == "GSA":
        return f[2] != "1" if f[2] else None
    status = {"RMC": f[2], "GLL": f[6] if len(f) > 6 else ""}.get(kind)
    if status == "V" or (mode and not mode.strip("N")):
        return False
    return True if mode or kind == "RMC" else None


def _merge(fix: _Fix, kind: str, f: list[str]) -> None:
    has_fix = _has_fix(kind, f)
    is_first_of_kind = not fix.has_fix.get(kind)  # that has a fix
    if has_fix is not None:
        fix.has_fix[kind] = has_fix or fix.has_fix.get(kind, False)
    if has_fix is False or (kind == "GNS" and not f[2]):
        return
    if kind in ("GGA", "GNS"):
        _locate(fix, *f[2:6])
        best = next((mode for mode in "RFDPAE" if mode in f[6]), "")
        fix.quality = f[6] if kind == "GGA" else _QUALITY_BY_MODE.get(best, "1")
        fix.hdop = _number(f[8]) or fix.hdop
        with suppress(ValueError):  # The position is good without it.
            fix.height = _number("".join(f[9:10]))
    elif kind == "RMC":
        _locate(fix, *f[3:7])
        fix.speed, fix.course = _number(f[7]), _number(f[8])
        fix.day = _day(f[9][:2], f[9][2:4], f[9][4:]) if f[9] else fix.day
        fix.quality = fix.quality or _QUALITY_BY_MODE.get("".join(f[12:13]))
    elif kind == "GLL":
        _locate(fix, *f[1:5])
    elif kind == "GST":
        stated = [_number(text) for text in (f[6:8] if f[6] and f[7] else f[3:5])]
        fix.stated_sigma = math.hypot(*filter(None, stated)) / math.sqrt(2) if all(stated) else None
    elif kind == "ZDA" and f[4]:
        fix.day = _day(*f[2:5])
    elif kind == "VTG" and fix.speed is None:
        fix.speed, fix.course = _number(f[5]), _number(f[1])
    elif kind == "GSA":
        fix.is_flat = f[2] == "2" and (fix.is_flat or is_first_of_kind)
        fix.hdop = _number(f[16]) if fix.hdop is None else fix.hdop


class Receiver:
    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        self._line = 1
        self._uses_checksums = False
        self._fix: _Fix | None = None
        self._expected = {"GGA", "RMC"}  # live: a fix is whole once it has these
        self._done: list[_Fix] = []
        self._doubtful_date = ""
        self._is_dated: bool | None = None
        self._midnights = Midnights(disorder=120)
        self._first_day = 0  # since 1970, of the day from which `_midnights` counts

    def feed(self, block: bytes) -> None:
        sums = np.bitwise_xor.accumulate(np.frombuffer(block, np.uint8)).tobytes()
        start = 0
        for text in block.removesuffix(b"\n").split(b"\n"):
            found = False
            for sentence in _SENTENCE.finditer(text):
                found = True
                is_sound = not self._uses_checksums
                if sentence[2]:
                    is_sound = sums[start + sentence.start()] ^ sums[start + sentence.end(1) - 1] == int(
                        sentence[2], 16
                    )
                    self._uses_checksums |= is_sound
                if not (is_sound and self._take(sentence[1])):
                    self._damaged(sentence[0])
                    self._salvage_date(sentence[1])
            if not found and text.strip() and not _GPSD.search(text):
                self._damaged(text)
            start += len(text) + 1
            self._line += 1
        if not self._notes.supply.is_whole and self._fix and self._expected <= self._fix.kinds:
            self._send(self._fix)

    def _damaged(self, text: bytes) -> None:
        self._notes.leave_out(
            "damaged", "damaged sentences", self._line, quoted(text.decode(errors="replace"))
        )

    def _salvage_date(self, sentence: bytes) -> None:
        """Some converters get every RMC's checksum wrong. Believe two in a row that agree on the date."""
        fields = sentence.decode(errors="replace").split(",")
        if self._is_dated is None and self._fix and fields[0].endswith("RMC") and len(fields) > 9:
            before = self._doubtful_date
            text = self._doubtful_date = fields[9]
            with suppress(ValueError, OverflowError):
                if text == before and _clock(fields[1]) == self._fix.clock:
                    self._fix.day = _day(text[:2], text[2:4], text[4:])

    def _take(self, sentence: bytes) -> bool:
        kind = sentence[2:5].decode(errors="replace")
        if kind not in _LEAST_FIELDS or sentence.startswith(b"P"):
            return True
        fields = sentence.decode(errors="replace").strip().split(",")
        if len(fields) < _LEAST_FIELDS[kind]:
            return False
        try:
            if kind in _TIME_FIELD:
                if not fields[_TIME_FIELD[kind]]:
                    # A receiver that has just been switched on does not know the time.
                    self.finish()
                    if kind in ("GGA", "GNS"):
                        self._notes.leave_out("no_fix", "reports that the receiver has no fix", self._line)
                    return True
                self._move_to(fields[_TIME_FIELD[kind]], fields[0])
            if self._fix:
                _merge(self._fix, kind, fields)
                self._fix.kinds.add(kind)
        except (ValueError, OverflowError):
            return False
        return True

    def _move_to(self, time: str, sentence: str) -> None:
        clock = _clock(time)
        resolution = 10.0 ** -len(time.partition(".")[2])
        if self._fix is None or not self._fix.is_at(clock, resolution, sentence):
            self.finish()
            self._fix = _Fix(clock, self._line, resolution)
        elif resolution < self._fix.resolution:
            self._fix.clock = clock
            self._fix.resolution = resolution
        if len(self._fix.sentences) < 100:
            self._fix.sentences.add(sentence)

    def finish(self) -> None:
        if fix := self._fix:
            self._send(fix)
            useful = fix.kinds & {"GGA", "GNS", "RMC", "GST"} or fix.kinds & {"GLL"}
            self._expected = (useful | (set() if "RMC" in useful else fix.kinds & {"VTG"})) or self._expected
        self._fix = None

    def _send(self, fix: _Fix) -> None:
        if fix.is_sent:
            return
        fix.is_sent = True
        if fix.is_void:
            fix.position = None
        if fix.position or (fix.day is not None and not fix.is_void):
            self._done.append(fix)
        if not fix.position and fix.kinds & {"GGA", "GNS", "RMC", "GLL"}:
            self._notes.leave_out("no_fix", "reports that the receiver has no fix", fix.line)

    def batch(self, is_last: bool) -> RawRows:
        """The finished fixes. Only RMC and ZDA tell the date, so the first fixes may have to wait for one."""
        if self._is_dated is None:
            if any(fix.day is not None for fix in self._done):
                self._is_dated = True
            elif is_last or len(self._done) > self._notes.supply.most_fixes_before_a_date:
                self._is_dated = False
        ready = [] if self._is_dated is None else self._done
        self._done = self._done[len(ready) :]
        timed = [(time, fix) for time, fix in zip(self._times(ready), ready, strict=True) if fix.position]
        rows = [
            (
                time,
                *(fix.position or ()),
                fix.speed,
                fix.course,
                fix.sigma,
                None if fix.is_flat else fix.height,
            )
            for time, fix in timed
        ]
        batch = cells.from_rows(_NAMES, rows, [fix.line for _, fix in timed])
        if not self._is_dated:
            return batch
        micros = np.array([round(row[0] * 1e6) for row in rows], np.int64)
        return RawRows(_NAMES, [pa.array(micros, pa.timestamp("us", "UTC")), *batch.columns[1:]], batch.lines)

    def _times(self, fixes: list[_Fix]) -> list[float]:
        elapsed: list[float] = self._midnights.unwrap(np.array([fix.clock for fix in fixes])).tolist()
        if not self._is_dated:
            if self._midnights.nights:
                self._notes.warn("has no dates, so a time that is before the last is taken for the next day")
            return elapsed
        days = [round((time - fix.clock) / _DAY) for time, fix in zip(elapsed, fixes, strict=True)]
        # What each date makes of the first day. Fixes before the first date go by that one.
        firsts = [None if fix.day is None else fix.day - day for day, fix in zip(days, fixes, strict=True)]
        self._first_day = self._first_day or next((first for first in firsts if first is not None), 0)
        times = []
        for time, first in zip(elapsed, firsts, strict=True):
            self._first_day = self._first_day if first is None else first
            times.append(self._first_day * _DAY + time)
        return times


def read(blocks: Iterator[bytes], context: Context) -> Iterator[RawRows]:
    receiver = Receiver(context.notes)
    count = 0
    for block in blocks:
        receiver.feed(block)
        batch = receiver.batch(is_last=False)
        count += len(batch)
        yield batch
    receiver.finish()
    batch = receiver.batch(is_last=True)
    if not (count or len(batch) or context.notes.counts):
        cause = "has no GGA, RMC, GNS or GLL sentence, so no positions"
        context.notes.supply.refuse(NoRows(f"{context.notes.name}: {cause}"))
    yield batch
