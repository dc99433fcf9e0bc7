"""What a measurement says about a state."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from codedtrack.common.arrays import Floats
from codedtrack.common.estimation.differences import central_differences


def wrap(radians: Floats) -> Floats:
    """The same angles within ±π."""
    wrapped: Floats = radians - 2 * np.pi * np.round(radians / (2 * np.pi))
    return wrapped


class Sensor(ABC):
    """z = expected(x) + r, where r has the covariance noise(x).

    Every method takes a batch: x is (n, reads), and z is (n, columns).
    """

    columns: Sequence[str]  # what it measures, by the names of a log's columns
    reads: Sequence[str] = ()  # the states that x holds, in this order; by default all
    angles: Sequence[str] = ()  # those of `columns` that are radians, and so wrap

    @property
    def name(self) -> str:
        """What rows, counts and summaries call it."""
        return type(self).__name__.lower()

    @abstractmethod
    def expected(self, x: Floats) -> ArrayLike:
        """What a perfect sensor would measure, as (n, columns)."""

    @abstractmethod
    def noise(self, x: Floats) -> ArrayLike:
        """R: (n, columns, columns), one such matrix for all, its diagonal, or one variance."""

    def residual(self, z: Floats, expected: Floats) -> Floats:
        """z − expected, the short way round for angles."""
        difference = z - expected
        if self.angles:
            return np.where(np.isin(self.columns, self.angles), wrap(difference), difference)
        return difference

    def jacobian(self, x: Floats) -> ArrayLike:
        """H = ∂expected/∂x, as (n, columns, reads) or one matrix for all. By default, numerical."""
        return central_differences(lambda near, row: self.expected(near), x, self.residual)
