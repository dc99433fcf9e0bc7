"""The settings of ranges, azimuths, odometry, yaw and height. None means the default in the help."""

from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, TypeVar

from codedtrack.common.settings import choice, number, setting, switch

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

    from codedtrack.common.io.readers import InputSettings

T = TypeVar("T", bound="DataclassInstance")


def _anchors(value: Any) -> Any:
    """The Python API may pass a table in place of a file's name."""
    if isinstance(value, int | float | list):
        raise ValueError("must be a file's name, or a table of id, x and y")
    return value


def _amount(help: str, metavar: str = "SIGMA") -> float | None:
    return setting(None, number(0.0, 1e6), help, metavar)


@dataclass(frozen=True)
class Sensing:
    """Ranges, azimuths, odometry, yaw and height"""

    anchors: Any = setting(
        None, _anchors, "fixed targets: id, x and y or lat and lon, and optionally z", "FILE"
    )
    cooperative: bool = setting(False, switch, "use the model for these sensors before any row calls for it")
    sigma_range: float | None = _amount("noise of a range, m (default: 0.3)")
    sigma_range_share: float | None = _amount(
        "further noise, as a share of the range (default: 0.02)", "SHARE"
    )
    sigma_azimuth: float | None = _amount("noise of an azimuth, degrees (default: 2)")
    sigma_yaw: float | None = _amount("noise of a yaw, degrees (default: 3)")
    sigma_z: float | None = _amount("noise of a height, m (default: twice its fix's, or 0.3 without one)")
    range_kind: str | None = setting(
        None, choice("distance", "depth"), "distance (default), or depth along a camera's axis", "KIND"
    )
    range_bias: float | None = _amount(
        "error that averaging ranges cannot remove, added to the published sigmas "
        "(default: a third of --sigma-range)",
        "METRES",
    )
    height: float | None = setting(
        None,
        number(-1e6, 1e6),
        "the fixed height of vehicles that report none (default: estimated)",
        "METRES",
    )
    odometry_delay: float | None = setting(
        None, number(0.0, 10.0), "how much later the vehicle moves as reported, as with commands", "SECONDS"
    )
    sigma_range_scale: float | None = _amount("how far off the ranges' scale may be (default: 0.05)", "SHARE")
    sigma_range_offset: float | None = _amount("how far off their zero may be, m (default: 0.2)")
    sigma_speed_scale: float | None = _amount("how far off forward_speed may be (default: 0.1)", "SHARE")
    sigma_turn_scale: float | None = _amount("how far off turn_rate's scale may be (default: 0)", "SHARE")
    sigma_turn_bias: float | None = _amount("how far off its zero may be, degrees/s (default: 0.5)")
    drift_along: float | None = _amount("odometry's error along the path, m per √s (default: 0.02)")
    drift_across: float | None = _amount("across the path, m per √s (default: 0.01)")
    drift_yaw: float | None = _amount("of yaw, degrees per √s (default: 1)")
    slip_along: float | None = _amount("further error along the path, m per √m driven (default: 0.05)")
    slip_yaw: float | None = _amount("further error of yaw, degrees per √radian turned (default: 3)")
    walk_velocity: float | None = _amount(
        "without odometry: change of velocity, m/s per √s (default: 1 among anchors, 2 with fixes)"
    )
    walk_climb: float | None = _amount("change of vz, m/s per √s (default: 0.3)")
    walk_turn: float | None = _amount(
        "change of a turn rate that is not reported, degrees/s per √s (default: 20)"
    )
    velocity_fade: float | None = setting(
        None,
        number(0.01, 1e6),
        "without odometry: how long a velocity lasts (default: 20 among anchors, 100 with fixes)",
        "SECONDS",
    )

    @property
    def is_wanted(self) -> bool:
        """Whether these settings call for the cooperative model, whatever the columns are."""
        return self.cooperative or self.anchors is not None

    @property
    def fixed_ids(self) -> set[str] | None:
        """For the readers: the loaded anchors' ids, or None if the columns are to choose the model."""
        return set(self.anchors.by_id if self.anchors else ()) if self.is_wanted else None

    def over(self, defaults: T) -> T:
        """A record with those of its fields that are set here."""
        given = {field.name: getattr(self, field.name, None) for field in fields(defaults)}
        return replace(defaults, **{name: value for name, value in given.items() if value is not None})

    def loaded(self, reading: "InputSettings | None" = None) -> "Sensing":
        """With the anchors, if any, read and checked."""
        if self.anchors is None or hasattr(self.anchors, "wire_name"):
            return self
        from codedtrack.common.io.readers import InputSettings
        from codedtrack.common.io.readers.anchors import read_anchors

        return replace(self, anchors=read_anchors(self.anchors, reading or InputSettings()))
