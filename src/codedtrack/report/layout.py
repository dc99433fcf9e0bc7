"""What a report is made of, whichever format it is rendered in."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from codedtrack.common.errors import printable

STATUSES = ("complete", "partial", "predicted")
BLUE, GREEN, AMBER, RED, INK, GREY = "#0b63ce", "#17917a", "#b86e00", "#cf2e3f", "#17202b", "#6b7685"


@dataclass(frozen=True)
class Panel:
    title: str
    caption: str
    draw: Callable[[Axes], None]
    height: float = 2.2  # inches, roughly


@dataclass(frozen=True)
class Listing:
    title: str
    header: tuple[str, ...]
    rows: list[tuple[str, ...]]


@dataclass(frozen=True)
class Page:
    title: str
    facts: list[str]
    main: list[Panel]
    side: list[Panel]
    tables: list[Listing] = field(default_factory=list)  # only a page has room for these
    hints: list[str] = field(default_factory=list)  # how to get what is missing


def count(number: int, noun: str, nouns: str | None = None) -> str:
    return f"{number:,} {noun if number == 1 else nouns or noun + 's'}"


def short(name: str) -> str:
    """A user's text as a label."""
    name = printable(name)
    return name if len(name) <= 32 else name[:31] + "…"


def title(output: Path, summary: dict[str, Any]) -> str:
    """The tracked logs if the summary names them: during `track`, the output has no name of its own yet."""
    logs = summary.get("input")
    if not (logs and isinstance(logs, dict)):
        return output.name
    return Path(next(iter(logs))).name + (f" and {len(logs) - 1} more" if len(logs) > 1 else "")


def summary_tables(summary: dict[str, Any]) -> list[Listing]:
    rows = _flattened("", summary)
    return [Listing("Summary of the run", ("Key", "Value"), rows)] if rows else []


def _flattened(key: str, value: Any, depth: int = 0) -> list[tuple[str, ...]]:
    if isinstance(value, dict) and depth < 5:
        prefix = f"{key} › " if key else ""
        return [row for name, each in value.items() for row in _flattened(prefix + name, each, depth + 1)]
    if isinstance(value, list):
        value = "; ".join(map(str, value)) or None
    return [] if value is None else [(key, f"{value:.6g}" if isinstance(value, float) else str(value))]
