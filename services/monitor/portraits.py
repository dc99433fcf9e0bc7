"""From a belief to the Estimate that subscribers get, for each kind of model."""

from dataclasses import replace
from typing import Any

import numpy as np

from codedtrack.common.counts import Tally
from codedtrack.common.estimate import Estimate, Points
from codedtrack.common.estimation import collisions, geodesy
from codedtrack.common.models.fleet import FleetModel, bias
from codedtrack.common.models.fleet.belief import as_fleet
from codedtrack.common.pipeline.ledger import Outcome
from codedtrack.common.rows import Reference
from codedtrack.common.run import Run
from codedtrack.services.monitor import scores


class Portrait:
    """Of a model that has named states and nothing more."""

    def __init__(self, run: Run) -> None:
        self._run = run

    def estimate(
        self, step: int, outcome: Outcome, fixes: Points | None, reference: Reference | None
    ) -> Estimate:
        run = self._run
        names, mean, cov = run.model.describe(outcome.belief)
        return Estimate(
            *(run.id, step, run.time(step), outcome.status, names, mean, cov, run.dt, outcome.exact),
            age=None if outcome.informed < 0 else (step - outcome.informed) * run.dt,
            time_format=run.feed.time_format,
            origin=run.feed.origin,
            fixes=fixes,
        )

    def innovations(self, tally: Tally) -> dict[str, dict[str, Any]]:
        """For the summary: how well the noise settings fit, and what to change."""
        return scores.innovations(tally, fleet=False)


class FleetPortrait(Portrait):
    """Adds the silences, the GNSS bias, latitude and longitude, collision warnings, and the errors."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        assert isinstance(run.model, FleetModel)
        self._model = run.model
        self._plane = None if run.feed.origin is None else geodesy.Plane(run.feed.origin)
        self._bias = bias.LiveBias(run.gnss_bias, run.model.sigma_gnss)
        if run.safety.horizon:
            collisions.load_search(run.feed.vehicles)

    def estimate(
        self, step: int, outcome: Outcome, fixes: Points | None, reference: Reference | None
    ) -> Estimate:
        estimate = super().estimate(step, outcome, fixes, reference)
        belief = as_fleet(outcome.belief)
        estimate = replace(estimate, silent_for=self._model.silent_for(belief))
        unseen = self._bias.variance(estimate)
        if self._plane is not None:
            lat_lon, mean, cov = self._plane.unproject(estimate.mean, estimate.cov)
            estimate = replace(estimate, lat_lon=lat_lon, mean=mean, cov=cov)
        if unseen is not None:
            estimate = replace(estimate, cov=estimate.cov + unseen[:, None, None] * np.diag([1.0, 1.0, 0, 0]))
        # Neighbours share most of the bias, so it does not blur the distance between them.
        if self._run.safety.horizon:
            estimate = replace(estimate, warnings=collisions.assess(belief, self._run.safety, self._model))
        if reference is not None:
            rows = reference.truth
            times = np.full(len(rows), estimate.time)
            truth = Points(rows.ids[rows.reporter], times, rows.values[:, :2], np.zeros(len(rows), bool))
            estimate = replace(estimate, truth=truth, errors=scores.errors(belief, reference, fixes))
        return estimate

    def innovations(self, tally: Tally) -> dict[str, dict[str, Any]]:
        return scores.innovations(tally, fleet=True)


_BY_MODEL: dict[type, type[Portrait]] = {FleetModel: FleetPortrait}


def portrait_of(run: Run) -> Portrait:
    return _BY_MODEL.get(type(run.model), Portrait)(run)
