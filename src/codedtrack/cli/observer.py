"""Send observations to the encoder: logs at their own pace, a pipe (-), a broker, or a simulated fleet."""

import argparse
import math
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from codedtrack.cli import Settings
from codedtrack.common.errors import InputError
from codedtrack.common.io import readers
from codedtrack.common.io.mqtt.address import BrokerAccess, BrokerAddress, is_broker
from codedtrack.common.options import Filtering, Network, Scenario
from codedtrack.common.roles import runtime
from codedtrack.common.run import with_model
from codedtrack.common.sensing import Sensing
from codedtrack.common.settings import choice, number, setting, text
from codedtrack.common.simulation.convoy import simulate
from codedtrack.services.observer import reports, service
from codedtrack.services.observer.playback import CLOCKS
from codedtrack.services.observer.source import LiveSource


def _part(value: Any) -> str:
    part, _, parts = text(value).partition("/")
    if not (part.isdecimal() and parts.isdecimal() and 1 <= int(part) <= int(parts)):
        raise ValueError("must be I/N with I from 1 to N, such as 2/3")
    return str(value)


@dataclass(frozen=True)
class Playing:
    """Playing"""

    log: str | None = setting(None, text, "a log to play, if none is given as an argument", "FILE")
    duration: float | None = setting(None, number(above=True), "stop simulating after this long", "SECONDS")
    part: str = setting("1/1", _part, "report only this share of the simulated fleet", "I/N")
    start_at: float | None = setting(
        None, number(), "Unix time of the first step; give observers of one fleet the same", "SECONDS"
    )
    clock: str = setting(
        "auto",
        choice(*CLOCKS),
        "a pipe's or a broker's timestamps are Unix time (wall), a recording's own (feed), or ignored "
        "(arrival); auto, the default, is wall once any is within an hour of the present, and otherwise feed",
        "|".join(CLOCKS),
    )


GROUPS = (Playing, Scenario, Filtering, Sensing, readers.InputSettings, BrokerAccess, Network)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "logs", nargs="*", metavar="LOG", help="files to play, - for a live pipe, or mqtt://HOST:PORT/FILTER"
    )
    # How `track` hands over what it has already read.
    parser.add_argument("--prepared", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--prepared-truth", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--unpaced", action="store_true", help=argparse.SUPPRESS)


def _simulate(uplink: service.Uplink, settings: Settings, filtering: Filtering) -> None:
    playing = settings[Playing]
    if filtering.model is not None:
        raise InputError("--model needs a log: only fleets are simulated")
    fleet = simulate(settings[Scenario], filtering, settings[Sensing])
    part, parts = map(int, playing.part.split("/"))
    if parts > 1 and playing.start_at is None:
        raise InputError("--part needs --start-at, so that the observers agree on when each step happens")
    steps = None if playing.duration is None else max(1, math.ceil(playing.duration / fleet.model.dt - 1e-6))
    coming = reports.ready(reports.simulated(fleet, steps, part - 1, parts))
    service.play(uplink, fleet.feed, coming, playing.start_at)


def _play(
    uplink: service.Uplink, recording: readers.Recording, args: argparse.Namespace, settings: Settings
) -> None:
    truth = args.prepared_truth and readers.Recording.open(args.prepared_truth)
    coming = reports.recorded(recording, not args.unpaced, truth)
    if args.unpaced:
        service.replay(uplink, recording.feed, coming)
    else:
        given = {key: value for key, value in vars(settings[Filtering]).items() if key.startswith("sigma")}
        feed = replace(recording.feed, **{key: value for key, value in given.items() if value is not None})
        service.play(uplink, feed, coming, settings[Playing].start_at)


def _play_prepared(uplink: service.Uplink, args: argparse.Namespace, settings: Settings) -> None:
    """`track` starts its observer while it is still reading."""
    while not all(map(readers.Recording.is_saved, filter(None, (args.prepared, args.prepared_truth)))):
        if uplink.stopped:
            return
        time.sleep(0.02)
    _play(uplink, readers.Recording.open(args.prepared), args, settings)


@contextmanager
def _live_source(
    names: list[str], uplink: service.Uplink, settings: Settings, filtering: Filtering
) -> Iterator[LiveSource]:
    reading = (settings[readers.InputSettings], filtering.model and filtering.model.observers, filtering.dt)
    if names == ["-"]:
        # Apart from sys.stdin, whose lock a blocked reader would hold at exit.
        yield readers.stream(open(0, "rb", closefd=False), *reading)  # noqa: SIM115
        return
    if len(names) > 1:
        raise InputError("a broker must be an observer's only source. Start one observer for each.")
    # These load PyArrow, which playing a prepared log does without.
    from codedtrack.common.io.mqtt.payloads import PayloadReader
    from codedtrack.common.io.mqtt.source import BrokerSource

    address = BrokerAddress.to_read(names[0])
    with closing(BrokerSource(address, settings[BrokerAccess], PayloadReader(address, *reading))) as source:
        while not (source.is_ready() or uplink.stopped):
            uplink.idle(time.time() + 0.05, keep_alive=False)
        yield source


def run(args: argparse.Namespace, settings: Settings) -> int:
    stop = runtime.become_role()
    filtering = with_model(settings[Filtering])
    sources = args.logs or ([settings[Playing].log] if settings[Playing].log else [])
    observers = filtering.model and filtering.model.observers
    reading = settings[readers.InputSettings]
    is_live = sources == ["-"] or any(map(is_broker, sources))
    if settings[Playing].clock in ("wall", "arrival") and sources and not is_live:
        raise InputError(
            f"--clock {settings[Playing].clock} is for a pipe (-) or a broker; a log keeps its own clock"
        )
    with closing(service.Uplink(settings[Network], stop, args.unpaced)) as uplink:
        if args.prepared:
            _play_prepared(uplink, args, settings)
        elif is_live:
            with _live_source(sources, uplink, settings, filtering) as source:
                service.relay(uplink, source, filtering.dt, settings[Playing].clock, reading.angles)
        elif sources:
            with tempfile.TemporaryDirectory(prefix="codedtrack-") as folder:
                recording = readers.prepare(
                    sources,
                    Path(folder),
                    reading,
                    dt=filtering.dt,
                    forget=filtering.forget,
                    observers=observers,
                    anchors=settings[Sensing].loaded(reading).fixed_ids,
                )
                _play(uplink, recording, args, settings)
        else:
            _simulate(uplink, settings, filtering)
    return 0
