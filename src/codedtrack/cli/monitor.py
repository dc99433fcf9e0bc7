"""Decode each step, and publish one estimate for it by its deadline."""

import argparse
import os

from codedtrack.cli import Settings
from codedtrack.common import schemes
from codedtrack.common.io.sinks.archive import Archive, Retention, file_outlets
from codedtrack.common.io.writers.files import Files, Recorder
from codedtrack.common.models import loading
from codedtrack.common.options import Network, Trust
from codedtrack.common.roles import runtime
from codedtrack.services.monitor.service import Outputs, Persistence, serve

GROUPS = (Files, Persistence, Retention, Trust, Network)


def run(args: argparse.Namespace, settings: Settings) -> int:
    # A local cluster's monitor is never restarted, and its files are drafts that must be whole or fail.
    writes_drafts = runtime.SUPERVISED in os.environ

    def open_outputs(files: Files) -> Outputs:
        return (
            Recorder(files) if writes_drafts else Archive(file_outlets(files, settings[Retention].retention))
        )

    stop = runtime.become_role()
    scheme = settings[Trust].scheme
    schemes.check_name(scheme)
    loading.trust(settings[Trust].model)
    serve(settings[Network], settings[Files], settings[Persistence], scheme, stop, open_outputs)
    return 0
