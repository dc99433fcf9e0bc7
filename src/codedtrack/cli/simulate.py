"""Run one experiment in virtual time: a scheme, a simulated fleet and workers that pause.

The defaults are the paper's: 10 runs of 10,000 steps, and 16 workers that pause for 0.1 s on average.
The gate is off. With replication and no --rate, every worker holds a copy.
"""

import argparse
import json
import logging
from dataclasses import dataclass
from pathlib import Path

from codedtrack.cli import Settings
from codedtrack.common.errors import InputError
from codedtrack.common.options import Coding, Filtering, Scenario, Workers
from codedtrack.common.settings import integer, setting
from codedtrack.experiments.options import Assumptions, Cores
from codedtrack.experiments.timing import Timing

log = logging.getLogger(__name__)

# Each step of each run keeps 64 bytes until the end.
_MAX_TOTAL_STEPS = 10_000_000


@dataclass(frozen=True)
class Length:
    """Length"""

    runs: int | None = setting(None, integer(1, 10_000), "independent runs (default: 10)", "N")
    steps: int | None = setting(None, integer(1, _MAX_TOTAL_STEPS), "steps in each (default: 10000)", "N")


GROUPS = (Length, Coding, Workers, Timing, Assumptions, Scenario, Filtering, Cores)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the summary as one JSON object")
    parser.add_argument("--summary", metavar="FILE", type=Path, help="also write that object to a file")


def run(args: argparse.Namespace, settings: Settings) -> int:
    from codedtrack.experiments import cache, printing, simulation
    from codedtrack.experiments.experiment import PAPER_RUNS, PAPER_STEPS, settle

    runs = settings[Length].runs or PAPER_RUNS
    steps = settings[Length].steps or PAPER_STEPS
    if runs * steps > _MAX_TOTAL_STEPS:
        raise InputError(f"--runs times --steps is {runs * steps}, and the limit is {_MAX_TOTAL_STEPS}")
    if args.summary and (args.summary.is_dir() or not args.summary.parent.is_dir()):
        raise InputError(f"--summary {args.summary}: must be a file in a folder that exists")
    timing = settings[Timing]
    assumptions = settings[Assumptions]
    experiment = settle(
        settings[Filtering], settings[Coding], settings[Workers], settings[Scenario], timing, assumptions
    )
    if assumptions.holds and timing.availability != "immediate":
        log.info("the paper's figures also need --availability immediate; this is %s", timing.availability)
    summary = simulation.simulate(experiment, runs, steps, settings[Cores].jobs)
    text = json.dumps(summary, indent=2, allow_nan=False)
    print(text if args.json else printing.summary_text(summary), flush=True)
    if args.summary:
        cache.write_whole(args.summary, lambda path: path.write_text(text + "\n"))
    return 0
