"""Overlapping shards for the vehicles that are too many to filter jointly.

A vehicle has a seat in each shard that filters it. It takes a new seat knowing nothing, so that no
measurement is used twice, and needs some steps there to mature. The graph says which shard a vehicle
`wants`; that becomes its `home`, the one seat it cannot lose, only once it has matured there.
"""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Ints, locate, no_ints
from codedtrack.common.models.fleet import FleetModel

if TYPE_CHECKING:
    from codedtrack.common.schemes.shards.graph import Graph

# Shares of a shard's size: the core to aim for, and the most that a core may hold.
_CORE = 0.6
_FULL = 0.85
_HOPS = 8
_SETTLING_ROUNDS = 4
# How strongly a small core attracts vehicles, and how much a vehicle prefers the one it has.
_BALANCE = 2.0
_LOYALTY = 1.1
# A seat's score falls at most this fast, since a seat given up takes long to mature again.
_LINGER = 0.7
_LEAST_SCORE = 2e-3
_MATURE = -(2**40)
_KEY = 2**40  # more than any share number


@dataclass(frozen=True)
class Limits:
    size: int  # the most vehicles in one dense filter
    maturity: int  # steps with measurements that a new seat needs
    period: int  # steps between cuts

    @staticmethod
    def of(model: FleetModel, size: int) -> "Limits":
        # A constant-velocity filter forgets its start in about √(σ_position / (σ_accel·dt²)) steps.
        settling = math.sqrt(model.sigma_v2v / max(model.sigma_accel * model.dt**2, 1e-30))
        maturity = round(min(max(2 * settling, 4), 60))
        return Limits(size, maturity, min(max(maturity // 3, 2), 10))

    @property
    def core(self) -> float:
        return _CORE * self.size


@dataclass(frozen=True)
class Seats:
    """Sorted by vehicle, then share."""

    vehicle: Ints = field(default_factory=no_ints)
    share: Ints = field(default_factory=no_ints)
    since: Ints = field(default_factory=no_ints)  # the vehicle's count of measured steps when it sat down
    score: Floats = field(default_factory=lambda: np.empty(0))  # how much the shard's core depends on it

    @property
    def keys(self) -> Ints:
        """One number per seat, which sorts by vehicle and then by share."""
        return self.vehicle * _KEY + self.share

    def take(self, which: Bools | Ints) -> "Seats":
        return Seats(self.vehicle[which], self.share[which], self.since[which], self.score[which])


@dataclass(frozen=True)
class Cut:
    """`home` and `wants` hold a share for each vehicle of the roster, or -1 if it is not in shards."""

    home: Ints = field(default_factory=no_ints)
    wants: Ints = field(default_factory=no_ints)
    seats: Seats = field(default_factory=Seats)

    def moved(self, place: Ints, n: int) -> "Cut":
        """With each vehicle at its new place among n, and without those whose place is -1."""
        home = np.full(n, -1)
        wants = np.full(n, -1)
        kept = place >= 0
        home[place[kept]] = self.home[kept]
        wants[place[kept]] = self.wants[kept]
        seats = replace(self.seats, vehicle=place[self.seats.vehicle])
        seats = seats.take(seats.vehicle >= 0)
        # A shard left without seats has ended, and must not be revived by one who wanted it.
        return Cut(home, np.where(np.isin(wants, seats.share), wants, home), seats)


def _sizes(label: Ints) -> tuple[Ints, Ints]:
    return np.unique(label[label >= 0], return_counts=True)


def _rank(within: Ints, priority: Floats) -> Ints:
    """Each item's position among those with the same `within`, highest priority first."""
    order = np.lexsort((-priority, within))
    ordered = within[order]
    rank = np.empty_like(order)
    # Its place in the sorted list, less the place at which its `within` begins there.
    rank[order] = np.arange(len(order)) - np.searchsorted(ordered, ordered)
    return rank


def _seated(cut: Cut, offers: Seats, limits: Limits) -> Cut:
    """Give each shard its home vehicles, those that want it, and the best of the rest that fit."""
    lists = (cut.seats, offers)
    keys, at = np.unique(np.concatenate([each.keys for each in lists]), return_inverse=True)
    since = np.full(len(keys), -_MATURE)
    score = np.zeros(len(keys))
    np.minimum.at(since, at, np.concatenate([each.since for each in lists]))
    np.maximum.at(score, at, np.concatenate([each.score for each in lists]))
    vehicle, share = np.divmod(keys, _KEY)
    # Three tiers: at home, then wanting it, then by score.
    priority = (
        np.minimum(score, 1e3) + 1e4 * (cut.wants[vehicle] == share) + 1e5 * (cut.home[vehicle] == share)
    )
    live = np.isin(share, np.union1d(cut.home, cut.wants))
    kept = live & (priority >= _LEAST_SCORE) & (_rank(share, priority) < limits.size)
    return replace(cut, seats=Seats(vehicle, share, since, score).take(kept))


def adopt(cut: Cut, vehicles: Ints, hosts: Ints, limits: Limits) -> Cut:
    """Give each vehicle the home of its host at once, in the shards that have room for all they get."""
    shares = np.where(hosts >= 0, cut.home[hosts], -1)
    names, sizes = _sizes(np.concatenate([cut.home, shares]))
    welcome = np.isin(shares, names[sizes <= limits.size])
    vehicles = vehicles[welcome]
    hosts = hosts[welcome]
    home = cut.home.copy()
    wants = cut.wants.copy()
    home[vehicles] = home[hosts]
    wants[vehicles] = wants[hosts]
    # Seats at home and where it will go; the next cut gives it the rest.
    shares = np.concatenate([home[vehicles], wants[vehicles]])
    offers = Seats(np.tile(vehicles, 2), shares, np.full(len(shares), _MATURE), np.zeros(len(shares)))
    return _seated(Cut(home, wants, cut.seats), offers, limits)


def visit(cut: Cut, vehicles: Ints, hosts: Ints, heard: Ints, limits: Limits) -> Cut:
    """Give each vehicle a new seat in the home of its host, without waiting for the next cut."""
    return _seated(cut, Seats(vehicles, cut.home[hosts], heard[vehicles], np.ones(len(vehicles))), limits)


def _reshaped(cut: Cut, graph: "Graph", limits: Limits, unused: int) -> Ints:
    """What vehicles want after splitting full cores, or after giving up a small one (-1)."""
    wants = cut.wants.copy()
    names, sizes = _sizes(wants)
    split = sizes > _FULL * limits.size - 1
    # Otherwise change one thing at a time, and only once every shard has a core and is a home.
    calm = np.array_equal(names, _sizes(cut.home)[0])
    if calm and sizes.mean() > 1.15 * limits.core:
        split[sizes.argmax()] = True
    for name in names[split].tolist():
        members = np.flatnonzero(wants == name)
        for part in graph.divide(members, max(2, round(len(members) / limits.core)))[1:]:
            wants[part] = unused
            unused = unused + 1
    if calm and len(names) > 1 and not split.any():
        smallest = wants == names[sizes.argmin()]
        seats = cut.seats
        spare = sizes.sum() < 1.05 * limits.core * (len(names) - 1)
        elsewhere = np.count_nonzero(smallest[seats.vehicle] & (seats.share != wants[seats.vehicle]))
        # Its vehicles must have neighbouring shards to spread over, or else all fit in the next smallest.
        if (spare and elsewhere > sizes.min() / 2) or np.sort(sizes)[:2].sum() < 1.1 * limits.core:
            wants[smallest] = -1
    return wants


def _chosen(wants: Ints, sharded: Bools, scores: tuple[Ints, Ints, Floats], limits: Limits) -> Ints:
    """One round of label propagation, which favours small cores and overfills none."""
    vehicle, share, score = scores
    names, sizes = _sizes(wants)
    size = sizes[locate(names, share)]
    # appeal = score·(usual size / the core's size)²
    appeal = score * (limits.core / np.maximum(size, limits.core / 2)) ** _BALANCE
    appeal[wants[vehicle] == share] *= _LOYALTY
    best = np.zeros(len(wants))
    staying = np.full(len(wants), 1e-9)
    np.maximum.at(best, vehicle, appeal)
    staying[vehicle[wants[vehicle] == share]] = appeal[wants[vehicle] == share]
    moves = np.flatnonzero((appeal == best[vehicle]) & (appeal > staying[vehicle]) & sharded[vehicle])
    gain = appeal[moves] / staying[vehicle[moves]]
    # All choose at once, so a cap on the flow is what keeps the sizes from swinging.
    room = np.minimum(_FULL * limits.size - 2 - size[moves], limits.core / 8)
    moves = moves[(_rank(share[moves], gain) < room) | (wants[vehicle[moves]] < 0)]
    wants = wants.copy()
    wants[vehicle[moves]] = share[moves]
    wants[sharded & (wants < 0)] = names[sizes.argmin()]
    return wants


def recut(cut: Cut, graph: "Graph", arrivals: Ints, heard: Ints, limits: Limits, unused: int) -> Cut:
    """Follow the graph, and found shards for the `arrivals`, numbered from `unused`.

    `heard` counts the steps in which each vehicle was measured.
    """
    sharded = cut.home >= 0
    home = cut.home.copy()
    if len(arrivals):
        wants = cut.wants.copy()
        sharded[arrivals] = True
        parts = max(round(len(arrivals) / limits.core), math.ceil(len(arrivals) / (_FULL * limits.size - 2)))
        for number, part in enumerate(graph.divide(arrivals, parts)):
            wants[part] = unused + number
        for _ in range(_SETTLING_ROUNDS * (parts > 1)):
            settled = _chosen(wants, sharded, graph.diffuse(wants, _HOPS // 2), limits)[arrivals]
            wants[arrivals] = np.where(settled >= unused, settled, wants[arrivals])
        home[arrivals] = wants[arrivals]
    else:
        wants = _reshaped(cut, graph, limits, unused)
    vehicle, share, score = scores = graph.diffuse(wants, _HOPS)
    wants = _chosen(wants, sharded, scores, limits)

    # A vehicle that many measure, such as a roadside unit, matters to every shard that it touches.
    score = score * np.sqrt(graph.degree[vehicle] / max(graph.degree[sharded].mean(), 1e-100))
    members = np.flatnonzero(sharded)
    vehicle = np.concatenate([vehicle, members, members])
    share = np.concatenate([share, wants[members], home[members]])
    # Arrivals bring along all that is known of them.
    since = np.where(cut.home[vehicle] < 0, _MATURE, heard[vehicle])
    offers = Seats(vehicle, share, since, np.append(score, np.zeros(2 * len(members))))

    old = replace(cut.seats, score=_LINGER * cut.seats.score)
    ripe = old.take((wants[old.vehicle] == old.share) & (heard[old.vehicle] - old.since >= limits.maturity))
    home[ripe.vehicle] = ripe.share
    return _seated(Cut(home, wants, old), offers.take(sharded[vehicle]), limits)
