"""The base map: which XYZ tiles cover a view, and where their corners lie in the run's plane.

The browser fetches the tiles itself, so the dashboard never calls another host.
"""

import math
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from codedtrack.common.estimation import geodesy
from codedtrack.common.settings import text

if TYPE_CHECKING:
    from pyproj import Proj

_TEMPLATE = re.compile(r"(?P<origin>https?://(?P<host>[A-Za-z0-9.-]+)(:\d+)?)/\S+")
_EQUATOR = 40_075_016.686  # metres
_PIXELS = 256
_ZOOMS = (3, 19)  # Further out, a tile is too bent in the plane to be drawn flat.
_MOST_TILES = 200
_MAX_LATITUDE = 85.05


def template(value: Any) -> str:
    url = text(value)
    if not (_TEMPLATE.fullmatch(url) and all(part in url for part in ("{z}", "{x}", "{y}"))):
        raise ValueError("must be a URL with {z}, {x} and {y}, such as https://HOST/{z}/{x}/{y}.png")
    return url


@lru_cache(maxsize=2)
def _projection(origin: tuple[float, float]) -> "Proj":
    from pyproj import Proj

    return Proj(geodesy.definition(origin))


@dataclass(frozen=True)
class BaseMap:
    url: str
    credit: str | None = None

    def _part(self, name: str) -> str:
        found = _TEMPLATE.fullmatch(self.url)
        return found[name] if found else ""

    @property
    def server(self) -> str:
        return self._part("origin")

    @property
    def attribution(self) -> str:
        host = self._part("host")
        is_osm = f".{host}".endswith(".openstreetmap.org")
        return self.credit or ("© OpenStreetMap contributors" if is_osm else f"Map tiles from {host}")

    def cover(
        self, origin: tuple[float, float], x: float, y: float, scale: float, width: float, height: float
    ) -> list[dict[str, Any]]:
        """Each tile in a view of so many pixels around x and y, at `scale` pixels per metre.

        A tile has its `url`, and as `corners` the x and y of its north-west, north-east and south-west.
        """
        project = _projection(origin)
        across, down = np.meshgrid([0.0, -0.5, 0.5], [0.0, -0.5, 0.5])
        lon, lat = project(
            x + across.ravel() * width / scale, y + down.ravel() * height / scale, inverse=True
        )
        if not np.isfinite([lon, lat]).all():
            return []
        lon = lon[0] + (lon - lon[0] + 180) % 360 - 180  # In one piece across the date line.
        lat = np.radians(np.clip(lat, -_MAX_LATITUDE, _MAX_LATITUDE))
        zoom = min(round(math.log2(scale * _EQUATOR * math.cos(lat[0]) / _PIXELS)), _ZOOMS[1])
        if zoom < _ZOOMS[0]:
            return []
        # Web Mercator: column = n·(λ/2π + 1/2) and row = n·(1/2 − asinh(tan φ)/2π).
        n = 2**zoom
        columns = np.floor(n * (lon / 360 + 0.5)).astype(int)
        rows = np.floor(n * (0.5 - np.arcsinh(np.tan(lat)) / (2 * np.pi))).astype(int)
        if (np.ptp(columns) + 1) * (np.ptp(rows) + 1) > _MOST_TILES:
            return []
        tiles = []
        for row in range(rows.min(), rows.max() + 1):
            for column in range(columns.min(), columns.max() + 1):
                west = 360 * ((column + np.array([0, 1, 0])) / n - 0.5)
                north = np.degrees(np.arctan(np.sinh(np.pi * (1 - 2 * (row + np.array([0, 0, 1])) / n))))
                url = (
                    self.url.replace("{z}", str(zoom))
                    .replace("{x}", str(column % n))
                    .replace("{y}", str(row))
                )
                tiles.append({"url": url, "corners": np.column_stack(project(west, north)).tolist()})
        return tiles
