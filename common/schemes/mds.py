"""Random MDS coding with the optimal decoder.

Each result gives back one coded value, so any set S of them is an ordinary observation with matrix
C_S·H and noise C_S·R·C_Sᵀ. Its Kalman update is the best estimate, with its true covariance. With
as many coded values as there were measurements, it is the central filter's.

Values are centred on the encoder's prediction and scaled by their spread before coding. Otherwise a
large coordinate or a noisy sensor would drown the digits of the others.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from codedtrack.common.arrays import Floats, expect
from codedtrack.common.estimation import kalman
from codedtrack.common.estimation.coded import CodedObservation, coded_update
from codedtrack.common.estimation.kalman import Gaussian
from codedtrack.common.models.linear_form import Problem
from codedtrack.common.pipeline.history import apply
from codedtrack.common.pipeline.scheme import Decoded, Encoded, Scheme, Step, Worked, batch_of, prior_of
from codedtrack.common.run import Run
from codedtrack.common.schemes import code
from codedtrack.common.tracking.belief import Belief
from codedtrack.common.tracking.gate import Batch
from codedtrack.common.wire import record

# Late workers return to steps that others have done. Only small steps are worth the memory.
_REMEMBERED_STEPS = 16
_SMALL_STEP = 256


@record("mds_notes")
@dataclass(frozen=True)
class MdsNotes:
    centred: Batch  # with the centres in place of the values
    scale: Floats
    shares: int
    sizes: list[int] = field(default_factory=list)  # of the model's words, each coded on its own

    def check(self) -> None:
        expect("scale", self.scale, *self.centred.rows.values.shape)
        if self.shares < 1:
            raise ValueError("no shares")


@dataclass(frozen=True)
class _Scaled:
    """A problem in the units that were coded, about the state minus its prediction."""

    problem: Problem
    H: Floats
    noise: Floats
    offset: Floats  # (h, c): H·x̃ minus the centre
    around: Gaussian  # the prediction's error


class Mds(Scheme):
    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._prepared = code.Recent(self._prepare)

    def generator(self, size: int) -> Floats:
        """C for a word of this size. A subclass may return any other of the same shape that is MDS."""
        return code.generator(self.run, size)

    def encode(self, step: Step) -> Encoded:
        batch = self.model.reduced(batch_of(step))
        centre, scale = self.model.expected(self.model.admit(step.prior, batch), batch)
        values = ((batch.rows.values - centre) / scale).ravel()
        plain = [values[cells] for cells in self.model.words(batch)]
        words = [self.generator(len(z)) @ z for z in plain]
        sizes = [len(z) for z in plain]
        shares = min(step.workers, max(map(len, words)))
        notes = MdsNotes(batch.with_values(batch.rows.values * 0.0 + centre), scale, max(shares, 1), sizes)
        tasks = {
            share: [notes, share, [word[code.rows_of(share, shares, len(word))] for word in words]]
            for share in range(shares)
        }
        return Encoded(tasks, notes, operations=sum(map(len, words)))

    def _prepare(self, prior: Belief, notes: MdsNotes) -> tuple[Belief, list[_Scaled]]:
        admitted = self.model.admit(prior, notes.centred)
        found = []
        for problem in self.model.problems(admitted, notes.centred):
            scale = notes.scale.ravel()[problem.cells[:, :1]]
            noise = problem.noise / (scale[:, 0] ** 2 if problem.noise.ndim == 1 else scale * scale.T)
            offset = problem.H @ problem.prior.mean - notes.centred.rows.values.ravel()[problem.cells]
            around = Gaussian(np.zeros_like(problem.prior.mean), problem.prior.root)
            found.append(_Scaled(problem, problem.H / scale, noise, offset / scale, around))
        return admitted, found

    def work(self, state: None, task: list[Any], prior: Belief | None) -> Worked:
        """The paper's scalar coded updates, as one (rows, 4) array per word.

        Its columns are the prediction, the innovation, the gain and the corrected value. The last
        two alone would lose digits at a small gain, and everything at a gain of zero.
        """
        notes, share, coded = task
        prior = prior_of(prior)
        result: list[Any] = [None] * len(coded)
        room = _REMEMBERED_STEPS if sum(notes.sizes) <= _SMALL_STEP and len(prior.mean) <= _SMALL_STEP else 1
        for scaled in self._prepared(prior, notes, room)[1]:
            C = self.generator(len(scaled.H))
            C = C[code.rows_of(share, notes.shares, len(C))]
            words = scaled.problem.words
            predicted = C @ scaled.offset
            if not len(C):
                for word in words:
                    result[word] = np.empty((0, 4))
                continue
            values = np.array([coded[word] for word in words]).T - predicted
            noise = code.coded_noise(C, scaled.noise)[:, None, None]
            observation = CodedObservation(np.ones((1, 1)), noise, values[:, None])
            estimate = coded_update(scaled.around, (C @ scaled.H)[:, None], [observation])
            table = np.empty((len(words), len(C), 4))
            table[..., 0], table[..., 1] = predicted.T, estimate.innovations[0][:, 0].T
            table[..., 2], table[..., 3] = (
                estimate.gains[0][:, 0, 0],
                (predicted + estimate.corrected[:, 0]).T,
            )
            for at, word in enumerate(words):
                result[word] = table[at]
        return Worked(result)

    def enough(self, notes: MdsNotes, planned: Collection[int], arrived: Collection[int]) -> bool:
        for size in set(notes.sizes):
            spans = (code.rows_of(share, notes.shares, code.length(self.run, size)) for share in arrived)
            if sum(span.stop - span.start for span in spans) < size:
                return False
        return True

    def can_postpone(self, notes: MdsNotes) -> bool:
        return self.model.can_postpone(notes.centred)

    def _received(
        self, notes: MdsNotes, results: Mapping[int, Any], words: tuple[int, ...]
    ) -> tuple[Floats, Floats]:
        """The rows of C that were answered, and their coded values with one column per word."""
        C = self.generator(notes.sizes[words[0]])
        shares = sorted(results)
        rows = np.concatenate([C[code.rows_of(share, notes.shares, len(C))] for share in shares])
        answers = np.array([np.concatenate([results[share][word] for share in shares]) for word in words])
        values = (answers[..., 0] + answers[..., 1]).T
        if len(values) != len(rows) or not np.isfinite(values).all():
            raise ValueError("a result does not fit its task")
        return rows, values

    def _recover(self, notes: MdsNotes, results: Mapping[int, Any]) -> Batch:
        values = notes.centred.rows.values.copy()
        cells = self.model.words(notes.centred)
        for size in set(notes.sizes) - {0}:
            words = tuple(word for word, other in enumerate(notes.sizes) if other == size)
            C, coded = self._received(notes, results, words)
            solved = np.linalg.solve(C[:size], coded[:size])
            for at, word in enumerate(words):
                values.ravel()[cells[word]] += solved[:, at] * notes.scale.ravel()[cells[word]]
        return notes.centred.with_values(values)

    def decode(self, prior: Belief, notes: MdsNotes, results: Mapping[int, Any], memory: None) -> Decoded:
        if self.enough(notes, (), results):
            batch = self._recover(notes, results)
            return Decoded(apply(self.model, prior, batch), recovered=batch)
        (admitted, problems), posteriors = self._prepare(prior, notes), []
        for scaled in problems:
            C, coded = self._received(notes, results, scaled.problem.words)
            # One axis may be complete while the other is not; its further rows would say nothing new.
            C = C[: len(scaled.H)]
            coded = coded[: len(scaled.H)]
            noise = (C * scaled.noise if scaled.noise.ndim == 1 else C @ scaled.noise) @ C.T
            change = kalman.update(scaled.around, C @ scaled.H, noise, coded - C @ scaled.offset)
            posteriors.append(Gaussian(scaled.problem.prior.mean + change.mean, change.root))
        return Decoded(self.model.rebuild(admitted, posteriors))
