"""Which rows go to which stream: each goes to every stream that holds all of its vehicles."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from codedtrack.common.arrays import Bools, Ints, Texts, locate
from codedtrack.common.schemes.shards.roster import Census


@dataclass(frozen=True)
class Seats:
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
    # NumPy sorts 16-bit integers by radix, in linear time.
    order = np.argsort(labels.astype(np.uint16) if count < 2**16 else labels, kind="stable")
    ends = np.cumsum(np.bincount(labels, minlength=count)).tolist()
    return (order[start:end] for start, end in zip([0, *ends], ends, strict=False))


class Seating:
    def __init__(self, roster: Census) -> None:
        binned, seats = np.flatnonzero(roster.bin >= 0), roster.cut.seats
        vehicle, share = np.append(binned, seats.vehicle), np.append(roster.bin[binned], seats.share)
        order = np.argsort(vehicle, kind="stable")
        vehicle, share = vehicle[order], share[order]
        shares, self._stream = np.unique(share, return_inverse=True)
        self._keys = vehicle * len(shares) + self._stream
        self._count = np.bincount(vehicle, minlength=len(roster.ids))
        self._start = np.cumsum(self._count) - self._count
        self._at_home = (roster.cut.home[vehicle] == share) | (roster.bin[vehicle] >= 0)
        self._slot = np.empty(len(vehicle), np.int64)
        self.streams: dict[int, Seats] = {}
        for number, at in zip(shares.tolist(), _spans(self._stream, len(shares)), strict=True):
            members, self._slot[at] = vehicle[at], np.arange(len(at))
            if roster.bin[members[0]] >= 0:
                core, sizes = None, np.unique(roster.group[members], return_counts=True)[1]
            else:
                core, sizes = self._at_home[at], np.array([len(members)])
            self.streams[number] = Seats(members, roster.ids[members], core, _cost(sizes))

    def route(self, reporter: Ints, target: Ints) -> tuple[dict[int, Routed], Bools]:
        """Each stream's rows, and which rows no stream holds. Vehicles are places in the roster."""
        # Try the seats of the end that has fewer, since a roadside unit may sit in every shard.
        other = np.where(target < 0, reporter, target)
        swapped = self._count[other] < self._count[reporter]
        near, far = np.where(swapped, other, reporter), np.where(swapped, reporter, other)
        tries = self._count[near]
        row = np.repeat(np.arange(len(near)), tries)
        seat = np.arange(len(row)) + (self._start[near] - np.cumsum(tries) + tries)[row]
        beside = locate(self._keys, far[row] * len(self.streams) + self._stream[seat])
        held = np.flatnonzero(beside >= 0)
        row, seat, beside = row[held], seat[held], beside[held]
        mine, theirs = np.where(swapped[row], beside, seat), np.where(swapped[row], seat, beside)

        # The reporter's home counts a row if it can, as its filter is sure to be mature.
        counter, at_home = np.full(len(near), -1), np.flatnonzero(self._at_home[mine])
        counter[row] = np.arange(len(row))
        counter[row[at_home]] = at_home
        counted = counter[row] == np.arange(len(row))
        first, second = self._slot[mine], np.where(target[row] < 0, -1, self._slot[theirs])
        spans = zip(self.streams, _spans(self._stream[mine], len(self.streams)), strict=True)
        routed = {share: Routed(row[at], first[at], second[at], counted[at]) for share, at in spans}
        return routed, counter < 0
