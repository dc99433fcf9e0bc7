"""Rauch-Tung-Striebel smoothing of the cooperative filter, in the Bryson-Frazier form.

That form inverts no covariance, so it passes through joints that merge and states that start or end. Going
back through the filter's changes it carries λ and Λ, with which x̂ₛ = x̂ + P·λ and Pₛ = P − P·Λ·P.
"""

from collections.abc import Sequence

import numpy as np

from codedtrack.common.arrays import Floats
from codedtrack.common.models.cooperative.joint import Change, Joint, blockwise
from codedtrack.common.models.cooperative.motion import SIZE


class Hindsight:
    """What later rows say about each joint, as of some point of the filter's run. It starts at the end."""

    def __init__(self) -> None:
        self._adjoints: dict[str, tuple[Floats, Floats]] = {}  # λ and Λ, by the joint's first vehicle

    def smoothed(self, joint: Joint) -> tuple[Floats, Floats]:
        """The mean (n, SIZE), and each vehicle's own covariance (n, SIZE, SIZE)."""
        n = len(joint.ids)
        own = np.einsum("aiaj->aij", joint.cov.reshape(n, SIZE, n, SIZE))
        if (adjoint := self._adjoints.get(joint.ids[0])) is None:
            return joint.mean, own
        lines = joint.cov.reshape(n, SIZE, -1)
        return joint.mean + lines @ adjoint[0], own - (joint.cov @ adjoint[1]).reshape(lines.shape) @ lines.mT

    def undo(self, changes: Sequence[Change]) -> None:
        """Go back through one step's changes."""
        for change in reversed(changes):
            adjoint = self._adjoints.pop(change.child[0], None) if change.child else None
            if adjoint is None and change.update is None:
                continue
            size = len(change.child) * SIZE
            pull, weight = adjoint or (np.zeros(size), np.zeros((size, size)))
            if change.update is not None:
                pull, weight = _before_update(pull, weight, *change.update)
            elif change.forward is not None and change.forward.ndim == 3:
                pull = (pull.reshape(-1, 1, SIZE) @ change.forward).ravel()
                weight = blockwise(change.forward.mT, weight)
            elif change.forward is not None:
                pull = pull @ change.forward
                weight = change.forward.T @ weight @ change.forward
            first = 0
            for parent in filter(None, change.parents):
                block = slice(first, first := first + len(parent) * SIZE)
                self._adjoints[parent[0]] = pull[block], weight[block, block]


def _before_update(
    pull: Floats, weight: Floats, H: Floats, weighted: Floats, gain: Floats, innovation: Floats
) -> tuple[Floats, Floats]:
    """λ⁻ = Hᵀ·S⁻¹·y + (I − K·H)ᵀ·λ and Λ⁻ = Hᵀ·S⁻¹·H + (I − K·H)ᵀ·Λ·(I − K·H), where `gain` is Kᵀ."""
    half = weight - (weight @ gain.T) @ H
    both = half + H.T @ (weighted - gain @ half)
    return pull + (innovation - gain @ pull) @ H, (both + both.T) / 2
