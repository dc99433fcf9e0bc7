"""Steps complete by their deadline against CPU spent, for coded, replicated and unprotected slices.

`python -m benchmarks.gain_pauses docs/figures/gain-deadlines.png` draws the manual's figure.
"""

import itertools
import sys
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from benchmarks.tables import Target, show
from codedtrack.common.options import Coding, Filtering, Scenario, Workers
from codedtrack.common.schemes.gain import code
from codedtrack.common.schemes.gain.deal import Slicing
from codedtrack.common.schemes.gain.fleet import LONGEST_WARM_UP
from codedtrack.experiments.experiment import PAPER_PAUSE, settle
from codedtrack.experiments.sliced import SlicedCluster
from codedtrack.experiments.timing import Timing

_BLOCKS, _STEPS = 4, 1_000
_CREWS = {"coded": (8, 10, 12, 16, 20), "replicated": (8, 12, 16, 20, 32), "unprotected": (4,)}
# By --availability: when a paused worker is back.
_RETURNS = {
    "whole-steps": "Pauses of whole steps, as in the paper",
    "continuous": "Pauses as real workers take them",
}

Point = tuple[int, float, float]  # workers, whole products per step, share of steps complete


class _Copies(Slicing):
    """Each plain block goes to several workers, so a step needs one result for each block."""

    def _seat(self, blocks: int, held: Mapping[str, Collection[int]]) -> dict[str, int]:
        return {name: code.share_of(blocks, row) for name, row in zip(held, itertools.cycle(range(blocks)))}


def _point(kind: str, workers: int, availability: str) -> Point:
    """Timing does not depend on the fleet's size, so the fleet is small."""
    coding, crew = Coding("gain", _BLOCKS / workers), Workers(workers, PAPER_PAUSE)
    experiment = settle(Filtering(), coding, crew, Scenario(4), Timing(availability=availability))
    fleet, run = experiment.start(0)
    cluster = SlicedCluster(experiment, run, LONGEST_WARM_UP + _STEPS)
    if kind == "replicated":
        cluster.slicing = _Copies(run)
    published = []
    for step in range(LONGEST_WARM_UP + _STEPS):
        rows = fleet.advance()
        published.append(cluster.step(step, replace(rows, time=np.full(len(rows), float(step)))))
    products = np.mean([each.tasks for each in published[LONGEST_WARM_UP:]]) / _BLOCKS
    complete = np.mean([each.outcome.status == "complete" for each in published[LONGEST_WARM_UP:]])
    return workers, float(products), float(complete)


def _draw(curves: dict[tuple[str, str], list[Point]], path: str) -> None:
    figure = Figure((9, 3.8), layout="constrained")
    panels = dict(zip(_RETURNS, figure.subplots(1, len(_RETURNS), sharey=True), strict=True))
    styles = {"coded": ("o-", (-12, 4)), "replicated": ("s--", (4, -11)), "unprotected": ("^", (6, -8))}
    for (returns, kind), points in curves.items():
        panel, (style, offset) = panels[returns], styles[kind]
        (line,) = panel.plot([p[1] for p in points], [100 * p[2] for p in points], style, label=kind)
        for workers, products, complete in points:
            place = (products, 100 * complete)
            panel.annotate(workers, place, offset, textcoords="offset points", size=8, color=line.get_color())
        panel.set(title=_RETURNS[returns], xlabel="CPU spent, in whole products per step", ylim=(0, 106))
        panel.grid(True, alpha=0.3)
    panels["whole-steps"].set_ylabel("Steps complete by their deadline, %")
    panels["continuous"].legend(title="4 slices; numbers are workers", loc="lower right")
    figure.savefig(path, dpi=110)


def measure(figure: str | None = None) -> list[Target]:
    curves = {
        (returns, kind): [_point(kind, workers, returns) for workers in crews]
        for returns in _RETURNS
        for kind, crews in _CREWS.items()
    }
    rows = [
        [kind, points[0][0], *(cell for _, cpu, share in points for cell in (cpu, f"{share:.1%}"))]
        for kind in _CREWS
        for points in zip(*(curves[returns, kind] for returns in _RETURNS), strict=True)
    ]
    header = [cell for returns in _RETURNS for cell in (f"Products per step, {returns}", "Complete")]
    show("Four slices under the paper's pauses", ["Slices", "Workers", *header], rows)
    if figure:
        _draw(curves, figure)
    return []


if __name__ == "__main__":
    measure(*sys.argv[1:2])
