"""`--missed-steps hold`: a hypothesis about how the paper scored the steps that it could not decode.

It is not in the paper's text. docs/experiments.md says how it was picked, and what it depends on.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from codedtrack.common.arrays import Floats
from codedtrack.common.pipeline.ledger import Outcome
from codedtrack.common.schemes import Decoded
from codedtrack.common.schemes.paper import PaperMds, latest_gains
from codedtrack.common.tracking.belief import Belief


class ThresholdMds(PaperMds):
    """Decodes from h coded estimates, as an erasure code would. Of fewer, it keeps only the gains."""

    def needed(self, notes: dict[str, Any]) -> int:
        return int(notes["size"])

    def updates_covariance(self, *_: object) -> bool:
        return True

    def decode(
        self,
        prior: Belief,
        notes: dict[str, Any],
        results: Mapping[int, Any],
        memory: dict[str, Floats] | None,
    ) -> Decoded:
        if self.enough(notes, range(notes["shares"]), results):
            return super().decode(prior, notes, results, memory)
        return Decoded(prior, latest_gains(notes["batch"], results, memory), informed=False)


class ZeroOrderHold:
    """Gives the last decoded estimate in place of a prediction. The filter itself predicts on."""

    def __init__(self) -> None:
        self._decoded: Belief | None = None

    def __call__(self, outcome: Outcome) -> Outcome:
        if outcome.status != "predicted":
            self._decoded = outcome.belief
        return outcome if self._decoded is None else replace(outcome, belief=self._decoded)
