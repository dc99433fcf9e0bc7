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
from codedtrack.common.io.readers.notes import NoRows, Notes, quoted
from codedtrack.common.io.readers.units import METRES_PER_HDOP

_NAMES = ("time", "lat", "lon", "speed (knots)", "course", "sigma_gnss", "alt")
_SENTENCE = re.compile(rb"[$!]([^$!*\n]*)(?:\*([0-9A-Fa-f]{2}))?")
_DAY = 86400
# Metres per axis at HDOP 1, by GGA's fix quality: differential, RTK fixed, RTK float, dead reckoning.
_METRES_BY_QUALITY = {"2": 1.0, "4": 0.03, "5": 0.5, "6": 10.0}
_QUALITY_BY_MODE = {"N": "0", "D": "2", "R": "4", "F": "5", "E": "6"}
_TIME_FIELD = {"GGA": 1, "GNS": 1, "RMC": 1, "GST": 1, "ZDA": 1, "GLL": 5}
_LEAST_FIELDS = {"GGA": 9, "GNS": 9, "RMC": 10, "GST": 8, "ZDA": 5, "GLL": 7, "VTG": 6, "GSA": 17}
_MOST_UNDATED = 20_000


@dataclass
class _Fix:
    clock: float  # seconds since midnight
    line: int
    kinds: set[str] = field(default_factory=set)
    position: tuple[float, float] | None = None
    digits: int = 0  # of the position
    height: float | None = None  # above mean sea level
    speed: float | None = None
    course: float | None = None
    quality: str | None = None
    hdop: float | None = None
    stated_sigma: float | None = None
    day: int | None = None  # since 1970
    is_void: bool = False
    is_sent: bool = False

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
        fix.position, fix.digits = (_degrees(lat, north, "NS"), _degrees(lon, east, "EW")), len(lat)


def _merge(fix: _Fix, kind: str, f: list[str]) -> None:
    if kind in ("GGA", "GNS"):
        _locate(fix, *f[2:6])
        fix.quality = f[6] if kind == "GGA" else _QUALITY_BY_MODE.get(f[6].strip("N")[:1] or "N", "1")
        fix.hdop = _number(f[8]) or fix.hdop
        fix.is_void |= fix.quality == "0"
        with suppress(ValueError):  # The position is good without it.
            fix.height = _number("".join(f[9:10]))
    elif kind == "RMC":
        _locate(fix, *f[3:7])
        fix.speed, fix.course = _number(f[7]), _number(f[8])
        fix.day = _day(f[9][:2], f[9][2:4], f[9][4:]) if f[9] and f[2] != "V" else fix.day
        fix.quality = fix.quality or _QUALITY_BY_MODE.get("".join(f[12:13]))
        fix.is_void |= f[2] == "V"
    elif kind == "GLL":
        _locate(fix, *f[1:5])
        fix.is_void |= f[6] == "V"
    elif kind == "GST":
        stated = [_number(text) for text in (f[6:8] if f[6] and f[7] else f[3:5])]
        fix.stated_sigma = math.hypot(*filter(None, stated)) / math.sqrt(2) if all(stated) else None
    elif kind == "ZDA" and f[4]:
        fix.day = _day(*f[2:5])
    elif kind == "VTG" and fix.speed is None:
        fix.speed, fix.course = _number(f[5]), _number(f[1])
    elif kind == "GSA" and fix.hdop is None:
        fix.hdop = _number(f[16])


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
        self._last: tuple[int, float] | None = None  # the last fix's day and clock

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
            if not found and text.strip():
                self._damaged(text)
            start += len(text) + 1
            self._line += 1
        if self._notes.live and self._fix and self._expected <= self._fix.kinds:
            self._send(self._fix)

    def _damaged(self, text: bytes) -> None:
        self._notes.leave_out(
            "damaged", "damaged sentences", self._line, quoted(text.decode(errors="replace"))
        )

    def _salvage_date(self, sentence: bytes) -> None:
        """Some converters get every RMC's checksum wrong. Believe two in a row that agree on the date."""
        fields = sentence.decode(errors="replace").split(",")
        if self._is_dated is None and self._fix and fields[0].endswith("RMC") and len(fields) > 9:
            text, before, self._doubtful_date = fields[9], self._doubtful_date, fields[9]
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
                clock = _clock(fields[_TIME_FIELD[kind]])
                if self._fix is None or self._fix.clock != clock:
                    self.finish()
                    self._fix = _Fix(clock, self._line)
            if self._fix:
                _merge(self._fix, kind, fields)
                self._fix.kinds.add(kind)
        except (ValueError, OverflowError):
            return False
        return True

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
        if fix.position and not fix.is_void:
            self._done.append(fix)
        elif fix.kinds & {"GGA", "GNS", "RMC", "GLL"}:
            self._notes.leave_out("no_fix", "reports that the receiver has no fix", fix.line)
        if fix.day is not None and self._last is None and not fix.position:
            self._last, self._is_dated = (fix.day, fix.clock), True

    def batch(self, is_last: bool) -> RawRows:
        """The finished fixes. Only RMC and ZDA tell the date, so the first fixes may have to wait for one."""
        if self._is_dated is None:
            if dated := next((fix for fix in self._done if fix.day is not None), None):
                self._last, self._is_dated = (dated.day or 0, dated.clock), True
            elif is_last or len(self._done) > (1 if self._notes.live else _MOST_UNDATED):
                self._is_dated = False
        fixes, self._done = ([], self._done) if self._is_dated is None else (self._done, [])
        rows = [
            (self._time(fix), *(fix.position or ()), fix.speed, fix.course, fix.sigma, fix.height)
            for fix in fixes
        ]
        batch = cells.from_rows(_NAMES, rows, [fix.line for fix in fixes])
        if not self._is_dated:
            return batch
        micros = np.array([round(row[0] * 1e6) for row in rows], np.int64)
        return RawRows(_NAMES, [pa.array(micros, pa.timestamp("us", "UTC")), *batch.columns[1:]], batch.lines)

    def _time(self, fix: _Fix) -> float:
        day, clock = self._last or (0, fix.clock)
        day += round((clock - fix.clock) / _DAY)  # past midnight
        day = fix.day if self._is_dated and fix.day is not None else day
        self._last = day, fix.clock
        return float(day * _DAY + fix.clock)


def read(blocks: Iterator[bytes], context: Context) -> Iterator[RawRows]:
    receiver, count = Receiver(context.notes), 0
    for block in blocks:
        receiver.feed(block)
        batch = receiver.batch(is_last=False)
        count += len(batch)
        yield batch
    receiver.finish()
    batch = receiver.batch(is_last=True)
    if not (count or len(batch) or context.notes.counts or context.notes.live):
        raise NoRows(f"{context.notes.name}: has no GGA, RMC, GNS or GLL sentence, so no positions")
    yield batch
