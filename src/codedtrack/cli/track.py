"""Filter or smooth recorded logs, the fastest way. Name --workers or a --scheme for a local cluster."""

import argparse
import gc
import sys

from codedtrack import replay, terminal
from codedtrack.cli import Settings
from codedtrack.common.errors import InputError
from codedtrack.common.io.readers import InputSettings
from codedtrack.common.io.writers.files import Files
from codedtrack.common.options import Coding, Filtering, Safety, Workers
from codedtrack.common.roles import runtime
from codedtrack.common.sensing import Sensing
from codedtrack.replay import Replaying

GROUPS = (Files, Replaying, Filtering, Coding, Workers, InputSettings, Safety, Sensing)
_GARBAGE = 100_000  # objects made between two collections


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "logs", nargs="+", metavar="LOG", help="files to merge by time, or - for standard input"
    )


def run(args: argparse.Namespace, settings: Settings) -> int:
    runtime.tune()
    # What was imported lives for ever, and much more is to come. Scanning it takes a tenth of a short run.
    gc.freeze()
    gc.set_threshold(_GARBAGE)
    runtime.interrupt_on_termination()
    if settings[Files].output is None and sys.stdout.isatty():
        raise InputError("name a file for the estimates with --output, or use --output - to print them")
    job = replay.Request(args.logs, *settings)
    with terminal.progress_bar(enabled=not args.quiet) as progress:
        summary = replay.run(job, progress)
    if not args.quiet:
        print("\n".join(terminal.summary_lines(summary)), file=sys.stderr)
    gc.freeze()  # Nor need Python scan it on its way out.
    return 0
