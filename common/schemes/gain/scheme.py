"""What the workers and the monitor do. The encoder's part needs the whole gain, and is a `Chain`."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Ints, Texts, expect, no_ints, no_texts
from codedtrack.common.models.linear.sparse import MarginalBelief, SparseModel
from codedtrack.common.pipeline.scheme import Decoded, Encoded, Scheme, Stages, Step, Worked
from codedtrack.common.run import Run
from codedtrack.common.schemes.gain import code, low_rank
from codedtrack.common.schemes.gain.low_rank import LowRankBelief, PendingUpdate
from codedtrack.common.tracking.belief import Belief
from codedtrack.common.tracking.fleet_belief import FleetBelief, as_fleet
from codedtrack.common.wire import record


@record("gain_notes")
@dataclass(frozen=True)
class GainNotes:
    """All that the monitor needs for a step, so that one that has just started can decode it."""

    update: PendingUpdate | None = None
    early: FleetBelief | None = None  # in place of an update: a fleet's estimate before it has a gain

    def check(self) -> None:
        if (self.update is None) == (self.early is None):
            raise ValueError("the notes must have an update or an estimate")


@record("fleet_gain_notes")
@dataclass(frozen=True)
class FleetGainNotes(GainNotes):
    ids: Texts = field(default_factory=no_texts)  # the vehicles of an update
    seen: Ints = field(default_factory=no_ints)  # and the last step that measured each

    def check(self) -> None:
        super().check()
        expect("seen", self.seen, len(self.ids))


class Gain(Scheme):
    """A step's result stands for all before it, and the decoder's memory is the filter itself."""

    stateful = True
    decodes_from_prior = False

    def stages(self) -> Stages:
        from codedtrack.common.schemes.gain.stages import STAGES  # They import this module.

        return STAGES

    def encode(self, step: Step) -> Encoded:
        raise TypeError("a Chain encodes the gain's steps")

    def work(self, state: Floats, task: Floats, prior: Belief | None) -> Worked:
        """The slice times the step's columns."""
        return Worked(state @ task)

    def enough(self, notes: GainNotes, planned: Collection[int], arrived: Collection[int]) -> bool:
        return notes.update is None or code.best(arrived)[1]

    def helps(self, notes: GainNotes, arrived: Collection[int]) -> bool:
        """Whether too few results still update some states. U's update needs every row of the product."""
        plain = notes.update is not None and notes.update.columns is None
        return plain and bool(code.plain(code.best(arrived)[0]))

    def _published(self, notes: GainNotes, belief: LowRankBelief, band: Floats) -> Belief:
        return MarginalBelief(belief.step, belief.mean[:, 0], band[0], belief.controls)

    def _mixed(self, updated: Belief, known: Bools, predicted: Belief, notes: GainNotes) -> Belief:
        """The first belief about the states that are `known`, and the second about the others."""
        assert isinstance(updated, MarginalBelief) and isinstance(predicted, MarginalBelief)
        assert isinstance(self.model, SparseModel)
        # The prediction was made before this step's controls were known.
        change = self.model.drift(updated.controls) - self.model.drift(predicted.controls)
        steered = predicted.mean + change * (updated.step > 0 or not self.model.at_first_step)
        variances = np.where(known, updated.variances, predicted.variances)
        return replace(updated, mean=np.where(known, updated.mean, steered), variances=variances)

    def decode(
        self, prior: Belief, notes: GainNotes, results: Mapping[int, Floats], memory: object
    ) -> Decoded:
        if (update := notes.update) is None:
            assert notes.early is not None
            return Decoded(notes.early, notes.early, exact=False)
        product, known = code.decode(results, len(update.prior.mean))
        posterior, exact = low_rank.finish(update, product)
        updated = self._published(notes, posterior, posterior.band(update.steady))
        if code.best(results)[1]:
            return Decoded(updated, posterior, exact)
        return Decoded(self._mixed(updated, known, prior, notes), memory, exact=False)


class FleetGain(Gain):
    """The states are each vehicle's position and then its velocity, with x and y side by side."""

    def _published(self, notes: GainNotes, belief: LowRankBelief, band: Floats) -> Belief:
        assert isinstance(notes, FleetGainNotes)
        own = np.column_stack([band[0, ::2], band[1, ::2], band[0, 1::2]])[..., None].repeat(2, axis=2)
        fleet = FleetBelief(belief.step, notes.ids, notes.seen, belief.mean.reshape(-1, 2, 2), own)
        return fleet.take(notes.seen >= belief.step - (self.model.memory or 0))

    def _mixed(self, updated: Belief, known: Bools, predicted: Belief, notes: GainNotes) -> Belief:
        assert isinstance(notes, FleetGainNotes)
        new = as_fleet(updated)
        old = as_fleet(predicted)
        new = new.take(new.among(notes.ids[known[::2]]))
        return FleetBelief.join([new, old.take(~old.among(new.ids))])


def for_run(run: Run) -> Gain:
    return Gain(run) if run.model.tracks is None else FleetGain(run)
