"""Fixed targets whose places are known."""

import csv
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from codedtrack.common.arrays import Floats, Texts, expect, no_texts
from codedtrack.common.errors import InputError
from codedtrack.common.estimation import geodesy
from codedtrack.common.rows import POSITION, Feed
from codedtrack.common.wire import record

_MOST_DRAWN = 500


@record("anchors")
@dataclass(frozen=True)
class Anchors:
    ids: Texts = field(default_factory=no_texts)
    places: Floats = field(default_factory=lambda: np.empty((0, 3)))  # x, y, and z or NaN
    geodetic: bool = False  # x and y are longitude and latitude

    def check(self) -> None:
        expect("places", self.places, len(self.ids), 3)
        if not np.isfinite(self.places[:, :2]).all() or np.isinf(self.places).any():
            raise ValueError("an anchor's place must be finite")

    def framing(self, feed: Feed) -> Feed:
        """The feed, with an origin if only the anchors give one."""
        if self.geodetic == (feed.origin is not None):
            return feed
        if self.geodetic and POSITION not in feed.sensors:
            return replace(feed, origin=geodesy.centre(*self.places[:, :2].T))
        theirs, ours = ("lat and lon", "x and y") if self.geodetic else ("x and y", "lat and lon")
        raise InputError(
            f"--anchors has {theirs}, but the log has {ours}. They need the same kind of position."
        )

    def save(self, path: Path) -> None:
        """As a file for --anchors."""
        with path.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
            writer.writerow(["id", "lon", "lat", "z"] if self.geodetic else ["id", "x", "y", "z"])
            writer.writerows([name, x, y, z if z == z else ""] for name, (x, y, z) in self.by_id.items())

    @property
    def drawn(self) -> tuple[Texts, Floats]:
        """The ids, x and y for a map; none if they are too many to send with every estimate."""
        count = len(self.ids) if len(self.ids) <= _MOST_DRAWN else 0
        return self.ids[:count], self.places[:count, :2]

    @cached_property
    def by_id(self) -> dict[str, list[float]]:
        return dict(zip(self.ids.tolist(), self.places.tolist(), strict=True))

    @cached_property
    def _raised(self) -> Floats:
        raised: Floats = self.places[np.isfinite(self.places[:, 2])]
        return raised

    @cached_property
    def height(self) -> float | None:
        """The mean of the heights, if any is given."""
        return float(self._raised[:, 2].mean()) if len(self._raised) else None

    @cached_property
    def thickness(self) -> float:
        """The RMS distance of those with a height from the plane that fits them best."""
        return thickness(self._raised)

    def above_plane(self, points: Floats) -> Floats:
        """How much higher each of (n, 3) points is than its foot on that plane."""
        centre = self._raised.mean(axis=0)
        # Anchors in one line leave the plane open, and the small tilt then makes it the most level one.
        normal = np.linalg.eigh(np.cov(self._raised.T, bias=True) + np.diag([1e-6, 1e-6, 0.0]))[1][:, 0]
        above: Floats = (points - centre) @ normal * normal[2]
        return above


def thickness(points: Floats) -> float:
    """The RMS distance of points in a plane from their best line, or in space from their best plane."""
    if len(points) <= points.shape[1]:
        return 0.0
    return float(np.linalg.svd(points - points.mean(axis=0), compute_uv=False)[-1] / np.sqrt(len(points)))
