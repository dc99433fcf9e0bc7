"""Read a model file that is too big for dense matrices. The keys and shorthands are the same."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from codedtrack.common.arrays import Floats
from codedtrack.common.estimation.sparse import Csr, Sparse, csr, diagonal, dominating
from codedtrack.common.limits import MAX_GAIN_STATES, MAX_GAIN_VALUES, MAX_MOTION_ENTRIES, UNUSED_VARIANCE
from codedtrack.common.models.driven import CONTROLS
from codedtrack.common.models.linear.file import ModelReader
from codedtrack.common.models.linear.matrices import TOLERANCE
from codedtrack.common.models.linear.sparse import Observing, SparseModel, assemble


def _shape(matrix: Csr) -> str:
    return " × ".join(map(str, matrix.shape))


class SparseReader(ModelReader):
    most_states = MAX_GAIN_STATES
    most_values = MAX_GAIN_VALUES

    def matrix(self, name: str, value: object) -> Csr:
        """A number is 1 × 1, and a list is one row."""
        given = self.loaded(name, value)
        if not hasattr(given, "tocsr"):
            return csr(np.atleast_2d(self.numbers(name, given)))
        try:
            if hasattr(given, "check_format"):
                given.check_format()  # SciPy trusts the indices in a file, and crashes on wrong ones.
            made = csr(given.reshape(-1, given.shape[-1])) if given.dtype.kind in "fiu" else None
        except ValueError:
            made = None
        if made is None or np.isnan(made.data).any():
            raise self.refuse(name, "must be a matrix with a number in every place")
        return made

    def _square(self, name: str, matrix: Csr, size: int, per: str) -> Csr:
        """A number is that many times the identity, and a list is the diagonal."""
        if matrix.shape in ((1, 1), (1, size), (size, 1)):
            return diagonal(np.broadcast_to(matrix.toarray().ravel(), size))
        if matrix.shape != (size, size):
            raise self.refuse(name, f"must be {size} × {size}, one row per {per}, but is {_shape(matrix)}")
        return matrix

    def _covariance(self, name: str, given: Csr, size: int, per: str) -> Csr:
        cov = self._square(name, given, size, per)
        variance = cov.diagonal()
        if (variance < 0).any():
            at = int(variance.argmin())
            raise self.refuse(name, f"has a negative variance, {variance[at]:g}, at [{at}][{at}]")
        unused = variance >= UNUSED_VARIANCE
        in_use = diagonal(np.where(unused, 0.0, 1.0))
        cov = csr(in_use @ cov @ in_use)
        self.finite(name, cov.data)
        sigma: Floats = np.sqrt(np.where((variance > 0) & ~unused, variance, 1.0))
        inverse = diagonal(np.reciprocal(sigma))
        correlation = csr(inverse @ cov @ inverse)
        asymmetry = abs(correlation - correlation.T).tocoo()
        if asymmetry.nnz and asymmetry.data.max() > TOLERANCE:
            i, j = (int(index[asymmetry.data.argmax()]) for index in asymmetry.coords)
            raise self.refuse(
                name, f"is not symmetric: [{i}][{j}] is {cov[i, j]:g} but [{j}][{i}] is {cov[j, i]:g}"
            )
        if cov[np.flatnonzero(variance == 0)].nnz or not _is_semidefinite(correlation):
            raise self.refuse(name, "is not positive semidefinite: it implies a negative variance")
        return csr(cov / 2 + cov.T / 2 + diagonal(np.where(unused, np.inf, 0.0)))

    def _observing(self, fields: Any, number: int, d: int, first_column: int) -> Observing:
        name = self.observer_name(fields, number)
        of = f"of observer {name!r}"
        columns = self.names(f"columns {of}", fields["columns"]) if "columns" in fields else None
        H = self.matrix(f"H {of}", fields.get("H"))
        self.finite(f"H {of}", H.data)
        if H.shape == (1, 1) and len(columns or ()) == d:
            H = self._square(f"H {of}", H, d, "state")
        elif H.shape[1] != d and H.shape[::-1] == (len(columns or "z"), d) and 1 in H.shape:
            H = csr(H.T)
        columns = columns or [f"z{first_column + at}" for at in range(H.shape[0])]
        size = len(columns)
        per = "column of the log"
        if H.shape != (size, d):
            cause = f"must be {size} × {d}, a row per column of the log and a column per state"
            raise self.refuse(f"H {of}", f"{cause}, but is {_shape(H)}")
        R = self._covariance(f"R {of}", self.matrix(f"R {of}", fields.get("R")), size, per)
        offset = self.vector(f"offset {of}", fields.get("offset", 0), size, per)
        sigmas = fields.get("sigma_columns")
        return Observing(
            name, columns, H, R, offset, self.names(f"sigma_columns {of}", sigmas, size) if sigmas else []
        )

    def _parts(self, fields: Mapping[str, Any], d: int) -> list[Observing]:
        parts: list[Observing] = []
        values = 0
        for number, each in enumerate(self.listed(fields)):
            parts.append(self._observing(each, number, d, values))
            values += len(parts[-1].columns)
            if values > self.most_values:
                raise self.refuse(
                    "observers", f"have more than the limit of {self.most_values} values per step"
                )
        return parts

    def sparse_model(self, fields: Mapping[str, Any]) -> SparseModel:
        """`fields` has passed the checks that come before any matrix is read."""
        F, Q, x0, P0 = (self.matrix(key, fields.get(key)) for key in ("F", "Q", "x0", "P0"))
        for name, matrix in (("F", F), ("Q", Q), ("P0", P0)):
            self.finite(name, matrix.data)
        if F.shape[0] != F.shape[1]:
            raise self.refuse("F", f"must be square, but is {_shape(F)}")
        d = F.shape[0] if F.shape[0] > 1 else max(*x0.shape, *Q.shape, *P0.shape)
        if d > self.most_states:
            raise self.refuse("F", f"has {d} states, and the limit is {self.most_states}")
        if F.nnz > MAX_MOTION_ENTRIES:
            cause = f"has {F.nnz} entries that are not 0, and the limit is {MAX_MOTION_ENTRIES}"
            raise self.refuse("F", f"{cause}: every role holds F, so it must be sparse")
        model = assemble(
            self._square("F", F, d, "state"),
            self._covariance("Q", Q, d, "state"),
            self.vector("x0", fields["x0"], d, "state"),
            self._covariance("P0", P0, d, "state"),
            self.states(fields.get("states", [f"x{i}" for i in range(d)]), d),
            self._parts(fields, d),
        )
        controls, B = self.inputs(fields, d)
        self.distinct("observers", [CONTROLS] * bool(controls) + [sensor.name for sensor in model.sensors])
        return replace(
            model,
            B=Sparse.of(B),
            state_offset=self.vector("state_offset", fields.get("state_offset", 0), d, "state"),
            controls=controls,
            at_first_step=self.is_at_first_step(fields),
        )


def _is_semidefinite(correlation: Csr) -> bool:
    if dominating(correlation).max() <= 2:  # No row's other entries outweigh its diagonal.
        return True
    size = correlation.shape[0]
    shifted = csr(correlation + diagonal(np.full(size, TOLERANCE * size)))
    try:
        if shifted.nnz > size * size / 20:
            np.linalg.cholesky(shifted.toarray())
            return True
        # Without pivoting, this is Cholesky's elimination, of which SciPy has no sparse form.
        factors = scipy.sparse.linalg.splu(shifted.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    except (np.linalg.LinAlgError, RuntimeError):
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())
