"""A linear model in sparse matrices, for `--scheme gain`. Nothing here is as large as a covariance."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy

from codedtrack.common import wire
from codedtrack.common.arrays import Floats, Texts, expect
from codedtrack.common.errors import InputError
from codedtrack.common.estimation.sparse import Csr, Sparse, csr
from codedtrack.common.limits import MAX_ID_LENGTH, UNUSED_VARIANCE
from codedtrack.common.models.base import FIXED_ONLY, GAIN_ONLY, AnyModel
from codedtrack.common.models.driven import CONTROLS, PlainReporter
from codedtrack.common.models.linear.affine import AffineModel
from codedtrack.common.models.linear.model import LinearModel
from codedtrack.common.models.states import NamedModel, Reporter
from codedtrack.common.rows import Feed, Rows
from codedtrack.common.tracking.belief import Belief
from codedtrack.common.tracking.gate import Batch, Verdict
from codedtrack.common.tracking.management import Tracks

INSTEAD = "Use --scheme replication or central."
# A prediction costs a sparse product per step. Beyond this many, it says that nothing is known.
_FORESIGHT = 10_000
_LARGEST = UNUSED_VARIANCE**0.5


@wire.record("sparse_sensor")
@dataclass(frozen=True)
class SparseSensor:
    """An observer, whose rows of H and R are in the model's `Matrices`."""

    name: str
    columns: list[str]
    sigmas: Floats  # infinite for a column that is not used
    offset: Floats
    sigma_columns: list[str] = field(default_factory=list)

    def check(self) -> None:
        expect("sigmas", self.sigmas, len(self.columns))
        expect("offset", self.offset, len(self.columns))


@wire.record("sparse_matrices")
@dataclass(frozen=True)
class Matrices:
    """What only the encoder needs. H and R have a row for each column in use, observer by observer."""

    Q: Sparse
    P0: Sparse
    H: Sparse
    R: Sparse


@wire.record("marginal_belief")
@dataclass(frozen=True)
class MarginalBelief(Belief):
    step: int
    mean: Floats  # (d,)
    variances: Floats  # (d,) or upper bounds on them
    controls: Floats  # those that drove it into this step

    def check(self) -> None:
        expect("mean", self.mean, None)
        expect("variances", self.variances, len(self.mean))
        expect("controls", self.controls, None)
        if not (np.isfinite(self.mean).all() and np.isfinite(self.variances).all()):
            raise ValueError("the state overflows: F makes a state grow whose sensors are missing")


@wire.record("sparse_model")
@dataclass(frozen=True)
class SparseModel(NamedModel[MarginalBelief]):
    """x′ = F·x + B·u + state_offset + q. It can predict; the update is the scheme's."""

    needs_gain = True

    F: Sparse
    B: Sparse
    state_offset: Floats
    noise: Floats  # Q's diagonal
    x0: Floats
    start_variances: Floats  # P0's diagonal
    states: list[str]
    sensors: list[SparseSensor]
    digest: str  # of the matrices, so that models differ even without them
    matrices: Matrices | None = None  # None in a Run, which every role holds
    controls: list[str] = field(default_factory=list)
    at_first_step: bool = False
    dt: float = 1.0

    def check(self) -> None:
        d = len(self.states)
        for name in ("state_offset", "noise", "x0", "start_variances"):
            expect(name, getattr(self, name), d)
        if self.F.shape != (d, d) or self.B.shape != (d, len(self.controls)):
            raise ValueError("F or B does not fit the states")
        if not (self.sensors and self.dt > 0):
            raise ValueError("a model needs observers and a positive dt")
        if max(map(len, [*self.states, *(sensor.name for sensor in self.sensors)])) > MAX_ID_LENGTH:
            raise ValueError(f"a name is longer than {MAX_ID_LENGTH} characters")

    def with_dt(self, dt: float) -> "SparseModel":
        return replace(self, dt=dt)

    @cached_property
    def reporters(self) -> Sequence[Reporter]:
        return [*self.sensors, *([PlainReporter(CONTROLS, self.controls)] if self.controls else [])]

    @property
    def observers(self) -> Sequence[Reporter]:
        """As a model file calls them."""
        return self.reporters

    @cached_property
    def _names(self) -> Texts:
        names = np.array(self.states)
        names.flags.writeable = False
        return names

    @cached_property
    def _magnitudes(self) -> Csr:
        return abs(self.F.matrix)

    @cached_property
    def _foreseen(self) -> list[MarginalBelief]:
        """The last belief that was predicted from, and how far: in an outage, each step asks for one more."""
        return []

    def fixed_form(self, feed: Feed, is_gated: bool) -> "SparseModel":
        sparse_of(self)  # It refuses an R that changes.
        if is_gated:
            raise InputError(
                "--scheme gain has a gate only for fleets, so leave out --gate, or use replication"
            )
        return replace(self, matrices=None)

    def drift(self, controls: Floats) -> Floats:
        return self.state_offset + self.B.matrix @ controls if len(controls) else self.state_offset

    def start(self, step: int) -> MarginalBelief:
        return MarginalBelief(step - 1, self.x0, self.start_variances, np.zeros(len(self.controls)))

    def predict(self, belief: MarginalBelief, step: int) -> MarginalBelief:
        """Whatever the correlations are, σ̃² ≤ (|F|·σ)² + diag Q."""
        if step <= belief.step:
            return belief
        known = self._foreseen
        latest = known[1] if known and known[0] is belief and known[1].step <= step else belief
        if step - latest.step > _FORESIGHT:
            return replace(latest, step=step, variances=np.full(len(self.x0), UNUSED_VARIANCE))
        mean = latest.mean
        sigmas = np.sqrt(latest.variances)
        drift = self.drift(belief.controls)
        for _ in range(step - latest.step - (self.at_first_step and latest.step < 0)):
            mean = np.clip(self.F.matrix @ mean + drift, -_LARGEST, _LARGEST)
            sigmas = np.minimum(np.hypot(self._magnitudes @ sigmas, np.sqrt(self.noise)), _LARGEST)
        known[:] = belief, MarginalBelief(step, mean, sigmas**2, belief.controls)
        return known[1]

    def judge(self, predicted: MarginalBelief, rows: Rows, gate: float, strikes: Tracks) -> Verdict:
        raise InputError(GAIN_ONLY)

    def update(self, admitted: MarginalBelief, batch: Batch) -> MarginalBelief:
        raise InputError(GAIN_ONLY)

    def describe(self, belief: MarginalBelief) -> tuple[Texts, Floats, Floats]:
        return self._names, belief.mean, belief.variances


@dataclass(frozen=True)
class Observing:
    """One observer's part of a model. R's diagonal is infinite where a column is not used."""

    name: str
    columns: list[str]
    H: Csr
    R: Csr
    offset: Floats
    sigma_columns: list[str]


def assemble(
    F: Csr, Q: Csr, x0: Floats, P0: Csr, states: list[str], parts: Sequence[Observing]
) -> SparseModel:
    """A model with no controls, whose x0 and P0 are for the step before the first."""
    sensors = [
        SparseSensor(p.name, p.columns, np.sqrt(p.R.diagonal()), p.offset, p.sigma_columns) for p in parts
    ]
    used = np.flatnonzero(np.isfinite(np.concatenate([sensor.sigmas for sensor in sensors])))
    H = csr(scipy.sparse.vstack([part.H for part in parts]))[used]
    R = csr(scipy.sparse.block_diag([part.R for part in parts]))[used][:, used]
    matrices = Matrices(*map(Sparse.of, (Q, P0, H, R)))
    digest = hashlib.sha256(wire.dumps(matrices)).hexdigest()
    B = Sparse.of(np.zeros((len(states), 0)))
    return SparseModel(
        Sparse.of(F),
        B,
        np.zeros(len(states)),
        Q.diagonal(),
        x0,
        P0.diagonal(),
        states,
        sensors,
        digest,
        matrices,
    )


def of_linear(model: LinearModel, offsets: Iterable[Floats]) -> SparseModel:
    parts = [
        Observing(o.name, o.columns, csr(o.H), csr(o.R), offset[: len(o.columns)], o.sigma_columns)
        for o, offset in zip(model.observers, offsets, strict=True)
    ]
    made = assemble(csr(model.F), csr(model.Q), model.x0, csr(model.P0), model.states, parts)
    return replace(made, at_first_step=model.at_first_step, dt=model.dt)


def sparse_of(model: AnyModel) -> SparseModel:
    """Any linear model as a sparse one. Refuses one whose matrices are not fixed."""
    if isinstance(model, LinearModel):
        model = of_linear(model, np.zeros((len(model.observers), model.width)))
    elif isinstance(model, AffineModel):
        known = replace(of_linear(model.linear, model.offsets), B=Sparse.of(model.B), dt=model.dt)
        model = replace(known, state_offset=model.state_offset, controls=model.controls)
    if not isinstance(model, SparseModel):
        raise InputError(FIXED_ONLY)
    if changing := [sensor.name for sensor in model.sensors if sensor.sigma_columns]:
        raise InputError(
            f"--scheme gain needs an R that never changes, and observer {changing[0]!r} has sigma_columns. "
            + INSTEAD
        )
    return model
