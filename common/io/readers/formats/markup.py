"""GPX and TCX tracks, and SUMO floating-car data."""

import re
from collections.abc import Iterator, Mapping
from typing import BinaryIO

from codedtrack.common.io.readers.cells import RawRows
from codedtrack.common.io.readers.formats import Context
from codedtrack.common.io.readers.formats.elements import Trackpoints, parse

_SUMO_CLOCK = re.compile(r"(?:(\d{1,9}):)?(\d{1,9}):(\d\d):(\d\d(?:\.\d*)?)")


class _Gpx(Trackpoints):
    """Each track is a vehicle. Speed and course are GPX 1.0's, or an extension's."""

    names = ("time", "id", "lat", "lon", "speed (m/s)", "course", "hdop", "ele", "fix")
    absence = "has no track points (trkpt); routes and waypoints are not tracked"
    _FIELDS = ("lat", "lon", "speed", "course", "hdop", "ele", "fix")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._track = ""
        self._id: str | None = None
        self._point: dict[str, str | None] | None = None

    def opened(self, name: str, attributes: Mapping[str, str]) -> None:
        if name == "trk":
            self._track = ""
            self._id = None
        elif name == "trkpt":
            self._point = {key: attributes.get(key) for key in ("lat", "lon")}

    def closed(self, name: str, text: str) -> None:
        if self._point is None:
            if name == "name" and self.path[-1:] == ["trk"]:
                self._track = text
        elif name == "trkpt":
            self._id = self._id or self.vehicle_of_track(self._track)
            self.add([self._point.get("time"), self._id, *map(self._point.get, self._FIELDS)])
            self._point = None
        elif text and (name == "time" or name in self._FIELDS):
            self._point.setdefault(name, text)


class _Tcx(Trackpoints):
    """Each activity or course is a vehicle, and so is a whole multisport session."""

    names = ("time", "id", "lat", "lon", "alt (m)")
    absence = "has no Trackpoint with a position"
    _FIELDS = ("LatitudeDegrees", "LongitudeDegrees", "AltitudeMeters")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._id: str | None = None
        self._point: dict[str, str] = {}

    def opened(self, name: str, attributes: Mapping[str, str]) -> None:
        if name == "Trackpoint":
            self._point = {}
        elif name in ("Activity", "Course", "MultiSportSession") and "MultiSportSession" not in self.path:
            self._id = None

    def closed(self, name: str, text: str) -> None:
        if name == "Time" or name in self._FIELDS:
            self._point[name] = text
        elif name == "Trackpoint" and "LatitudeDegrees" not in self._point:
            self.context.notes.leave_out("no_fix", "track points without a position", self.line)
        elif name == "Trackpoint":
            self._id = self._id or self.vehicle_of_track("")
            self.add([self._point.get("Time"), self._id, *map(self._point.get, self._FIELDS)])


class _Sumo(Trackpoints):
    absence = "has no vehicles"

    def __init__(self, context: Context, is_geodetic: bool) -> None:
        super().__init__(context)
        self.names = ("time", "id", *(("lon", "lat") if is_geodetic else ("x", "y")), "speed (m/s)", "course")
        self._time: str | None = None
        self._kinds: dict[str, str] = {}  # of the first to have each id

    def opened(self, name: str, attributes: Mapping[str, str]) -> None:
        if name == "timestep":
            self._time = _sumo_seconds(attributes.get("time"))
        elif name in ("vehicle", "person", "container"):
            # Each kind has ids of its own, so person 0 is not vehicle 0.
            own = attributes.get("id")
            unique = f"{name} {own}" if own and self._kinds.setdefault(own, name) != name else own
            self.add([self._time, unique, *map(attributes.get, ("x", "y", "speed", "angle"))])


def _sumo_seconds(text: str | None) -> str | None:
    """With --human-readable-time, SUMO writes hh:mm:ss, and d:hh:mm:ss after the first day."""
    if not (clock := _SUMO_CLOCK.fullmatch((text or "").strip())):
        return text
    days, hours, minutes, seconds = (float(part or 0) for part in clock.groups())
    return repr(((days * 24 + hours) * 60 + minutes) * 60 + seconds)


def read_gpx(file: BinaryIO, context: Context) -> Iterator[RawRows]:
    return (batch.without_empty_columns(keep=4) for batch in parse(file, _Gpx(context)))


def read_tcx(file: BinaryIO, context: Context) -> Iterator[RawRows]:
    return (batch.without_empty_columns(keep=4) for batch in parse(file, _Tcx(context)))


def read_sumo(file: BinaryIO, context: Context) -> Iterator[RawRows]:
    # SUMO copies its options into a comment; with this one, x and y are longitude and latitude.
    is_geodetic = re.search(rb'<fcd-output\.geo\s+value="(true|1)"', file.read(65536).replace(b"\0", b""))
    return parse(file, _Sumo(context, bool(is_geodetic)))
