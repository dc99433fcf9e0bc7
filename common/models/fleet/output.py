"""A fleet's estimates by cell, and their way to the writers: honest sigmas, the Earth, and the columns."""

from dataclasses import dataclass

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Ints, no_texts
from codedtrack.common.estimate import Points
from codedtrack.common.models.fleet import FleetModel, bias
from codedtrack.common.models.fleet.unlinked.cells import Cells, carried
from codedtrack.common.native.compiled import Loop
from codedtrack.common.trajectory import Trajectory
from codedtrack.offline import Write
from codedtrack.offline.log import WholeLog
from codedtrack.offline.truth import Truth

_FADE = Loop(bias.fade)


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


class _Fading:
    """Each vehicle's record of bias, carried from sheet to sheet in one direction."""

    def __init__(self, dt: float, backward: bool) -> None:
        self._dt = dt
        self._backward = backward
        self._names = no_texts()
        self._state = np.empty((0, bias.RECORD))

    def records(self, sheet: TrackTable) -> Floats:
        cells = sheet.cells
        self._state = carried(self._state, self._names, cells.names, 0.0)
        self._names = cells.names
        offsets = sheet.offsets(self._dt)
        variances = sheet.beliefs[:, 0, 2]
        table = bias.evidence(cells.cell_of_row, offsets, cells.rows.sigmas[:, 0], sheet.rejected, variances)
        _FADE(
            len(cells), self._backward, cells.vehicle, sheet.arrives, bias.decay(self._dt), self._state, table
        )
        return table


class Finisher:
    """Makes trajectories of sheets, which come in order."""

    def __init__(self, log: WholeLog, model: FleetModel, write: Write) -> None:
        self._log = log
        self._model = model
        self._write = write
        self._plane = log.plane()
        self._truth = None if log.truth is None else Truth(log)
        self._past = _Fading(model.dt, backward=False)
        self._future = _Fading(model.dt, backward=True)
        if log.run.gnss_bias == "auto":
            _FADE.prepare(log.cells)
        self._nees = np.zeros(2)  # the sum over steps, and their number

    @property
    def nees(self) -> float | None:
        """With each vehicle taken on its own."""
        return float(self._nees[0] / self._nees[1]) if self._nees[1] else None

    def look_back(self, sheet: TrackTable) -> Floats | None:
        """For a smoother, last sheet first: what `write` needs to know of the fixes that follow."""
        return self._future.records(sheet) if self._log.run.gnss_bias == "auto" else None

    def _bias_variance(self, sheet: TrackTable, future: Floats | None) -> Floats | float:
        setting = self._log.run.gnss_bias
        if not isinstance(setting, str):
            return (setting or 0.0) ** 2
        records = self._past.records(sheet)
        records = records if future is None else bias.both_ways(records, future)
        return bias.variance(records, self._model.sigma_gnss)

    def _score(self, sheet: TrackTable, truth: Truth) -> None:
        cells = sheet.cells
        true = truth.states(cells.step, cells.names, cells.vehicle)
        known = np.isfinite(true[:, 0])
        p, v, pp, pv, vv = sheet.beliefs[known].transpose(2, 0, 1)
        p = p - true[known, :2]
        v = v - true[known, 2:]
        squares = (p * p * vv - 2 * p * v * pv + v * v * pp) / np.maximum(pp * vv - pv * pv, 1e-300)
        _, step, counts = np.unique(cells.step[known], return_inverse=True, return_counts=True)
        means = np.bincount(step, squares.sum(axis=1), len(counts)) / (4 * counts)
        self._nees += np.nansum(means), np.isfinite(means).sum()

    def _fixes(self, sheet: TrackTable) -> Points:
        rows = sheet.cells.rows
        run = self._log.run
        at = self._model.fixes(rows)
        at = at[np.argsort(rows.time[at], kind="stable")]
        time = run.time(0) + rows.time[at] * run.dt
        return Points(rows.ids[rows.reporter[at]], time, rows.values[at, :2], sheet.rejected[at])

    def write(self, sheet: TrackTable, future: Floats | None = None) -> None:
        cells = sheet.cells
        run = self._log.run
        if self._truth is not None:
            self._score(sheet, self._truth)
        # Each column lies together, as the writers want it.
        mean = np.ascontiguousarray(sheet.beliefs[:, :, :2].T).reshape(4, -1).T
        variance = np.ascontiguousarray(sheet.beliefs[:, :, 2].T).T
        lat_lon = None
        if self._plane is not None:
            lat_lon, mean, variance = self._plane.unproject_apart(mean, variance)
        unseen = self._bias_variance(sheet, future)
        sigma = np.sqrt(np.maximum(variance + np.reshape(unseen, (-1, 1)), 0.0))
        trajectory = Trajectory(
            steps=cells.steps,
            times=run.time(0) + cells.steps.astype(np.float64) * run.dt,
            dt=run.dt,
            time_format=run.feed.time_format,
            names=cells.names,
            mean=mean,
            sigma=sigma,
            sizes=np.diff(np.searchsorted(cells.step, cells.steps), append=len(cells)),
            vehicle=cells.vehicle,
            lat_lon=lat_lon,
            further={"silent_for": (cells.step - sheet.seen) * run.dt},
            fixes=self._fixes(sheet) if self._log.with_fixes else None,
            run=run.id,
            gnss_variance=unseen,
        )
        self._write(trajectory)
