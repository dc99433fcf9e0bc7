"""Decode each step, and publish one estimate for it by its deadline."""

import argparse

from codedtrack.cli import Settings
from codedtrack.common import schemes
from codedtrack.common.io.writers.files import Files
from codedtrack.common.options import Network, Trust
from codedtrack.common.roles import runtime
from codedtrack.services.monitor.service import Persistence, serve

GROUPS = (Files, Persistence, Trust, Network)


def run(args: argparse.Namespace, settings: Settings) -> int:
    stop, scheme = runtime.become_role(), settings[Trust].scheme
    schemes.check_name(scheme)
    serve(settings[Network], settings[Files], settings[Persistence], scheme, stop)
    return 0
