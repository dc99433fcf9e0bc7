"""The GNSS error that averaging cannot remove, which is added to published variances and never fed back.

Successive fixes share most of their error, so a filter that takes them as independent grows surer than it
should. No innovation shows that error. What can be seen is how good the receiver says that it is, σ, and how
far its fixes lie from the track, s, which grows where signals are reflected. Each axis gets

    (0.6·σ)² + (2·s)² + (0.1 m)²

with σ and s averaged over the vehicle's recent fixes. A fix's height gets a multiple of that, in `gauges`.

A phone mixes fixes of 5 m with some of 1,500 m. Those hardly move the track, and so hardly count here.
"""

import math
from typing import Literal

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Ints, Texts, locate, no_texts
from codedtrack.common.estimate import Estimate
from codedtrack.common.models.fleet.model import FleetModel
from codedtrack.common.models.height_yaw import FULL_GAIN
from codedtrack.common.native.compiled import Reals, Wholes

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
        count = table[cell * RECORD + WEIGHT]
        allowed = _OUTDATED * table[cell * RECORD + SIGMA]
        if allowed < count * state[at + SIGMA]:
            kept = allowed / (count * state[at + SIGMA])
            state[at + WEIGHT] *= kept * kept
        state[at + WEIGHT] = state[at + WEIGHT] * factor + count
        table[cell * RECORD + WEIGHT] = state[at + WEIGHT]
        for column in range(SCATTER, RECORD):
            if count:
                state[at + column] += (table[cell * RECORD + column] - count * state[at + column]) / state[
                    at + WEIGHT
                ]
            table[cell * RECORD + column] = state[at + column]
        if arrives[cell] and backward:
            state[at + WEIGHT] = state[at + SCATTER] = state[at + SIGMA] = 0.0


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


class LiveBias:
    """The same as `fade`, from one estimate to the next."""

    def __init__(self, setting: float | Literal["auto"] | None, model: FleetModel) -> None:
        self._setting = setting
        self._model = model
        self._ids = no_texts()
        self._step = -1
        self._seen = np.empty(0)  # the last step that measured each
        self._records = np.empty((0, RECORD))

    def variance(self, estimate: Estimate) -> Floats:
        """What to add on each axis, for each vehicle of an estimate that is still in the plane."""
        if not isinstance(self._setting, str):
            return np.full(len(estimate.names), (self._setting or 0.0) ** 2)
        if estimate.step > self._step:
            self._note(estimate)
        return variance(self._records_of(estimate.names), self._model.sigma_gnss)

    def _records_of(self, ids: Texts) -> Floats:
        return np.append(self._records, np.zeros((1, RECORD)), axis=0)[locate(self._ids, ids)]

    def _note(self, estimate: Estimate) -> None:
        model = self._model
        fixes = estimate.fixes
        self._records[self._seen < estimate.step - model.memory] = 0.0  # The filter has forgotten these.
        records = self._records_of(estimate.names)
        records[:, WEIGHT] *= decay((estimate.step - self._step) * model.dt)
        if fixes is not None and fixes.sigma is not None and len(records):
            owner = locate(estimate.names, fixes.ids)
            state = estimate.mean[owner]
            offsets = fixes.xy - state[:, :2] - (fixes.time - estimate.time)[:, None] * state[:, 2:]
            sums = evidence(owner, offsets, fixes.sigma, fixes.rejected | (owner < 0), estimate.cov[:, 0, 0])
            before = sums[:, WEIGHT] * records[:, SIGMA] + _TINY
            records[:, WEIGHT] *= (np.minimum(_OUTDATED * sums[:, SIGMA] + _TINY, before) / before) ** 2
            records[:, WEIGHT] += sums[:, WEIGHT]
            news = sums[:, SCATTER:] - sums[:, WEIGHT, None] * records[:, SCATTER:]
            records[:, SCATTER:] += news / np.maximum(records[:, WEIGHT, None], _TINY)
        self._ids = estimate.names
        self._step = estimate.step
        self._seen = estimate.step - np.rint(np.asarray(estimate.silent_for) / model.dt)
        self._records = records
