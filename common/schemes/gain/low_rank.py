"""A Kalman filter whose covariance is the steady P and a little more, so that a step is one product.

The error's covariance is at most P + U·Uᵀ + E. U is thin, and holds exactly what missing values
cost. E is the rest: the start, and whatever did not fit into U. The gain ignores E, which is only
followed, through random samples of it that pass through the same updates as the mean.

`begin` gives the columns to multiply by the steady gain's matrix, and `finish` takes the product.
README.md has the equations in one place.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from codedtrack.common.arrays import Floats, expect
from codedtrack.common.estimation.riccati import SETTLED
from codedtrack.common.estimation.sparse import Csr, Sparse, times
from codedtrack.common.estimation.steady import FixedSystem, Spreads, band_of_root, scale_of
from codedtrack.common.tracking.belief import Belief
from codedtrack.common.wire import record

PROBES = 24
# The mean square of 24 samples is under a tenth of their variance once in 170 million times.
_SAFETY = 10.0
# A column of U that adds less than this to all variances together, each as a share of itself, is dropped.
_NEGLIGIBLE = 1e-9
# Each use of random numbers within a step has a stream of its own.
_START, _SKIP, _WIDEN, _ABSENT, _TRIM = range(5)


@record("thin_belief")
@dataclass(frozen=True)
class LowRankBelief(Belief):
    step: int
    mean: Floats  # (d, axes): problems that share all their matrices, as a fleet's x and y do
    root: Floats  # (d, r): U
    probes: Floats  # (d, PROBES) samples of E, or (d, 0) once it is negligible
    exact_from: int = 0  # no earlier step equals the exact filter's, however small E is
    controls: Floats = field(default_factory=lambda: np.empty(0))  # those that drove it into this step

    def check(self) -> None:
        expect("mean", self.mean, None, None)
        expect("controls", self.controls, None)
        expect("root", self.root, len(self.mean), None)
        expect("probes", self.probes, len(self.mean), PROBES if self.probes.size else 0)

    def excess(self, H: "Csr | None" = None) -> Floats:
        """The band of a bound on U·Uᵀ + E, or on H times that times Hᵀ."""
        root, probes = (part if H is None else times(H, part) for part in (self.root, self.probes))
        return band_of_root(root) + _SAFETY / PROBES * band_of_root(probes)

    def band(self, steady: Floats) -> Floats:
        """The band of the whole covariance, or of a bound on it, given P's."""
        return steady + self.excess() if self.root.size or self.probes.size else steady

    def remainder(self, variances: Floats) -> float:
        """About the largest share that E adds to a variance, given the steady ones."""
        if not self.probes.size:
            return 0.0
        known = scale_of(variances) ** 2 + band_of_root(self.root)[0]
        return float(np.max(band_of_root(self.probes)[0] / known)) / PROBES


@record("pending_update")
@dataclass(frozen=True)
class PendingUpdate:
    """All that `finish` needs beside the product, whose columns are for: the mean, the probes, U, and the
    missing values."""

    prior: LowRankBelief
    steady: Floats  # the band of P, or only its first row where variances are all that is published
    most_rank: int
    disturbed: bool  # whether E grows in this step
    columns: Floats | None = None  # those that were multiplied; None unless there is a U to update
    read: Sparse | None = None

    def check(self) -> None:
        expect("steady", self.steady, 1 if len(self.steady) == 1 else 2, len(self.prior.mean))


def _noise(step: int, use: int, rows: int) -> Floats:
    return np.random.default_rng([step + 1, use]).standard_normal((rows, PROBES))


def _oriented(root: Floats) -> Floats:
    """The columns with signs that rounding does not decide, so that every replay draws the same samples."""
    along = np.cos(np.arange(len(root))) @ root  # Any direction without the model's symmetries would do.
    return root * np.copysign(1.0, along)


def _with_more(probes: Floats, more: Floats) -> Floats:
    return probes + more if probes.size else more


def start(step: int, mean: Floats, root: Csr) -> LowRankBelief:
    """A belief whose error has a covariance of at most root·rootᵀ."""
    probes = times(root, _noise(step, _START, root.shape[1]))
    return LowRankBelief(step, mean, np.empty((len(mean), 0)), probes)


def from_exact(step: int, mean: Floats, cov: Floats, steady: Floats) -> LowRankBelief:
    """An exact filter's belief, whose covariance is at least the steady one. The next step trims its U."""
    scale = scale_of(steady.diagonal())
    sizes, directions = np.linalg.eigh((cov - steady) / scale / scale[:, None])
    kept = sizes > _NEGLIGIBLE
    root = scale[:, None] * directions[:, kept] * np.sqrt(sizes[kept])
    return LowRankBelief(step, mean, root, np.empty((len(mean), 0)))


def widen(belief: LowRankBelief, sigmas: Floats, most_rank: int) -> LowRankBelief:
    """The belief with independent errors of these sizes added to its states."""
    at = np.flatnonzero(sigmas)
    if len(at) > most_rank:
        more = sigmas[:, None] * _noise(belief.step, _WIDEN, len(sigmas))
        return replace(belief, probes=_with_more(belief.probes, more))
    columns = np.zeros((len(sigmas), len(at)))
    columns[at, np.arange(len(at))] = sigmas[at]
    return replace(belief, root=np.hstack([belief.root, columns]))


def predict(
    system: FixedSystem, spreads: Spreads, belief: LowRankBelief, step: int, drift: Floats | float = 0.0
) -> LowRankBelief:
    """The prior of a later step, whose covariance has P̃ in place of P. Steps between had no update."""
    mean, root, probes = belief.mean, belief.root, belief.probes
    for at in range(belief.step + 1, step + 1):
        mean, root, probes = (times(system.F, part) if part.size else part for part in (mean, root, probes))
        mean += drift
        if at < step:  # P̃ = P + (P̃ − P), and the second term goes to E.
            probes = _with_more(probes, np.sqrt(spreads.growth)[:, None] * _noise(at, _SKIP, len(mean)))
    return replace(belief, step=step, mean=mean, root=root, probes=probes)


def begin(
    system: FixedSystem, spreads: Spreads, prior: LowRankBelief, innovation: Floats, most_rank: int
) -> tuple[PendingUpdate, Floats]:
    """The update, and the columns to multiply. `innovation` is z − H·x̃, with NaN for a missing value."""
    missing = np.flatnonzero(np.isnan(innovation[:, 0]))
    too_many = len(missing) > most_rank
    if too_many and not prior.probes.size:
        prior = replace(prior, probes=np.zeros((len(prior.mean), PROBES)))
    seen_probes, seen_root = (times(system.H, part) for part in (prior.probes, prior.root))
    if too_many:
        # They count as zero innovations, which adds K_M·S_MM·K_Mᵀ to E. So the probes get samples of S_MM.
        noise = _noise(prior.step, _ABSENT, len(missing) + seen_root.shape[1])
        sigma = np.sqrt(spreads.stretch * spreads.innovations[0, missing])
        seen_probes[missing] = sigma[:, None] * noise[: len(missing)]
        seen_probes[missing] += _oriented(seen_root[missing]) @ noise[len(missing) :]
    white = system.whitener @ np.hstack([np.nan_to_num(innovation), -seen_probes, seen_root])
    if len(missing) and not too_many:
        # N spans what the missing values would have told; nothing along it may be used.
        N = np.linalg.qr(system.whitener[:, missing].toarray())[0]
        white = np.hstack([white - N @ (N.T @ white), N])
    read, lift = system.factors
    columns = times(lift, white)
    pending = PendingUpdate(prior, spreads.states, most_rank, too_many)
    if columns.shape[1] > prior.mean.shape[1] + prior.probes.shape[1]:
        pending = replace(pending, columns=columns, read=read)
    return pending, columns


def _over_root(matrix: Floats, square: Floats) -> Floats:
    """V with V·Vᵀ = matrix·square⁻¹·matrixᵀ."""
    return np.asarray(matrix @ np.linalg.inv(np.linalg.cholesky((square + square.T) / 2)).T)


def _with_root(U: Floats, read: Sparse, B: Floats, Y: Floats, moved: int) -> tuple[Floats, Floats]:
    """The change in the first `moved` columns, and the new U, where Y = P·readᵀ·B."""
    used = moved + U.shape[1]
    # Without the missing values, P becomes P₁ = P + V·Vᵀ, with V = P·W·(I − Wᵀ·P·W)^(−1/2) and W = Gᵀ·N.
    lost = B[:, used:].T @ (read.matrix @ Y[:, used:])
    V = _over_root(Y[:, used:], np.eye(len(lost)) - lost)
    Y = Y[:, :used] + V @ ((read.matrix @ V).T @ B[:, :used])
    # Of the prior's U there remains (U − P₁·J·U)·C^(−1/2), with C = I + (J·U)ᵀ·(U − P₁·J·U).
    rest = U - Y[:, moved:]
    U = _over_root(rest, np.eye(U.shape[1]) + B[:, moved:used].T @ (read.matrix @ rest))
    return Y[:, :moved] + U @ ((read.matrix @ U).T @ B[:, :moved]), np.hstack([U, V])


def _trimmed(root: Floats, scale: Floats) -> Floats:
    """The same U·Uᵀ, with the columns that matter most first, and without the negligible ones."""
    relative = root / scale[:, None]
    sizes, directions = np.linalg.eigh(relative.T @ relative)
    turned: Floats = root @ directions[:, ::-1]
    if sizes[-1] > 1e4:  # Then the small ones are rounding error, and must be measured.
        return turned[:, band_of_root((turned / scale[:, None]).T)[0] > _NEGLIGIBLE]
    return turned[:, : np.count_nonzero(sizes > _NEGLIGIBLE)]


def finish(pending: PendingUpdate, product: Floats) -> tuple[LowRankBelief, bool]:
    """The posterior, and whether it is the exact filter's. `product` is the gain's matrix times the
    columns from `begin`."""
    prior = pending.prior
    change = product * np.sqrt(pending.steady[0])[:, None]  # Where a variance is zero, so is the gain's row.
    if pending.columns is None and not prior.probes.size:
        mean = prior.mean + change
        posterior = LowRankBelief(
            prior.step, mean, prior.root, prior.probes, prior.exact_from, prior.controls
        )
        return posterior, prior.step >= prior.exact_from
    disturbed = pending.disturbed
    axes = prior.mean.shape[1]
    root = prior.root
    if pending.columns is not None and pending.read is not None:
        change, root = _with_root(root, pending.read, pending.columns, change, axes + prior.probes.shape[1])
        root = _trimmed(root, scale_of(pending.steady[0]))
    probes = prior.probes + change[:, axes:]
    if (beyond := root[:, pending.most_rank :]).size:
        probes = _with_more(probes, _oriented(beyond) @ _noise(prior.step, _TRIM, beyond.shape[1]))
        disturbed = True
    belief = replace(
        prior, mean=prior.mean + change[:, :axes], root=root[:, : pending.most_rank], probes=probes
    )
    # The distance to the exact filter has a covariance of at most E, so this is 0.001 σ.
    settled = belief.remainder(pending.steady[0]) <= SETTLED
    if settled and not disturbed:
        belief = replace(belief, probes=probes[:, :0])
    return belief, settled and belief.step >= belief.exact_from
