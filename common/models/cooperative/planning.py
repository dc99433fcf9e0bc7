"""Whether a run needs the cooperative model, and with what settings."""

import math
from dataclasses import replace

import numpy as np

from codedtrack.common.anchors import Anchors
from codedtrack.common.errors import InputError
from codedtrack.common.estimation import geodesy
from codedtrack.common.limits import MAX_LINKED_VEHICLES
from codedtrack.common.models.cooperative.equipment import Equipment
from codedtrack.common.models.cooperative.model import CooperativeModel
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.options import Filtering
from codedtrack.common.rows import POSITION, Feed
from codedtrack.common.sensing import Sensing

DEFAULT_GATE = 0.99994  # four sigmas


def _in_plane(anchors: Anchors | None, feed: Feed) -> Anchors:
    if anchors is None or feed.origin is None:
        return anchors or Anchors()
    xy = geodesy.Plane(feed.origin).place(*anchors.places[:, :2].T)
    return Anchors(anchors.ids, np.column_stack([xy, anchors.places[:, 2]]))


def _equipment(plain: FleetModel, filtering: Filtering, sensing: Sensing, feed: Feed) -> Equipment:
    usual = Equipment(plain.sigma_gnss, plain.sigma_v2v, plain.sigma_speed)
    if sensing.anchors is None or POSITION in feed.sensors:
        usual = replace(usual, walk_velocity=2.0, velocity_fade=100.0)
    if filtering.sigma_accel is not None:
        usual = replace(usual, walk_velocity=filtering.sigma_accel * math.sqrt(plain.dt))
    ranges = not feed.linked or "range" in feed.sensors
    return sensing.over(replace(usual, range_bias=sensing.over(usual).sigma_range / 3 * ranges))


def cooperative_model(
    plain: FleetModel, filtering: Filtering, sensing: Sensing, feed: Feed, gnss_bias: float | str
) -> CooperativeModel:
    """`plain` is what a fleet without these sensors would have. The feed must have its frame."""
    if feed.linked > MAX_LINKED_VEHICLES:
        raise InputError(
            f"{feed.linked:,} vehicles measure each other, directly or through others, and with ranges, "
            f"azimuths or odometry the limit is {MAX_LINKED_VEHICLES} linked vehicles. Name the fixed ones "
            "with --anchors, split the log, or track fixes and dx, dy alone with "
            "--columns range=,azimuth=,forward_speed=,turn_rate="
        )
    if feed.linked and sensing.anchors is None and POSITION not in feed.sensors:
        raise InputError("no vehicle has a position: the logs need fixes, or else --anchors to measure from")
    if filtering.sigma_drift is not None:
        raise InputError(
            "--sigma-drift is for fixes and dx, dy alone; here, use --walk-velocity or --drift-along"
        )
    equipment = _equipment(plain, filtering, sensing, feed)
    anchors = _in_plane(sensing.anchors, feed)
    # Only of a log that was read whole is it known which columns will never come.
    surveyed = feed.linked > 0
    sensors = set(feed.sensors)
    from_ranges = anchors.height is not None and equipment.height is None and "range" in sensors
    return CooperativeModel(
        plain.dt,
        plain.forget,
        filtering.gate or DEFAULT_GATE,
        replace(equipment, gnss_bias=None if isinstance(gnss_bias, str) else gnss_bias),
        anchors,
        shows_height=not surveyed or "z" in sensors or from_ranges,
        shows_yaw=not surveyed or bool(sensors & {"yaw", "azimuth", "forward_speed"}),
        separate=feed.linked == 1,
    )
