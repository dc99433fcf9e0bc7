"""Latitude and longitude to a plane and back.

The plane is a stereographic projection around the fleet. It has no zones or seams, and it is
conformal: at each point true east and north map to it by one rotation and one scale, so noise that
is the same on both axes stays so, and the filter's fast path still applies.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from codedtrack.common.arrays import Bools, Floats, Ints, locate, no_texts
from codedtrack.common.limits import MAX_VEHICLES
from codedtrack.common.rows import SENSED, Rows

Complexes = NDArray[np.complex128]

_ECCENTRICITY = 0.08181919084262149  # of WGS 84


def definition(origin: tuple[float, float]) -> str:
    return f"+proj=stere +lat_0={origin[0]:.9g} +lon_0={origin[1]:.9g} +ellps=WGS84 +units=m"


def centre(lon: Floats, lat: Floats) -> tuple[float, float]:
    """A latitude and longitude amid these, unmoved by a few wild ones or by the date line."""
    lam = np.radians(lon)
    phi = np.radians(lat)
    x, y, z = np.median([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], axis=1)
    return round(float(np.degrees(np.arctan2(z, np.hypot(x, y)))), 6), round(
        float(np.degrees(np.arctan2(y, x))), 6
    )


def _conformal(lat: Floats) -> tuple[Floats, Floats, Floats]:
    """sin χ and cos χ of the latitude on a sphere conformal to the Earth, and that map's scale ρ."""
    angle = np.radians(lat)
    sin = np.sin(angle)
    flattened = _ECCENTRICITY * sin
    # Isometric latitudes on the ellipsoid and on the sphere differ by g = e·atanh(e·sin φ).
    sinh = np.sinh(_ECCENTRICITY * np.arctanh(flattened))
    cosh = np.sqrt(1 + sinh * sinh)
    divisor = cosh - sin * sinh
    return (sin * cosh - sinh) / divisor, np.cos(angle) / divisor, np.sqrt(1 - flattened**2) / divisor


def _turn(pairs: Floats, factor: Complexes) -> Floats:
    """Rotate and scale (east, north) pairs. Half a pair survives only where the rotation is slight."""
    missing = np.isnan(pairs)
    if missing.all():
        return pairs
    if not missing.any():
        return (np.ascontiguousarray(pairs).view(np.complex128) * factor[:, None]).view(np.float64)
    filled = np.where(missing, 0.0, pairs)
    turned = (filled[:, 0] + 1j * filled[:, 1]) * factor
    lost = missing | (missing.any(axis=1) & (np.abs(factor.imag) > 0.02))[:, None]
    return np.where(lost, np.nan, np.column_stack([turned.real, turned.imag]))


def without_impossible(rows: Rows) -> Rows:
    """With no fix that is off the Earth, or at 0° 0°, which is how receivers say that they have none."""
    if not (rows.geodetic and rows.values.shape[1] >= 4):
        return rows
    lon, lat = rows.values[:, :2].T
    nowhere = ((np.abs(lat) > 90) | (np.abs(lon) > 360) | ((lon == 0) & (lat == 0))) & (rows.target < 0)
    if not nowhere.any():
        return rows
    values = rows.values.copy()
    values[nowhere, :2] = np.nan
    return replace(rows, values=values)


def _last_fix(reporter: Ints, steps: Ints, fixed: Bools) -> Ints:
    """For each row that is no fix, its reporter's last fix up to the end of its step, or -1."""
    order = np.lexsort((~fixed, steps, reporter))
    latest = np.maximum.accumulate(np.where(fixed[order], np.arange(len(order)), -1))
    found = np.empty_like(order)
    found[order] = np.where((latest >= 0) & (reporter[order[latest]] == reporter[order]), order[latest], -1)
    return found


def _in_plane(sensed: Floats | None, factor: Complexes) -> Floats | None:
    """Yaw from the plane's y, and lengths at its scale."""
    if sensed is None:
        return None
    sensed = sensed.copy()
    for column, name in zip(sensed.T, SENSED, strict=False):
        if name == "yaw":
            column -= np.angle(factor, deg=True)
        elif name in ("range", "forward_speed"):
            column *= np.abs(factor)
    return sensed


class Plane:
    def __init__(self, origin: tuple[float, float]) -> None:
        from pyproj import Proj

        self._projection = Proj(definition(origin))
        self._origin = origin
        self._conformal_origin = _conformal(np.array(float(origin[0])))
        self._ids = no_texts()
        self._factors: Complexes = np.empty(0, np.complex128)

    def _factor(self, lon: Floats, lat: Floats) -> Complexes:
        """What multiplies east + i·north to give x + i·y at these points."""
        # With χ the conformal latitude, ₀ the origin's and λ the longitude from it, the scale is
        # 2·ρ / (ρ₀·D), where D = 1 + sin χ₀·sin χ + cos χ₀·cos χ·cos λ. East points along
        # cos χ₀·cos χ + (1 + sin χ₀·sin χ)·cos λ + i·(sin χ₀ + sin χ)·sin λ, whose length is D.
        sin0, cos0, ratio0 = self._conformal_origin
        factor = np.empty(len(lon), np.complex128)
        with np.errstate(invalid="ignore", divide="ignore"):
            sin, cos, ratio = _conformal(lat)
            angle = np.radians(lon - self._origin[1])
            along = np.cos(angle)
            scale = 2 / ratio0 * ratio / np.square(1 + sin0 * sin + cos0 * cos * along)
            factor.real = scale * (cos0 * cos + (1 + sin0 * sin) * along)
            factor.imag = scale * (sin0 + sin) * np.sin(angle)
        return np.where(np.isfinite(factor), factor, 1.0)

    def _remember(self, ids: NDArray[np.str_], factors: Complexes) -> None:
        if len(self._ids) > 2 * MAX_VEHICLES:
            self._ids, self._factors = self._ids[:0], self._factors[:0]
        self._ids, first = np.unique(np.concatenate([ids[::-1], self._ids]), return_index=True)
        self._factors = np.concatenate([factors[::-1], self._factors])[first]

    def project(self, rows: Rows, steps: Ints | None = None) -> Rows:
        """Geodetic rows in the plane. A row without a fix is turned as at its reporter's last one.

        With each row's step, in order, the result is that of projecting them step by step.
        """
        values = rows.values.copy()
        own = rows.target < 0
        fixed = own & np.isfinite(values[:, 0] + values[:, 1])
        lon, lat = values[:, 0][fixed], values[:, 1][fixed]
        at_fix = self._factor(lon, lat)
        factor = np.append(self._factors, 1.0)[locate(self._ids, rows.ids)][rows.reporter]
        factor[fixed] = at_fix
        if not fixed.all():
            source = _last_fix(
                rows.reporter, np.zeros(len(rows), np.int64) if steps is None else steps, fixed
            )
            factor = np.where(fixed | (source < 0), factor, factor[source])
        latest = np.full(len(rows.ids), -1)
        latest[rows.reporter[fixed]] = np.arange(len(at_fix))
        self._remember(rows.ids[latest >= 0], at_fix[latest[latest >= 0]])
        if not fixed.all():
            values[:, :2] = np.where(own[:, None], np.nan, _turn(values[:, :2], factor))
        values[:, 0][fixed], values[:, 1][fixed] = self._projection(lon, lat)
        values[:, 2:] = _turn(values[:, 2:], factor)
        values[~np.isfinite(values)] = np.nan
        sigmas = rows.sigmas * np.abs(factor)[:, None]
        return replace(
            rows, values=values, sigmas=sigmas, geodetic=False, sensed=_in_plane(rows.sensed, factor)
        )

    def place(self, lon: Floats, lat: Floats) -> Floats:
        """(n, 2) x and y."""
        return np.column_stack(self._projection(lon, lat))

    def true_yaw(self, lat_lon: Floats, yaw: Floats) -> Floats:
        """Degrees clockwise from the plane's y as degrees from north."""
        true: Floats = (yaw + np.angle(self._factor(lat_lon[:, 1], lat_lon[:, 0]), deg=True)) % 360
        return true

    def unproject_apart(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats, Floats]:
        """As `unproject`, for the variances (n, 2) of an x and a y that are not correlated."""
        lon, lat = self._projection(mean[:, 0], mean[:, 1], inverse=True)
        back = 1 / self._factor(lon, lat)
        mean = np.column_stack([mean[:, :2], _turn(mean[:, 2:], back)])
        variance = (back.real**2)[:, None] * variance + (back.imag**2)[:, None] * variance[:, ::-1]
        return np.column_stack([lat, lon]), mean, variance

    def unproject(self, mean: Floats, cov: Floats) -> tuple[Floats, Floats, Floats]:
        """Latitude and longitude, and the states (n, 4) and covariances with true east and north."""
        lon, lat = self._projection(mean[:, 0], mean[:, 1], inverse=True)
        back = 1 / self._factor(lon, lat)
        turn = np.zeros_like(cov)
        for at in (0, 2):
            turn[:, at, at] = turn[:, at + 1, at + 1] = back.real
            turn[:, at + 1, at], turn[:, at, at + 1] = back.imag, -back.imag
        mean = np.column_stack([mean[:, :2], _turn(mean[:, 2:], back)])
        return np.column_stack([lat, lon]), mean, turn @ cov @ turn.mT
