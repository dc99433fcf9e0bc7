"""When virtual workers are away: their pauses and their failures."""

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from codedtrack.common.errors import InputError
from codedtrack.common.limits import MAX_WORKERS
from codedtrack.common.settings import choice, integer, number, setting, text
from codedtrack.common.text import read_text

AVAILABILITIES = ("whole-steps", "immediate", "continuous")

Trace = tuple[tuple[float, ...], ...]  # pauses in seconds, one tuple per recorded worker

# Keeps the pauses and the failures apart from each other, and from the fleet's noise.
_PAUSES, _FAILURES = 1, 2


def _patience(value: Any) -> float:
    if value is False or str(value).strip().lower() == "off":
        return math.inf
    try:
        return float(number(above=True)(value))
    except ValueError:
        raise ValueError("must be off or a number of seconds above 0") from None


@dataclass(frozen=True)
class Timing:
    """Runtime model"""

    availability: str = setting(
        "whole-steps",
        choice(*AVAILABILITIES),
        "when a paused worker is back: whole-steps (default), immediate, or continuous as real ones are",
        "NAME",
    )
    pauses: str = setting(
        "exponential", choice("exponential", "pareto"), "exponential (default) or heavy-tailed pareto", "NAME"
    )
    tail: float = setting(
        1.5, number(1.0, 100.0, above=True), "pareto shape; nearer 1 is heavier (default: 1.5)", "ALPHA"
    )
    trace: str | None = setting(
        None, text, "replay recorded pauses: seconds, in one column or one per worker", "FILE"
    )
    failures: int = setting(0, integer(0, MAX_WORKERS), "workers that die for good (default: 0)", "N")
    fail_at: float | None = setting(
        None, number(), "when they die (default: at random in the first half of a run)", "SECONDS"
    )
    charge: float = setting(0.0, number(0.0, 3600.0), "time that each task takes (default: 0)", "SECONDS")
    reassign: float = setting(
        0.5, _patience, "silence after which a share goes to another worker (default: 0.5)", "SECONDS|off"
    )


def _is_number(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True


def read_trace(path: str) -> Trace:
    """Columns of pauses, split by commas, semicolons or blanks. A header and `#` lines are skipped."""
    columns: dict[int, list[float]] = {}
    lines = enumerate(read_text(Path(path)).split("\n"), 1)
    for position, (at, line) in enumerate(item for item in lines if not re.match(r"\s*(# |#?\s*$)", item[1])):
        separator = next((mark for mark in ";\t," if mark in line), None)
        cells = [cell.strip().strip('"') for cell in line.split(separator)]
        if position == 0 and not any(map(_is_number, cells)):
            continue
        for column, cell in enumerate(cells):
            try:
                if cell:
                    columns.setdefault(column, []).append(number()(cell))
            except ValueError as error:
                raise InputError(f"{path}, line {at}: a pause {error}, not {cell[:40]!r}") from None
    if not columns:
        raise InputError(f"{path}: holds no pauses; give one per line, in seconds")
    return tuple(tuple(columns[column]) for column in sorted(columns))


def pauses_of(timing: Timing, mean: float, trace: Trace, seed: int, worker: int) -> Iterator[float]:
    """A worker's pauses in seconds. They depend on nothing that a scheme does."""
    random = np.random.default_rng([seed, _PAUSES, worker])
    if trace:
        column = trace[worker % len(trace)]
        # Workers that share a column would otherwise all pause together.
        start = 0 if len(trace) > 1 and worker < len(trace) else int(random.integers(len(column)))
        yield from itertools.cycle(column[start:] + column[:start])
    while True:
        if timing.pauses == "pareto":
            yield from (random.pareto(timing.tail, 256) * mean * (timing.tail - 1)).tolist()
        else:
            yield from random.exponential(mean, 256).tolist()


def deaths(timing: Timing, workers: int, duration: float, seed: int) -> list[float]:
    """The second at which each worker dies, or infinity."""
    random = np.random.default_rng([seed, _FAILURES])
    times = [math.inf] * workers
    for worker in random.permutation(workers)[: timing.failures].tolist():
        times[worker] = random.uniform(0, duration / 2) if timing.fail_at is None else timing.fail_at
    return times


def back_at(availability: str, finished: float, pause: float) -> float:
    """When a worker can start again. All three are in steps; step k lasts from k to k + 1."""
    if availability == "continuous" or not pause:
        return finished + pause
    return math.floor(finished) + 1 + (math.ceil(pause - 1e-9) if availability == "whole-steps" else pause)
