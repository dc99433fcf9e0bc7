"""Random MDS coding with the paper's decoder: whitening, LSMR, the rank test and N_K gains."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from scipy.linalg import lapack

from codedtrack.common import coded, kalman
from codedtrack.common.arrays import Floats, Ints
from codedtrack.common.kalman import Gaussian
from codedtrack.common.models.base import Batch, Belief, Problem
from codedtrack.common.schemes import code
from codedtrack.common.schemes.base import Decoded, Encoded, Scheme, Step, Worked, batch_of


def _noise(problem: Problem, at: Ints) -> Floats:
    return problem.noise[at] if problem.noise.ndim == 1 else problem.noise[np.ix_(at, at)]


def _observers(problem: Problem, batch: Batch) -> Ints:
    """The observer of each value."""
    return batch.rows.reporter[problem.cells[:, 0] // batch.rows.values.shape[1]]


def _after(problem: Problem, prior: Gaussian, at: Ints) -> Gaussian:
    """The covariance once these values are in; it does not depend on what they were."""
    return kalman.update(prior, problem.H[at], _noise(problem, at), problem.H[at] @ prior.mean)


def uncoded_gains(problem: Problem, observers: Ints, chosen: list[int]) -> list[Floats]:
    """K of each chosen observer (ascending), in the filter that takes the observers one at a time."""
    gains, state, done = [], problem.prior, 0
    for observer in chosen:
        state = _after(problem, state, np.flatnonzero((observers >= done) & (observers < observer)))
        at, done = np.flatnonzero(observers == observer), observer
        seen, noise = problem.H[at] @ state.root, _noise(problem, at)
        S = seen @ seen.T + (np.diag(noise) if noise.ndim == 1 else noise)
        _, solved, failed = lapack.dposv(S, seen)
        gains.append(state.root @ (np.linalg.pinv(S, hermitian=True) @ seen if failed else solved).T)
    return gains


class PaperMds(Scheme):
    exact = False

    def encode(self, step: Step) -> Encoded:
        batch = batch_of(step)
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

    def _problem(self, prior: Belief, batch: Batch) -> tuple[Belief, Problem]:
        admitted = self.model.admit(prior, batch)
        return admitted, self.model.problems(admitted, batch, joint=True)[0]

    def _rows(self, notes: dict[str, Any], share: int) -> Floats:
        C = code.generator(self.run, notes["size"])
        return C[code.rows_of(share, notes["shares"], len(C))]

    def work(self, state: None, task: list[Any], prior: Belief) -> Worked:
        notes, share, values, chosen = task
        batch = notes["batch"]
        _, problem = self._problem(prior, batch)
        C = self._rows(notes, share)
        noise = code.coded_noise(C, problem.noise)[:, None, None]
        observation = coded.CodedObservation(np.ones_like(noise), noise, values[:, None, None])
        estimate = coded.coded_update(problem.prior, (C @ problem.H)[:, None], [observation])
        gains = uncoded_gains(problem, _observers(problem, batch), chosen)
        return Worked(
            {
                "estimates": estimate.corrected.ravel(),
                "k": estimate.gains[0].ravel(),
                "S": estimate.S[0].ravel(),
                "gains": [[name, K] for name, K in zip(batch.rows.ids[chosen].tolist(), gains, strict=True)],
            }
        )

    def enough(self, notes: dict[str, Any], planned: Collection[int], arrived: Collection[int]) -> bool:
        total = code.length(self.run, notes["size"])
        spans = (code.rows_of(share, notes["shares"], total) for share in arrived)
        return bool(
            sum(span.stop - span.start for span in spans) >= min(total, notes["size"] + notes["states"])
        )

    def decode(
        self,
        prior: Belief,
        notes: dict[str, Any],
        results: Mapping[int, Any],
        memory: dict[str, Floats] | None,
    ) -> Decoded:
        batch, shares = notes["batch"], sorted(results)
        admitted, problem = self._problem(prior, batch)
        C = np.vstack([self._rows(notes, share) for share in shares])
        estimates, k = (
            np.concatenate([results[share][key] for share in shares]) for key in ("estimates", "k")
        )
        B, K = C @ problem.H, k[:, None, None]
        noise_root = np.sqrt(problem.noise) if problem.noise.ndim == 1 else kalman.root_of(problem.noise)
        E = coded.error_root(problem.prior.root, noise_root, B[:, None], [(K, np.ones_like(K), C[:, None])])
        mean, rank = coded.decode(B, estimates, E, problem.prior.mean[:, 0])

        present = set(batch.rows.ids.tolist())
        gains = {name: K for name, K in (memory or {}).items() if name in present}
        gains |= {name: K for share in shares for name, K in results[share]["gains"]}
        root, events = problem.prior.root, {}
        if rank >= self._full_rank(problem, E, len(results) == notes["shares"], rank):
            heuristic = self._heuristic(problem, batch, gains)
            events = {} if heuristic is not None else {"covariance_guarded": 1}
            everything = np.arange(len(problem.H))
            root = _after(problem, problem.prior, everything).root if heuristic is None else heuristic
        belief = self.model.rebuild(admitted, [Gaussian(mean[:, None], root)])
        return Decoded(belief, gains, events=events)

    def _full_rank(self, problem: Problem, E: Floats, everyone: bool, rank: int) -> int:
        """r: the rank when all workers answer. It is h + d unless states or noises are degenerate."""
        if everyone:
            return rank
        total = code.length(self.run, len(problem.H))
        if rank < min(E.shape):
            return rank  # More rows have stopped adding rank.
        return min(total, int(E.any(axis=0).sum()))

    def _heuristic(self, problem: Problem, batch: Batch, gains: dict[str, Floats]) -> Floats | None:
        """P's root from the latest gain of each observer; None if one is lacking or P is indefinite."""
        P, observers = problem.prior.cov, _observers(problem, batch)
        for observer in np.unique(observers).tolist():
            H, K = problem.H[observers == observer], gains.get(str(batch.rows.ids[observer]))
            if K is None or K.shape != H.T.shape:
                return None
            P = P - K @ (H @ P)
        root, failed = lapack.dpotrf((P + P.T) / 2, lower=1)
        return None if failed or not np.isfinite(root).all() else np.asarray(root)
