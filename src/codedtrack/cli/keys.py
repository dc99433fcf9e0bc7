"""Make the keys that encrypt a cluster's links and admit only its own roles. Pass the folder as --keys."""

import argparse
import logging
from pathlib import Path

from codedtrack.cli import Settings
from codedtrack.common.net import keys

log = logging.getLogger(__name__)

GROUPS = ()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", nargs="?", type=Path, default=Path("keys"), help="default: keys")


def run(args: argparse.Namespace, settings: Settings) -> int:
    keys.make(args.folder)
    log.info("wrote keys to %s. Give each process every *.key, and only its own ROLE.secret.", args.folder)
    return 0
