"""A run's figures of merit: its error against the truth, and how well the noise settings fit."""

from array import array
from typing import Any

import numpy as np

from codedtrack.common.arrays import Floats, locate
from codedtrack.common.counts import Counts, Tally
from codedtrack.common.estimate import Points
from codedtrack.common.estimation import metrics
from codedtrack.common.rows import Reference
from codedtrack.common.tracking.fleet_belief import FleetBelief

_KEPT_STEPS = 100_000
_REMEDIES = {
    # By itself, --sigma-gnss would take the bias out of the sigmas.
    "gnss": "--sigma-gnss (or the log's own sigmas) and pass --gnss-bias auto, or else raise --sigma-accel",
    "v2v": "--sigma-v2v (or the log's own sigmas), or else --sigma-accel",
    "speed": "--sigma-speed (or the log's own sigmas), or else --sigma-accel",
}


def errors(belief: FleetBelief, reference: Reference, fixes: Points | None) -> dict[str, float]:
    """This step's RMSE beside the reference filters' and the raw fixes', and its NEES."""
    candidates = {"rmse": (belief.ids, belief.mean[:, 0])}
    for name, rows in (("ideal", reference.ideal), ("alone", reference.alone)):
        if rows is not None:
            candidates[name] = (rows.ids[rows.reporter], rows.values)
    if fixes is not None:
        candidates["raw"] = (fixes.ids, fixes.xy)
    truth = reference.truth
    found = {}
    placed = np.flatnonzero(np.isfinite(truth.values[:, 0] + truth.values[:, 1]))
    names, first = np.unique(truth.ids[truth.reporter[placed]], return_index=True)
    states = truth.values.take(placed[first], 0)
    for name, (ids, positions) in candidates.items():
        row = locate(names, ids)
        if len(at := np.flatnonzero(row >= 0)):
            true = states.take(row[at], 0)
            found[name] = metrics.position_rmse(positions.take(at, 0), true)
            if name == "rmse" and np.isfinite(true).all():
                found["nees"] = belief.nees(at, true)
    return found


class Scores:
    """The errors of the latest steps."""

    def __init__(self) -> None:
        self._series: dict[str, array[float]] = {}
        self._summary: dict[str, Any] = {}
        self._summed = self._added = 0

    def add(self, values: dict[str, float]) -> None:
        self._added += 1
        for name, value in values.items():
            series = self._series.setdefault(name, array("d"))
            series.append(value)
            if len(series) > 1.1 * _KEPT_STEPS:
                del series[:-_KEPT_STEPS]

    def _get(self, name: str) -> Floats:
        return np.array(self._series.get(name, array("d")))[-_KEPT_STEPS:]

    def summary(self, final: bool) -> dict[str, Any]:
        """Until the end it may be 2% behind: summing up hours of steps every second would cost deadlines."""
        if final or self._added - self._summed >= min(self._summed, _KEPT_STEPS) // 50:
            self._summary, self._summed = self._sum_up(), self._added
        return self._summary

    def _sum_up(self) -> dict[str, Any]:
        nees, latency, age = self._get("nees"), self._get("latency"), self._get("age")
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


def innovations(tally: Tally, fleet: bool) -> dict[str, dict[str, Any]]:
    """By kind of sensor: the mean squared normalised innovation, which is 1 if the settings fit.

    A low figure gets no advice. Innovations see only a sensor's jitter, and not the error that lasts from one
    value to the next, so lowering the noise until they fit would make the sigmas overconfident.
    """
    found = {}
    for kind, sums in Counts.of(tally).innovations.items():
        ratio = sums.squares / sums.values
        advice = None
        if sums.values >= 30 and ratio > 2:
            remedy = _REMEDIES.get(kind) if fleet else f"R of {kind!r}, or else Q"
            advice = f"the data is noisier than the settings say: raise {remedy}"
        found[kind] = {"nis": ratio, "values": int(sums.values), "unused": int(sums.unused), "advice": advice}
    return found


def sensed_innovations(tally: Tally) -> dict[str, dict[str, Any]]:
    """As `innovations`, for a cooperative fleet."""
    found = innovations(tally, fleet=True)
    for kind, fit in found.items():
        remedy = f"--sigma-{kind}, or else the motion's noise"
        fit["advice"] = fit["advice"] and f"the data is noisier than the settings say: raise {remedy}"
    return found
