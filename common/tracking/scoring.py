"""A run's figures of merit: its error against the truth, and how well the noise settings fit."""

import math
from array import array
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from codedtrack.common.arrays import Floats, Ints, Texts, locate
from codedtrack.common.counts import Counts, Tally
from codedtrack.common.estimate import Estimate, Points
from codedtrack.common.estimation import metrics
from codedtrack.common.rows import Reference, Rows
from codedtrack.common.tracking.fleet_belief import FleetBelief

_KEPT_STEPS = 100_000
FLEET_REMEDIES = {
    # By itself, --sigma-gnss would take the bias out of the sigmas.
    "gnss": "--sigma-gnss (or the log's own sigmas) and pass --gnss-bias auto, or else raise --sigma-accel",
    "v2v": "--sigma-v2v (or the log's own sigmas), or else --sigma-accel",
    "speed": "--sigma-speed (or the log's own sigmas), or else --sigma-accel",
}


class Truth(Protocol):
    def states(self, steps: Ints, names: Texts, vehicle: Ints) -> Floats:
        """x, y, vx, vy of `names[vehicle]` at these steps, or NaN. Steps must be asked for in order."""


def by_step(sizes: Ints, offsets: Floats, squares: Floats | None = None) -> dict[str, Floats]:
    """Each step's RMSE and NEES, over its vehicles whose true position is known; NaN if there are none.

    Steps have `sizes` vehicles, each with an error (axis, n) and with eᵀP⁻¹e over its four states.
    """
    errors = offsets[0] * offsets[0] + offsets[1] * offsets[1]
    step = np.where(np.isnan(errors), len(sizes), np.repeat(np.arange(len(sizes)), sizes))
    counts = np.bincount(step, minlength=len(sizes))[: len(sizes)]
    counts = np.where(counts, counts, np.nan)
    found = {"rmse": np.sqrt(np.bincount(step, errors, len(sizes))[: len(sizes)] / (2 * counts))}
    if squares is not None:
        found["nees"] = np.bincount(step, squares, len(sizes))[: len(sizes)] / (4 * counts)
    return found


def joint_nees(belief: FleetBelief, truth: Truth) -> float:
    """With the covariances between vehicles. NaN unless the truth has velocities too."""
    everyone = np.arange(len(belief.ids))
    true = truth.states(np.full(len(everyone), belief.step), belief.ids, everyone)
    at = np.flatnonzero(np.isfinite(true[:, 0]))
    return belief.nees(at, true[at]) if len(at) and np.isfinite(true[at]).all() else math.nan


class StepTruth:
    """The truth of one live step."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        placed = np.flatnonzero(np.isfinite(rows.values[:, 0] + rows.values[:, 1]))
        rows = rows.compact()
        self._names = rows.ids
        self._states = np.full((len(rows.ids) + 1, 4), np.nan)
        self._states[rows.reporter[placed[::-1]]] = rows.values.take(placed[::-1], 0)  # The first stands.

    def states(self, steps: Ints, names: Texts, vehicle: Ints) -> Floats:
        return self._states.take(locate(self._names, names)[vehicle], 0)

    def rmse(self, ids: Texts, positions: Floats) -> float:
        true = self._states.take(locate(self._names, ids), 0)
        return float(by_step(np.array([len(ids)]), (positions[:, :2] - true[:, :2]).T)["rmse"][0])

    def others(self, reference: Reference, fixes: Points | None) -> dict[str, float]:
        """The errors of the reference filters and of the raw fixes."""
        filters = {"ideal": reference.ideal, "alone": reference.alone}
        found = {name: self.rmse(rows.reporters, rows.values) for name, rows in filters.items() if rows}
        return known(found | ({} if fixes is None else {"raw": self.rmse(fixes.ids, fixes.xy)}))

    def compared(self, estimate: Estimate, reference: Reference) -> Estimate:
        rows = self._rows
        times = np.full(len(rows), estimate.time)
        truth = Points(rows.reporters, times, rows.values[:, :2], np.zeros(len(rows), bool))
        return replace(estimate, truth=truth, errors=estimate.errors | self.others(reference, estimate.fixes))


def known(errors: Mapping[str, float]) -> dict[str, float]:
    return {name: value for name, value in errors.items() if math.isfinite(value)}


def errors(belief: FleetBelief, reference: Reference, fixes: Points | None) -> dict[str, float]:
    """The errors of a step whose reference came after its estimate was out."""
    truth = StepTruth(reference.truth)
    own = {"rmse": truth.rmse(belief.ids, belief.mean[:, 0]), "nees": joint_nees(belief, truth)}
    return known(own) | truth.others(reference, fixes)


class Scores:
    """The errors of the latest steps."""

    def __init__(self) -> None:
        self._series: dict[str, array[float]] = {}
        self._summary: dict[str, Any] = {}
        self._summed = self._added = 0
        self._nees = np.zeros(2)  # a whole log's: the sum over all of its steps, and their number

    def add(self, values: dict[str, float]) -> None:
        self._added += 1
        for name, value in values.items():
            self._trimmed(name).append(value)

    def extend(self, errors: Mapping[str, Floats]) -> None:
        """A trajectory's, where NaN means that a step has none."""
        for name, values in errors.items():
            self._trimmed(name).extend(values[np.isfinite(values)].tolist())
        if "nees" in errors:
            self._nees += np.nansum(errors["nees"]), np.isfinite(errors["nees"]).sum()

    def _trimmed(self, name: str) -> "array[float]":
        series = self._series.setdefault(name, array("d"))
        if len(series) > 1.1 * _KEPT_STEPS:
            del series[:-_KEPT_STEPS]
        return series

    def _get(self, name: str) -> Floats:
        return np.array(self._series.get(name, array("d")))[-_KEPT_STEPS:]

    def summary(self, final: bool) -> dict[str, Any]:
        """Until the end it may be 2% behind: summing up hours of steps every second would cost deadlines."""
        if final or self._added - self._summed >= min(self._summed, _KEPT_STEPS) // 50:
            self._summary, self._summed = self._sum_up(), self._added
        return self._summary

    def _sum_up(self) -> dict[str, Any]:
        latency, age = self._get("latency"), self._get("age")
        nees = self._nees[:1] / self._nees[1] if self._nees[1] else self._get("nees")
        rmse = self._get("rmse")
        found: dict[str, Any] = {
            "rmse_p90": metrics.rmse_p90(rmse),
            "rmse_p90_uncut": metrics.uncut_p90(rmse),
            "ideal_rmse_p90": metrics.rmse_p90(self._get("ideal")),
            "gnss_alone_rmse_p90": metrics.rmse_p90(self._get("alone")),
            "nees": float(nees.mean()) if len(nees) else None,
            "age": float(age.mean()) if len(age) else None,
        }
        if len(latency):
            found["latency_p50"], found["latency_p99"] = np.percentile(latency, [50, 99]).tolist()
        return found


def remedy_of_states(sensor: str) -> str:
    return f"R of {sensor!r}, or else Q"


def fit_of(tally: Tally, remedy: Callable[[str], str | None]) -> dict[str, dict[str, Any]]:
    """By kind of sensor: the mean squared normalised innovation, which is 1 if the settings fit.

    A low figure gets no advice. Innovations see only a sensor's jitter, and not the error that lasts from one
    value to the next, so lowering the noise until they fit would make the sigmas overconfident.
    """
    found = {}
    for kind, sums in Counts.of(tally).innovations.items():
        ratio = sums.squares / sums.values
        advice = None
        if sums.values >= 30 and ratio > 2:
            advice = f"the data is noisier than the settings say: raise {remedy(kind)}"
        found[kind] = {"nis": ratio, "values": int(sums.values), "unused": int(sums.unused), "advice": advice}
    return found
