"""The plane's rotation and scale, against PROJ's."""

import numpy as np
import pytest
from pyproj import Proj

from codedtrack.common.estimation.geodesy import Plane, definition


@pytest.mark.parametrize("origin", [(50.8, -1.1), (0, 0), (-17, 179.99), (90, 0), (-90, 30), (-78, 166)])
def test_velocities_and_variances_are_turned_as_proj_says(origin):
    random = np.random.default_rng(0)
    mean = np.column_stack([random.normal(0, 1e6, (200, 2)), np.zeros(200), np.ones(200)])
    lat_lon, true, variance = Plane(origin).unproject_apart(mean, np.ones((200, 2)))
    found = Proj(definition(origin)).get_factors(lat_lon[:, 1], lat_lon[:, 0])
    north = np.array([found.dx_dphi, found.dy_dphi]) / np.hypot(found.dx_dphi, found.dy_dphi)
    np.testing.assert_allclose(true[:, 2:], (north * [[-1], [1]] / found.meridional_scale).T, atol=1e-8)
    np.testing.assert_allclose(variance[:, 0], found.meridional_scale**-2.0, rtol=1e-8)
