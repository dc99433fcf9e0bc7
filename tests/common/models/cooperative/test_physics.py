"""The motion and the sensors against numerical derivatives and integrals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from codedtrack.common.estimation.motion import Motion
from codedtrack.common.estimation.sensor import Sensor
from codedtrack.common.models.cooperative import odometer
from codedtrack.common.models.cooperative.equipment import Equipment
from codedtrack.common.models.cooperative.motion import CONTROLS, SIZE, VX, YAW, VehicleMotion, X, Y
from codedtrack.common.models.cooperative.odometer import Odometer, Reckoning
from codedtrack.common.models.cooperative.sensors import KINDS, Suite

MOTION = VehicleMotion(Equipment(walk_velocity=0.7, velocity_fade=3.0))
REPORTS = [[0.0, 1.0, 0.3], [0.4, 2.0, np.nan], [0.9, np.nan, -0.8], [1.3, -0.5, 0.0]]


def marks(*times):
    reckoning = Reckoning(Odometer())
    reckoning.report(REPORTS)
    return [reckoning.mark(time) for time in times]


@pytest.mark.parametrize("dt", [0.7, -0.4])
def test_the_motions_jacobian_is_its_derivative(dt):
    flags = [(driven, steered) for driven in (False, True) for steered in (False, True)]
    u = np.array([odometer.controls(*marks(0.2, 1.5), *each) for each in flags], float)
    x = np.random.default_rng(0).normal(size=(len(u), SIZE))
    assert_allclose(MOTION.jacobian(x, u, dt), Motion.jacobian(MOTION, x, u, dt), atol=1e-6)


@pytest.mark.parametrize("sensor", Suite(Equipment()).sensors, ids=KINDS)
def test_a_sensors_jacobian_is_its_derivative(sensor):
    x = np.random.default_rng(1).normal(0, 3, (5, len(sensor.reads)))
    numerical = Sensor.jacobian(sensor, x)
    assert_allclose(np.broadcast_to(sensor.jacobian(x), numerical.shape), numerical, atol=1e-5)


@pytest.mark.parametrize("dt", [1e-4, 0.1, 30.0])
def test_coasting_noise_is_van_loans(dt):
    A, Q = np.array([[0, 1], [0, -1 / 3.0]]), np.diag([0, 0.7**2])
    both = expm(np.block([[-A, Q], [np.zeros((2, 2)), A.T]]) * dt)
    u = np.array([[name == "roams" for name in CONTROLS]], float)
    found = MOTION.noise(np.zeros((1, SIZE)), u, dt)[0]
    assert_allclose(found[np.ix_([X, VX], [X, VX])], both[2:, 2:].T @ both[:2, 2:], rtol=1e-3)


def test_held_odometry_moves_a_vehicle_as_small_steps_do_and_back_again():
    place, yaw = 3 + 4j, 1.0
    for time in np.arange(0.2, 1.5 - 1e-9, 1e-4):
        speed = 1.0 if time < 0.4 else 2.0 if time < 1.3 else -0.5
        yaw += 1e-4 * (0.3 if time < 0.9 else -0.8 if time < 1.3 else 0.0)
        place += 1e-4 * speed * np.exp(1j * yaw)
    x = np.zeros((1, SIZE))
    x[0, [X, Y, YAW]] = 3, 4, 1
    start, end = marks(0.2, 1.5)
    moved = MOTION.move(x, np.array([odometer.controls(start, end, True, True)], float), 1.3)
    assert_allclose(moved[0, [X, Y, YAW]], [place.real, place.imag, yaw], atol=1e-3)
    back = MOTION.move(moved, np.array([odometer.controls(end, start, True, True)], float), -1.3)
    assert_allclose(back[0, [X, Y, YAW]], [3, 4, 1])
