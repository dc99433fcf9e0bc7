"""The encoder's record of a fleet: who is in it, who is linked to whom, and which streams hold whom.

Linked vehicles form a group. A group that fits is exact, and sits whole in a bin: a stream that holds
several groups and shares no vehicle with another. Larger groups go to the overlapping shards for good.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Ints, Texts, locate, no_ints, no_texts
from codedtrack.common.models.fleet.filter import components
from codedtrack.common.schemes.shards.cut import Cut, Limits, adopt, recut
from codedtrack.common.schemes.shards.links import Links
from codedtrack.common.tracking.fleet_belief import FleetBelief

# What an unlinked vehicle adds to a bin's load, where a linked one adds 1. Each stream costs as much in
# messages and calls as the arithmetic of thousands of them, so beyond a few bins they grow, up to a point.
_SINGLE_LOAD, _LEAST_SINGLE_LOAD, _FEW_BINS = 1 / 4, 1 / 16, 4


@dataclass(frozen=True)
class Census:
    ids: Texts = field(default_factory=no_texts)  # sorted; the arrays below follow it
    seen: Ints = field(default_factory=no_ints)  # the last step with a row
    heard: Ints = field(default_factory=no_ints)  # the number of steps with rows
    group: Ints = field(default_factory=no_ints)  # named by the place of one of its members
    bin: Ints = field(default_factory=no_ints)  # the share that filters it exactly, or -1
    cut: Cut = field(default_factory=Cut)
    links: Links = field(default_factory=Links)
    aged: int = 0  # the step of the last cut
    unused: int = 0  # the first share number that no stream has had

    @staticmethod
    def inheriting(belief: FleetBelief) -> "Census":
        """The vehicles and groups of an earlier encoder's estimate, not yet placed."""
        n = len(belief.ids)
        group = np.arange(n)
        nowhere = np.full(n, -1)
        for each in belief.groups:
            group[each.members] = each.members[0]
        return Census(belief.ids, belief.seen, np.zeros(n, np.int64), group, nowhere, Cut(nowhere, nowhere))


def enrol(roster: Census, step: int, ids: Texts, patience: int) -> tuple[Census, Ints, Ints | None]:
    """Note that these vehicles have rows, and forget those silent for more than `patience` steps.

    Also returns the places of `ids` and, if anyone came or went, the new places of the old vehicles.
    """
    at = locate(roster.ids, ids)
    stays = roster.seen >= step - patience
    place = None
    if np.count_nonzero(at < 0) or np.count_nonzero(~stays):
        everyone = np.union1d(roster.ids[stays], ids)
        place = np.where(stays, locate(everyone, roster.ids), -1)
        n = len(everyone)
        kept = place[stays]
        at = locate(everyone, ids)
        seen = np.full(n, step)
        heard = np.zeros(n, np.int64)
        group = np.arange(n)
        bin = np.full(n, -1)
        leader = np.empty(len(stays), np.int64)
        leader[roster.group[stays]] = kept
        seen[kept] = roster.seen[stays]
        heard[kept] = roster.heard[stays]
        bin[kept] = roster.bin[stays]
        group[kept] = leader[roster.group[stays]]
        cut = roster.cut.moved(place, n)
        links = roster.links.moved(place)
        roster = Census(everyone, seen, heard, group, bin, cut, links, roster.aged, roster.unused)
    seen = roster.seen.copy()
    heard = roster.heard.copy()
    seen[at] = step
    heard[at] += 1
    return replace(roster, seen=seen, heard=heard), at, place


def _loads(group: Ints, exact: Bools, room: int) -> Floats:
    """The load of each group, by its name."""
    size = np.bincount(group[exact], minlength=len(group))
    spread = _FEW_BINS * room / (np.count_nonzero(size == 1) + 1)
    return np.where(size == 1, min(max(spread, _LEAST_SINGLE_LOAD), _SINGLE_LOAD), size)


def _binned(group: Ints, bin: Ints, exact: Bools, size: int, unused: int) -> Ints:
    """Each exact group whole in one bin, with as few vehicles moved as will do."""
    n = len(group)
    load = _loads(group, exact, size)
    placed = exact & (bin >= 0)
    # bin·n + group names a pair, which // n and % n take apart again.
    pairs, counts = np.unique(bin[placed] * n + group[placed], return_counts=True)
    pairs = pairs[np.argsort(counts, kind="stable")]
    # By group. The last of repeated assignments stands, and that is the bin with most of its members.
    chosen = np.full(n, -1)
    chosen[pairs % n] = pairs // n
    housed = np.flatnonzero(chosen >= 0)
    names, which = np.unique(chosen[housed], return_inverse=True)
    totals = np.bincount(which, load[housed], len(names))
    for at in np.flatnonzero(totals > 2 * size).tolist():
        crowd = housed[which == at]
        extra = crowd[np.cumsum(load[crowd]) > size]
        chosen[extra] = -1
        totals[at] = totals[at] - load[extra].sum()
    if len(waiting := np.flatnonzero((chosen < 0) & (load > 0))):
        # Fill the emptiest bin, then open new ones.
        roomy = len(names) > 0 and totals.min() < size
        before = np.cumsum(load[waiting]) - load[waiting] + (totals.min() if roomy else size)
        turn = (before // size).astype(np.int64)
        chosen[waiting] = np.where(turn == 0, names[totals.argmin()] if roomy else -1, unused + turn - 1)
    return np.where(exact, chosen[group], -1)


def _regroup(roster: Census, first: Ints, second: Ints, limits: Limits) -> tuple[Census, Ints]:
    """Merge the groups that these links join and place them; return those left for new shards."""
    n = len(roster.ids)
    cut = roster.cut
    group = roster.group
    exact = cut.home < 0
    inside = exact[first] & exact[second]
    group = components(n, group[first[inside]], group[second[inside]])[group]
    host = np.full(n, -1)
    for mine, theirs in ((first, second), (second, first)):
        touching = exact[mine] & ~exact[theirs]
        host[group[mine[touching]]] = theirs[touching]
    leaves = exact & ((host >= 0) | (np.bincount(group[exact], minlength=n) > limits.size))[group]
    bin = _binned(group, roster.bin, exact & ~leaves, limits.size, roster.unused)
    if len(arrivals := np.flatnonzero(leaves)):
        cut = adopt(cut, arrivals, host[group[arrivals]], limits)
    unused = max(roster.unused, int(bin.max()) + 1)
    return replace(roster, group=group, bin=bin, cut=cut, unused=unused), arrivals[cut.home[arrivals] < 0]


def arrange(roster: Census, step: int, first: Ints, second: Ints, limits: Limits) -> Census:
    """Place everyone, given this step's links. `bin` and `cut` stay the same objects if nothing moves."""
    arrivals = no_ints()
    name = np.where(roster.cut.home < 0, roster.group, -1)
    if np.count_nonzero(name[first] != name[second]) or np.count_nonzero((roster.bin < 0) & (name >= 0)):
        roster, arrivals = _regroup(roster, first, second, limits)
    return refresh(replace(roster, links=roster.links.plus(first, second)), step, arrivals, limits)


def refresh(roster: Census, step: int, arrivals: Ints, limits: Limits) -> Census:
    """Age the links and recut the shards, if this step is their turn or there are `arrivals`."""
    if not len(arrivals) and step < roster.aged + limits.period:
        return roster
    n = len(roster.ids)
    links = roster.links.aged(n)
    cut = roster.cut
    unused = roster.unused
    if len(arrivals) or len(cut.seats.share):
        # SciPy's sparse matrices take a while to import, and only an encoder with shards needs them.
        from codedtrack.common.schemes.shards.graph import Graph

        cut = recut(cut, Graph(links, n), arrivals, roster.heard, limits, unused)
        unused = max(unused, int(cut.seats.share.max()) + 1, int(cut.wants.max()) + 1)
    return replace(roster, cut=cut, links=links, aged=step, unused=unused)
