"""From a belief to the Estimate that subscribers get, for each kind of model."""

import pkgutil
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from codedtrack.common.arrays import Floats, Texts
from codedtrack.common.catalogue import traits
from codedtrack.common.counts import Tally
from codedtrack.common.estimate import Estimate, Points
from codedtrack.common.estimation import geodesy
from codedtrack.common.models.fleet import FleetModel, bias
from codedtrack.common.rows import Reference
from codedtrack.common.run import Run
from codedtrack.common.tracking import collisions, scoring
from codedtrack.common.tracking.fleet_belief import FleetBelief, as_fleet

if TYPE_CHECKING:  # A log that is tracked as a whole needs portraits, but no ledger and no scheme.
    from codedtrack.common.pipeline.ledger import Outcome

# By the model's wire name. Loaded on first use, so that no run pays for another kind's imports.
_BY_MODEL = {
    "fleet_model": f"{__name__}:FleetPortrait",
    "cooperative_model": f"{__package__}.cooperative:CooperativePortrait",
}
_SLOW_TO_WARN = 500  # vehicles, beyond which collision warnings are half of the monitor's work


class Portrait:
    """Of a model that has named states and nothing more."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self.hurried = False  # whether the next estimate would be late, and should leave out what is slow
        self.gnss_variance: Floats | float = 0.0  # what the GNSS bias added to the last estimate, by vehicle

    def estimate(
        self, step: int, outcome: "Outcome", fixes: Points | None, reference: Reference | None
    ) -> Estimate:
        return self._plain(step, outcome, fixes, *self._run.model.describe(outcome.belief))

    def _plain(
        self, step: int, outcome: "Outcome", fixes: Points | None, names: Texts, mean: Floats, cov: Floats
    ) -> Estimate:
        run = self._run
        return Estimate(
            *(run.id, step, run.time(step), outcome.status, names, mean, cov, run.dt, outcome.exact),
            age=None if outcome.informed < 0 else (step - outcome.informed) * run.dt,
            time_format=run.feed.time_format,
            origin=run.feed.origin,
            fixes=fixes,
            exact_varies=traits(run.scheme).steady,
            angles=run.feed.angles,
        )

    def innovations(self, tally: Tally) -> dict[str, dict[str, Any]]:
        """For the summary: how well the noise settings fit, and what to change."""
        return scoring.innovations(tally, fleet=False)

    def summary(self, final: bool) -> dict[str, Any]:
        """The summary's keys that depend on the kind of model."""
        return {"model": self._run.model.wire_name.removesuffix("_model")}


def scored(estimate: Estimate, belief: FleetBelief, reference: Reference | None) -> Estimate:
    if reference is None:
        return estimate
    rows = reference.truth
    times = np.full(len(rows), estimate.time)
    truth = Points(rows.ids[rows.reporter], times, rows.values[:, :2], np.zeros(len(rows), bool))
    return replace(estimate, truth=truth, errors=scoring.errors(belief, reference, estimate.fixes))


class FleetPortrait(Portrait):
    """Adds the silences, the GNSS bias, latitude and longitude, collision warnings, and the errors."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        assert isinstance(run.model, FleetModel)
        self._model = run.model
        self._plane = None if run.feed.origin is None else geodesy.Plane(run.feed.origin)
        self._bias = bias.LiveBias(run.gnss_bias, run.model)
        if run.safety.horizon:
            collisions.load_search(run.feed.vehicles)

    def estimate(
        self, step: int, outcome: "Outcome", fixes: Points | None, reference: Reference | None
    ) -> Estimate:
        estimate = super().estimate(step, outcome, fixes, reference)
        belief = as_fleet(outcome.belief)
        estimate = replace(estimate, silent_for=self._model.silent_for(belief))
        self.gnss_variance = unseen = self._bias.variance(estimate)
        if self._plane is not None:
            lat_lon, mean, cov = self._plane.unproject(estimate.mean, estimate.cov)
            estimate = replace(estimate, lat_lon=lat_lon, mean=mean, cov=cov)
        if unseen.any():
            estimate = replace(estimate, cov=estimate.cov + unseen[:, None, None] * np.diag([1.0, 1.0, 0, 0]))
        # Neighbours share most of the bias, so it does not blur the distance between them.
        if self._run.safety.horizon and not (self.hurried and len(belief.ids) > _SLOW_TO_WARN):
            estimate = replace(estimate, warnings=collisions.assess(belief, self._run.safety, self._model))
        return scored(estimate, belief, reference)

    def innovations(self, tally: Tally) -> dict[str, dict[str, Any]]:
        return scoring.innovations(tally, fleet=True)


def portrait_of(run: Run) -> Portrait:
    kind: type[Portrait] = pkgutil.resolve_name(_BY_MODEL.get(run.model.wire_name, f"{__name__}:Portrait"))
    return kind(run)
