"""Columns of points, in WKT, WKB or GeoArrow, as columns of numbers."""

import json
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from codedtrack.common.arrays import Floats, Ints
from codedtrack.common.io.readers import cells, columns
from codedtrack.common.io.readers.cells import Cells, RawRows
from codedtrack.common.io.readers.notes import Notes, quoted

if TYPE_CHECKING:
    from pyproj import Transformer

LON_LAT = "OGC:CRS84"
_SRID = r"(?i)^\s*SRID=(?P<srid>\d{1,9});"
_WKT = r"(?i)^\s*(SRID=\d+;)?\s*POINT\s*(Z|M|ZM)?\s*(\(|EMPTY)"
_HEX = r"^\s*(\\x)?(01[[:xdigit:]]{2}0[0-9bB]00[02468acAC]0|00[02468acAC]0000001)[[:xdigit:]]{32,72}\s*$"
_LONGEST = 200  # bytes; a longer geometry is no point, and is not worth parsing


@lru_cache(maxsize=64)
def _to_degrees(crs: str) -> "Transformer | float":
    """For a local grid, which is nowhere on Earth, the metres in its unit."""
    import pyproj

    system = pyproj.CRS.from_user_input(crs)
    if system.is_engineering:
        return float(system.axis_info[0].unit_conversion_factor)
    return pyproj.Transformer.from_crs(system, LON_LAT, always_xy=True)


def crs_text(stated: object) -> str | None:
    """From metadata, where it may be PROJJSON, a code or null."""
    if isinstance(stated, dict):
        return json.dumps(stated)
    return str(stated).replace("srid:", "EPSG:") if stated else None


def is_wkb(column: Cells) -> bool:
    if not (pa.types.is_binary(column.type) or pa.types.is_large_binary(column.type)):
        return False
    first = next(iter(column.drop_null().slice(0, 1).to_pylist()), b"")
    return len(first) >= 21 and bool(cells.matches(cells.from_values([first.hex()]), _HEX)[0])


class PointReader:
    """Reads one source's points. `--crs` overrides what they state."""

    def __init__(self, given: str | None, notes: Notes) -> None:
        self._given = given
        self._notes = notes
        self._are_degrees: dict[str, bool] = {}  # by column, for points without a CRS

    def added_to(self, batch: RawRows) -> RawRows:
        """Text that spells points, in a log that has no other position, gains columns of numbers."""
        if has_position(batch.names):
            return batch
        added = [
            pair
            for name, column in zip(batch.names, batch.columns, strict=True)
            if cells.is_text(column) and cells.matches(cells.sample(column), f"({_WKT})|{_HEX}").any()
            for pair in self.numbers(name, column, None)
        ]
        names = (*batch.names, *(name for name, _ in added))
        return replace(batch, names=names, columns=[*batch.columns, *(column for _, column in added)])

    def numbers(self, name: str, column: Cells, crs: str | None) -> list[tuple[str, Cells]]:
        """NAME.lon and NAME.lat, or NAME.x and NAME.y, and NAME.alt if there are heights."""
        points, srids = _coordinates(column)
        if (others := int((cells.present(column) & np.isnan(points[:, 0])).sum())) > len(column) / 2:
            self._notes.warn(f"{others:,} geometries in {name!r} are not points. Give each report a point.")
        return self.placed(name, points, crs, srids)

    def placed(self, name: str, points: Floats, crs: str | None, srids: Ints) -> list[tuple[str, Cells]]:
        """`points` are x, y, z, with x east or longitude whatever the CRS says. An SRID of 0 is none."""
        for srid in np.unique(srids[~np.isnan(points[:, 0])]).tolist():
            rows = srids == srid
            stated = self._given or crs or (f"EPSG:{srid}" if srid > 0 else None)
            is_degrees = self._transform(stated, points, rows) if stated else self._guess(name, points[rows])
            if self._are_degrees.setdefault(name, is_degrees) != is_degrees:
                raise self._notes.error(f"only some points of {name!r} state a CRS. Name it with --crs.")
        axes = ["lon", "lat"] if self._are_degrees.get(name, True) else ["x", "y"]
        axes += ["alt"] if np.nan_to_num(points[:, 2]).any() else []
        return [(f"{name}.{axis}", pa.array(points[:, i], from_pandas=True)) for i, axis in enumerate(axes)]

    def _transform(self, crs: str, points: Floats, rows: np.ndarray) -> bool:
        """In place. Returns whether the result is degrees."""
        if crs in (LON_LAT, "EPSG:4326"):
            return True
        from pyproj.exceptions import ProjError

        try:
            transformer = _to_degrees(crs)
        except ProjError:
            cause = f"{quoted(crs)} is no known CRS. Name one with --crs, such as EPSG:32632."
            raise self._notes.error(cause) from None
        if isinstance(transformer, float):
            points[rows] *= transformer
            return False
        x, y, z = points[rows].T
        lon, lat, height = transformer.transform(x, y, np.nan_to_num(z))
        points[rows] = np.stack([lon, lat, np.where(np.isnan(z), np.nan, height)], axis=1)
        self._notes.understood["crs"] = transformer.source_crs.name if transformer.source_crs else crs
        return True

    def _guess(self, name: str, points: Floats) -> bool:
        if name in self._are_degrees:
            return self._are_degrees[name]
        if (np.nanmedian(np.abs(points[:, :2]), axis=0) <= (180, 90)).all():
            advice = columns.flag(x=f"{name}.lon", y=f"{name}.lat")
            self._notes.warn(
                f"{name!r} states no CRS, and is read as longitude and latitude. "
                f"Say so with --crs EPSG:4326 or, if it is metres, pass {advice}."
            )
            return True
        self._notes.warn(f"{name!r} states no CRS, and is read as metres. If it has one, pass --crs.")
        return False


@lru_cache(maxsize=256)
def has_position(names: tuple[str, ...]) -> bool:
    roles = {known[0] for known in map(columns.meaning, names) if known}
    return roles >= {"lat", "lon"} or roles >= {"x", "y"}


def _coordinates(column: Cells) -> tuple[Floats, Ints]:
    """Each cell's x, y, z, which are NaN for anything but a point, and its SRID."""
    points = np.full((len(column), 3), np.nan)
    srids = np.zeros(len(column), np.int64)
    if pa.types.is_struct(column.type):
        for field, values in zip(column.type, column.flatten(), strict=True):
            if field.name in ("x", "y", "z"):
                points[:, "xyz".index(field.name)] = cells.to_floats(values)
    elif pa.types.is_fixed_size_list(column.type) and pa.types.is_floating(column.type.value_type):
        width = 3 if column.type.value_field.name.startswith("xyz") else 2
        values = cells.to_floats(column.flatten()).reshape(-1, column.type.list_size)
        points[cells.present(column), :width] = values[:, :width]
    elif not pa.types.is_nested(column.type) and column.null_count < len(column):
        import shapely

        shapes, srids = _shapes(column)
        points[:] = np.stack([shapely.get_x(shapes), shapely.get_y(shapes), shapely.get_z(shapes)], axis=1)
    return points, srids


def _shapes(column: Cells) -> tuple[np.ndarray, Ints]:
    import shapely

    is_short = cells.to_ints(pc.binary_length(column), _LONGEST + 1) <= _LONGEST
    shapes = np.full(len(column), None, object)
    srids = np.zeros(len(column), np.int64)

    def parse(read: object, source: Cells, rows: np.ndarray) -> None:
        texts = np.array(source.filter(pa.array(rows)).to_pylist(), object)
        shapes[rows] = read(texts, on_invalid="ignore")  # type: ignore[operator]

    with np.errstate(all="ignore"):
        if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
            column = pc.replace_substring(column, "\u00a0", " ")
            bare = pc.utf8_trim_whitespace(pc.replace_substring_regex(column, rf"{_SRID}|^\s*\\x", ""))
            parse(shapely.from_wkt, bare, is_short & cells.matches(column, _WKT))
            parse(shapely.from_wkb, bare, is_short & cells.matches(column, _HEX))
            srids = cells.to_ints(pc.extract_regex(column, _SRID).flatten()[0], 0)
        else:
            parse(shapely.from_wkb, column, is_short)
    shapes[shapely.is_empty(shapes)] = None
    return shapes, np.maximum(srids, shapely.get_srid(shapes))
