"""What a user would write in place of `track`: `python script.py one|many LOG.csv OUTPUT.parquet`.

It has the same model as `track`'s defaults at 1 Hz, and no gate. Each kind imports only its own library.
"""

import sys

import numpy as np
import pandas as pd

F = np.array([[1.0, 1.0], [0.0, 1.0]])
Q = 2.0**2 * np.array([[0.25, 0.5], [0.5, 1.0]])
R = 5.0**2
PRIOR = np.diag([1e8, 300.0**2])


def one(log: pd.DataFrame) -> pd.DataFrame:
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    axes = np.eye(2)
    peer = KalmanFilter(2, 4)
    peer.bind(np.ascontiguousarray(log[["x", "y"]].to_numpy()))
    peer["design"], peer["obs_cov"] = np.eye(2, 4), R * axes
    peer["transition"], peer["selection"], peer["state_cov"] = np.kron(F, axes), np.eye(4), np.kron(Q, axes)
    peer.initialize_known(np.zeros(4), np.kron(PRIOR, axes))
    found = peer.filter()
    sigmas = np.sqrt(found.filtered_state_cov[[0, 1], [0, 1]])
    columns = zip(("x", "y", "vx", "vy", "sigma_x", "sigma_y"), [*found.filtered_state, *sigmas], strict=True)
    return log.assign(**dict(columns))


def many(log: pd.DataFrame) -> pd.DataFrame:
    import simdkalman

    wide = log.pivot(index="id", columns="time", values=["x", "y"])
    # Each axis as a series of its own, which is faster than four states.
    series = np.concatenate([wide["x"].to_numpy(), wide["y"].to_numpy()])
    peer = simdkalman.KalmanFilter(F, Q, [[1.0, 0.0]], R)
    found = peer.compute(
        series, 0, initial_covariance=PRIOR, filtered=True, smoothed=False, observations=False
    )
    states = found.filtered.states
    x, y = states.mean.reshape(2, -1, 2)
    sigma_x, sigma_y = np.sqrt(states.cov[..., 0, 0]).reshape(2, -1)
    times = wide["x"].columns
    keys = {"time": np.tile(times, len(wide)), "id": wide.index.repeat(len(times))}
    values = {
        "x": x[:, 0],
        "y": y[:, 0],
        "vx": x[:, 1],
        "vy": y[:, 1],
        "sigma_x": sigma_x,
        "sigma_y": sigma_y,
    }
    return pd.DataFrame(keys | values)


if __name__ == "__main__":
    kind, source, destination = sys.argv[1:]
    {"one": one, "many": many}[kind](pd.read_csv(source)).to_parquet(destination)
