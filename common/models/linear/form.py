"""A linear model's step as dense equations: one problem, of all its sensors' values."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from codedtrack.common.arrays import Floats, Ints
from codedtrack.common.estimation.kalman import Gaussian
from codedtrack.common.models.linear_form import LinearForm, Problem
from codedtrack.common.models.states import Linearised, S, StateModel, belief_at
from codedtrack.common.tracking.gate import Batch


class StateForm(LinearForm[S]):
    def __init__(self, linear: StateModel[Any]) -> None:
        self._linear = linear

    def _equations(self, admitted: S, batch: Batch) -> Linearised:
        return self._linear.equations(admitted.mean, batch.rows)

    def expected(self, admitted: S, batch: Batch) -> tuple[Floats, Floats]:
        rows = batch.rows
        H = self._equations(admitted, batch).H
        present = np.isfinite(rows.values)
        centre, spread = np.zeros(present.shape), np.ones(present.shape)
        centre[present] = H @ admitted.mean
        sigma = rows.sigmas[present]
        full = np.hypot(np.linalg.norm(H @ admitted.root, axis=1), sigma)
        # A diffuse prior would scale a value down into the rounding error of those coded with it.
        cap = 1e3 * np.maximum(np.abs(rows.values - centre)[present], sigma)
        scale = np.maximum(np.minimum(full, np.where(cap > 0, cap, 1.0)), 1e-6 * cap)
        spread[present] = np.where(scale > 0, scale, 1.0)
        return centre, spread

    def words(self, batch: Batch, joint: bool = False) -> list[Ints]:
        return [np.flatnonzero(np.isfinite(batch.rows.values))]

    def problems(self, admitted: S, batch: Batch, joint: bool = False) -> list[Problem]:
        equations = self._equations(admitted, batch)
        return [Problem(admitted.gaussian, equations.H, equations.noise, self.words(batch)[0][:, None], (0,))]

    def rebuild(self, admitted: S, posteriors: Sequence[Gaussian]) -> S:
        solved = belief_at(admitted.step, posteriors[0])
        return replace(admitted, mean=solved.mean, root=solved.root)

    def average(self, beliefs: Sequence[S]) -> S:
        root = np.hstack([belief.root for belief in beliefs]) / np.sqrt(len(beliefs))
        return replace(beliefs[0], mean=np.mean([belief.mean for belief in beliefs], axis=0), root=root)
