"""Sparse matrices that can cross the network. SciPy's sparse package is loaded only when one is used."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np
import scipy

from codedtrack.common.arrays import Floats, Ints, expect, expect_indices
from codedtrack.common.wire import record

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Csr: TypeAlias = "csr_array[np.float64, tuple[int, int]]"


def csr(matrix: object) -> Csr:
    """A copy of a dense or sparse matrix in one canonical form, so that equal ones have equal bytes."""
    made = scipy.sparse.csr_array(cast(Csr, matrix)).astype(np.float64)
    made.sum_duplicates()
    made.eliminate_zeros()
    return made


def times(sparse: Csr, dense: Floats) -> Floats:
    return cast(Floats, sparse @ dense)


def diagonal(values: Floats) -> Csr:
    return csr(scipy.sparse.diags_array(values))


def is_diagonal(matrix: Csr) -> bool:
    return matrix.nnz == np.count_nonzero(matrix.diagonal())


def dominating(cov: "Floats | Csr") -> Floats:
    """A diagonal D with D − cov positive semidefinite: Dᵢᵢ = σᵢ·Σⱼ|covᵢⱼ|/σⱼ, by Gershgorin's theorem."""
    sigma = np.sqrt(np.maximum(cov.diagonal(), 0.0))
    inverse = np.divide(1.0, sigma, out=np.zeros_like(sigma), where=sigma > 0)
    return np.asarray(sigma * (abs(cov) @ inverse))


@record("sparse")
@dataclass(frozen=True)
class Sparse:
    """Compressed rows: row i has `values[starts[i]:starts[i + 1]]` in those of `columns`."""

    width: int
    starts: Ints
    columns: Ints
    values: Floats

    @staticmethod
    def of(matrix: object) -> "Sparse":
        made = csr(matrix)
        return Sparse(made.shape[1], made.indptr.astype(np.int64), made.indices.astype(np.int64), made.data)

    def check(self) -> None:
        expect("starts", self.starts, None)
        expect("columns", self.columns, None)
        expect("values", self.values, len(self.columns))
        expect_indices("columns", self.columns, 0, self.width)
        ordered = len(self.starts) and self.starts[0] == 0 and (np.diff(self.starts) >= 0).all()
        if not (ordered and self.starts[-1] == len(self.columns)):
            raise ValueError("the rows of a sparse matrix are out of order")

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.starts) - 1, self.width

    @cached_property
    def matrix(self) -> Csr:
        return scipy.sparse.csr_array((self.values, self.columns, self.starts), self.shape, copy=True)
