"""Other ways to filter the ring, each as fast as its library allows.

Every peer is given its matrices ready-made and its measurements as arrays, outside the timed part.
Each returns a function that filters all the steps and gives the last means as (vehicles, 4).
"""

from collections.abc import Callable, Sequence

import numpy as np
from filterpy.kalman import KalmanFilter  # type: ignore[import-untyped]
from scipy.linalg import lapack
from statsmodels.tsa.statespace import kalman_filter  # type: ignore[import-untyped]

from codedtrack.common.arrays import Floats
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.rows import Rows

Job = Callable[[], Floats]

# The textbook forms lose their digits with the prior that codedtrack starts from.
_START_VARIANCE = 1e4


def _one_axis(model: FleetModel) -> tuple[Floats, Floats]:
    """F and the noise gain of position and velocity."""
    dt = model.dt
    return np.array([[1.0, dt], [0.0, 1.0]]), model.sigma_accel * np.array([[dt * dt / 2], [dt]])


def _start(rows: Rows) -> Floats:
    return np.asarray(rows.values[rows.target < 0] * [1, 1, 0, 0], float)


def _dense(model: FleetModel, rows: Rows) -> tuple[Floats, Floats, Floats, Floats]:
    """F, the noise gain, H and the variances, on x, y, vx, vy of each vehicle in turn."""
    everyone, own = np.eye(len(rows.ids)), rows.target < 0
    F, G = (np.kron(everyone, np.kron(matrix, np.eye(2))) for matrix in _one_axis(model))
    ends = np.where(own[:, None], everyone[rows.reporter], everyone[rows.target] - everyone[rows.reporter])
    variances = np.repeat(model.clean(rows)[0].sigmas ** 2, 2, axis=1).ravel()
    return np.asarray(F, float), np.asarray(G, float), np.asarray(np.kron(ends, np.eye(4)), float), variances


def _filterpy(model: FleetModel, steps: Sequence[Rows], observers: int) -> Job:
    F, G, H, variances = _dense(model, steps[0])
    Q, blocks = (
        G @ G.T,
        list(zip(np.split(H, observers), map(np.diag, np.split(variances, observers)), strict=True)),
    )
    measurements = [rows.values.reshape(observers, -1) for rows in steps]
    peer = KalmanFilter(len(F), len(H) // observers)
    peer.F, peer.Q = F, Q

    def job() -> Floats:
        peer.x, peer.P = _start(steps[0]).ravel(), _START_VARIANCE * np.eye(len(F))
        for z in measurements:
            peer.predict()
            for values, (H, R) in zip(z, blocks, strict=True):
                peer.update(values, R, H)
        return np.asarray(peer.x).reshape(-1, 4)

    return job


def filterpy_stacked(model: FleetModel, steps: Sequence[Rows]) -> Job:
    return _filterpy(model, steps, 1)


def filterpy_by_observer(model: FleetModel, steps: Sequence[Rows]) -> Job:
    return _filterpy(model, steps, len(steps[0].ids))


def statsmodels_collapsed(model: FleetModel, steps: Sequence[Rows], settle: bool = False) -> Job:
    """With `settle`, statsmodels stops updating P once it has converged, as it does by default."""
    F, G, H, variances = _dense(model, steps[0])
    peer = kalman_filter.KalmanFilter(len(H), len(F), G.shape[1], **({} if settle else {"tolerance": 0.0}))
    peer.bind(np.array([rows.values.ravel() for rows in steps]))
    peer["design"], peer["obs_cov"] = H, np.diag(variances)
    peer["transition"], peer["selection"], peer["state_cov"] = F, G, np.eye(G.shape[1])
    peer.initialize_known(_start(steps[0]).ravel(), _START_VARIANCE * np.eye(len(F)))
    peer.filter_collapsed = True
    peer.set_conserve_memory(kalman_filter.MEMORY_CONSERVE & ~kalman_filter.MEMORY_NO_FILTERED_MEAN)

    def job() -> Floats:
        # The compiled loop alone: `filter` would go on to copy and un-collapse its results.
        return np.array(peer._filter().filtered_state)[:, -1].reshape(-1, 4)

    return job


def _inverse(matrix: Floats) -> Floats:
    """From the lower triangle to the lower triangle."""
    factor = lapack.dpotrf(matrix, lower=1, overwrite_a=1)[0]
    return np.asarray(lapack.dpotri(factor, lower=1, overwrite_c=1)[0])


def floor(model: FleetModel, steps: Sequence[Rows]) -> Job:
    """The least that an exact filter does when H may change each step.

    Both axes share one covariance, HᵀR⁻¹H is summed straight from the rows, and LAPACK inverts twice.
    It has no gate, ids, missing values, late rows or checks.
    """
    n, dt, (_, G) = len(steps[0].ids), model.dt, _one_axis(model)
    Q, diagonal = G @ G.T, np.arange(n)

    def job() -> Floats:
        x, P = (
            _start(steps[0]).reshape(n, 2, 2).swapaxes(0, 1).reshape(2 * n, 2),
            _START_VARIANCE * np.eye(2 * n),
        )
        for rows in steps:
            x[:n] += dt * x[n:]
            P[:n] += dt * P[n:]
            P[:, :n] += dt * P[:, n:]
            P.reshape(2, n, 2, n)[:, diagonal, :, diagonal] += Q
            information = _inverse(P.T)
            pull, own = np.zeros((2 * n, 2)), rows.target < 0
            who, a, b = rows.reporter[own], rows.reporter[~own], rows.target[~own]
            cells = np.minimum(a, b) * (2 * n) + np.maximum(a, b)
            fixes, links = (
                np.bincount(who, minlength=n),
                np.bincount(a, minlength=n) + np.bincount(b, minlength=n),
            )
            fixed, linked = rows.values[own], rows.values[~own]
            for part, sigmas in enumerate([(model.sigma_gnss, model.sigma_v2v), (model.sigma_speed,) * 2]):
                at, flat = part * n, information.ravel("F")[part * n * (2 * n + 1) :]
                flat[: n * (2 * n + 1) : 2 * n + 1] += fixes / sigmas[0] ** 2 + links / sigmas[1] ** 2
                np.subtract.at(flat, cells, 1 / sigmas[1] ** 2)
                for axis in (0, 1):
                    state, column = x[at : at + n, axis], 2 * part + axis
                    y = (linked[:, column] - state[b] + state[a]) / sigmas[1] ** 2
                    direct = np.bincount(who, (fixed[:, column] - state[who]) / sigmas[0] ** 2, n)
                    pull[at : at + n, axis] = direct + np.bincount(b, y, n) - np.bincount(a, y, n)
            lower = _inverse(information)
            P = np.add(lower, lower.T, order="C")
            P.ravel()[:: 2 * n + 1] /= 2
            x += P @ pull
        return np.asarray(x.reshape(2, n, 2).swapaxes(0, 1).reshape(n, 4))

    return job
