"""What well-known tools mean by names that say too little, such as OwnTracks's `vel`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from codedtrack.common.arrays import Floats
from codedtrack.common.io.readers import cells, columns
from codedtrack.common.io.readers.cells import RawRows
from codedtrack.common.io.readers.columns import Column


@dataclass(frozen=True)
class Dialect:
    """Names are simplified."""

    signatures: tuple[str, ...] = ()  # each lists names that only this tool has together
    roles: Mapping[str, str] = field(default_factory=dict)  # by role, a name that is not among the usual
    units: Mapping[str, str] = field(default_factory=dict)  # by name
    unused: tuple[str, ...] = ()  # names that mislead
    dimensions: str = ""  # the name of a code for the kind of fix, in which 0 and 1 are none
    length_unit: str | None = None  # the usual one. Copies in metres go round too, so it is only advice.

    def apply(self, names: Sequence[str], chosen: Mapping[str, str], roles: dict[str, Column]) -> None:
        simple = [columns.simplified(name) for name in names]
        for role, column in list(roles.items()):
            if role not in chosen and simple[column.index] in self.unused:
                del roles[role]
        for role, name in self.roles.items():
            if role not in chosen and name in simple:
                index = simple.index(name)
                roles[role] = Column(index, names[index], rank=columns.RECEIVERS_RANK)
        for role, column in roles.items():
            roles[role] = replace(column, unit=column.unit or self.units.get(simple[column.index]))


# Its rate of turn is a code or degrees per minute, and no odometry.
AIS = Dialect(("mmsi", "basedatetime sog cog"), units={"sog": "knots"}, unused=("turnrate",))
_DIALECTS = (
    AIS,
    # OwnTracks
    Dialect(("type tst", "tid tst"), {"speed": "vel", "sigma_gnss": "acc"}, {"vel": "km/h"}),
    # gpsd's TPV reports. Its `eph` has no stated confidence.
    Dialect(("class mode",), {"course": "track"}, {"speed": "m/s"}, ("eph",), dimensions="mode"),
    # MAVLink's GPS_RAW_INT, whose `eph` is HDOP times 100
    Dialect(
        ("fixtype satellitesvisible",),
        {"speed": "vel"},
        {"lat": "e7", "lon": "e7", "alt": "mm", "hacc": "mm", "vel": "cm/s", "cog": "centidegrees"},
        ("eph", "yaw"),
        dimensions="fixtype",
    ),
    # PX4. Later versions name their units, as in `latitude_deg`.
    Dialect(
        ("fixtype timeutcusec", "fixtype svariancems", "fixtype eph epv velms"),
        units={"lat": "e7", "lon": "e7", "alt": "mm"},
        dimensions="fixtype",
    ),
    # ArduPilot's GPS messages
    Dialect(("gms gwk status",), {"course": "gcrs"}, {"spd": "m/s"}, ("yaw",), dimensions="status"),
    # NGSIM
    Dialect(("vehicleid frameid localx localy",), length_unit="ft"),
)
_SCALED = ("e7", "semicircles")
# A FIT file's records, as converters write them
_FIT = Dialect(
    ("positionlat positionlong",), units={"positionlat": "semicircles", "positionlong": "semicircles"}
)


def recognise(batch: RawRows) -> Dialect:
    simple = [columns.simplified(name) for name in batch.names]
    for dialect in (*_DIALECTS, _FIT):
        if any(set(signature.split()) <= set(simple) for signature in dialect.signatures):
            scaled = [simple.index(n) for n, unit in dialect.units.items() if unit in _SCALED and n in simple]
            # Whoever has turned these into degrees has probably converted the rest too.
            is_converted = any(_has_fractions(batch, index) for index in scaled)
            return Dialect(dimensions=dialect.dimensions) if is_converted else dialect
    return Dialect()


def _has_fractions(batch: RawRows, index: int) -> bool:
    return bool(cells.matches(cells.sample(batch.columns[index]), r"^\D*\d{1,3}[.,]\d*[1-9]\d*\s*$").any())


def is_accuracy_flag(batch: RawRows, column: Column, dialect: Dialect) -> bool:
    """AIS's `accuracy` says only whether a fix is better than 10 m."""
    if "accuracy" not in columns.simplified(column.name) or column.unit:
        return False
    sample = cells.sample(batch.columns[column.index])
    is_marine = dialect is AIS or {"sog", "cog"} <= set(map(columns.simplified, batch.names))
    words = r"true|false|high|low" + (r"|[01]([.,]0+)?" if is_marine else "")
    is_flag = cells.matches(sample, rf"(?i)^\s*({words})\s*$")
    return bool((is_flag | ~cells.matches(sample, r"\d")).all() and (is_flag.any() or dialect is AIS))


def ais_course(course: Floats) -> Floats:
    """Older NOAA files took the 12 bits of tenths of a degree as signed, so 204.8 to 360 lack 409.6."""
    is_plainly_signed = ((course > -49.5) & (course < -1)).sum() > (course < -180).sum()
    if is_plainly_signed:
        return course
    return np.where(course < -49.5, np.round(course + 409.6, 6), course)
