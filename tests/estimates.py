"""Estimates for the tests of where they go."""

from dataclasses import replace

import numpy as np

from codedtrack.common.estimate import Estimate, Points, Warnings


def live(step, ids=("007", "b"), **changes):
    """A geodetic fleet's estimate whose x is its step, with a fix for each vehicle and one warning."""
    names, n = np.array(ids, str), len(ids)
    time = 1.7e9 + step
    estimate = Estimate(
        *(
            "run",
            step,
            time,
            "complete",
            names,
            np.full((n, 4), float(step)),
            np.tile(np.eye(4), (n, 1, 1)),
            1.0,
        ),
        latency=0.01,
        on_time=True,
        time_format="date",
        origin=(50.0, -1.0),
        lat_lon=np.tile([50.0, -1.0], (n, 1)),
        fixes=Points(names, np.full(n, time), np.full((n, 2), float(step)), np.zeros(n, bool)),
        warnings=Warnings(names[:1], names[-1:], *np.full((3, min(n, 1)), float(step))),
        silent_for=np.zeros(n),
    )
    return replace(estimate, **changes)
