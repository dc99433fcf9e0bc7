"""Latitude and longitude as signed degrees, however a log scales them or marks their hemisphere."""

import re
from collections.abc import Mapping

import numpy as np

from codedtrack.common.arrays import Bools, Floats
from codedtrack.common.io.readers import cells, columns, units
from codedtrack.common.io.readers.cells import Cells, RawRows
from codedtrack.common.io.readers.columns import Column
from codedtrack.common.io.readers.notes import Notes

_SIDE = "(dir|direction|hem|hemi|hemisphere|ref|sign|side|card|cardinal|ind|indicator)"
_SIDE_NAMES = {
    "lat": re.compile(
        rf"(gps)?((lat|latitude)({_SIDE}|ns)|(ns|nors|northsouth){_SIDE}?(lat|latitude)?|hemisphere)"
    ),
    "lon": re.compile(rf"(gps)?((lo?ng?|longitude)({_SIDE}|ew)|(ew|eorw|eastwest){_SIDE}?(lon|longitude)?)"),
}
_LETTERS = {"lat": r"(?i)^\s*(n|s|north|south)\s*$", "lon": r"(?i)^\s*(e|w|east|west)\s*$"}
_NEGATIVE = r"(?i)^\s*(s|w|south|west)\s*$"
_NEGATIVE_NAME = re.compile(r"(?i)([ _(\[°]|deg|degrees)(s|w|south|west)[)\]]?$")
SIDES = {"lat": "north_south", "lon": "east_west"}


def find_sides(batch: RawRows, roles: Mapping[str, Column]) -> dict[str, Column]:
    """The columns of hemisphere letters: those named so, or the two that stand beside lat and lon."""
    found = {}
    for role, side in SIDES.items():
        for index, name in enumerate(batch.names):
            if _SIDE_NAMES[role].fullmatch(columns.last_name(name)) and _holds_letters(
                batch.columns[index], role
            ):
                found[side] = Column(index, name)
    # One such column alone may be a bus's direction.
    for shift in (1, -1):
        places = {role: roles[role].index + shift for role in SIDES}
        if all(
            0 <= at < len(batch.names) and _holds_letters(batch.columns[at], r) for r, at in places.items()
        ):
            return {SIDES[role]: Column(at, batch.names[at]) for role, at in places.items()} | found
    return found


def _holds_letters(column: Cells, role: str) -> bool:
    if not cells.is_text(column):
        return False
    words = [word for word in cells.sample(column).to_pylist() if word and re.search(r"\w", word)]
    return sum(bool(re.match(_LETTERS[role], word)) for word in words) > len(words) / 2


def _from_ddmm(values: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        degrees, minutes = np.divmod(np.abs(values), 100)
    return np.where(minutes >= 60, np.inf, np.copysign(degrees + minutes / 60, values))


class Coordinates:
    """Decides from a source's first fixes whether numbers without a unit are degrees."""

    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        self._size: float | None = None

    def in_degrees(
        self, batch: RawRows, roles: Mapping[str, Column], lat: Floats, lon: Floats
    ) -> tuple[Floats, Floats]:
        if self._size is None:
            self._size = self._settle(batch, roles, lat, lon)
        return self._signed(batch, roles, "lat", lat), self._signed(batch, roles, "lon", lon)

    def _signed(self, batch: RawRows, roles: Mapping[str, Column], role: str, values: Floats) -> Floats:
        column = roles[role]
        if column.unit == "ddmm":
            values = _from_ddmm(values)
        elif column.unit is None and self._size not in (None, 1.0):
            values = values * (self._size or 1.0)
        if _NEGATIVE_NAME.search(column.name):
            return -np.abs(values)
        if (side := roles.get(SIDES[role])) and cells.is_text(letters := batch.columns[side.index]):
            return np.where(cells.matches(letters, _NEGATIVE), -np.abs(values), values)
        return values

    def _settle(self, batch: RawRows, roles: Mapping[str, Column], lat: Floats, lon: Floats) -> float | None:
        if roles["lat"].unit:
            return 1.0
        fixes = _fixes(lat, lon)
        if not len(fixes):
            return None
        if _most((fixes <= (90, 360)).all(axis=1)):
            self._doubt_padding(batch.columns[roles["lat"].index])
            return 1.0
        # Smaller whole numbers may as well be millionths of a degree.
        is_e7 = (fixes % 1 == 0).all(axis=1) & (fixes <= (9e8, 1.8e9)).all(axis=1)
        if not _most(is_e7 & (fixes > (9e7, 1.8e8)).any(axis=1)):
            return None
        self._notes.warn(
            f"{roles['lat'].name!r} and {roles['lon'].name!r} are read as degrees times 10⁷, by their size. "
            "Say so with --coordinates e7, or pass --coordinates semicircles."
        )
        return units.SIZE["e7"]

    def _doubt_padding(self, lat: Cells) -> None:
        """Within a degree of the equator, only their zeros give degrees and minutes away."""
        if cells.is_text(lat) and _most(cells.matches(cells.sample(lat), r"^\s*-?00[0-5]\d[.,]\d")):
            self._notes.warn("latitudes are read as degrees, yet have NMEA's zeros. Try --coordinates ddmm.")


def _fixes(lat: Floats, lon: Floats) -> Floats:
    """The sizes of some fixes, without the zeros of a receiver that has none yet."""
    known = np.flatnonzero(np.isfinite(lat) & np.isfinite(lon) & ((lat != 0) | (lon != 0)))[:1000]
    return np.abs(np.stack([lat[known], lon[known]], axis=1))


def _most(which: Bools | np.bool_) -> bool:
    return bool(which.sum() > which.size / 2)


def advice(roles: Mapping[str, Column], lat: Floats, lon: Floats) -> str:
    """What to try when these fixes are not on Earth, or nothing if they are only a few among good ones."""
    fixes = _fixes(lat, lon)
    names = {role: roles[role].name for role in SIDES}
    if roles["lat"].unit not in (None, "degrees"):
        return f"; they are read as {roles['lat'].unit}, which --coordinates changes"
    # AIS writes 91 and 181 for "not available".
    if not _most(((fixes[:, 0] > 90) | (fixes[:, 1] > 360)) & (fixes != (91, 181)).any(axis=1)):
        return ""
    if _most((fixes <= (180, 90)).all(axis=1)):
        return f"; if they are swapped, pass {columns.flag(lat=names['lon'], lon=names['lat'])}"
    if _most(((fixes <= (9000, 18000)) & (fixes % 100 < 60)).all(axis=1)):
        return "; if they are degrees and minutes, pass --coordinates ddmm"
    metres = f"if they are metres, pass {columns.flag(x=names['lon'], y=names['lat'])}"
    if _most((fixes % 1 == 0).all(axis=1)):
        return f"; if they are scaled, pass --coordinates e7, e6 or semicircles, and {metres}"
    return f"; {metres}"
