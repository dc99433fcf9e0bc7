"""The paper's fleet on real processes that pause: through a mass failure, and beside the simulator."""

import json
import subprocess
from typing import Any

from benchmarks.processes import Mishap, Watched, command, watch
from benchmarks.tables import Target, show

DT = 0.1
_SECONDS = 100
_COMPARED = (
    "--scheme replication --workers 2 --rate 1/2 --paper",
    "--scheme replication --workers 2 --rate 1/2",
    "--scheme mds --workers 6 --rate 1/3",
)


def _on_time(run: Watched) -> float:
    return float(100 * run.summary["on_time"] / run.summary["steps"])


def _over_ideal(summary: dict[str, Any]) -> float:
    return float(summary["rmse_p90"] / summary["ideal_rmse_p90"])


def _recovery(run: Watched) -> float:
    """Seconds from the mishap to the end of the first run of incomplete steps that begins within a second.

    The one worker that is left still pauses, so some later steps are incomplete too.
    """
    assert run.killed_at is not None
    after = [(step - run.killed_at, status) for step, status, _ in run.published if step > run.killed_at]
    broken = [step for step, status in after if status != "complete" and step * DT <= 1]
    whole = [step for step, status in after if status == "complete" and step > min(broken, default=0)]
    return DT * min(whole, default=float("inf"))


def measure_demo() -> list[Target]:
    plain, struck = (watch(["demo", "--headless", "--duration", 15], m) for m in (None, Mishap(50, 4, 1)))
    rows = (
        [
            name,
            f"{_on_time(r):.1f}%",
            f"{r.summary['complete'] / r.summary['steps']:.0%}",
            _over_ideal(r.summary),
        ]
        for name, r in (("Undisturbed", plain), ("4 of 6 workers killed and a fifth frozen", struck))
    )
    show("The demo, 15 s", ["Run", "On time", "Complete", "Error over ideal"], rows)
    return [
        Target("Demo: % of steps on time", _on_time(plain), least=99),
        Target("Demo: error over the ideal filter's", _over_ideal(plain.summary), most=1.1),
        Target("Five workers lost: % of steps on time", _on_time(struck), least=99),
        Target("Five workers lost: seconds until a step is complete again", _recovery(struck), most=2),
    ]


def _simulated(flags: list[str], availability: str) -> dict[str, Any]:
    """The first run of a seed has the demo's own fleet and noise; only the pauses differ."""
    length = ["--runs", "1", "--steps", str(round(_SECONDS / DT))]
    done = subprocess.run(
        command("simulate", "--json", "--availability", availability, *length, *flags),
        check=True,
        capture_output=True,
    )
    return dict(json.loads(done.stdout))


def measure_agreement() -> list[Target]:
    rows = []
    for text in _COMPARED:
        flags = [*text.split(), "--gate", "off"]
        found = [watch(["demo", "--headless", "--duration", _SECONDS, *flags]).summary]
        found += [_simulated(flags, availability) for availability in ("immediate", "continuous")]
        shares = [f"{summary['complete'] / summary['steps']:.1%}" for summary in found]
        rows.append([f"`{text}`", *shares, *(summary["rmse_p90"] for summary in found)])
    kinds = ["immediate", "continuous"]
    show("Real and simulated", ["Flags", "Complete: real", *kinds, "Error, m: real", *kinds], rows)
    return []
