"""A step's update as dense linear equations: the part of a model that `mds` and `uncoded` need."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic

from codedtrack.common.arrays import Floats, Ints
from codedtrack.common.estimation.kalman import Gaussian
from codedtrack.common.tracking.belief import B
from codedtrack.common.tracking.gate import Batch


@dataclass(frozen=True)
class Problem:
    """A batch as dense matrices: z = H·x + r, with one column of z per column of `prior.mean`."""

    prior: Gaussian
    H: Floats  # (h, d)
    noise: Floats  # (h,) variances or (h, h) covariance
    cells: Ints  # (h, c) where each z is in the flattened `rows.values`
    words: tuple[int, ...]  # which of the model's `words` the columns are


class LinearForm(ABC, Generic[B]):
    """Every method but the first takes a batch that is `reduced`, and a belief that has admitted it."""

    has_known_terms = False  # controls or offsets

    def reduced(self, batch: Batch) -> Batch:
        """The batch with nothing but measurements of H·x in its rows, so that they can be coded or split."""
        return batch

    @abstractmethod
    def expected(self, admitted: B, batch: Batch) -> tuple[Floats, Floats]:
        """H·x̃ and √diag(H·P̃·Hᵀ + R), shaped as `rows.values`."""

    @abstractmethod
    def words(self, batch: Batch, joint: bool = False) -> list[Ints]:
        """The cells of the values present, in sets that are independent problems (one if `joint`)."""

    @abstractmethod
    def problems(self, admitted: B, batch: Batch, joint: bool = False) -> list[Problem]: ...

    @abstractmethod
    def rebuild(self, admitted: B, posteriors: Sequence[Gaussian]) -> B:
        """The belief made of the solutions to `problems`."""

    @abstractmethod
    def average(self, beliefs: Sequence[B]) -> B:
        """The mean of the means and of the covariances."""
