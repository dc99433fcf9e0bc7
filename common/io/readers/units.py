"""Units as headers and flags spell them, and their sizes in seconds, metres and degrees."""

import math
import re
import unicodedata


def key(spelling: str) -> str:
    """Lower-case letters and digits only, with "/" and "per" as "p": "km/h" and "Km per h" give "kmph"."""
    plain = unicodedata.normalize("NFKC", spelling).lower().replace("°", "deg").replace("μ", "u")
    return re.sub(r"[\W_]+", "", plain.replace("/", "p").replace("per", "p"))


def _spellings(table: dict[str, str]) -> dict[str, str]:
    return {key(word): unit for unit, words in table.items() for word in (unit, *words.split())}


TIME = _spellings(
    {
        "seconds": "s sec secs second",
        "milliseconds": "ms msec millis millisecond",
        "microseconds": "us usec micros microsecond",
        "nanoseconds": "ns nsec nanos nanosecond",
        "minutes": "min mins minute",
        "hours": "h hr hrs hour",
        "excel": "",
        "hhmmss": "hhmmss.s hhmmss.ss hhmmss.sss",
    }
)
LENGTH = _spellings(
    {
        "m": "meter meters metre metres",
        "km": "kilometers kilometres",
        "cm": "",
        "mm": "",
        "ft": "feet foot",
    }
)
SPEED = _spellings(
    {
        "m/s": "ms ms-1 m/sec msec meters/second metres/second meter/second",
        "km/h": "kmh kph km/hr kmhr kilometers/hour kilometres/hour",
        "knots": "kn kt kts knot",
        "mph": "mi/h miles/hour",
        "ft/s": "fps fts",
        "cm/s": "cms",
        "mm/s": "mms",
    }
)
ANGLE = _spellings(
    {
        "degrees": "deg degree degs dd degn dege degt",
        "radians": "rad radian",
        "centidegrees": "cdeg",
        "e7": "dege7",
        "e6": "dege6 microdegrees",
        "semicircles": "",
        "ddmm": "dddmm ddmm.mmmm dddmm.mmmm ddmm.mmmmm dddmm.mmmmm",
    }
)
TURN_RATE = _spellings({"deg/s": "degs dps degrees/s deg/sec", "rad/s": "rads radians/s rad/sec"})

SIZE = (
    {"seconds": 1.0, "milliseconds": 1e-3, "microseconds": 1e-6, "nanoseconds": 1e-9}
    | {"minutes": 60.0, "hours": 3600.0, "excel": 86400.0}
    | {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048}
    | {"m/s": 1.0, "km/h": 1 / 3.6, "knots": 1852 / 3600, "mph": 0.44704}
    | {"ft/s": 0.3048, "cm/s": 1e-2, "mm/s": 1e-3}
    | {"degrees": 1.0, "radians": 180 / math.pi, "centidegrees": 1e-2}
    | {"deg/s": 1.0, "rad/s": 180 / math.pi}
    | {"e7": 1e-7, "e6": 1e-6, "semicircles": 180 / 2**31}
    | {"hhmmss": 1.0, "ddmm": 1.0}  # no multiples of anything, so converted apart
)

# Position noise per axis of a receiver without corrections, in metres at HDOP 1.
METRES_PER_HDOP = 3.0
