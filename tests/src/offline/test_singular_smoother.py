"""Modes that fade and have no noise, beside the Bryson–Frazier smoother, which inverts no covariance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import codedtrack
from codedtrack.common.estimation import linear

STATES, STEPS = 8, 80


def problem(seed):
    random = np.random.default_rng(seed)
    modes = np.linalg.qr(random.normal(size=(STATES, STATES)))[0]
    F = modes * random.uniform(0.05, 0.99, STATES) @ modes.T
    driven = modes[:, : 1 + seed % 5]
    H = random.normal(size=(2, STATES))
    return F, 0.1 * driven @ driven.T, H, random.normal(size=(STEPS, 2))


def smoothed(F, Q, H, values):
    model = {"F": F, "Q": Q, "H": H, "R": 0.25, "x0": np.zeros(STATES), "P0": 4.0}
    table = codedtrack.track({"z0": values[:, 0], "z1": values[:, 1]}, model=model, smooth=True).to_pandas()
    return (table[[f"{prefix}x{at}" for at in range(STATES)]].to_numpy() for prefix in ("", "sigma_"))


def bryson_frazier(F, Q, H, values):
    x, P, past = np.zeros(STATES), 4 * np.eye(STATES), []
    for z in values:
        x, P = F @ x, F @ P @ F.T + Q
        weight = H.T @ np.linalg.inv(H @ P @ H.T + 0.25 * np.eye(2))
        past.append((x, P, weight, z - H @ x))
        x, P = x + P @ weight @ (z - H @ x), P - P @ weight @ H @ P
        P = (P + P.T) / 2
    r, N, found = np.zeros(STATES), np.zeros((STATES, STATES)), []
    for x, P, weight, y in reversed(past):
        L = F - F @ P @ weight @ H
        r, N = weight @ y + L.T @ r, weight @ H + L.T @ N @ L
        found.append((x + P @ r, np.sqrt(np.diag(P - P @ N @ P))))
    return np.array(found[::-1]).swapaxes(0, 1)


@pytest.mark.parametrize("seed", range(10))
def test_they_are_smoothed_rightly(seed):
    for ours, theirs in zip(smoothed(*problem(seed)), bryson_frazier(*problem(seed)), strict=True):
        assert_allclose(ours, theirs, atol=1e-4)


def test_a_smoother_that_has_lost_its_digits_is_refused(monkeypatch):
    monkeypatch.setattr(linear, "_RESOLVED", 0.0)
    with np.errstate(all="ignore"), pytest.raises(codedtrack.InputError, match="loses all its digits"):
        for seed in range(10):
            smoothed(*problem(seed))
