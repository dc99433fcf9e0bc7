"""KML: tracks with a time for each point, or else placemarks that each have a time and a point."""

import re
from collections import deque
from collections.abc import Iterator, Mapping
from typing import BinaryIO

from codedtrack.common.io.readers.cells import RawRows
from codedtrack.common.io.readers.formats import Context, elements, records
from codedtrack.common.io.readers.identity import FEATURE_ID
from codedtrack.common.io.readers.notes import Notes

_MOST_WAITING = 5_000_000
_MOST_FIELDS = 100


def _position(text: str) -> dict[str, str]:
    """Without an `altitudeMode` a height is ignored, and is then mostly written as 0."""
    found = dict(zip(("lon", "lat", "alt"), re.split(r"[,\s]+", text), strict=False))
    return {key: value for key, value in found.items() if key != "alt" or value.strip("0.")}


class _Kml(elements.Trackpoints):
    absence = "has no gx:Track, and no placemark with a time and a point; a LineString has no times"

    def __init__(self, context: Context, has_tracks: bool) -> None:
        super().__init__(context)
        self._has_tracks = has_tracks
        self._batcher = records.Batcher(context)
        self._folders = [""]  # the names of those that are open
        self._mark: dict[str, str] = {}
        self._field = ""
        self._track_id: str | None = None
        self._waiting: dict[str, deque[str]] = {"when": deque(), "coord": deque()}
        self._id_key: str | None = None

    def opened(self, name: str, attributes: Mapping[str, str]) -> None:
        if name == "Folder":
            self._folders.append("")
        elif name == "Placemark":
            self._mark = {}
            self._track_id = None
        elif name in ("Data", "SimpleData"):
            self._field = attributes.get("name", "")

    def closed(self, name: str, text: str) -> None:
        parent = self.path[-1] if self.path else ""
        if parent == "Track" and name in self._waiting:
            self._pair(name, text)
        elif name == "Track":
            self._end_track()
        elif name == "Folder":
            self._folders.pop()
        elif name == "Placemark":
            self._end_placemark()
        elif (parent, name) == ("Folder", "name"):
            self._folders[-1] = text
        elif (parent, name) == ("Placemark", "name"):
            self._mark["name"] = text
        elif (parent, name) in (("TimeStamp", "when"), ("TimeSpan", "begin")) and "Placemark" in self.path[
            -2:
        ]:
            self._mark["time"] = text
        elif (parent, name) == ("Point", "coordinates"):
            self._mark |= _position(text)
        elif (name == "SimpleData" or (parent, name) == ("Data", "value")) and len(self._mark) < _MOST_FIELDS:
            self._mark[f"data.{self._field}"] = text

    def _pair(self, name: str, text: str) -> None:
        """A track lists all its times and then all its points, or takes them in turns."""
        self._waiting[name].append(text)
        if len(self._waiting[name]) > _MOST_WAITING:
            raise self.context.notes.error(
                f"has a track past the limit of {_MOST_WAITING:,} points", self.line
            )
        if not all(self._waiting.values()):
            return
        when, coord = (queue.popleft() for queue in self._waiting.values())
        if not coord:
            self.context.notes.leave_out("no_fix", "track points without a position", self.line)
            return
        self._track_id = self._track_id or self.vehicle_of_track(self._mark.get("name") or self._folders[-1])
        self.add({"time": when, "id": self._track_id, **_position(coord)})

    def _end_track(self) -> None:
        if count := sum(map(len, self._waiting.values())):
            self.context.notes.leave_out(
                "damaged", "a track's unpaired times or points", self.line, "", count
            )
        for queue in self._waiting.values():
            queue.clear()

    def _end_placemark(self) -> None:
        has_time = "time" in self._mark or any(re.search("(?i)time|date", key) for key in self._mark)
        if "lon" not in self._mark or not has_time:
            return
        if self._has_tracks:
            self.context.notes.info("has tracks, so its single placemarks are taken for markers and not read")
        else:
            self.add(self._mark | {"folder": "/".join(filter(None, self._folders))})

    def batches(self) -> Iterator[RawRows]:
        if not self._has_tracks:
            self._id_key = self._find_id() if self._id_key is None else self._id_key
            for row in self.rows if self._id_key else ():
                row[FEATURE_ID] = row.get(self._id_key)
        return self._batcher.batches(self.rows, self.lines)

    def _find_id(self) -> str:
        """A placemark's name is its vehicle's if it keeps coming back, and otherwise labels one point."""
        if self.context.settings.vehicle_id:
            return ""
        names = {row.get("name") for row in self.rows}
        is_label = any(re.search(r"(?i)\d:\d\d|km/?h|mph|m/s|knots", name or "") for name in names)
        if 1 < len(names) <= len(self.rows) / 2 and None not in names and not is_label:
            return "name"
        folders = {row["folder"] for row in self.rows}
        return "folder" if len(folders) > 1 and all(folders) else ""


def _has_tracks(file: BinaryIO, context: Context) -> bool:
    tail = ""
    for text in elements.texts(file, context, Notes(context.notes.name, quiet=True)):
        if re.search(r"<(\w+:)?coord>", tail + text):
            return True
        tail = text[-40:]
    return False


def read(file: BinaryIO, context: Context) -> Iterator[RawRows]:
    return elements.parse(file, _Kml(context, _has_tracks(file, context)))
