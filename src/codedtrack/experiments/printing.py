"""A simulation's summary as text."""

from typing import Any

from codedtrack.experiments.statistics import CONFIDENCE


def shown(value: float | None, digits: int = 3, interval: list[float] | None = None) -> str:
    """A figure, with half the width of its interval."""
    if value is None:
        return "n/a"
    return f"{value:.{digits}f}" + (f" ± {interval[1] - value:.{digits}f}" if interval else "")


def _title(s: dict[str, Any]) -> str:
    parts = [
        s["scheme"],
        f"rate {s['rate']:.3g}" if s["rate"] else "",
        s["decoder"] and f"{s['decoder']} decoder",
    ]
    if s["workers"]:
        pauses = f"{s['pauses']} pauses of {s['stragglers']:.3g} s ({s['availability']})"
        parts += [
            f"{s['workers']} workers",
            f"lag {s['lag']:g} s",
            pauses if s["stragglers"] else "no pauses",
        ]
    if s.get("missed_steps") == "hold":
        parts.append("missed steps held")
    length = f"{s['runs']} × {s['steps'] // s['runs']} steps of {s['dt']:g} s"
    return f"{', '.join(filter(None, parts))}\n{s['vehicles']} vehicles, {length}, seed {s['seed']}"


def summary_text(s: dict[str, Any]) -> str:
    shares = ", ".join(f"{s[name] / s['steps']:.1%} {name}" for name in ("complete", "partial", "predicted"))
    level = f"  ({CONFIDENCE:.0%} interval)" if s["rmse_p90_interval"] else ""
    facts = {
        "Error, 90th percentile, m": shown(s["rmse_p90"], 3, s["rmse_p90_interval"]) + level,
        "Ideal filter's, m": shown(s["ideal_rmse_p90"]),
        "Ratio to ideal": shown(s["over_ideal"], 3, s["over_ideal_interval"]),
        "NEES (1 is honest)": shown(s["nees"], 2),
        "Steps": shares,
        "Age at the deadline, s": f"mean {s['age']:.3f}, 99th percentile {s['age_p99']:.3f}",
        "Tasks per step": f"{s['tasks']:.2f}, by {s['answering']:.2f} workers",
        "Paper's operations per step": f"{s['operations']:,.0f} planned, {s['operations_done']:,.0f} done",
        **{name.replace("_", " ").capitalize(): str(count) for name, count in s["events"].items()},
    }
    if not s["operations"]:  # The paper has no count for this scheme.
        del facts["Paper's operations per step"]
    if s["exact_steps"] and not s["exact"]:
        facts["Steps that are exact"] = f"{s['exact_steps'] / s['steps']:.1%}"
    if s["unscored"]:
        facts["Steps with no vehicle to score"] = str(s["unscored"])
    lines = [_title(s), "", *(f"{name:<32}{value}" for name, value in facts.items()), ""]
    lines.append(f"{'Measured per step':<20}{'CPU ms':>10}{'kB in':>10}{'kB out':>10}")
    for role, used in s["work"].items():
        name = "all workers" if role == "workers" else role
        numbers = (used["cpu_ms"], used["bytes_in"] / 1000, used["bytes_out"] / 1000)
        lines.append(f"{name:<20}" + "".join(f"{number:>10.2f}" for number in numbers))
    return "\n".join(lines)
