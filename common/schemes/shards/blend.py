"""One estimate per vehicle from the shards that hold it.

Their errors are correlated in unknown ways, so their information cannot be added. A weighted mean is
safe whatever the correlation: its covariance is at most the same mean of the covariances. The weights
favour the surest shard and are zero for one that is still maturing, so an estimate passes smoothly
from shard to shard.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Ints, expect
from codedtrack.common.tracking.fleet_belief import FleetBelief, Pairs
from codedtrack.common.wire import record

# A shard has no weight once its variance is this much above the least, as a share of it.
_WIDTH = 1.0
# Shards this many standard deviations apart have gated differently, and then the home shard is right.
_DISSENT = 8.0


@record("shard_view")
@dataclass(frozen=True)
class ShardView:
    """What one shard knows of its vehicles, each on its own."""

    belief: FleetBelief
    core: Bools
    margin: Floats | None = None  # (n, 3) to add to each axis's covariance, once the weights are chosen

    def check(self) -> None:
        expect("core", self.core, len(self.belief.ids))
        if self.margin is not None:
            expect("margin", self.margin, len(self.core), 3)


def _weights(who: Ints, n: int, mean: Floats, own: Floats, core: Bools) -> Floats:
    """For each seat, w ∝ max(1 − (variance/least − 1)/width, 0)². Those of one vehicle sum to 1."""
    variance = own[:, 0, 0] + own[:, 0, 1] + 1e-300
    home = np.empty(n, np.int64)
    home[who] = np.arange(len(who))
    home[who[core]] = np.flatnonzero(core)
    gap = mean[:, 0] - mean[:, 0].take(home[who], 0)
    agrees = gap[:, 0] ** 2 + gap[:, 1] ** 2 <= _DISSENT**2 * (variance + variance[home[who]])
    least = np.full(n, np.inf)
    np.minimum.at(least, who[agrees], variance[agrees])
    weight = agrees * np.maximum(1 - (variance / least[who] - 1) / _WIDTH, 0.0) ** 2
    return np.asarray(weight / np.bincount(who, weight, n)[who])


def _summed(who: Ints, n: int, weight: Floats, table: Floats) -> Floats:
    """Σ w·table over each vehicle's seats."""
    columns = table.reshape(len(table), -1).T * weight
    return np.array([np.bincount(who, column, n) for column in columns]).T.reshape(n, *table.shape[1:])


def blend(views: Sequence[ShardView]) -> FleetBelief:
    """The views must hold at least one vehicle among them."""
    beliefs = [view.belief for view in views]
    # Asking for the first places too makes NumPy merge the sorted lists, rather than sort them anew.
    ids, _, who = np.unique(np.concatenate([b.ids for b in beliefs]), return_index=True, return_inverse=True)
    mean = np.concatenate([b.mean for b in beliefs])
    own = np.concatenate([b.own for b in beliefs])
    n = len(ids)
    seen = np.full(len(ids), np.iinfo(np.int64).min)
    weight = _weights(who, n, mean, own, np.concatenate([view.core for view in views]))
    np.maximum.at(seen, who, np.concatenate([belief.seen for belief in beliefs]))
    places = np.split(who, np.cumsum([len(belief.ids) for belief in beliefs])[:-1])
    sent = [(b.pairs, place) for b, place in zip(beliefs, places, strict=True) if b.pairs is not None]
    columns = zip(*((place[p.first], place[p.second], p.mean, p.cov) for p, place in sent), strict=True)
    pairs = Pairs(*map(np.concatenate, columns)) if sent else None
    margins = [np.zeros((len(view.core), 3)) if view.margin is None else view.margin for view in views]
    own += np.concatenate(margins)[..., None]
    mean = _summed(who, n, weight, mean)
    own = _summed(who, n, weight, own)
    return FleetBelief(beliefs[0].step, ids, seen, mean, own, [], pairs, ids)
