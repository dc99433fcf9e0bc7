"""Compute a share of each step. Workers are identical: start as many as you like, at any time."""

import argparse
from dataclasses import dataclass

from codedtrack.cli import Settings
from codedtrack.common import schemes
from codedtrack.common.models import loading
from codedtrack.common.options import Network, Trust
from codedtrack.common.roles import runtime
from codedtrack.common.settings import integer, number, setting
from codedtrack.services.worker.core import WorkerCore
from codedtrack.services.worker.service import new_name, serve


@dataclass(frozen=True)
class Pauses:
    """Pauses"""

    stragglers: float = setting(
        0.0, number(0.0, 3600.0), "mean of the exponential pause after each task (default: none)", "SECONDS"
    )
    pause_seed: int | None = setting(None, integer(), "seed of the pauses (default: random)", "N")
    spare_wait: float = setting(
        0.0,
        number(0.0, 1.0),
        "share of a step for which spare copies leave the cores to first copies (default: 0)",
        "FRACTION",
    )


GROUPS = (Pauses, Trust, Network)


def run(args: argparse.Namespace, settings: Settings) -> int:
    stop = runtime.become_role()
    pauses = settings[Pauses]
    scheme = settings[Trust].scheme
    schemes.check_name(scheme)
    loading.trust(settings[Trust].model)
    core = WorkerCore(new_name(), pauses.stragglers, pauses.pause_seed, scheme, pauses.spare_wait)
    serve(core, settings[Network], stop)
    return 0
