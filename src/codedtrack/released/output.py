"""Released names of the monitor's output, on today's `Output`."""

from collections import Counter
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from codedtrack.common.arrays import Floats
from codedtrack.common.counts import Tally
from codedtrack.common.estimate import Estimate, Points
from codedtrack.common.models.cooperative.model import CooperativeModel
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.pipeline.ledger import Outcome
from codedtrack.common.pipeline.summary import summary_of
from codedtrack.common.rows import Feed, Reference, Rows
from codedtrack.common.run import Run
from codedtrack.common.tracking import scoring
from codedtrack.common.tracking.fleet_belief import FleetBelief
from codedtrack.common.tracking.output import OutputSettings
from codedtrack.services.monitor.publisher import published


class Portrait:
    def __init__(self, run: Run) -> None:
        self._run = run
        self.output = run.model.output(run.output_settings(with_cov=True))
        self.hurried = False
        self.gnss_variance: Floats | float = 0.0

    def estimate(
        self, step: int, outcome: Outcome, fixes: Points | None, reference: Reference | None
    ) -> Estimate:
        self.output.hurried = self.hurried
        estimate = published(self._run, self.output, outcome, fixes, reference)
        self.gnss_variance = self.output.gnss_variance
        return replace(estimate, step=step, time=self._run.time(step))

    def innovations(self, tally: Tally) -> dict[str, dict[str, Any]]:
        return self.output.innovations(tally)

    def summary(self, final: bool) -> dict[str, Any]:
        return {"model": self._run.model.wire_name.removesuffix("_model")} | self.output.summary(final)


FleetPortrait = CooperativePortrait = portrait_of = Portrait


def scored(estimate: Estimate, belief: FleetBelief, reference: Reference | None) -> Estimate:
    if reference is None:
        return estimate
    estimate = replace(estimate, errors=scoring.errors(belief, reference, None))
    return scoring.StepTruth(reference.truth).compared(estimate, reference)


def sum_up(
    run: Run, portrait: Portrait, steps: Counter[str], scores: scoring.Scores, tally: Tally, final: bool
) -> dict[str, Any]:
    return summary_of(run, portrait.output, steps, scores, tally, final)


def innovations(tally: Tally, fleet: bool) -> dict[str, dict[str, Any]]:
    return scoring.fit_of(tally, scoring.FLEET_REMEDIES.get if fleet else scoring.remedy_of_states)


def sensed_innovations(tally: Tally) -> dict[str, dict[str, Any]]:
    return CooperativeModel().output(OutputSettings("", 1.0)).innovations(tally)


def has_positions(rows: Rows) -> bool:
    return rows.has_fix


class LiveBias:
    def __init__(self, setting: float | Literal["auto"] | None, model: FleetModel) -> None:
        self._output = model.output(OutputSettings("", model.dt, Feed(), gnss_bias=setting, with_cov=True))
        self._step = -1

    def variance(self, estimate: Estimate) -> Floats:
        if estimate.step > self._step:
            self._step = estimate.step
            silent_for = np.zeros(len(estimate.names)) if estimate.silent_for is None else estimate.silent_for
            seen = estimate.step - np.rint(silent_for / estimate.dt).astype(np.int64)
            own = np.stack([estimate.cov[:, [p, p, p + 2], [p, p + 2, p + 2]] for p in (0, 1)], axis=2)
            belief = FleetBelief(estimate.step, estimate.names, seen, estimate.mean.reshape(-1, 2, 2), own)
            start = estimate.time - estimate.step * estimate.dt
            fixes = estimate.fixes and replace(estimate.fixes, time=estimate.fixes.time - start)
            self._output.estimate(belief, estimate.status, fixes)
        return np.broadcast_to(self._output.gnss_variance, len(estimate.names)).copy()
