"""A plain fleet's heights and yaws at the monitor: from the encoder's plans to the estimates."""

from dataclasses import replace

from codedtrack.common.arrays import Floats
from codedtrack.common.estimate import Estimate
from codedtrack.common.models.height_yaw import FORWARD, HeightYawStates
from codedtrack.common.net.messages import Plan
from codedtrack.common.rows import Rows
from codedtrack.common.run import Run

_STEPS_TO_REPAY = 100  # for which to load compiled code, if there is any; compiling it would miss deadlines
_MOST_ROUNDS = 100_000


class HeightYawFilters:
    def __init__(self, run: Run, states: HeightYawStates | None) -> None:
        self.states = states  # None until there is a height or a yaw
        self._gauges = run.height_yaw
        self._shown = {name for name in self._gauges if name in run.feed.sensors}
        self._held: dict[int, Rows] = {}  # by the step that was sealed with them
        if self._shown:
            FORWARD.prepare(min(run.feed.vehicles * _STEPS_TO_REPAY, _MOST_ROUNDS))

    def note(self, plan: Plan) -> None:
        if plan.gauges is not None and len(plan.gauges) and self._gauges:
            self._held[plan.step] = plan.gauges

    def added_to(self, estimate: Estimate, gnss_variance: Floats | float) -> Estimate:
        """Estimates must come in order."""
        for step in sorted(step for step in self._held if step <= estimate.step):
            self.states = (self.states or HeightYawStates()).updated(
                [*self._gauges.values()], self._held.pop(step)
            )
        if self.states is None and not self._shown:
            return estimate
        states = self.states or HeightYawStates()
        for name, gauge in self._gauges.items():
            if name not in self._shown and states.has_any(gauge.column):
                self._shown.add(name)
        time = estimate.step * estimate.dt
        found = {
            name: self._gauges[name].at(time, states.of(self._gauges[name], estimate.names), gnss_variance)
            for name in self._shown
        }
        return replace(estimate, height=found.get("z"), yaw=found["yaw"][:, 0] if "yaw" in found else None)
