"""Into how many blocks the gain is cut, and which worker holds which slice."""

import itertools
import math
from collections.abc import Collection, Mapping

from codedtrack.common.run import Run
from codedtrack.common.schemes.gain import code

# Seconds for which the live workers must have stayed the same before the gain is dealt:
_FIRST = 0.25  # for the first time, since they join one by one
_FINER = 1.0  # in smaller slices, to more workers
_COARSER = 10.0  # in larger slices, to win back the rate's redundancy
_SHORT_HANDED = 5.0  # to fewer workers than a replay planned for, which are probably starting


def blocks_for(rate: float, workers: int) -> int:
    """k for n workers. The margin lets 0.66 stand for 2/3."""
    return max(1, math.floor(rate * workers + 0.05))


class Slicing:
    """While the workers can complete steps, a new k is loaded beside the old one, and no step waits."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self.blocks = 0  # the k in use, or 0 before the first deal
        self._coming = 0  # the k that is being loaded
        self._seats: dict[int, dict[str, int]] = {}  # by k, each worker's share
        self._crew: frozenset[str] = frozenset()
        self._changed = -math.inf

    @property
    def working(self) -> dict[str, int]:
        """Each worker's share of a step."""
        return self._seats.get(self.blocks, {})

    def shares(self, worker: str) -> list[int]:
        """What a worker should hold."""
        return [seats[worker] for seats in self._seats.values() if worker in seats]

    def _choose(self, alive: int, calm: float) -> None:
        planned = blocks_for(self._run.rate, self._run.pace.workers(alive))
        wanted = planned if planned <= alive else blocks_for(self._run.rate, alive)
        if not 0 < self.blocks <= alive:
            wait = _SHORT_HANDED if wanted < planned else 0.0 if self.blocks else _FIRST
            self.blocks = wanted if calm >= wait else self.blocks
            self._coming = 0
        elif wanted == self.blocks or self._coming > alive:
            self._coming = 0
        elif calm >= (_FINER if wanted > self.blocks else _COARSER):
            self._coming = wanted

    def _seat(self, blocks: int, held: Mapping[str, Collection[int]]) -> dict[str, int]:
        """Nobody moves. One that returns keeps its slice if it can, and a newcomer gets the first free."""
        seats = {name: share for name, share in self._seats.get(blocks, {}).items() if name in held}
        for name, shares in held.items():
            for share in shares if name not in seats else ():
                if code.blocks_of(share) == blocks and share not in seats.values():
                    seats[name] = share
        taken = set(seats.values())
        free = (share for share in itertools.count(code.share_of(blocks, 0)) if share not in taken)
        return seats | dict(zip([name for name in held if name not in seats], free, strict=False))

    def follow(self, held: Mapping[str, Collection[int]], now: float) -> None:
        """`held` has every live worker, with the shares whose slices it holds whole."""
        if held.keys() != self._crew:
            self._crew = frozenset(held)
            self._changed = now
        if held:
            self._choose(len(held), now - self._changed)
        self._seats = {blocks: self._seat(blocks, held) for blocks in (self.blocks, self._coming) if blocks}
        if held and self._coming and all(s in held[name] for name, s in self._seats[self._coming].items()):
            del self._seats[self.blocks]
            self.blocks = self._coming
            self._coming = 0
