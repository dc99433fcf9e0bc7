"""How a state moves from one time to the next."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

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
