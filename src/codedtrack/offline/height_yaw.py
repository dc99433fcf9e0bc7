"""A plain fleet's heights and yaws, joined to its trajectories on their way to the writers."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from codedtrack.common.arrays import Floats, Ints, locate
from codedtrack.common.estimate import sensed_columns
from codedtrack.common.models import height_yaw
from codedtrack.common.models.height_yaw import RateFilter, no_hindsight, no_states
from codedtrack.common.tracking.log import forward_backward, steps_of
from codedtrack.common.trajectory import Trajectory
from codedtrack.offline.log import WholeLog

Write = Callable[[Trajectory], None]


class _Readings(NamedTuple):
    """Rows of one column in order, each with its vehicle's state after it."""

    step: Ints
    slot: Ints
    states: Floats  # (n, WIDTH) or, with the smoothed state at the next row after it, HINDSIGHT more

    def take(self, which: slice) -> "_Readings":
        return _Readings(self.step[which], self.slot[which], self.states[which])


class _Column:
    def __init__(self, log: WholeLog, gauge: RateFilter, smoothed: bool) -> None:
        self._gauge = gauge
        self._names = np.sort(np.array(log.recording.names))
        self._coming = self._filtered(log)
        self._latest = no_states(len(self._names))  # of the rows already passed, by slot
        if smoothed:
            self._coming = forward_backward(self._coming, self._with_hindsight, log.folder)
            self._later = no_hindsight(len(self._names))
            self._latest = np.hstack([self._latest, self._later])
        self._held = _Readings(np.empty(0, np.int64), np.empty(0, np.int64), self._latest[:0])
        for loop in (height_yaw.FORWARD, height_yaw.BACKWARD)[: 1 + smoothed]:
            loop.prepare(log.recording.rows)

    def _filtered(self, log: WholeLog) -> Iterator[_Readings]:
        states = no_states(len(self._names))
        for rows in log.gauges():
            slots = locate(self._names, rows.ids)
            used, after = self._gauge.filter(states, rows, slots)
            yield _Readings(steps_of(rows)[used], slots[rows.reporter[used]], after)

    def _with_hindsight(self, readings: _Readings) -> _Readings:
        """Last first."""
        step, slot, after = readings
        hindsight = np.empty((len(after), height_yaw.HINDSIGHT))
        if len(step):
            height_yaw.BACKWARD(len(step), slot, after, self._later, hindsight, self._gauge.walk)
        return _Readings(step, slot, np.hstack([after, hindsight]))

    def _until(self, last: int) -> _Readings:
        parts = [self._held]
        while not (len(parts[-1].step) and parts[-1].step[-1] > last) and (more := next(self._coming, None)):
            parts.append(more)
        joined = _Readings(*map(np.concatenate, zip(*parts, strict=True)))
        cut = np.searchsorted(joined.step, last, "right")
        self._held = joined.take(slice(cut, None))
        return joined.take(slice(cut))

    def at(self, trajectory: Trajectory) -> Floats:
        """The value, its rate and its sigma for each row. Trajectories must come in order."""
        assert trajectory.vehicle is not None
        step = trajectory.steps[trajectory.step_of_row]
        slot = locate(self._names, trajectory.names)[trajectory.vehicle]
        readings = self._until(int(trajectory.steps[-1]))
        states = self._latest.take(slot, 0)
        if len(readings.step):
            span = int(trajectory.steps[-1]) + 1
            order = np.argsort(readings.slot, kind="stable")
            keys = (readings.slot * span + readings.step)[order]
            source = order[np.searchsorted(keys, slot * span + step, "right") - 1]
            found = (readings.slot[source] == slot) & (readings.step[source] <= step)
            np.copyto(states, readings.states.take(source, 0), where=found[:, None])
            last = order[np.diff(readings.slot[order], append=-1) != 0]
            self._latest[readings.slot[last]] = readings.states[last]
        hindsight = states[:, height_yaw.WIDTH :] if states.shape[1] > height_yaw.WIDTH else None
        time = step.astype(np.float64) * self._gauge.dt
        return self._gauge.at(time, states[:, : height_yaw.WIDTH], trajectory.gnss_variance, hindsight)


def with_height_yaw(log: WholeLog, write: Write, smoothed: bool) -> Write:
    """`write`, with the columns of whichever of height and yaw the log has beside its model."""
    run = log.run
    wanted = {name: gauge for name, gauge in run.height_yaw.items() if name in run.feed.sensors}
    if not wanted:
        return write
    columns = {name: _Column(log, gauge, smoothed) for name, gauge in wanted.items()}

    def write_with(trajectory: Trajectory) -> None:
        if len(trajectory.steps):
            found = {name: column.at(trajectory) for name, column in columns.items()}
            yaw = found["yaw"][:, 0] if "yaw" in found else None
            write(
                replace(
                    trajectory,
                    further=trajectory.further | sensed_columns(found.get("z"), yaw, run.feed.angles),
                )
            )

    return write_with
