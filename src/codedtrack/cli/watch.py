"""Print a running cluster's estimates as JSON Lines, one line per step, or store or publish them."""

import argparse
import itertools
import json
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any

from codedtrack.cli import Settings
from codedtrack.client import estimates
from codedtrack.common.errors import CodedTrackError
from codedtrack.common.estimate import Estimate
from codedtrack.common.io.mqtt.address import BrokerAccess, BrokerAddress, is_broker
from codedtrack.common.io.mqtt.publishing import BrokerSink
from codedtrack.common.io.sinks.archive import Archive, Outlet, Retention, file_outlets
from codedtrack.common.io.writers import estimate_rows
from codedtrack.common.io.writers.files import Files
from codedtrack.common.io.writers.table import columns_of
from codedtrack.common.options import Network
from codedtrack.common.roles import runtime
from codedtrack.common.roles.liveness import HealthFile
from codedtrack.common.settings import integer, number

GROUPS = (Retention, BrokerAccess, Network)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    # Flags only: a variable or a --config key of these names is meant for the monitor's own files.
    parser.add_argument(
        "--output", metavar="WHERE", help="any output file, or mqtt://HOST:PORT/PREFIX, in place of printing"
    )
    parser.add_argument("--output-format", metavar="NAME", help="in place of the output's extension")
    parser.add_argument("--fixes", metavar="FILE", help="CSV of the raw fixes, and which the gate rejected")
    parser.add_argument("--warnings", metavar="FILE", help="CSV of collision warnings")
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


def _follow(args: argparse.Namespace, network: Network, archive: Archive, check: Callable[[], None]) -> None:
    alive = HealthFile(network.health_file)

    def meanwhile() -> None:
        alive.touch()
        check()

    for estimate in itertools.islice(estimates(network, args.timeout, meanwhile), args.count):
        archive.write(estimate)
        if args.output is None:
            print(json.dumps(as_json(estimate)), flush=True)


def run(args: argparse.Namespace, settings: Settings) -> int:
    to_broker = args.output is not None and is_broker(args.output)
    files = Files(None if to_broker else args.output, args.output_format, args.fixes, args.warnings)
    outlets = list(file_outlets(files, settings[Retention].retention))
    broker = None
    if to_broker:
        address = BrokerAddress.to_publish(args.output)
        broker = BrokerSink(address, settings[BrokerAccess])
        outlets.append(Outlet(str(address), "estimates", broker, batch_size=1))
    check = broker.connection.check if broker else lambda: None
    if outlets:
        runtime.interrupt_on_termination()
    # With something to keep, being told to stop is the usual end.
    with closing(Archive(outlets)) as archive, suppress(*[KeyboardInterrupt] * bool(outlets)):
        _follow(args, settings[Network], archive, check)
    check()
    if broker and broker.undelivered:
        raise CodedTrackError(f"the broker did not take {broker.undelivered:,} messages")
    return 1 if archive.unstored else 0
