"""Track a simulated fleet live, on a local cluster of real processes. Ctrl-C ends it with a summary."""

import argparse
import sys

from codedtrack import terminal
from codedtrack.cli import Settings
from codedtrack.common.options import Coding, Filtering, Safety, Scenario, Workers
from codedtrack.common.roles import runtime
from codedtrack.common.sensing import Sensing
from codedtrack.local import demo
from codedtrack.local.demo import Showing
from codedtrack.services.dashboard.settings import Web

GROUPS = (Showing, Web, Scenario, Filtering, Coding, Workers, Safety, Sensing)


def run(args: argparse.Namespace, settings: Settings) -> int:
    runtime.interrupt_on_termination()
    with terminal.live_view(enabled=not args.quiet) as view:
        summary = demo.run(demo.Demo(*settings), view)
    if summary and not args.quiet:
        print("\n".join(terminal.summary_lines(summary)), file=sys.stderr)
    return 0
