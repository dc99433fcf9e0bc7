"""A run's summary, whether a monitor published its steps or its log was tracked as a whole."""

from collections import Counter
from typing import Any

from codedtrack.common.counts import Counts, Tally
from codedtrack.common.estimation import geodesy
from codedtrack.common.run import Run
from codedtrack.common.tracking.output import Output
from codedtrack.common.tracking.scoring import Scores


def summary_of(
    run: Run, output: Output[Any, Any], steps: Counter[str], scores: Scores, tally: Tally, final: bool
) -> dict[str, Any]:
    """As for a replay in which nothing went wrong: a monitor then sets `on_time`, `exact` and `events`."""
    origin = run.feed.origin
    return {
        "version": 1,
        "run": run.id,
        "scheme": run.scheme,
        **{key: steps[key] for key in ("steps", "complete", "partial", "predicted", "gap")},
        "on_time": None,
        **scores.summary(final),
        "exact": True,
        "exact_steps": steps["exact"],
        "observations": Counts.of(tally).observations(),
        "model": run.model.wire_name.removesuffix("_model"),
        **output.summary(final),
        "innovations": output.innovations(tally),
        "events": {},
        "origin": origin and list(origin),
        "projection": origin and geodesy.definition(origin),
        "settings": {
            **run.model.settings(),
            "rate": run.rate,
            "decoder": run.decoder,
            "lag": run.lag * run.dt,
            "gate": run.gate if run.gate < 1 else "off",
            "shard_size": run.shard_size,
            "gnss_bias": run.gnss_bias or 0.0,
        },
    }
