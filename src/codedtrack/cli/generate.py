"""Write a simulated fleet's log, and its truth, to try `track` on."""

import argparse
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from codedtrack.cli import Settings
from codedtrack.common.arrays import Floats
from codedtrack.common.errors import InputError
from codedtrack.common.io.atomic import Drafts
from codedtrack.common.io.destinations import open_destination
from codedtrack.common.options import Filtering, Scenario
from codedtrack.common.rows import BESIDE, SENSED, Rows
from codedtrack.common.sensing import Sensing
from codedtrack.common.settings import as_flags, integer, number
from codedtrack.common.simulation.convoy import Convoy, simulate
from codedtrack.common.simulation.fleet import SimulatedFleet

log = logging.getLogger(__name__)

GROUPS = (Scenario, Filtering, Sensing)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--output", default="-", metavar="FILE", help="the log, as CSV (default: standard output)"
    )
    parser.add_argument(
        "--truth", metavar="FILE", help="the true states (default: OUTPUT with -truth in its name)"
    )
    length = parser.add_mutually_exclusive_group()
    length.add_argument("--steps", type=integer(1), default=600, metavar="N", help="default: 600")
    length.add_argument("--duration", type=number(above=True), metavar="SECONDS", help="in place of --steps")


def _cells(values: Floats) -> list[str]:
    return msgspec.json.encode(values.round(6).tolist()).decode()[2:-2].split("],[")


class _Form(NamedTuple):
    header: str
    lines: Callable[[float, Rows], Iterator[str]]  # of one step
    flags: str  # with which to track it


def _named(rows: Rows, values: Floats) -> Iterator[tuple[str, str, str]]:
    names = np.append(rows.ids, "")
    return zip(names[rows.reporter].tolist(), names[rows.target].tolist(), _cells(values), strict=True)


def _fleet(fleet: SimulatedFleet) -> _Form:
    model = fleet.model
    own = f",,,,,{model.sigma_gnss:g},,{model.sigma_speed:g}"
    relative = f",{model.sigma_v2v:g},{model.sigma_speed:g}"

    def lines(time: float, rows: Rows) -> Iterator[str]:
        for name, target, cells in _named(rows, rows.values):
            yield (
                f"{time},{name},,,,,{target},{cells},{relative}\n"
                if target
                else f"{time},{name},{cells},{own}\n"
            )

    header = "time,id,x,y,vx,vy,target,dx,dy,dvx,dvy,sigma_gnss,sigma_v2v,sigma_speed"
    return _Form(header, lines, f"--sigma-accel {model.sigma_accel:g}")


def _convoy(convoy: Convoy, settings: Settings) -> _Form:
    sigma = f"{convoy.model.equipment.sigma_gnss:g}"

    def lines(time: float, rows: Rows) -> Iterator[str]:
        for name, target, cells in _named(
            rows, np.hstack([rows.values[:, :2], rows.sensed_columns()[:, BESIDE:]])
        ):
            stated = "" if cells.startswith("null") else sigma
            yield f"{time},{name},{target},{cells.replace('null', '')},{stated}\n"

    header = ",".join(("time", "id", "target", "x", "y", *SENSED[BESIDE:], "sigma_gnss"))
    return _Form(header, lines, " ".join(["--gnss-bias 0", *as_flags(settings[Sensing])]))


def run(args: argparse.Namespace, settings: Settings) -> int:
    if settings[Filtering].model is not None:
        raise InputError("generate simulates fleets only; leave out --model")
    fleet = simulate(settings[Scenario], settings[Filtering], settings[Sensing])
    form = _convoy(fleet, settings) if isinstance(fleet, Convoy) else _fleet(fleet)
    steps = math.ceil(args.duration / fleet.model.dt - 1e-6) if args.duration else args.steps
    output = Path(args.output)
    truth = args.truth
    if any(Path(name).suffix.lower() not in ("", ".csv", ".txt") for name in (args.output, truth or "")):
        raise InputError("generate writes CSV: name files that end in .csv")
    if truth is None and args.output != "-" and (output.is_file() or not output.exists()):
        truth = str(output.with_stem(output.stem + "-truth"))
    with Drafts() as drafts, ExitStack() as stack:
        file = stack.enter_context(open_destination(drafts.of(args.output)))
        true = stack.enter_context(open_destination(drafts.of(truth))) if truth else None
        file.write(f"{form.header}\n".encode())
        if true:
            true.write(b"time,id,x,y,vx,vy\n")
        for step in range(steps):
            time = round(step * fleet.model.dt, 9)
            file.write("".join(form.lines(time, fleet.advance())).encode())
            if true:
                states = zip(fleet.ids.tolist(), _cells(fleet.truth), strict=True)
                true.write("".join(f"{time},{name},{cells}\n" for name, cells in states).encode())
    if args.output != "-":
        log.info("wrote %d steps of %d vehicles. Track them with:", steps, len(fleet.ids))
        score = f" --truth {truth}" if truth else ""
        log.info("  codedtrack track %s %s%s --output tracks.csv", output, form.flags, score)
    return 0
