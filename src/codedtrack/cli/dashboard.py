"""Serve the live dashboard, /health, /api/state and /metrics for a running cluster."""

import argparse

from codedtrack.cli import Settings
from codedtrack.common.options import Network
from codedtrack.services.dashboard.settings import Web

GROUPS = (Network, Web)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    # The pipe on which `demo` takes the buttons' commands.
    parser.add_argument("--control-fd", type=int, help=argparse.SUPPRESS)


def run(args: argparse.Namespace, settings: Settings) -> int:
    from codedtrack.common.net import transport
    from codedtrack.common.roles import runtime
    from codedtrack.services.dashboard.service import serve

    transport.guard_bind(settings[Network])
    runtime.tune()
    runtime.follow_parent()
    serve(settings[Network], settings[Web], args.control_fd)
    return 0
