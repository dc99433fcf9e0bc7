"""Seal each step's observations and spread them, with redundancy, over the live workers."""

import argparse

from codedtrack import terminal
from codedtrack.cli import Settings
from codedtrack.common import schemes
from codedtrack.common.options import Coding, Filtering, Network, Safety
from codedtrack.common.roles import runtime
from codedtrack.common.roles.liveness import HealthFile
from codedtrack.common.rows import Feed
from codedtrack.common.run import plan_run, with_model
from codedtrack.common.sensing import Sensing
from codedtrack.services.encoder.service import serve
from codedtrack.services.encoder.settings import EncoderSettings, Pacing

GROUPS = (Filtering, Coding, Safety, Pacing, Sensing, Network)


def run(args: argparse.Namespace, settings: Settings) -> int:
    stop = runtime.become_role()
    filtering = with_model(settings[Filtering])
    coding = settings[Coding]
    pacing = settings[Pacing]
    schemes.check_name(coding.scheme)
    sensing = settings[Sensing].loaded()
    # This refuses now what it would refuse later.
    plan_run(filtering, coding, Feed(), live=pacing.replay is None, sensing=sensing)
    alive = HealthFile(settings[Network].health_file)
    with terminal.progress_bar(enabled=not args.quiet) as show, alive.meanwhile():

        def progress(what: str, share: float) -> None:
            if stop.is_set():
                raise SystemExit(0)
            show(what, share)

        schemes.set_up(filtering, coding, progress)
    serve(EncoderSettings(filtering, coding, settings[Safety], pacing, sensing), settings[Network], stop)
    return 0
