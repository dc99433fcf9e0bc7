"""The example's heat plate, and FilterPy as the exact filter, for the tests of the coded gain."""

import runpy

import numpy as np
from filterpy.kalman import predict, update
from support import ROOT

_EXAMPLE = runpy.run_path(str(ROOT / "examples/heat_plate.py"))
plate, simulate = _EXAMPLE["plate"], _EXAMPLE["simulate"]


def _dense(value, size):
    matrix = value.toarray() if hasattr(value, "toarray") else np.asarray(value, float)
    return matrix if matrix.ndim == 2 else matrix * np.eye(size)


def exact_filter(model, readings, controls=None):
    """The means and the sigmas, with a row per step."""
    H = _dense(model["H"], 0)
    F, Q, P = (_dense(model[name], H.shape[1]) for name in ("F", "Q", "P0"))
    R, x = _dense(model["R"], len(H)), np.zeros(len(F)) + model["x0"]
    means, sigmas = [], []
    for step, z in enumerate(readings):
        if step or model.get("prior") != "at_first_step":
            x, P = predict(x, P, F, Q)
            x = x + model.get("state_offset", 0) + (0 if controls is None else model["B"] @ controls[step])
        if (at := np.isfinite(z)).any():
            x, P = update(x, P, (z - model.get("offset", 0))[at], R[np.ix_(at, at)], H[at])
        means.append(x)
        sigmas.append(np.sqrt(P.diagonal()))
    return np.array(means), np.array(sigmas)


def check_claims(estimates, means, sigmas):
    """No sigma is understated, and whatever says that it is exact, is. Gives the steps of those."""
    for estimate in estimates:
        mean, sigma = means[estimate.step], sigmas[estimate.step]
        assert (estimate.sigma >= sigma * (1 - 1e-5)).all(), estimate.step
        if estimate.exact:
            assert estimate.status == "complete"
            assert (np.abs(estimate.mean - mean) <= 0.01 * sigma).all(), estimate.step
            np.testing.assert_allclose(estimate.sigma, sigma, rtol=1e-4)
    return {estimate.step for estimate in estimates if estimate.exact}
