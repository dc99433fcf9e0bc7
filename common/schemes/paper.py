"""Random MDS coding with the paper's decoder: whitening, LSMR, the rank test and N_K gains."""

import math
from collections.abc import Collection, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy

from codedtrack.common.arrays import Floats, Ints
from codedtrack.common.estimation import coded, kalman
from codedtrack.common.estimation.kalman import Gaussian
from codedtrack.common.models.base import AnyModel
from codedtrack.common.pipeline.scheme import Decoded, Encoded, Scheme, Step, Worked, batch_of, prior_of
from codedtrack.common.run import Run
from codedtrack.common.schemes import code
from codedtrack.common.schemes.mds import Mds
from codedtrack.common.tracking.belief import Belief
from codedtrack.common.tracking.gate import Batch


class _DenseStep:
    """One step's dense problem, and what the filter that takes one observer at a time makes of it."""

    def __init__(self, model: AnyModel, prior: Belief, batch: Batch) -> None:
        self.admitted = model.admit(prior, batch)
        (self.problem,) = model.problems(self.admitted, batch, joint=True)
        # The observer of each value.
        self.observers: Ints = batch.rows.reporter[self.problem.cells[:, 0] // batch.rows.values.shape[1]]
        self._gains: dict[int, Floats] = {}

    def _noise(self, at: Ints) -> Floats:
        noise = self.problem.noise
        return noise[at] if noise.ndim == 1 else noise[np.ix_(at, at)]

    def root_after(self, at: Ints) -> Floats:
        """The covariance's root once these values are in; it does not depend on what they were."""
        H = self.problem.H[at]
        prior = self.problem.prior
        return kalman.update(prior, H, self._noise(at), H @ prior.mean).root

    @cached_property
    def _whitened(self) -> Floats | None:
        """R^(-1/2)·H·L for the prior's root L, if its square can be formed without losing digits."""
        noise = self.problem.noise
        if noise.ndim > 1 or not (noise > 0).all():
            return None
        A: Floats = self.problem.H @ self.problem.prior.root / np.sqrt(noise)[:, None]
        return A if A.size and np.abs(A).max() < 1e3 else None

    def _gain(self, observer: int) -> Floats:
        at = np.flatnonzero(self.observers == observer)
        A = self._whitened
        if A is not None:
            # K = P·Hᵀ·R⁻¹, with P the covariance just after this observer.
            so_far = A[self.observers <= observer]
            information = so_far.T @ so_far + np.eye(A.shape[1])
            solved = scipy.linalg.lapack.dposv(information, A[at].T / np.sqrt(self._noise(at)))[1]
            return np.asarray(self.problem.prior.root @ solved)
        # K is what the update makes of innovations that are the columns of I.
        root = self.root_after(np.flatnonzero(self.observers < observer))
        before = Gaussian(np.zeros((len(root), len(at))), root)
        return kalman.update(before, self.problem.H[at], self._noise(at), np.eye(len(at))).mean

    def gain(self, observer: int) -> Floats:
        if observer not in self._gains:
            self._gains[observer] = self._gain(observer)
        return self._gains[observer]

    def error_root(self, C: Floats, B: Floats, k: Floats) -> Floats:
        """The root of the joint covariance of scalar coded estimates with gains k."""
        noise = self.problem.noise
        root = np.sqrt(noise) if noise.ndim == 1 else kalman.root_of(noise)
        steps = [(k[:, None, None], np.ones((1, 1)), C[:, None])]
        return coded.error_root(self.problem.prior.root, root, B[:, None], steps)

    def update(self, C: Floats, values: Floats) -> coded.CodedEstimate:
        noise = code.coded_noise(C, self.problem.noise)[:, None, None]
        observation = coded.CodedObservation(np.ones((1, 1)), noise, values[:, None, None])
        return coded.coded_update(self.problem.prior, (C @ self.problem.H)[:, None], [observation])


class PaperMds(Scheme):
    exact = False

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._uncoded = code.Recent(partial(_DenseStep, self.model))

    def encode(self, step: Step) -> Encoded:
        batch = self.model.reduced(batch_of(step))
        if not len(batch.rows):
            return Encoded({}, {"batch": batch, "shares": 1, "size": 0, "states": 0})  # Only controls.
        (cells,) = self.model.words(batch, joint=True)
        word = code.generator(self.run, len(cells)) @ batch.rows.values.ravel()[cells]
        shares = min(step.workers, len(word))
        states = self.model.describe(self.model.admit(step.prior, batch))[1].size
        notes = {"batch": batch.blanked(), "shares": shares, "size": len(cells), "states": states}
        observers, sizes = np.unique(
            batch.rows.reporter[cells // batch.rows.values.shape[1]], return_counts=True
        )
        count = min(len(observers), math.ceil(len(observers) / self.run.rate / shares - 1e-9))
        random = np.random.default_rng([self.run.seed, step.number])
        picks = np.sort(random.random((shares, len(observers))).argsort(axis=1)[:, :count], axis=1)
        tasks = {
            share: [notes, share, word[code.rows_of(share, shares, len(word))], observers[pick].tolist()]
            for share, pick in enumerate(picks)
        }
        return Encoded(tasks, notes, operations=float((sizes[picks] ** 3).sum()) + len(word))

    def _rows(self, notes: dict[str, Any], share: int) -> Floats:
        C = code.generator(self.run, notes["size"])
        return C[code.rows_of(share, notes["shares"], len(C))]

    def work(self, state: None, task: list[Any], prior: Belief | None) -> Worked:
        notes, share, values, chosen = task
        uncoded = self._uncoded(prior_of(prior), notes["batch"])
        estimate = uncoded.update(self._rows(notes, share), values)
        return Worked(
            {
                "estimates": estimate.corrected.ravel(),
                "k": estimate.gains[0].ravel(),
                "S": estimate.S[0].ravel(),
                "gains": [
                    [str(notes["batch"].rows.ids[observer]), uncoded.gain(observer)] for observer in chosen
                ],
            }
        )

    def needed(self, notes: dict[str, Any]) -> int:
        """How many coded estimates complete a step: h + d, the full rank of their covariance."""
        return int(notes["size"] + notes["states"])

    def enough(self, notes: dict[str, Any], planned: Collection[int], arrived: Collection[int]) -> bool:
        total = code.length(self.run, notes["size"])
        spans = (code.rows_of(share, notes["shares"], total) for share in arrived)
        return bool(sum(span.stop - span.start for span in spans) >= min(total, self.needed(notes)))

    def decode(
        self,
        prior: Belief,
        notes: dict[str, Any],
        results: Mapping[int, Any],
        memory: dict[str, Floats] | None,
    ) -> Decoded:
        batch = notes["batch"]
        if not len(batch.rows):
            return Decoded(self.model.admit(prior, batch), memory)
        shares = sorted(results)
        uncoded = self._uncoded(prior, batch)
        problem = uncoded.problem
        C = np.concatenate([self._rows(notes, share) for share in shares])
        estimates, k = (
            np.concatenate([results[share][key] for share in shares]) for key in ("estimates", "k")
        )
        B = C @ problem.H
        E = uncoded.error_root(C, B, k)
        mean, rank = coded.decode(B, estimates, E, problem.prior.mean[:, 0])

        gains = latest_gains(batch, results, memory)
        root = problem.prior.root
        events = {}
        if len(results) == notes["shares"] or self.updates_covariance(uncoded, E, rank):
            heuristic = _heuristic(uncoded, batch, gains)
            events = {} if heuristic is not None else {"covariance_guarded": 1}
            root = uncoded.root_after(np.arange(len(problem.H))) if heuristic is None else heuristic
        belief = self.model.rebuild(uncoded.admitted, [Gaussian(mean[:, None], root)])
        return Decoded(belief, gains, events=events)

    def updates_covariance(self, uncoded: _DenseStep, E: Floats, rank: int) -> bool:
        """The rank test: whether the other workers' rows would add nothing to this rank."""
        if rank < len(E) or rank == E.shape[1]:
            return True  # Rows are random, so once one has added nothing, none will.
        problem = uncoded.problem
        seen = problem.H @ problem.prior.root
        plain = problem.noise.ndim == 1 and problem.noise.all() and len(seen) > seen.shape[1] > 0
        if plain and coded.gram_factor(seen) is not None:
            return False  # The full rank is h + d, the width of E.
        C = code.generator(self.run, len(problem.H))[: rank + 1]
        k = uncoded.update(C, np.zeros(len(C))).gains[0].ravel()
        return len(coded.whiten(uncoded.error_root(C, C @ problem.H, k), C[:, :1])) <= rank


def latest_gains(
    batch: Batch, results: Mapping[int, Any], memory: dict[str, Floats] | None
) -> dict[str, Floats]:
    """The newest gain that any worker has sent for each of this step's observers."""
    present = set(batch.rows.ids.tolist())
    gains = {name: K for name, K in (memory or {}).items() if name in present}
    return gains | {name: K for share in sorted(results) for name, K in results[share]["gains"]}


def _heuristic(uncoded: _DenseStep, batch: Batch, gains: dict[str, Floats]) -> Floats | None:
    """P's root from the latest gain of each observer; None if one is lacking or P is indefinite."""
    P = uncoded.problem.prior.cov
    for observer in np.unique(uncoded.observers).tolist():
        H = uncoded.problem.H[uncoded.observers == observer]
        K = gains.get(str(batch.rows.ids[observer]))
        if K is None or K.shape != H.T.shape:
            return None
        P = P - K @ (H @ P)
    root, failed = scipy.linalg.lapack.dpotrf((P + P.T) / 2, lower=1)
    return None if failed or not np.isfinite(root).all() else np.asarray(root)


def for_run(run: Run) -> Scheme:
    """MDS coding with the decoder that the run names."""
    return PaperMds(run) if run.decoder == "paper" else Mds(run)
