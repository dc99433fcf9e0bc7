"""The numbers of `reproduce`: a CSV for each figure, and the table beside the published values."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from codedtrack.experiments.cache import write_whole
from codedtrack.experiments.claims import Claim
from codedtrack.experiments.plan import AS_PUBLISHED, HOLD, IDEAL, LITERAL, PAPER_DT, Point, published
from codedtrack.experiments.printing import shown
from codedtrack.experiments.reproduction import Scores

FILES = {"dt": "error-vs-dt", "workers": "error-vs-workers", "table": "table"}

_FIGURES = (
    "rmse_p90",
    "ideal_rmse_p90",
    "over_ideal",
    "nees",
    "complete_share",
    "age",
    "tasks",
    "operations",
)


def _workers(point: Point) -> int:
    return {"central": 0, "replication": point.curve.copies}.get(point.curve.scheme, point.workers)


def _row(point: Point, score: dict[str, Any], availability: str) -> dict[str, Any]:
    curve = point.curve
    row = {"scheme": curve.scheme, "rate": curve.rate, "method": curve.method}
    row["availability"] = curve.availability(availability)
    numbers: dict[str, Any] = {"dt": point.dt, "workers": _workers(point), **vars(point.size)}
    for name in _FIGURES:
        numbers[name] = score[name]
        if f"{name}_interval" in score:
            low, high = score[f"{name}_interval"] or (None, None)
            numbers |= {f"{name}_low": low, f"{name}_high": high}
    if point.part == "table":
        numbers["published"] = published(curve)
    return row | {key: f"{n:.6g}" if isinstance(n, float) else n for key, n in numbers.items()}


def _csv(rows: list[dict[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    # Replication and the ideal filter are drawn at every worker count, and are one row.
    writer.writerows({tuple(row.values()): row for row in rows}.values())
    return text.getvalue()


def _markdown(head: list[str], body: Iterable[list[str]]) -> list[str]:
    """Aligned, so that it also reads in a terminal."""
    rows = [head, *body]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows]


def _cells(point: Point, score: dict[str, Any]) -> list[str]:
    curve = point.curve
    target = published(curve)
    return [
        curve.name,
        "" if curve == IDEAL else curve.method,
        str(_workers(point) or ""),
        f"{target:g}" if target else "",
        shown(score["rmse_p90"], 3, score["rmse_p90_interval"]),
        f"{score['rmse_p90'] / target - 1:+.1%}" if target and score["rmse_p90"] else "",
        shown(score["over_ideal"]),
        shown(score["nees"], 2),
        f"{score['complete_share']:.0%}",
    ]


def comparison(scores: Scores, availability: str) -> str:
    """The errors beside the published ones, as Markdown."""
    points = [point for point in scores if point.part == "table"]
    head = [
        "Scheme",
        "Method",
        "Workers",
        "Published",
        "Measured",
        "Difference",
        "÷ ideal",
        "NEES",
        "Complete",
    ]
    lines = _markdown(head, (_cells(point, scores[point]) for point in points))
    size = points[0].size
    caption = (
        f"90th-percentile position RMSE in metres at Δt = {PAPER_DT:g} s, with its 95% interval.\n"
        f"{size.runs} runs of {size.steps:,} steps. "
        f'"{LITERAL.capitalize()}" is `--paper --availability immediate`, and "{HOLD}" adds\n'
        "`--missed-steps hold`, which is our hypothesis and not the paper's text. "
        f'"{AS_PUBLISHED.capitalize()}" is `--paper`;\n'
        f"it and our defaults have `--availability {availability}`."
    )
    return "\n".join([caption, "", *lines, ""])


def _verdicts(claims: Iterable[Claim]) -> list[str]:
    words = {True: "yes", False: "NO", None: ""}
    rows = [[claim.subject, claim.published, claim.measured, words[claim.matches]] for claim in claims]
    return (
        ["", *_markdown(["Claim", "Published", f"Measured under {HOLD}", "Matches"], rows), ""]
        if rows
        else []
    )


def _write(path: Path, text: str) -> None:
    write_whole(path, lambda partial: partial.write_text(text, encoding="utf-8"))


def write_all(scores: Scores, availability: str, folder: Path, claims: Iterable[Claim] = ()) -> str:
    """Write the CSV files and table.md, and return the latter."""
    for part, name in FILES.items():
        rows = [_row(point, score, availability) for point, score in scores.items() if point.part == part]
        _write(folder / f"{name}.csv", _csv(rows))
    table = comparison(scores, availability) + "\n".join(_verdicts(claims))
    _write(folder / "table.md", table)
    return table
