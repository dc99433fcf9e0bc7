"""A fleet's output: honest sigmas, latitude and longitude, collision warnings, and the errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Ints, Texts, locate, no_texts, same
from codedtrack.common.estimate import Points, Warnings
from codedtrack.common.estimation.two_state import squared_error
from codedtrack.common.models.fleet import bias
from codedtrack.common.models.fleet.unlinked.cells import Cells, renamed
from codedtrack.common.rows import Rows
from codedtrack.common.tracking import collisions, scoring
from codedtrack.common.tracking.fleet_belief import FleetBelief, with_axes
from codedtrack.common.tracking.output import Output, OutputSettings
from codedtrack.common.tracking.scoring import Truth
from codedtrack.common.trajectory import Trajectory

if TYPE_CHECKING:
    from codedtrack.common.models.fleet.model import FleetModel

_SLOW_TO_WARN = 500  # vehicles, beyond which collision warnings are half of the monitor's work
_NO_ROWS = Rows.of_states(0.0, no_texts(), np.empty((0, 4)))


@dataclass(frozen=True)
class Frame:
    """One step, with each vehicle on its own."""

    belief: FleetBelief
    arrives: Bools  # over the belief's vehicles
    rows: Rows  # those without a target
    rejected: Bools
    warnings: Warnings | None = None
    nees: float | None = None  # with the joint covariance, if there is one


@dataclass(frozen=True)
class TrackTable:
    """The cells in which a vehicle is tracked, and what is known of it in each."""

    cells: Cells
    beliefs: Floats  # (n, axis, 5): position, velocity, and their covariance as pp, pv, vv
    seen: Floats  # (n,) the last step that measured the vehicle
    arrives: Ints  # (n,) 1 where the vehicle was not tracked a step before
    rejected: Bools  # over `cells.rows`

    def offsets(self, dt: float) -> Floats:
        """(rows, 2) from the track, at each row's own time, to its fix."""
        rows = self.cells.rows
        # Mostly, each cell has one row.
        cell = slice(None) if (np.diff(self.cells.first) == 1).all() else self.cells.cell_of_row
        offsets = np.empty((2, len(rows)))
        early = (self.cells.step[cell] - rows.time) * dt
        for axis, belief in enumerate(self.beliefs.swapaxes(0, 1)):
            offsets[axis] = rows.values[:, axis] - belief[:, 0][cell]
            if early.any():
                offsets[axis] += early * belief[:, 1][cell]
        return offsets.T

    def evidence(self, dt: float) -> Floats:
        """What each cell's fixes say of the GNSS bias."""
        cells = self.cells
        sigmas = cells.rows.sigmas[:, 0]
        return bias.evidence(
            cells.cell_of_row, self.offsets(dt), sigmas, self.rejected, self.beliefs[:, 0, 2]
        )

    def belief(self, step: int, span: slice) -> FleetBelief:
        """Of the step that has these cells."""
        table = np.ascontiguousarray(self.beliefs[span].swapaxes(1, 2))
        ids = self.cells.names[self.cells.vehicle[span]]
        return FleetBelief(step, ids, self.seen[span].astype(np.int64), table[:, :2], table[:, 2:])


def _names(frames: Sequence[Frame]) -> Texts:
    lists = [frames[0].belief.ids]
    for frame in frames[1:]:
        lists += [] if same(frame.belief.ids, lists[-1]) else [frame.belief.ids]
    return lists[0] if len(lists) == 1 else np.unique(np.concatenate(lists))


def table_of(frames: Sequence[Frame]) -> TrackTable:
    """A frame's rows count in its step, even if they came late."""
    names = _names(frames)
    beliefs = [frame.belief for frame in frames]
    steps = np.array([belief.step for belief in beliefs])
    step = np.repeat(steps, [len(belief.ids) for belief in beliefs])
    vehicle = np.concatenate([locate(names, belief.ids) for belief in beliefs])
    parts = [renamed(frame.rows, names) for frame in frames]
    columns = zip(*((p.time, p.reporter, p.target, p.values, p.sigmas) for p in parts), strict=True)
    time, reporter, target, values, sigmas = map(np.concatenate, columns)
    rows = Rows(names, time, reporter, target, values, sigmas)
    cells = Cells.of(steps, names, step, vehicle, rows, np.repeat(steps, [len(part) for part in parts]))
    table = np.empty((5, 2, len(step)))  # Each column lies together, as the writers want it.
    np.concatenate([belief.mean.transpose(1, 2, 0) for belief in beliefs], 2, table[:2])
    np.concatenate([belief.own.transpose(1, 2, 0) for belief in beliefs], 2, table[2:])
    return TrackTable(
        cells,
        table.T,
        np.concatenate([belief.seen for belief in beliefs], dtype=np.float64),
        np.concatenate([frame.arrives for frame in frames], dtype=np.int64),
        np.concatenate([frame.rejected for frame in frames])[cells.origin],
    )


class FleetOutput(Output[FleetBelief, Frame]):
    def __init__(self, settings: OutputSettings, model: "FleetModel") -> None:
        super().__init__(settings)
        self._model = model
        self._before = FleetBelief.fresh(-1)  # the last frame's
        self._past = bias.Fading(model.dt, backward=False)
        self._future = bias.Fading(model.dt, backward=True)

    def remedy(self, sensor: str) -> str | None:
        return scoring.FLEET_REMEDIES.get(sensor)

    def _warnings(self, belief: FleetBelief) -> Warnings | None:
        """Neighbours share most of the GNSS bias, so it does not blur the distance between them."""
        if self.hurried and len(belief.ids) > _SLOW_TO_WARN:
            return None
        return collisions.assess(belief, self.settings.safety, self._model)

    def frame(self, belief: FleetBelief, fixes: Rows | None, rejected: Bools, truth: Truth | None) -> Frame:
        before = self._before
        self._before = alone = FleetBelief(belief.step, belief.ids, belief.seen, belief.mean, belief.own)
        remembered = np.append(before.seen >= belief.step - self._model.memory, False)
        nees = scoring.joint_nees(belief, truth) if truth is not None and belief.groups else None
        arrives = ~remembered[locate(before.ids, belief.ids)]
        return Frame(alone, arrives, fixes or _NO_ROWS, rejected, self._warnings(belief), nees)

    def size(self, frame: Frame) -> int:
        return len(frame.belief.ids) + len(frame.rows)

    def trajectory(self, frames: Sequence[Frame], truth: Truth | None) -> Trajectory:
        trajectory = self._columns(table_of(frames), truth, None)
        for at, frame in enumerate(frames):
            if frame.nees is not None:
                trajectory.errors["nees"][at] = frame.nees
        return replace(trajectory, warnings=[frame.warnings for frame in frames])

    def trajectory_of(
        self, table: TrackTable, truth: Truth | None, future: Floats | None = None
    ) -> Trajectory:
        """For beliefs that come as a table. A smoother gives the `future` that `look_back` gave it."""
        trajectory = self._columns(table, truth, future)
        if not self.settings.safety.horizon:
            return trajectory
        edges = pairwise([0, *np.cumsum(np.asarray(trajectory.sizes)).tolist()])
        warnings = [
            self._warnings(table.belief(step, slice(start, stop))) if stop - start > 1 else None
            for step, (start, stop) in zip(table.cells.steps.tolist(), edges, strict=True)
        ]
        return replace(trajectory, warnings=warnings)

    def look_back(self, table: TrackTable) -> Floats | None:
        """For a smoother, last table first: what the GNSS bias needs to know of the fixes that follow."""
        return self._records(self._future, table) if self.settings.gnss_bias == "auto" else None

    def _records(self, fading: bias.Fading, table: TrackTable) -> Floats:
        return fading.records(table.cells, table.arrives, table.evidence(self._model.dt))

    def _gnss_variance(self, table: TrackTable, future: Floats | None) -> Floats | float:
        setting = self.settings.gnss_bias
        if not isinstance(setting, str):
            return (setting or 0.0) ** 2
        records = self._records(self._past, table)
        records = records if future is None else bias.both_ways(records, future)
        return bias.variance(records, self._model.sigma_gnss)

    def _fixes(self, table: TrackTable) -> Points:
        rows = table.cells.rows
        at = self._model.fixes(rows)
        at = at[np.argsort(rows.time[at], kind="stable")]
        return self.settings.points(rows.take(at), table.rejected[at])

    def _columns(self, table: TrackTable, truth: Truth | None, future: Floats | None) -> Trajectory:
        settings = self.settings
        cells = table.cells
        sizes = np.diff(np.searchsorted(cells.step, cells.steps), append=len(cells))
        p, v, pp, pv, vv = table.beliefs.T
        mean = np.concatenate([p, v]).T
        errors = {}
        if truth is not None:
            true = truth.states(cells.step, cells.names, cells.vehicle).T
            squares = squared_error(p - true[:2], v - true[2:], (pp, pv, vv))
            errors = scoring.by_step(sizes, p - true[:2], squares[0] + squares[1])
        unseen = self._gnss_variance(table, future)
        lat_lon = cov = None
        if settings.with_cov:
            mean, cov = np.ascontiguousarray(mean), with_axes(pp, pv, vv)
            if self.plane is not None:
                lat_lon, mean, cov = self.plane.unproject(mean, cov)
            cov[:, 0, 0] += unseen
            cov[:, 1, 1] += unseen
            variance = cov.diagonal(0, 1, 2)[:, :2]
        else:
            variance = np.ascontiguousarray(pp).T
            if self.plane is not None:
                lat_lon, mean, variance = self.plane.unproject_apart(mean, variance)
            variance = variance + np.reshape(unseen, (-1, 1))
        return self.timed(
            *(cells.steps, cells.names, mean, np.sqrt(np.maximum(variance, 0.0))),
            sizes=sizes,
            vehicle=cells.vehicle,
            lat_lon=lat_lon,
            further={"silent_for": (cells.step - table.seen) * settings.dt},
            fixes=self._fixes(table) if settings.with_fixes else None,
            gnss_variance=unseen,
            cov=cov,
            errors=errors,
        )
