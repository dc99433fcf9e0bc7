"""Draw a finished run: tracks over raw fixes, uncertainty, rejected fixes, step status and error."""

import argparse
import logging
from pathlib import Path

from codedtrack import report
from codedtrack.cli import Settings
from codedtrack.common.io.readers import InputSettings

GROUPS = (InputSettings,)

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("estimates", type=Path, metavar="OUTPUT", help="what `--output` wrote")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="FILE.png or FILE.html (default: OUTPUT's name, as .html)",
    )
    raw = parser.add_mutually_exclusive_group()
    raw.add_argument("--fixes", type=Path, metavar="FILE", help="what `track --fixes` wrote")
    raw.add_argument(
        "--log", type=Path, nargs="+", action="extend", help="the tracked logs, if no fixes file was kept"
    )
    parser.add_argument(
        "--truth", type=Path, metavar="LOG", help="true positions, to show the error and the coverage"
    )
    parser.add_argument(
        "--filtered", type=Path, metavar="FILE", help="the same run without --smooth, to draw beside it"
    )
    parser.add_argument("--summary", type=Path, metavar="FILE", help="what `track --summary` wrote")
    parser.add_argument("--close-up", metavar="ID", help="the vehicle to magnify (default: a busy one)")
    parser.add_argument("--run", metavar="ID", help="which run of a .sqlite history (default: the latest)")


def run(args: argparse.Namespace, settings: Settings) -> int:
    destination = args.output or args.estimates.parent / f"{args.estimates.stem}.html"
    report.draw(
        args.estimates,
        destination,
        args.fixes,
        args.truth,
        args.summary,
        args.log or (),
        reading=settings[InputSettings],
        close_up=args.close_up,
        run=args.run,
        filtered=args.filtered,
    )
    log.info("wrote %s", destination)
    return 0
