"""The track of one vehicle that is linked to no other, taken through its steps whenever its fixes come."""

import math
from array import array
from collections.abc import Sequence

from codedtrack.common.arrays import Floats
from codedtrack.common.estimation import two_state
from codedtrack.common.models.fleet.model import FleetModel
from codedtrack.common.models.fleet.unlinked import filtering
from codedtrack.common.models.fleet.unlinked.axis import AXIS, BELIEF, load, store
from codedtrack.common.models.fleet.unlinked.inputs import gate_limits
from codedtrack.common.tracking import management


class SingleTarget:
    """It reaches the verdicts and the belief that the fleet's filter would, had each row come in time."""

    def __init__(self, model: FleetModel, gate: float) -> None:
        self._model = model
        self._limits = gate_limits(gate).tolist()
        self._state = array("d", [0.0] * filtering.STATE)
        self._state[filtering.SEEN] = -math.inf
        self.withdrawn = 0  # fixes that it took, and that later ones showed to be outliers

    @property
    def seen(self) -> float:
        """The last step that measured it, or minus infinity."""
        return self._state[filtering.SEEN]

    def resume(self, axes: Sequence[two_state.Axis[float]], step: float, seen: float) -> None:
        """Go on from a prediction for `step` that was last measured at `seen`: P ← F⁻¹·(P − Q)·F⁻ᵀ."""
        pp, pv, vv = self._model.process_noise(step - seen)
        for at, axis in zip((0, AXIS), axes, strict=True):
            bare = two_state.predict(axis, 0.0, (-pp, -pv, -vv))
            then = two_state.predict(bare, (seen - step) * self._model.dt, (0.0, 0.0, 0.0))
            store(self._state, at, (then[0], then[1], max(then[2], 0.0), then[3], max(then[4], 0.0)))
        filtering.store_track(self._state, 0, management.confirmed(0.0))
        self._state[filtering.SEEN] = seen

    def at(self, step: float) -> tuple[two_state.Axis[float], two_state.Axis[float]]:
        """The prediction of x and of y for a step no earlier than the last that measured it."""
        steps = step - self.seen if self.seen > -math.inf else 0.0
        motion = steps * self._model.dt, self._model.process_noise(steps)
        x, y = (two_state.predict(load(self._state, at), *motion) for at in (0, AXIS))
        return x, y

    def take(self, step: int, table: Floats, sigmas: Floats) -> list[str | None]:
        """The `row_table` of one step, no earlier than `seen`. Says why any row is left out."""
        weights = [0.0] * (2 * len(table))
        rows = table.ravel().tolist(), sigmas.tolist(), 0, len(table)
        gate = self._limits, weights, [0.0] * filtering.SUMS
        model = self._model
        before = self._state[:BELIEF]
        x, y = self.at(step)
        event = filtering.step_track(self._state, 0, step, x, y, *rows, model.dt, model.memory, *gate)
        if self.seen < step:  # Keep the state at the last step that measured it, where a tracklet belongs.
            self._state[:BELIEF] = before
        self.withdrawn += event == filtering.STARTS_OVER
        return [
            None if weight == 1 else "rejected" if weight == 0 else "unanchored" for weight in weights[::2]
        ]
