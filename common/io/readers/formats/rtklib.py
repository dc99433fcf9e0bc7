"""RTKLIB's solution files, in each of their forms of time and position."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa

from codedtrack.common.arrays import Floats
from codedtrack.common.io.readers.cells import RawRows
from codedtrack.common.io.readers.formats import Context
from codedtrack.common.io.readers.notes import Notes, quoted

_SEPARATORS = re.compile(r"[\s,;|]+")
_HEADER = re.compile(r"(?i)\W*(GPST|UTC|JST)\b(.*(latitude|x-ecef|e-baseline).*)")
_USUAL = "latitude(deg) longitude(deg) height(m) Q ns sdn(m) sde(m) sdu(m)"
_GPS_EPOCH = 315_964_800
_WEEK = 604_800
# The first days of UTC after each leap second since 1980. GPS time has none.
_LEAPS = np.array(
    [
        *("1981-07", "1982-07", "1983-07", "1985-07", "1988-01", "1990-01", "1991-01", "1992-07", "1993-07"),
        *("1994-07", "1996-01", "1997-07", "1999-01", "2006-01", "2009-01", "2012-07", "2015-07", "2017-01"),
    ],
    "datetime64[s]",
).astype(np.int64)

Table = dict[str, Floats]


@dataclass(frozen=True)
class _SolutionHeader:
    system: str  # of time
    names: tuple[str, ...]  # one for each number after the time

    @staticmethod
    def of(system: str, header: str) -> "_SolutionHeader":
        names = []
        for name in filter(None, _SEPARATORS.split(header.lower())):
            bare = name.strip('"').partition("(")[0]
            names += [bare, f"{bare} minutes", f"{bare} seconds"] if "(d'" in name else [bare]
        return _SolutionHeader(system.upper(), tuple(names))

    def in_utc(self, time: Floats) -> Floats:
        if self.system == "GPST":
            return time - np.searchsorted(_LEAPS + np.arange(1, len(_LEAPS) + 1), time, side="right")
        return time - (9 * 3600 if self.system == "JST" else 0)


def _numbers(text: str, count: int) -> list[float]:
    """The time, which is a date or a week and its seconds, and `count` numbers more."""
    first, second, *rest = _SEPARATORS.split(text.replace('"', "").strip())
    if ":" in second:
        year, month, day = map(int, re.split("[/-]", first))
        hours, minutes, seconds = second.split(":")
        time = datetime(year, month, day, int(hours), int(minutes), tzinfo=UTC).timestamp() + float(seconds)
    else:
        time = _GPS_EPOCH + int(first) * _WEEK + float(second)
    if len(rest) < count or not 0 < time < 1e10:
        raise ValueError(text)
    return [time, *map(float, rest[:count])]


def _degrees(table: Table, name: str) -> Floats:
    if f"{name} minutes" not in table:
        return table[name]
    size = np.abs(table[name]) + table[f"{name} minutes"] / 60 + table[f"{name} seconds"] / 3600
    return np.copysign(size, table[name])  # -0 keeps its sign


def _from_ecef(table: Table) -> Table:
    from pyproj import Transformer

    to_degrees = Transformer.from_crs("EPSG:4978", "EPSG:4979", always_xy=True)
    lon, lat, height = to_degrees.transform(table["x-ecef"], table["y-ecef"], table["z-ecef"])
    lam, phi = np.radians([lon, lat])
    east = np.stack([-np.sin(lam), np.cos(lam), np.zeros_like(lam)])
    north = np.stack([-np.sin(phi) * np.cos(lam), -np.sin(phi) * np.sin(lam), np.cos(phi)])
    found = {"longitude": lon, "latitude": lat, "height": height}
    for letter, axis in (("e", east), ("n", north)):
        if "vz" in table:
            found[f"v{letter}"] = (axis * [table["vx"], table["vy"], table["vz"]]).sum(axis=0)
        for sd in ("sd", "sdv"):
            if f"{sd}z" not in table:
                continue
            # σ² = aᵀ C a. A covariance is written as the root of its size, with its sign.
            variance = sum((axis[i] * table[sd + name]) ** 2 for i, name in enumerate("xyz"))
            for i, pair in enumerate(("xy", "yz", "zx")):
                root = table.get(sd + pair, 0.0)
                variance += 2 * axis[i] * axis[(i + 1) % 3] * root * np.abs(root)
            found[sd + letter] = np.sqrt(np.maximum(variance, 0))
    return found


def _batch(rows: list[list[float]], lines: list[int], form: _SolutionHeader, notes: Notes) -> RawRows:
    time, *values = np.array(rows).T
    table = dict(zip(form.names, values, strict=True))
    try:
        table |= _from_ecef(table) if "x-ecef" in table else {}
        if "e-baseline" in table:
            found = {"x (m)": table["e-baseline"], "y (m)": table["n-baseline"]}
        else:
            found = {"lat (deg)": _degrees(table, "latitude"), "lon (deg)": _degrees(table, "longitude")}
    except KeyError as error:
        raise notes.error(f"its header lacks the column {error}") from None
    copied = {"alt (m)": "height", "z (m)": "u-baseline", "vx": "ve", "vy": "vn", "fix quality": "q"}
    found |= {name: table[key] for name, key in copied.items() if key in table}
    for name, sd in (("sigma_gnss", "sd"), ("sigma_speed", "sdv")):
        if f"{sd}e" in table and f"{sd}n" in table:
            sigma = np.hypot(table[f"{sd}e"], table[f"{sd}n"]) / math.sqrt(2)
            found[name] = np.where(sigma > 0, sigma, np.nan)
    if "vx" in found and "sigma_speed" in found:
        # A mode that estimates no velocity writes zeros, with a sigma of zero.
        is_unset = np.isnan(found["sigma_speed"]) & (found["vx"] == 0)
        found |= {name: np.where(is_unset, np.nan, found[name]) for name in ("vx", "vy") if name in found}
    if "fix quality" in found:
        found["valid"] = (found.pop("fix quality") > 0).astype(float)
    micros = pa.array(np.round(form.in_utc(time) * 1e6).astype(np.int64), pa.timestamp("us", "UTC"))
    return RawRows(("time", *found), [micros, *map(pa.array, found.values())], np.array(lines, np.int64))


def read(blocks: Iterator[bytes], context: Context) -> Iterator[RawRows]:
    notes = context.notes
    form: _SolutionHeader | None = None
    line = 0
    for block in blocks:
        rows: list[list[float]] = []
        lines: list[int] = []
        for text in block.decode().removesuffix("\n").split("\n"):
            line += 1
            if header := _HEADER.match(text):
                if rows and form:
                    yield _batch(rows, lines, form, notes)
                rows = []
                lines = []
                form = _SolutionHeader.of(header[1], header[2])
                notes.understood["time_system"] = form.system
            elif re.match(r'[\s"]*\d', text):
                if form is None:
                    notes.warn("has no header, so it is read as RTKLIB's default: degrees, in GPS time")
                    form = _SolutionHeader.of("GPST", _USUAL)
                try:
                    rows.append(_numbers(text, len(form.names)))
                    lines.append(line)
                except (ValueError, OverflowError):
                    notes.leave_out("damaged", "lines that are not a solution", line, quoted(text))
            elif form and re.search(r"\w", text) and not re.match(r'[\s"]*[%#`]', text):
                notes.leave_out("damaged", "lines that are not a solution", line, quoted(text))
        if rows and form:
            yield _batch(rows, lines, form, notes)
