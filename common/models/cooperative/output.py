"""A cooperative fleet's output: a plain one's, with height, yaw, calibration, and notices."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from codedtrack.common.arrays import Bools, Floats
from codedtrack.common.estimate import Estimate, Points, Status, Warnings, sensed_columns
from codedtrack.common.models.cooperative.belief import CooperativeBelief, Situation
from codedtrack.common.models.cooperative.marginals import Marginals, findings, flattened
from codedtrack.common.models.cooperative.notices import Notices
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.rows import Reference, Rows
from codedtrack.common.tracking import collisions, scoring
from codedtrack.common.tracking.output import Output, OutputSettings
from codedtrack.common.tracking.scoring import Truth
from codedtrack.common.trajectory import Trajectory

if TYPE_CHECKING:
    from codedtrack.common.models.cooperative.model import CooperativeModel


class CooperativeFrame(NamedTuple):
    step: int
    marginals: Marginals
    fixes: Points | None
    warnings: Warnings | None = None


class CooperativeOutput(Output[CooperativeBelief, CooperativeFrame]):
    def __init__(self, settings: OutputSettings, model: "CooperativeModel") -> None:
        super().__init__(settings)
        self._model = model
        self._notices = Notices(model.world)
        self._situation = model.start(0).before
        ids, xy = model.anchors.drawn
        self._anchors = Points(ids, np.zeros(len(ids)), xy, np.zeros(len(ids), bool)) if len(ids) else None
        # Odometry does not tell the future, so every vehicle is taken to coast from here.
        self._coasting = FleetModel(model.dt, model.equipment.walk_velocity / math.sqrt(model.dt))

    def remedy(self, sensor: str) -> str:
        return f"--sigma-{sensor}, or else the motion's noise"

    def see(self, situation: Situation) -> None:
        """Each filtered step, in order, for the notices and the summary."""
        self._situation = situation
        self._notices.see(situation)

    def _warnings(self, situation: Situation, marginals: Marginals) -> Warnings | None:
        """Without the pairs of which one stays clearly above the other."""
        safety = self.settings.safety
        warnings = collisions.assess(flattened(situation), safety, self._coasting) if safety.horizon else None
        if warnings is None or not self._model.shows_height:
            return warnings
        height = marginals.height(self._model.world)
        first, second = (height[marginals.ids.searchsorted(ids)] for ids in (warnings.first, warnings.second))
        now = second[:, 0] - first[:, 0]
        later = now + (second[:, 1] - first[:, 1]) * safety.horizon
        clearance = np.where(now * later > 0, np.minimum(np.abs(now), np.abs(later)), 0.0)
        kept = ~(clearance > safety.safety_distance + 3 * np.hypot(first[:, 2], second[:, 2]))
        return Warnings(*(column[kept] for column in vars(warnings).values()))

    def points(self, fixes: Rows | None, rejected: Bools) -> Points | None:
        return (
            self.settings.points(fixes, rejected) if fixes is not None and self.settings.with_fixes else None
        )

    def frame(
        self, belief: CooperativeBelief, fixes: Rows | None, rejected: Bools, truth: Truth | None
    ) -> CooperativeFrame:
        self.see(situation := self._model.situation(belief))
        marginals = Marginals.of(self._model.world, situation)
        points = self.points(fixes, rejected)
        return CooperativeFrame(belief.step, marginals, points, self._warnings(situation, marginals))

    def size(self, frame: CooperativeFrame) -> int:
        return 5 * len(frame.marginals.ids)

    def trajectory(self, frames: Sequence[CooperativeFrame], truth: Truth | None) -> Trajectory:
        marginals = Marginals.join([frame.marginals for frame in frames])
        steps = np.array([frame.step for frame in frames])
        sizes = np.array([len(frame.marginals.ids) for frame in frames])
        names, vehicle = np.unique(marginals.ids, return_inverse=True)
        errors: dict[str, Floats] = {}
        if truth is not None:
            error = marginals.mean[:, :4] - truth.states(steps.repeat(sizes), names, vehicle)
            squares = np.full(len(error), np.nan)
            if (known := np.isfinite(error).all(axis=1)).any():
                inverse = np.linalg.pinv(marginals.cov[known, :4, :4], hermitian=True)
                squares[known] = np.einsum("ni,nij,nj->n", error[known], inverse, error[known])
            errors = scoring.by_step(sizes, error[:, :2].T, squares)
        shown = self._model.shown(marginals, self.plane)
        fixes = [frame.fixes for frame in frames if frame.fixes is not None]
        columns = zip(*((each.ids, each.time, each.xy, each.rejected) for each in fixes), strict=True)
        sensed = sensed_columns(shown.height, shown.yaw, self.settings.feed.angles)
        return self.timed(
            *(steps, names, shown.mean, np.sqrt(np.maximum(shown.cov.diagonal(0, 1, 2)[:, :2], 0.0))),
            sizes=sizes,
            vehicle=vehicle,
            lat_lon=shown.lat_lon,
            further={"silent_for": marginals.silent_for, **sensed},
            fixes=Points(*map(np.concatenate, columns)) if fixes else None,
            cov=shown.cov,
            height=shown.height,
            yaw=shown.yaw,
            warnings=[frame.warnings for frame in frames],
            errors=errors,
        )

    def estimate(
        self,
        belief: CooperativeBelief,
        status: Status,
        fixes: Points | None = None,
        reference: Reference | None = None,
    ) -> Estimate:
        estimate = super().estimate(belief, status, fixes, reference)
        return replace(estimate, notices=self._notices.present, anchors=self._anchors)

    def summary(self, final: bool) -> dict[str, Any]:
        return findings(self._model.world, self._situation) | {"notices": self._notices.summary(final)}
