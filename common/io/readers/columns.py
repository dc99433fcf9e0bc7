"""Which column of a fleet log is what, from its name."""

import re
import shlex
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from codedtrack.common.io.readers import units
from codedtrack.common.io.readers.notes import Notes, quoted
from codedtrack.common.rows import SENSED

# Names for each role, in ranks parted by "|". Two columns of the same rank are ambiguous.
_NAMES = {
    "time": "time | timestamp datetime basedatetime timeutc utctime datetimeutc timestamputc unixtime "
    "unixtimestamp epochtime timesteptime | t ts utc epoch unix stamp gpstime fixtime "
    "recordedat positiontime timeofday localtime elapsed elapsedtime simtime seconds secs "
    "millis milliseconds | tst gpstimestamp gpsdatetime | devicetime",
    "date": "date | dateutc utcdate gpsdate | localdate",
    "id": "id | vehicleid vehid mmsi icao24 | vehicle veh trackid deviceid unitid carid busid shipid "
    "vesselid objectid agentid assetid taxiid truckid droneid robotid trackerid trajectoryid "
    "trajid reporter icao imei vin individuallocalidentifier | device unit car bus ship vessel "
    "callsign plate vehiclename shipname vesselname | uid | userid | personid participantid animalid "
    "tagid trackername | driverid subjectid | user username participant | tid",
    "x": "x | posx xpos positionx xposition easting utmx utmeasting vehiclex | east px localx xcoord xcenter",
    "y": "y | posy ypos positiony yposition northing utmy utmnorthing vehicley | north py localy ycoord "
    "ycenter",
    "lat": "lat | latitude | gpslat gpslatitude positionlat locationlat latwgs84 vehiclelat | latitudens",
    "lon": "lon | longitude lng long | gpslon gpslng gpslongitude positionlong locationlong lonwgs84 "
    "vehiclelon | longitudeew",
    "vx": "vx | velx xvel velocityx xvelocity speedx ve veast vele veleast velocityeast eastvelocity",
    "vy": "vy | vely yvel velocityy yvelocity speedy vn vnorth veln velnorth velocitynorth northvelocity",
    "speed": "speed | sog speedoverground groundspeed gpsspeed vehiclespeed | velocity spd",
    "course": "course | cog courseoverground truecourse truetrack gpscourse vehicleangle | bearing | "
    "heading trueheading | direction",
    "target": "target | targetid neighbour neighbor neighbourid neighborid otherid | anchorid landmarkid "
    "beaconid | anchor landmark beacon",
    "dx": "dx | relx deltax relativex",
    "dy": "dy | rely deltay relativey",
    "dvx": "dvx | relvx deltavx relativevx",
    "dvy": "dvy | relvy deltavy relativevy",
    "sigma_gnss": "sigmagnss | sigmagps sigmapos sigmaposition | accuracy horizontalaccuracy hacc "
    "haccuracy gpsaccuracy eph",
    "sigma_v2v": "sigmav2v",
    "sigma_speed": "sigmaspeed | sigmavel sigmavelocity | speedaccuracy sacc",
    "hdop": "hdop",
    "z": "z | alt | altitude | ele | elevation | posz zpos positionz zposition | gpsalt gpsaltitude",
    "yaw": "yaw",
    "range": "range",
    "azimuth": "azimuth",
    "forward_speed": "forwardspeed",
    "turn_rate": "turnrate",
}
_RANKS = {
    name: (role, rank)
    for role, ranks in _NAMES.items()
    for rank, names in enumerate(ranks.split("|"))
    for name in names.split()
}
UNITS: dict[str, Mapping[str, str]] = {
    "time": units.TIME,
    **dict.fromkeys(("x", "y", "z", "dx", "dy", "range", "sigma_gnss", "sigma_v2v"), units.LENGTH),
    **dict.fromkeys(("vx", "vy", "dvx", "dvy", "speed", "forward_speed", "sigma_speed"), units.SPEED),
    **dict.fromkeys(("lat", "lon", "course", "yaw", "azimuth"), units.ANGLE),
    "turn_rate": units.TURN_RATE,
}
MEASUREMENTS = ("x", "y", "lat", "lon", "vx", "vy", "speed", "dx", "dy", "dvx", "dvy", *SENSED)
_ESSENTIAL = ("time", "date", "id", "x", "y", "lat", "lon")
# Noise columns of this rank and worse are a receiver's own, in which 0 means unknown.
RECEIVERS_RANK = 2
_NESTED_RANK = 20
_ALTITUDE = re.compile("(?i)alt|ele")
_BRACKETS = re.compile(r"[(\[](.*?)[)\]]")


@dataclass(frozen=True)
class Column:
    index: int
    name: str
    unit: str | None = None
    rank: int = 0
    remark: str = ""  # what the name holds in brackets, if that is no unit we know


def simplified(name: str) -> str:
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


@lru_cache(maxsize=4096)
def last_name(name: str) -> str:
    """Simplified, and without the objects that it is nested in."""
    return simplified(name[-100:].rpartition(".")[2])


@lru_cache(maxsize=4096)
def meaning(name: str) -> tuple[str, Column] | None:
    """The role of a name such as "SOG_knots", "Time (ms)" or "position.lat"."""
    if len(name) > 100:
        return None
    remark = " ".join(_BRACKETS.findall(name))
    bare = _BRACKETS.sub("", name)
    for stem in dict.fromkeys((bare, bare.rpartition(".")[2])):
        # The longest beginning that is a known name, where the rest is nothing or a unit.
        for cut in range(len(stem), 0, -1):
            if (found := _RANKS.get(simplified(stem[:cut]))) is None:
                continue
            role, rank = found
            rest = units.key(stem[cut:].lstrip(" /").removeprefix("in ").removeprefix("in_"))
            known = UNITS.get(role, {})
            word_ends = not stem[cut - 1].isalnum() or stem[cut : cut + 1].isupper() or cut > 2
            if rest and not (rest in known and word_ends):
                continue
            unit = known.get(rest or units.key(remark))
            return role, Column(
                0, name, unit, rank + (_NESTED_RANK if stem != bare else 0), "" if unit else remark
            )
    return None


def find(names: Sequence[str], wanted: str) -> list[int]:
    """The columns called `wanted`: exactly, or else in another letter case or spacing."""
    for form in (str, str.strip, lambda name: name.strip().casefold(), simplified):
        if form(wanted) and (found := [i for i, name in enumerate(names) if form(name) == form(wanted)]):
            return found
    return []


def locate(names: Sequence[str], wanted: str) -> list[int]:
    """As `find`, but a number that is no column's name counts columns from 1."""
    is_place = wanted.isascii() and wanted.isdecimal() and len(wanted) < 6 and 0 < int(wanted) <= len(names)
    return find(names, wanted) or ([int(wanted) - 1] if is_place else [])


def header_score(names: Sequence[str], chosen: Mapping[str, str]) -> int:
    """How many roles a line would fill if it were the header."""
    roles = {found[0] for name in names if (found := meaning(name))}
    return len(roles | {role for role, name in chosen.items() if find(names, name)})


def listing(names: Sequence[str]) -> str:
    shown = [quoted(name) for name in names if name.strip()]
    return ", ".join(shown[:20]) + (", ..." if len(shown) > 20 else "")


def flag(**names: str) -> str:
    """--columns with these roles, as it must be typed."""
    return "--columns " + shlex.quote(",".join(f"{role}={name}" for role, name in names.items()))


def counts_frames(name: str) -> bool:
    return bool(re.fullmatch(r"frames?(id|no|nr|num|number|index|idx|count)?", simplified(name)))


def _named_unit(role: str, name: str) -> str | None:
    """The unit at the end of any name, such as "Tempo (km/h)"."""
    endings = [*_BRACKETS.findall(name), *(name[m.end() :] for m in re.finditer(r"[ _]", name))]
    return next((unit for end in endings if (unit := UNITS.get(role, {}).get(units.key(end)))), None)


def _candidates(names: Sequence[str], chosen: Mapping[str, str], notes: Notes) -> dict[str, list[Column]]:
    candidates: dict[str, list[Column]] = {}
    for role, name in chosen.items():
        if found := locate(names, name):
            known = meaning(names[found[0]])
            unit = known[1].unit if known and known[0] == role else _named_unit(role, names[found[0]])
            candidates[role] = [Column(found[0], names[found[0]], unit, -1)]
        elif name:
            cause = f"--columns names {name!r} for {role}, but the columns are {listing(names)}"
            notes.supply.refuse(notes.error(cause))
    taken = {columns[0].index for columns in candidates.values()}
    for index, name in enumerate(names):
        if (known := meaning(name)) and known[0] not in chosen and index not in taken:
            candidates.setdefault(known[0], []).append(replace(known[1], index=index))
    return candidates


def assign(
    names: Sequence[str], chosen: Mapping[str, str], has_values: Sequence[bool], notes: Notes
) -> tuple[dict[str, Column], list[Column]]:
    """Each role's column, and the other columns that could be the id."""
    roles: dict[str, Column] = {}
    candidates = _candidates(names, chosen, notes)
    for role, columns in candidates.items():
        columns = [c for c in columns if has_values[c.index]] or columns
        best = [c for c in columns if c.rank == min(c.rank for c in columns)]
        if role == "speed":
            best = [c for c in best if c.unit][:1] or best  # one speed in several units
        if len(best) == 1:
            roles[role] = best[0]
            continue
        cause = f"{listing([c.name for c in best])} could each be the {role}"
        advice = f"Choose with --columns {role}=NAME."
        if len({c.name for c in best}) == 1:
            cause = f"{len(best)} columns are called {best[0].name!r}"
            advice = "Rename all but one."
        if role in _ESSENTIAL:
            raise notes.error(f"{cause}. {advice}")
        notes.warn(f"{cause}, so none is used. {advice}")
    if "time" not in roles and "date" in roles and "time" not in chosen:
        roles["time"] = roles.pop("date")
    had_plane = {"x", "y"} <= roles.keys()
    _choose_position(roles, has_values, notes)
    if had_plane and "lat" in roles and "z" in roles:
        _choose_height(roles, [c for c in candidates["z"] if has_values[c.index]], notes)
    for role, column in list(roles.items()):
        if column.remark and role in ("x", "y", "vx", "vy", "dx", "dy", "dvx", "dvy", "range"):
            notes.warn(f"{column.name!r} names no known unit; it is read as {'m/s' if 'v' in role else 'm'}")
    return roles, [c for c in candidates.get("id", ()) if c != roles.get("id") and has_values[c.index]]


def _choose_height(roles: dict[str, Column], heights: Sequence[Column], notes: Notes) -> None:
    """Beside an x and a y that are not used, a z may be their third axis: ECEF, or an accelerometer's."""
    if roles["z"].rank < 0 or _ALTITUDE.search(roles["z"].name):
        return
    if altitudes := [column for column in heights if _ALTITUDE.search(column.name)]:
        roles["z"] = min(altitudes, key=lambda column: column.rank)
    elif heights:
        notes.warn(f"{roles['z'].name!r} is read as the height. If it is not, pass --columns z=")


def _choose_position(roles: dict[str, Column], has_values: Sequence[bool], notes: Notes) -> None:
    def claim(pair: tuple[str, str]) -> tuple[bool, int]:
        columns = [roles[role] for role in pair if role in roles]
        return any(c.rank < 0 for c in columns), sum(1 + has_values[c.index] for c in columns)

    plane = ("x", "y")
    globe = ("lat", "lon")
    if claim(plane) == claim(globe) == (False, 4):
        notes.warn("has both x, y and lat, lon; using lat, lon. For x, y pass --columns lat=,lon=")
    for role in plane if claim(globe) >= claim(plane) else globe:
        roles.pop(role, None)
    for one, other in (globe, globe[::-1]):
        if one in roles and other not in roles:
            raise notes.error(
                f"{roles[one].name!r} is the {one}, but no column is the {other}. "
                f"Name it with --columns {other}=NAME."
            )
    for pair in (plane, ("vx", "vy"), ("dx", "dy"), ("dvx", "dvy")):
        for one, other in (pair, pair[::-1]):
            if one in roles and other not in roles and notes.supply.is_whole:
                notes.warn(
                    f"has a column for {one} but none for {other}. Name it with --columns {other}=NAME."
                )
