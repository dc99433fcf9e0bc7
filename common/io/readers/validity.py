"""Columns in which a receiver says that it has no fix, though the row repeats its last position."""

import re
from collections.abc import Callable, Mapping

import numpy as np

from codedtrack.common.arrays import Bools
from codedtrack.common.io.readers import cells, columns
from codedtrack.common.io.readers.cells import RawRows
from codedtrack.common.io.readers.columns import Column

_OF = "(gps|gnss|nmea|rmc|gga|pos|position|location)"
_NAMED = re.compile(
    rf"{_OF}?(is|has)?(valid|validity|fix|fix(ok|valid|validity|type|mode|quality|qual|status|state))"
    rf"(flag)?|{_OF}(status|quality|qual|mode|lock|ok)|valid(fix|gps|position)|(mode|quality)indicator|faamode"
)
# Also the names of much else: AIS's status 0 is "under way", and a gearbox has a mode N.
_VAGUE = ("status", "mode", "quality")
_NO_FIX = {
    "nofix",
    "nogps",
    "nosignal",
    "nolock",
    "invalid",
    "notvalid",
    "void",
    "fixnotvalid",
    "statusnofix",
}
_NO = {"false", "no", "n", "v", "0", "-1", "none", "lost", "searching"}
_FLAT = {"2d", "2dfix", "fix2d", "gps2d", "2dgps"}
_DIMENSIONS = re.compile("(fix|type|mode|status|state)$")
_MOST_WORDS = 100


def named_column(batch: RawRows) -> Column | None:
    found = (
        Column(index, name)
        for index, name in enumerate(batch.names)
        if _NAMED.fullmatch(columns.last_name(name))
    )
    return next(found, None)


def _word(value: object) -> str:
    number = re.fullmatch(r"\s*(-?\d+)([.,]0*)?\s*", str(value))
    return number[1] if number else columns.simplified(str(value))


class Validity:
    """Any such column can void a fix. What a code means depends on those that stand beside it."""

    def __init__(self, chosen: Mapping[str, str]) -> None:
        self._chosen = chosen.get("fix")
        self._seen: dict[str, set[str]] = {}

    def voids(self, batch: RawRows, dimensions: str) -> list[tuple[int, Bools]]:
        """Each column that voids a row, and which. `dimensions` names one in which 0 and 1 mean none."""
        return self._marked(batch, lambda key, words: self._void_words(key, words, dimensions))

    def flats(self, batch: RawRows, dimensions: str) -> list[tuple[int, Bools]]:
        """After `voids`, the same for 2D fixes, whose height is assumed rather than measured."""

        def flat_words(key: str, words: list[str]) -> set[str]:
            is_named = key not in _VAGUE or self._chosen
            counts_dimensions = is_named and _DIMENSIONS.search(key) and "3" in self._seen[key]
            return _FLAT | ({"2"} if key == dimensions or counts_dimensions else set())

        return self._marked(batch, flat_words)

    def _marked(self, batch: RawRows, marks: Callable[[str, list[str]], set[str]]) -> list[tuple[int, Bools]]:
        if self._chosen is None:
            keys = map(columns.last_name, batch.names)
            indices = [index for index, key in enumerate(keys) if key in _VAGUE or _NAMED.fullmatch(key)]
        else:
            indices = columns.locate(batch.names, self._chosen)[:1]
        found = []
        for index in indices:
            values, which = cells.distinct(batch.columns[index])
            if len(values) > _MOST_WORDS:
                continue
            words = [_word(value) for value in values[:-1]]
            marked = marks(columns.last_name(batch.names[index]), words)
            if not marked.isdisjoint(words):
                found.append((index, np.array([*(word in marked for word in words), False])[which]))
        return found

    def _void_words(self, key: str, words: list[str], dimensions: str) -> set[str]:
        seen = self._seen.setdefault(key, set())
        if len(seen) < _MOST_WORDS:
            seen.update(filter(None, words))
        if key == dimensions:
            return _NO_FIX | {"0", "1"}
        # GSA, gpsd and MAVLink count 1, 2, 3 for none, 2D and 3D. In GGA's quality, 1 is a fix.
        one = {"1"} if _DIMENSIONS.search(key) and "3" in seen else set()
        if key not in _VAGUE or self._chosen:
            false = {"f"} if "t" in seen or "valid" in key else set()  # PostgreSQL's; NMEA's F is RTK float
            # ROS has -1 for none, and 0 for a plain fix.
            return _NO_FIX | one | false | (_NO - {"0"} if "-1" in seen else _NO)
        if key == "status":
            is_coded = seen <= {"a", "v"} or seen <= {"-1", "0", "1", "2"}
            return _NO_FIX | ({"v", "-1"} if is_coded else set())
        if key == "mode":
            is_nmea = "a" in seen and seen <= set("adefmnprs")
            return _NO_FIX | ({"n"} if is_nmea else set())
        return _NO_FIX | ({"0"} if seen <= set("012345678") and len(seen) > 1 else set())
