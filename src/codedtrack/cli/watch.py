"""Print a running cluster's estimates as JSON Lines, one line per step."""

import argparse
import itertools
import json
from typing import Any

from codedtrack.cli import Settings
from codedtrack.client import estimates
from codedtrack.common.estimate import Estimate
from codedtrack.common.io.writers import estimate_rows
from codedtrack.common.io.writers.table import columns_of
from codedtrack.common.options import Network
from codedtrack.common.settings import integer, number

GROUPS = (Network,)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--count", type=integer(1), metavar="N", help="stop after this many estimates")
    parser.add_argument(
        "--timeout",
        type=number(above=True),
        metavar="SECONDS",
        help="fail after this long without an estimate",
    )


def as_json(estimate: Estimate) -> dict[str, Any]:
    line = {
        key: getattr(estimate, key) for key in ("run", "step", "status", "exact", "age", "latency", "on_time")
    }
    rows = [
        {k: v for k, v in row.items() if k not in ("time", "step", "status")}
        for row in estimate_rows(estimate)
    ]
    if not estimate.is_fleet:
        return line | {"time": estimate.time, "state": rows[0]}
    line |= {"time": columns_of([estimate], rounded=False).times[0], "vehicles": rows, "warnings": []}
    if (found := estimate.warnings) is not None:
        columns = {name: column.tolist() for name, column in vars(found).items()}
        line["warnings"] = [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ]
    return line | ({"errors": estimate.errors} if estimate.errors else {})


def run(args: argparse.Namespace, settings: Settings) -> int:
    for estimate in itertools.islice(estimates(settings[Network], args.timeout), args.count):
        print(json.dumps(as_json(estimate)), flush=True)
    return 0
