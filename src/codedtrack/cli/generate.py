"""Write a simulated fleet's log, and its truth, to try `track` on."""

import argparse
import logging
import math
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

import msgspec
import numpy as np

from codedtrack.cli import Settings
from codedtrack.common.arrays import Floats
from codedtrack.common.errors import InputError
from codedtrack.common.io.destinations import open_destination
from codedtrack.common.models.fleet.scenario import SimulatedFleet
from codedtrack.common.options import Filtering, Scenario
from codedtrack.common.rows import Rows
from codedtrack.common.settings import integer, number
from codedtrack.drafts import Drafts

log = logging.getLogger(__name__)

GROUPS = (Scenario, Filtering)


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


def _write_step(file: BinaryIO, time: float, rows: Rows, fleet: SimulatedFleet) -> None:
    model, names = fleet.model, np.append(rows.ids, "")
    own, relative = (
        f",,,,,{model.sigma_gnss:g},,{model.sigma_speed:g}",
        f",{model.sigma_v2v:g},{model.sigma_speed:g}",
    )
    columns = zip(
        names[rows.reporter].tolist(), names[rows.target].tolist(), _cells(rows.values), strict=True
    )
    lines = (
        f"{time},{name},,,,,{target},{cells},{relative}\n" if target else f"{time},{name},{cells},{own}\n"
        for name, target, cells in columns
    )
    file.write("".join(lines).encode())


def run(args: argparse.Namespace, settings: Settings) -> int:
    if settings[Filtering].model is not None:
        raise InputError("generate simulates fleets only; leave out --model")
    fleet = SimulatedFleet(settings[Scenario], settings[Filtering])
    steps = math.ceil(args.duration / fleet.model.dt - 1e-6) if args.duration else args.steps
    output, truth = Path(args.output), args.truth
    if any(Path(name).suffix.lower() not in ("", ".csv", ".txt") for name in (args.output, truth or "")):
        raise InputError("generate writes CSV: name files that end in .csv")
    if truth is None and args.output != "-" and (output.is_file() or not output.exists()):
        truth = str(output.with_stem(output.stem + "-truth"))
    with Drafts() as drafts, ExitStack() as stack:
        file = stack.enter_context(open_destination(drafts.of(args.output)))
        true = stack.enter_context(open_destination(drafts.of(truth))) if truth else None
        file.write(b"time,id,x,y,vx,vy,target,dx,dy,dvx,dvy,sigma_gnss,sigma_v2v,sigma_speed\n")
        if true:
            true.write(b"time,id,x,y,vx,vy\n")
        for step in range(steps):
            time = round(step * fleet.model.dt, 9)
            _write_step(file, time, fleet.advance(), fleet)
            if true:
                states = zip(fleet.ids.tolist(), _cells(fleet.truth), strict=True)
                true.write("".join(f"{time},{name},{cells}\n" for name, cells in states).encode())
    if args.output != "-":
        log.info("wrote %d steps of %d vehicles. Track them with:", steps, len(fleet.ids))
        score = f" --truth {truth}" if truth else ""
        log.info(
            "  codedtrack track %s --sigma-accel %g%s --output tracks.csv",
            output,
            fleet.model.sigma_accel,
            score,
        )
    return 0
