"""The paper's fleet: vehicles in a plane, whose x and y share one covariance."""

from codedtrack.common.models.fleet.model import FleetModel

__all__ = ["FleetModel"]
