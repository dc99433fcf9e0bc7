"""From a cooperative fleet's belief to the Estimate that subscribers get."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from codedtrack.common.counts import Tally
from codedtrack.common.estimate import Estimate, Points, Warnings
from codedtrack.common.estimation import geodesy
from codedtrack.common.models.cooperative.belief import CooperativeBelief
from codedtrack.common.models.cooperative.marginals import Marginals, findings, flattened
from codedtrack.common.models.cooperative.model import CooperativeModel
from codedtrack.common.models.cooperative.notices import Notices
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.rows import Reference
from codedtrack.common.run import Run
from codedtrack.common.tracking import collisions, scoring
from codedtrack.common.tracking.output import Portrait, scored

if TYPE_CHECKING:
    from codedtrack.common.pipeline.ledger import Outcome


def _not_stacked(warnings: Warnings, estimate: Estimate, run: Run) -> Warnings:
    """Without the pairs of which one stays clearly above the other."""
    if estimate.height is None:
        return warnings
    first, second = (
        estimate.height[estimate.names.searchsorted(ids)] for ids in (warnings.first, warnings.second)
    )
    now = second[:, 0] - first[:, 0]
    later = now + (second[:, 1] - first[:, 1]) * run.safety.horizon
    clearance = np.where(now * later > 0, np.minimum(np.abs(now), np.abs(later)), 0.0)
    kept = ~(clearance > run.safety.safety_distance + 3 * np.hypot(first[:, 2], second[:, 2]))
    return Warnings(*(column[kept] for column in vars(warnings).values()))


class CooperativePortrait(Portrait):
    """Adds height, yaw, the calibration, and why a vehicle is missing, to what a fleet's has."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        assert isinstance(run.model, CooperativeModel)
        self._model = model = run.model
        self._plane = None if run.feed.origin is None else geodesy.Plane(run.feed.origin)
        self._notices = Notices(model.world)
        self._situation = model.start(0).before
        ids, xy = model.anchors.drawn
        self._anchors = Points(ids, np.zeros(len(ids)), xy, np.zeros(len(ids), bool)) if len(ids) else None
        # Odometry does not tell the future, so every vehicle is taken to coast from here.
        self._coasting = FleetModel(model.dt, model.equipment.walk_velocity / math.sqrt(model.dt))
        if run.safety.horizon:
            collisions.load_search(run.feed.vehicles)

    def estimate(
        self, step: int, outcome: "Outcome", fixes: Points | None, reference: Reference | None
    ) -> Estimate:
        assert isinstance(outcome.belief, CooperativeBelief)
        run = self._run
        model = self._model
        self._situation = situation = model.situation(outcome.belief)
        self._notices.see(situation)
        picture = Marginals.of(model.world, situation)
        shown = model.shown(picture, self._plane)
        estimate = replace(
            self._plain(step, outcome, fixes, picture.ids, shown.mean, shown.cov),
            lat_lon=shown.lat_lon,
            silent_for=picture.silent_for,
            height=shown.height,
            yaw=shown.yaw,
            notices=self._notices.present,
            anchors=self._anchors,
        )
        if run.safety.horizon or reference is not None:
            belief = flattened(situation)
            if (warnings := collisions.assess(belief, run.safety, self._coasting)) is not None:
                estimate = replace(estimate, warnings=_not_stacked(warnings, estimate, run))
            estimate = scored(estimate, belief, reference)
        return estimate

    def innovations(self, tally: Tally) -> dict[str, dict[str, Any]]:
        return scoring.sensed_innovations(tally)

    def summary(self, final: bool) -> dict[str, Any]:
        found = findings(self._model.world, self._situation)
        return super().summary(final) | found | {"notices": self._notices.summary(final)}
