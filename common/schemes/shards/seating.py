"""Which rows go to which stream: each goes to every stream that holds all of its vehicles."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from codedtrack.common.arrays import Bools, Ints, Texts, ascending, locate
from codedtrack.common.schemes.shards.roster import Census

# Up to this many cells, a table of vehicles by streams finds seats faster than a search does.
_LARGEST_TABLE = 2**20


@dataclass(frozen=True)
class Membership:
    members: Ints  # places in the roster
    ids: Texts
    core: Bools | None  # in a shard, whose home it is; None in a bin
    cost: float


@dataclass(frozen=True)
class Routed:
    """One stream's rows."""

    rows: Ints  # positions among the step's rows
    reporter: Ints  # places among the stream's members
    target: Ints
    counted: Bools  # true in just one stream for each row


def _cost(groups: Ints) -> float:
    """About the milliseconds that a step takes, from the sizes of a stream's groups."""
    dense = groups[groups > 1] / 100
    return float(0.5 + 0.002 * groups.sum() + (0.15 + 0.5 * dense + 0.7 * dense**3).sum())


def _spans(labels: Ints, count: int) -> Iterator[Ints]:
    """The positions that hold each of 0 to count - 1."""
    order = ascending(labels, count)
    ends = np.cumsum(np.bincount(labels, minlength=count)).tolist()
    return (order[start:end] for start, end in zip([0, *ends], ends, strict=False))


class Seating:
    """Every seat, in a bin or a shard, in order of vehicle. The arrays here have one entry per seat."""

    def __init__(self, roster: Census) -> None:
        binned = np.flatnonzero(roster.bin >= 0)
        vehicle = np.append(binned, roster.cut.seats.vehicle)
        share = np.append(roster.bin[binned], roster.cut.seats.share)
        order = np.argsort(vehicle, kind="stable")
        vehicle = vehicle[order]
        share = share[order]
        shares, self._stream = np.unique(share, return_inverse=True)
        self._keys = vehicle * len(shares) + self._stream  # ascending
        self._by_key = None
        if (cells := len(roster.ids) * len(shares)) <= _LARGEST_TABLE:
            self._by_key = np.full(cells, -1, np.int32)
            self._by_key[self._keys] = np.arange(len(vehicle))
        # By vehicle: how many seats it has, and the first of them.
        self._count = np.bincount(vehicle, minlength=len(roster.ids))
        self._start = np.cumsum(self._count) - self._count
        self._at_home = (roster.cut.home[vehicle] == share) | (roster.bin[vehicle] >= 0)
        self._slot = np.empty(len(vehicle), np.int64)
        self.streams: dict[int, Membership] = {}
        for number, at in zip(shares.tolist(), _spans(self._stream, len(shares)), strict=True):
            members = vehicle[at]
            self._slot[at] = np.arange(len(at))
            core = None
            if roster.bin[members[0]] >= 0:
                sizes = np.unique(roster.group[members], return_counts=True)[1]
            else:
                core = self._at_home[at]
                sizes = np.array([len(members)])
            self.streams[number] = Membership(members, roster.ids[members], core, _cost(sizes))

    def _seat(self, vehicle: Ints, stream: Ints) -> Ints:
        """Each vehicle's seat in its stream, or -1."""
        keys = vehicle * len(self.streams) + stream
        return locate(self._keys, keys) if self._by_key is None else self._by_key.take(keys).astype(np.int64)

    def route(self, reporter: Ints, target: Ints) -> tuple[dict[int, Routed], Bools]:
        """Each stream's rows, and which rows no stream holds. Vehicles are places in the roster."""
        # Try the seats of the end that has fewer, since a roadside unit may sit in every shard.
        other = np.where(target < 0, reporter, target)
        swapped = self._count[other] < self._count[reporter]
        near, far = np.where(swapped, other, reporter), np.where(swapped, reporter, other)
        tries = self._count[near]
        # One entry per row and seat of its near end. A row's k-th entry is that vehicle's k-th seat.
        row = np.repeat(np.arange(len(near)), tries)
        first_entry = np.cumsum(tries) - tries
        seat = np.arange(len(row)) + (self._start[near] - first_entry)[row]
        beside = self._seat(far[row], self._stream[seat])
        held = np.flatnonzero(beside >= 0)
        row = row[held]
        seat = seat[held]
        beside = beside[held]
        mine = np.where(swapped[row], beside, seat)  # the reporter's
        theirs = seat + beside - mine

        # The reporter's home counts a row if it can, as its filter is sure to be mature.
        at_home = np.flatnonzero(self._at_home[mine])
        counter = np.full(len(near), -1)
        counter[row] = np.arange(len(row))
        counter[row[at_home]] = at_home
        counted = counter[row] == np.arange(len(row))
        first = self._slot[mine]
        second = np.where(target[row] < 0, -1, self._slot[theirs])
        spans = zip(self.streams, _spans(self._stream[mine], len(self.streams)), strict=True)
        routed = {share: Routed(row[at], first[at], second[at], counted[at]) for share, at in spans}
        return routed, counter < 0
