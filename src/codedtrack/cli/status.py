"""Show a running cluster's health: its workers, when each was last heard, and how many can be lost."""

import argparse
import dataclasses
import json

from codedtrack.cli import Settings
from codedtrack.client import health
from codedtrack.common.errors import printable
from codedtrack.common.estimate import Health
from codedtrack.common.options import Network

GROUPS = (Network,)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--timeout", type=float, default=3.0, metavar="SECONDS", help="default: 3")


def _counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{count} {name.replace('_', ' ')}" for name, count in counts.items() if count) or "none"


def describe(now: Health) -> list[str]:
    live = sum(worker.state == "live" for worker in now.workers)
    lines = [f"run {now.run}: {now.scheme}, step {now.step}, every {now.dt:g} s" if now.run else "no run yet"]
    if now.waiting_for:
        lines.append(f"waiting for {now.waiting_for}" + ("; publishing predictions" if now.run else ""))
    lines += [
        f"estimates:        {_counts(now.steps)}",
        f"observations:     {_counts(now.observations)}",
        f"dropped messages: {_counts(now.dropped)}",
        f"observers:        {now.observers}",
        f"workers:          {live} live",
    ]
    if live:
        lines.append(
            f"can lose:         {now.spare} at once with no incomplete step; {live - 1} with replanning"
        )
    width = max((len(worker.name) for worker in now.workers), default=0)
    for worker in now.workers:
        lines.append(f"  {worker.name:{width}}  {worker.state:7}  last heard {worker.last_heard:4.1f} s ago")
    return lines


def run(args: argparse.Namespace, settings: Settings) -> int:
    now = health(settings[Network], args.timeout)
    print(json.dumps(dataclasses.asdict(now)) if args.json else "\n".join(map(printable, describe(now))))
    return 0
