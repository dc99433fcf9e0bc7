"""A flight past the radar of examples/radar.py, and FilterPy's extended Kalman filter on it."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter


def polar(x):
    return np.array([np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])])


def _slopes(x):
    r = np.hypot(x[0], x[1])
    return np.array([[x[0] / r, x[1] / r, 0, 0], [-x[1] / r**2, x[0] / r**2, 0, 0]])


def _short_way(a, b):
    return np.array([a[0] - b[0], (a[1] - b[1] + np.pi) % (2 * np.pi) - np.pi])


def flight(steps, dt=1.0):
    """Ranges and bearings. After a third of them the bearing passes from π to −π."""
    rng = np.random.default_rng(5)
    t = np.arange(1, steps + 1)
    z = polar([-900 + 3 * t * dt, 100 - 300 * t / steps]).T + rng.normal(size=(steps, 2)) * [5, 0.01]
    z[:, 1] = (z[:, 1] + np.pi) % (2 * np.pi) - np.pi
    return z


def filterpy(z, dt=1.0):
    """Means and covariances. A row of NaN is no measurement."""
    ekf = ExtendedKalmanFilter(4, 2)
    ekf.x = np.array([-900.0, 100, 0, 0])
    ekf.P = np.diag([1e4, 1e4, 400, 400])
    ekf.F = np.eye(4) + dt * np.eye(4, k=2)
    G = np.array([[dt**2 / 2, 0], [0, dt**2 / 2], [dt, 0], [0, dt]])
    ekf.Q = 0.25 * G @ G.T
    ekf.R = np.diag([25, 1e-4])
    found = []
    for row in z:
        ekf.predict()
        if np.isfinite(row).all():
            ekf.update(row, _slopes, polar, residual=_short_way)
        found.append((ekf.x.copy(), ekf.P.copy()))
    return tuple(map(np.array, zip(*found, strict=True)))
