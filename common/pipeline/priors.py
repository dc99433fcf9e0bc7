"""The last few estimates that the monitor broadcast."""

from codedtrack.common.models.base import AnyModel
from codedtrack.common.run import Run
from codedtrack.common.tracking.belief import Belief


class Priors:
    def __init__(self, run: Run, room: int) -> None:
        self._model: AnyModel = run.model
        self._room = room
        self._start: Belief = self._model.start(0)
        self._beliefs: dict[int, tuple[Belief, bool]] = {}
        self._predictions: dict[int, Belief] = {}
        self.newest = -1

    def add(self, belief: Belief, complete: bool) -> None:
        if type(belief) is not type(self._start):
            raise ValueError("an estimate of another model")
        if self.is_complete(belief.step) and not complete:
            return
        self._beliefs[belief.step] = (belief, complete)
        self._predictions.pop(belief.step + 1, None)
        self.newest = max(self.newest, belief.step)
        if len(self._beliefs) > self._room:
            oldest = min(self._beliefs)
            del self._beliefs[oldest]
            self._predictions.pop(oldest + 1, None)

    def is_complete(self, step: int) -> bool:
        return step in self._beliefs and self._beliefs[step][1]

    def latest(self, step: int) -> Belief:
        """The newest estimate up to this step, or else the model's own prior."""
        at = step if step in self._beliefs else max((s for s in self._beliefs if s <= step), default=None)
        return self._start if at is None else self._beliefs[at][0]

    def predicted(self, step: int) -> Belief:
        """The prediction for a step from the newest estimate before it."""
        if step in self._predictions:
            return self._predictions[step]
        prediction: Belief = self._model.predict(self.latest(step - 1), step)
        if step - 1 in self._beliefs:
            self._predictions[step] = prediction
        return prediction
