import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from ranging import SQUARE, Circle, Log, rms

import codedtrack
from codedtrack.common.models.cooperative import batch


def least_squares(table, steps):
    """Both vehicles' x at every step, and its sigma, from all rows at once. Velocity walks by 1 per √s."""
    root = np.linalg.inv(np.linalg.cholesky([[1 / 3, 1 / 2], [1 / 2, 1]]))
    lines, values = [], []

    def add(value, sigma, *terms):
        line = np.zeros((2, steps, 2))
        for vehicle, step, weights in terms:
            line[vehicle, step] += weights
        lines.append(line.ravel() / sigma)
        values.append(value / sigma)

    for vehicle in (0, 1):
        add(0, 100 * 2**0.5 * 10, (vehicle, 0, [0, 1]))
        for step in range(1, steps):
            for weights in root:
                add(0, 1, (vehicle, step, weights), (vehicle, step - 1, -weights @ [[1, 1], [0, 1]]))
    for row in table.itertuples():
        if row.x == row.x:
            add(row.x, 2.0, ("ab".index(row.id), row.time, [1, 0]))
        else:
            add(row.dx, 0.5, (1, row.time, [1, 0]), (0, row.time, [-1, 0]))
    cov = np.linalg.inv(np.transpose(lines) @ lines)
    mean = cov @ np.transpose(lines) @ values
    return (part.reshape(2, steps, 2)[..., 0].T.ravel() for part in (mean, np.sqrt(cov.diagonal())))


def test_on_linear_rows_it_is_least_squares_even_where_vehicles_become_linked():
    random, steps = np.random.default_rng(0), 12
    fixes = [
        {"time": t, "id": name, "x": random.normal(t, 2), "y": 0.0} for t in range(steps) for name in "ab"
    ]
    links = [{"time": t, "id": "a", "target": "b", "dx": random.normal(), "dy": 0.0} for t in (5, 6, 9)]
    table = pd.DataFrame(fixes[:14] + fixes[17:] + links)
    noise = {"sigma_gnss": 2, "sigma_v2v": 0.5, "walk_velocity": 1, "velocity_fade": 1e6, "gate": "off"}
    found = codedtrack.track(table, cooperative=True, smooth=True, dt=1, **noise).to_pandas()
    x, sigma = least_squares(table, steps)
    assert_allclose(found.x, x, atol=1e-3)
    assert_allclose(found.sigma_x, sigma, atol=1e-3)


def test_it_beats_the_filter_through_a_restart_and_needs_little_memory(monkeypatch):
    log = Log(20, r=Circle(jump=(10, 6 - 8j))).sight(SQUARE)
    filtered, summary = log.track(SQUARE)
    smoothed, _ = log.track(SQUARE, smooth=True)
    assert smoothed[["time", "id"]].equals(filtered[["time", "id"]])
    assert smoothed.columns.equals(filtered.columns)
    assert summary["restarts"]
    settled = (filtered.time < 9) | (filtered.time > 13)
    assert rms(smoothed.error[settled]) < 0.9 * rms(filtered.error[settled])
    monkeypatch.setattr(batch, "SEGMENT_BYTES", 100_000)
    assert log.track(SQUARE, smooth=True)[0].equals(smoothed)
