"""Show a running cluster's health: its workers, how many can be lost, and the devices at fault."""

import argparse
import dataclasses
import json

from codedtrack.cli import Settings
from codedtrack.client import health
from codedtrack.common.errors import printable
from codedtrack.common.estimate import Health
from codedtrack.common.options import Network
from codedtrack.common.stamps import duration

GROUPS = (Network,)
_MOST_DEVICES = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--timeout", type=float, default=3.0, metavar="SECONDS", help="default: 3")


def _counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{count} {name.replace('_', ' ')}" for name, count in counts.items() if count) or "none"


def _devices(now: Health) -> list[str]:
    lines = [f"devices at fault: {len(now.sources) + now.more_sources}"] if now.sources else []
    for name, source in list(now.sources.items())[:_MOST_DEVICES]:
        counts = {"corrected": source.corrected, "used though overdue": source.overdue, **source.left_out}
        lines += [
            f"  {name}: {_counts(counts)}" if any(counts.values()) else f"  {name}",
            f"    {source.advice}",
        ]
    if len(now.sources) > _MOST_DEVICES:
        lines.append(f"  and more: --json lists {len(now.sources)}")
    return lines


def describe(now: Health) -> list[str]:
    live = sum(worker.state == "live" for worker in now.workers)
    lines = [f"run {now.run}: {now.scheme}, step {now.step}, every {now.dt:g} s" if now.run else "no run yet"]
    if now.silent and now.silent_for is not None:
        lines.append(f"the feed is silent: no usable observation for {duration(now.silent_for)}")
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
    return lines + _devices(now)


def run(args: argparse.Namespace, settings: Settings) -> int:
    now = health(settings[Network], args.timeout)
    print(json.dumps(dataclasses.asdict(now)) if args.json else "\n".join(map(printable, describe(now))))
    return 0
