"""Observations from NumPy arrays and lists, for a Tracker or a Sender."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from codedtrack.common.arrays import Floats, Texts
from codedtrack.common.errors import InputError
from codedtrack.common.limits import MAX_ID_LENGTH
from codedtrack.common.models.states import NamedModel
from codedtrack.common.rows import BESIDE, SENSED, Rows
from codedtrack.common.settings import refuse_unknown

Ids = str | int | Sequence[str] | Sequence[int] | Texts


def _numbers(name: str, value: Any) -> Floats:
    try:
        return np.ma.filled(np.ma.array(value, dtype=np.float64), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, with NaN or None for a missing one") from None


def _ids(name: str, ids: Ids) -> Texts:
    names = [str(each) for each in np.array(ids, object).ravel()]
    if not all(0 < len(each) <= MAX_ID_LENGTH for each in names):
        raise InputError(f"{name} must have 1 to {MAX_ID_LENGTH} characters each")
    return np.array(names, np.str_)


def _pairs(name: str, value: ArrayLike | None, count: int) -> Floats:
    if value is None:
        return np.full((count, 2), np.nan)
    array = _numbers(name, value)
    if array.shape != (count, 2) and not (count <= 1 and array.size == 2 * count):
        raise InputError(f"{name} must have shape ({count}, 2), one pair per id, not {array.shape}")
    return array.reshape(count, 2)


def _each(name: str, value: ArrayLike | None, count: int) -> Floats:
    array = _numbers(name, np.nan if value is None else value).ravel()
    if len(array) not in (1, count):
        raise InputError(f"{name} must be one number or {count}, not {len(array)}")
    if name.startswith("sigma") and (array < 0).any():
        raise InputError(f"{name} must not be negative")
    return np.broadcast_to(array, count).copy()


def _sensed(count: int, **given: ArrayLike | None) -> Floats:
    return np.column_stack([_each(name, given.get(name), count) for name in SENSED])


def _seconds(time: Any) -> Any:
    """Dates as Unix time. NumPy would cast them to a count of their own unit."""
    if hasattr(time, "timestamp"):
        return time.timestamp() if time.tzinfo else time.replace(tzinfo=UTC).timestamp()
    kind = getattr(getattr(time, "dtype", None), "kind", "")
    if kind == "M":
        return (np.asarray(time, "datetime64[us]") - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    return np.asarray(time) / np.timedelta64(1, "s") if kind == "m" else time


def fixes(
    ids: Ids,
    xy: ArrayLike | None = None,
    *,
    lat_lon: ArrayLike | None = None,
    velocity: ArrayLike | None = None,
    time: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    sigma_speed: ArrayLike | None = None,
    z: ArrayLike | None = None,
    yaw: ArrayLike | None = None,
) -> Rows:
    """Vehicles' own positions (metres east and north, or degrees) and velocities, each (n, 2).

    `time` is seconds or dates, by default the step's. The sigmas default to the run's.
    `z` is a height in metres, and `yaw` is where the nose points, in degrees clockwise from north.
    """
    if xy is not None and lat_lon is not None:
        raise InputError("give xy or lat_lon, not both")
    names = _ids("ids", ids)
    n = len(names)
    position = _pairs("xy", xy, n) if lat_lon is None else _pairs("lat_lon", lat_lon, n)[:, ::-1]
    values = np.hstack([position, _pairs("velocity", velocity, n)])
    sigmas = np.column_stack([_each("sigma", sigma, n), _each("sigma_speed", sigma_speed, n)])
    return Rows(
        names,
        _each("time", _seconds(time), n),
        np.arange(n),
        np.full(n, -1),
        values,
        sigmas,
        lat_lon is not None,
        None if z is None and yaw is None else _sensed(n, z=z, yaw=yaw)[:, :BESIDE],
    )


def odometry(
    ids: Ids,
    forward_speed: ArrayLike | None = None,
    turn_rate: ArrayLike | None = None,
    *,
    time: ArrayLike | None = None,
) -> Rows:
    """Vehicles' speeds in m/s and turn rates in degrees per second clockwise. Each holds until the next."""
    rows = fixes(ids, time=time)
    return replace(rows, sensed=_sensed(len(rows), forward_speed=forward_speed, turn_rate=turn_rate))


def sightings(
    ids: Ids,
    targets: Ids,
    range: ArrayLike | None = None,
    azimuth: ArrayLike | None = None,
    *,
    time: ArrayLike | None = None,
) -> Rows:
    """How far each of `ids` is from its target, in metres, and its direction, in degrees clockwise from the
    nose. A target is another vehicle or an anchor."""
    rows = relative(ids, targets, time=time)
    return replace(rows, sensed=_sensed(len(rows), range=range, azimuth=azimuth))


def relative(
    ids: Ids,
    targets: Ids,
    offset: ArrayLike | None = None,
    *,
    velocity: ArrayLike | None = None,
    time: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    sigma_speed: ArrayLike | None = None,
) -> Rows:
    """What each of `ids` measures of its target: the target's position and velocity minus its own."""
    seen = _ids("targets", targets)
    if len(names := _ids("ids", ids)) not in (1, len(seen)):
        raise InputError(f"ids must be one id or one per target, not {len(names)} for {len(seen)}")
    offset = _pairs("offset", offset, len(seen))
    rows = fixes(
        np.resize(names, len(seen)),
        offset,
        velocity=velocity,
        time=time,
        sigma=sigma,
        sigma_speed=sigma_speed,
    )
    return replace(rows, ids=np.append(rows.ids, seen), target=rows.reporter + len(seen))


def places(rows: Rows | None) -> bool:
    """Whether these rows can start a fleet's run. Receivers write latitude and longitude 0 for no fix."""
    if rows is None:
        return False
    positions = rows.values[rows.target < 0, :2]
    if not rows.geodetic:
        return bool(np.isfinite(positions).any())
    positions = positions[np.isfinite(positions).all(axis=1) & positions.any(axis=1)]
    if len(positions) and not (np.abs(positions) <= (360, 90)).all(axis=1).any():
        raise InputError("the first lat_lon must lie within latitude ±90 and longitude ±360")
    return len(positions) > 0


def _by_observer(model: NamedModel[Any], name: str, value: Any) -> Floats:
    table = np.full((len(model.reporters), model.width), np.nan)
    sensors = model.reporters[: -1 if model.controls else None]
    sizes = {sensor.name: len(sensor.columns) for sensor in sensors}
    if not isinstance(value, Mapping):
        flat = _numbers(name, np.nan if value is None else value)
        flat = (
            np.full(sum(sizes.values()), flat)
            if flat.ndim == 0 and (value is None or name == "sigma")
            else flat
        )
        if flat.size != sum(sizes.values()) or flat.squeeze().ndim > 1:
            raise InputError(
                f"{name} must have {sum(sizes.values())} values, one per row of H, not shape {flat.shape}"
            )
        value = dict(zip(sizes, np.split(flat.ravel(), np.cumsum(list(sizes.values()))[:-1]), strict=True))
    refuse_unknown(value, sizes, name)
    for at, (observer, size) in enumerate(sizes.items()):
        if value.get(observer) is not None:
            given = _numbers(name, value[observer]).ravel()
            if len(given) != size and not (name == "sigma" and len(given) == 1):
                raise InputError(f"{name} of observer {observer!r} must have {size} values, not {len(given)}")
            table[at, :size] = given
    return table


def tables(model: NamedModel[Any], z: Any, sigma: Any, u: Any) -> tuple[Floats, Floats]:
    """The values and the sigmas, with a row for each of the model's reporters."""
    values, sigmas = _by_observer(model, "z", z), _by_observer(model, "sigma", sigma)
    if (sigmas < 0).any():
        raise InputError("sigma must not be negative")
    if u is not None:
        controls = _numbers("u", u).ravel()
        if not model.controls or len(controls) != len(model.controls):
            raise InputError(
                f"u must have {len(model.controls)} values, one per control, not {len(controls)}"
            )
        values[-1, : len(controls)] = controls
    return values, sigmas


def readings(model: NamedModel[Any], z: Any, sigma: Any = None, u: Any = None) -> Rows:
    """A general model's values for one step: all its columns in order, or a mapping by observer."""
    values, sigmas = tables(model, z, sigma, u)
    names = np.array([reporter.name for reporter in model.reporters])
    n = len(names)
    rows = Rows(names, np.full(n, np.nan), np.arange(n), np.full(n, -1), values, sigmas)
    return rows.take(np.flatnonzero(~np.isnan(values).all(axis=1)))


def only_values(given: Sequence[Any]) -> Any:
    """The one argument that a model's step takes, if it was given."""
    if len(given) > 1 or any(isinstance(each, Rows) for each in given):
        raise InputError("with a model, give one array of values, or a mapping by observer")
    return given[0] if given else None


def gather(
    model: NamedModel[Any] | None, given: Sequence[Any], sigma: Any, geodetic: bool, u: Any = None
) -> Rows | None:
    """The arguments of `step` or `send` as one set of rows. `geodetic` is whether earlier ones were."""
    if model is not None:
        return readings(model, only_values(given), sigma, u)
    if sigma is not None or u is not None or not all(isinstance(each, Rows) for each in given):
        raise InputError(
            "without a model, give what codedtrack.fixes and codedtrack.relative return, "
            "or sightings and odometry"
        )
    placed = {rows.geodetic for rows in given if np.isfinite(rows.values[rows.target < 0, :2]).any()}
    if len(placed | ({True} if geodetic else set())) > 1:
        raise InputError("one run takes xy or lat_lon, not both")
    return replace(Rows.join(given), geodetic=geodetic or True in placed) if given else None
