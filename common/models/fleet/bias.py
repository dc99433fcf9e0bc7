"""The GNSS error that averaging cannot remove, which is added to published variances and never fed back.

Successive fixes share most of their error, so a filter that takes them as independent grows surer than it
should. No innovation shows that error. What can be seen is how good the receiver says that it is, σ, and how
far its fixes lie from the track, s, which grows where signals are reflected. Each axis gets

    (0.6·σ)² + (2·s)² + (0.1 m)²

with σ and s averaged over the vehicle's recent fixes. A fix's height gets a multiple of that.

A phone mixes fixes of 5 m with some of 1,500 m. Those hardly move the track, and so hardly count here.
"""

import math

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Ints
from codedtrack.common.estimation.two_state import N, not_negative
from codedtrack.common.models.fleet.unlinked.cells import Carried, Cells
from codedtrack.common.models.height_yaw import FULL_GAIN
from codedtrack.common.native.compiled import Loop, Reals, Wholes

_OF_SIGMA, _OF_SCATTER, _LEAST = 0.6, 2.0, 0.1
# In sigmas. No fix that passes the gate is further, but live, the gate's verdict may not be in yet.
_FURTHEST = 6.0
_FADING = 30.0  # seconds
_OUTDATED = 10.0  # Fixes over this many times as coarse as the newest count for less.
_TINY = 1e-300

# A vehicle's record: the faded weight of its fixes, and their mean distance from the track and mean σ.
WEIGHT, SCATTER, SIGMA, RECORD = range(4)


def decay(seconds: float) -> float:
    return math.exp(-seconds / _FADING)


def evidence(owner: Ints, offsets: Floats, sigmas: Floats, rejected: Bools, variances: Floats) -> Floats:
    """For each owner: the weight of its fixes, and the weighted sums of their distances and sigmas.

    `offsets` (r, 2) lead from the track to the fixes, and `variances` are those of the owners' x after them.
    A rejected fix moves nothing, so it says nothing.
    """
    size = len(variances)
    distances = np.minimum(np.sqrt(offsets[:, 0] ** 2 + offsets[:, 1] ** 2), _FURTHEST * sigmas)
    # The gain is the variance after a fix over the fix's own.
    needed = FULL_GAIN * sigmas * sigmas + _TINY
    weights = np.minimum(variances[owner] + _TINY, needed) / needed
    owner = np.where(rejected | np.isnan(distances), size, owner)
    sums = np.empty((size, RECORD))
    for column, values in ((WEIGHT, weights), (SCATTER, weights * distances), (SIGMA, weights * sigmas)):
        sums[:, column] = np.bincount(owner, values, size + 1)[:size]
    return sums


def _faded(record: tuple[N, N, N], factor: float, count: N, distances: N, sigmas: N) -> tuple[N, N, N]:
    """A record after one more step's `evidence`, for floats or arrays."""
    weight, scatter, sigma = record
    coarse = count * sigma
    kept = 1 - not_negative(coarse - _OUTDATED * sigmas) / (coarse + _TINY)
    weight = weight * kept * kept * factor + count
    share = 1 / (weight + _TINY)
    return weight, scatter + (distances - count * scatter) * share, sigma + (sigmas - coarse) * share


def fade(
    cells: int,
    backward: int,
    vehicles: Wholes,
    arrives: Wholes,
    factor: float,
    state: Reals,
    table: Reals,
) -> None:
    """Along a log's cells, in either direction: turn each one's `evidence` into its vehicle's record."""
    for done in range(cells):
        cell = cells - 1 - done if backward else done
        at = vehicles[cell] * RECORD
        if arrives[cell] and not backward:
            state[at + WEIGHT] = state[at + SCATTER] = state[at + SIGMA] = 0.0
        line = cell * RECORD
        before = state[at + WEIGHT], state[at + SCATTER], state[at + SIGMA]
        record = _faded(before, factor, table[line + WEIGHT], table[line + SCATTER], table[line + SIGMA])
        state[at + WEIGHT], state[at + SCATTER], state[at + SIGMA] = record
        table[line + WEIGHT], table[line + SCATTER], table[line + SIGMA] = record
        if arrives[cell] and backward:
            state[at + WEIGHT] = state[at + SCATTER] = state[at + SIGMA] = 0.0


FADE = Loop(fade)


def both_ways(before: Floats, after: Floats) -> Floats:
    """One record from those of the past and of the future."""
    weights = [
        np.where(each[:, SIGMA] > 0, each[:, WEIGHT] + _TINY, 0.0)[:, None] for each in (before, after)
    ]
    total = np.maximum(weights[0] + weights[1], _TINY)
    return np.asarray(before * (weights[0] / total) + after * (weights[1] / total))


def variance(records: Floats, sigma_gnss: float) -> Floats:
    """A vehicle with no fix has the error of those that place it, for which `sigma_gnss` stands."""
    sigma = np.where((records[:, WEIGHT] > 0) | (records[:, SIGMA] > 0), records[:, SIGMA], sigma_gnss)
    return np.asarray((_OF_SIGMA * sigma) ** 2 + (_OF_SCATTER * records[:, SCATTER]) ** 2 + _LEAST**2)


class Fading:
    """Each vehicle's record, carried from one table of cells to the next in one direction."""

    def __init__(self, dt: float, backward: bool) -> None:
        self._dt = dt
        self._backward = backward
        self._state = Carried(RECORD)
        self._step: int | None = None  # the last one passed

    def records(self, cells: Cells, arrives: Ints, table: Floats) -> Floats:
        """Turn the cells' `evidence` into their records."""
        state = self._state.of(cells.names)
        before, self._step = self._step, int(cells.steps[-1])
        if before == self._step:  # Its fixes have been counted.
            return state[cells.vehicle]
        if self._backward or len(cells.steps) > 1:
            FADE(len(cells), self._backward, cells.vehicle, arrives, decay(self._dt), state, table)
            return table
        # One step needs no loop. Live, it may follow a gap.
        factor = decay(self._dt * (0 if before is None else max(self._step - before, 0)))
        weight, scatter, sigma = state[cells.vehicle].T * (arrives == 0)
        state[cells.vehicle] = table = np.column_stack(_faded((weight, scatter, sigma), factor, *table.T))
        return table
