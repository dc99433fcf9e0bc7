"""Who has measured whom lately: the graph on which a fleet is cut."""

from dataclasses import dataclass, field

import numpy as np

from codedtrack.common.arrays import Floats, Ints, no_ints

# What is left of a link's weight after each period between cuts.
_DECAY = 0.25
# A link is dropped once it is this small a part of all that either end has. Being relative, the
# test keeps the links of vehicles that report seldom, and bounds the links per vehicle.
_NEGLIGIBLE = 0.01


@dataclass(frozen=True)
class Links:
    """Weighted edges between places in the roster. An edge may be listed more than once."""

    first: Ints = field(default_factory=no_ints)
    second: Ints = field(default_factory=no_ints)
    weight: Floats = field(default_factory=lambda: np.empty(0))

    def plus(self, first: Ints, second: Ints) -> "Links":
        weight = np.concatenate([self.weight, np.ones(len(first))])
        return Links(np.concatenate([self.first, first]), np.concatenate([self.second, second]), weight)

    def moved(self, place: Ints) -> "Links":
        """With each vehicle at its new place, and without those whose place is -1."""
        first, second = place[self.first], place[self.second]
        kept = (first >= 0) & (second >= 0)
        return Links(first[kept], second[kept], self.weight[kept])

    def degree(self, n: int) -> Floats:
        both = np.bincount(self.first, self.weight, n) + np.bincount(self.second, self.weight, n)
        return np.asarray(both, float)

    def aged(self, n: int) -> "Links":
        """One period older, with each edge listed once."""
        low, high = np.minimum(self.first, self.second), np.maximum(self.first, self.second)
        # low·n + high names an edge whichever end measured the other.
        keys, edge = np.unique(low * n + high, return_inverse=True)
        weight = np.bincount(edge, self.weight, len(keys))
        degree = self.degree(n)
        low, high = np.divmod(keys, max(n, 1))
        kept = weight > _NEGLIGIBLE * np.minimum(degree[low], degree[high]) + 1e-100
        return Links(low[kept], high[kept], np.asarray(_DECAY * weight[kept], float))
