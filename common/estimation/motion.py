"""How a state moves from one time to the next."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from codedtrack.common.arrays import Floats
from codedtrack.common.estimation.differences import central_differences


class Motion(ABC):
    """x′ = move(x, u, dt) + q, where q has the covariance noise(x, u, dt).

    Every method takes a batch: x is (n, states) and u is (n, controls).
    """

    states: Sequence[str]
    controls: Sequence[str] = ()  # known inputs, such as odometry, by the names of their columns

    @abstractmethod
    def move(self, x: Floats, u: Floats, dt: float) -> ArrayLike:
        """The states after dt seconds, as (n, states)."""

    @abstractmethod
    def noise(self, x: Floats, u: Floats, dt: float) -> ArrayLike:
        """Q: (n, states, states), one such matrix for all, its diagonal, or one variance."""

    def jacobian(self, x: Floats, u: Floats, dt: float) -> ArrayLike:
        """F = ∂move/∂x, as (n, states, states) or one matrix for all. By default, numerical."""
        return central_differences(lambda near, row: self.move(near, u[row], dt), x)


class ConstantVelocity(Motion):
    """A position and a velocity on each axis, as x, y, vx, vy. Each step has its own random acceleration."""

    def __init__(self, sigma_accel: float, axes: Sequence[str] = ("x", "y")) -> None:
        self.states = [*axes, *(f"v{axis}" for axis in axes)]
        self._sigma_accel = sigma_accel
        self._axes = np.eye(len(axes))

    def _on_each_axis(self, block: Floats) -> Floats:
        return np.asarray(np.kron(block, self._axes), np.float64)

    def jacobian(self, x: Floats, u: Floats, dt: float) -> Floats:
        return self._on_each_axis(np.array([[1.0, dt], [0.0, 1.0]]))

    def move(self, x: Floats, u: Floats, dt: float) -> Floats:
        return x @ self.jacobian(x, u, dt).T

    def noise(self, x: Floats, u: Floats, dt: float) -> Floats:
        """Q = σ²·g·gᵀ on each axis, with g = (dt²/2, dt)."""
        g = self._sigma_accel * np.array([dt * dt / 2, dt])
        return self._on_each_axis(np.outer(g, g))
