"""Draw the paper's two figures, and set its values and claims beside ours.

Each is drawn three ways: under our `hold` hypothesis, with the literal decoder, and with our defaults.
Finished runs are kept in the output folder, so the same command goes on after an interruption.
"""

import argparse
import logging
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from codedtrack.cli import Settings
from codedtrack.common.errors import InputError
from codedtrack.common.settings import choice, integer, setting
from codedtrack.experiments.options import Cores
from codedtrack.experiments.timing import AVAILABILITIES

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Reading:
    """Experiments"""

    availability: str = setting(
        "whole-steps",
        choice(*AVAILABILITIES),
        "as for `simulate`, but `hold` and `literal` always take immediate (default: whole-steps)",
        "NAME",
    )
    seed: int = setting(0, integer(), "seed of all that is random (default: 0)", "N")


GROUPS = (Reading, Cores)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--output",
        metavar="DIR",
        type=Path,
        default=Path("results"),
        help="folder to fill (default: results)",
    )
    effort = parser.add_mutually_exclusive_group()
    effort.add_argument("--quick", action="store_true", help="few points and short runs, for a first look")
    effort.add_argument("--full", action="store_true", help="10 runs of 10,000 steps at every point")


def run(args: argparse.Namespace, settings: Settings) -> int:
    from codedtrack.experiments import cache, plan, reproduction

    effort = plan.QUICK if args.quick else plan.FULL if args.full else plan.DEFAULT
    reading = settings[Reading]
    folder = args.output
    try:
        runs = cache.Cache(folder / "cache")
    except OSError as error:
        raise InputError(f"--output {folder}: cannot make the folder: {error.strerror}") from None
    points = plan.points(effort)
    scores = reproduction.reproduce(points, runs, reading.seed, reading.availability, settings[Cores].jobs)

    from codedtrack.experiments import claims, figures, tables

    figures.draw_all(scores, reading.availability, folder)
    ratio = partial(reproduction.ratio, runs, reading.seed, reading.availability)
    print(tables.write_all(scores, reading.availability, folder, claims.claims(scores, ratio)), end="")
    if args.quick:
        log.info("runs this short say little of the paper's values and claims; leave out --quick for those")
    log.info("wrote the figures and tables to %s", folder)
    return 0
