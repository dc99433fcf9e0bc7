"""Random single steps for the schemes' tests, with their matrices built without the code under test."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from codedtrack.common import schemes, wire
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.models.linear.model import LinearModel, LinearSensor
from codedtrack.common.rows import Rows
from codedtrack.common.run import Run
from codedtrack.common.tracking.fleet_belief import FleetBelief


@dataclass
class Case:
    """z = H·x + r with a prediction x, P. A fleet's state is x, y, vx, vy of each vehicle in turn."""

    model: object
    prior: object
    batch: object
    x: np.ndarray
    P: np.ndarray
    H: np.ndarray
    R: np.ndarray
    z: np.ndarray
    cells: np.ndarray  # where each z is in the flattened values

    @property
    def observers(self):
        return self.batch.rows.reporter[self.cells // self.batch.rows.values.shape[1]]


def moments(belief):
    if not isinstance(belief, FleetBelief):
        return belief.mean, belief.root @ belief.root.T
    n = len(belief.ids)
    P, by_axis = np.zeros((4 * n, 4 * n)), belief.joint_cov(np.arange(n))
    for axis in (0, 1):
        at = np.append(4 * np.arange(n), 4 * np.arange(n) + 2) + axis
        P[np.ix_(at, at)] = by_axis[axis % len(by_axis)]
    return belief.mean.ravel(), P


def kalman_update(x, P, H, R, z):
    K = P @ H.T @ np.linalg.pinv(H @ P @ H.T + R, rtol=1e-13, hermitian=True)
    return x + K @ (z - H @ x), P - K @ H @ P


def spd(random, size, rank=None):
    root = random.normal(size=(size, rank or 2 * size))
    return root @ root.T / root.shape[1]


def _case(model, prior, rows, H, R, missing, random):
    values = rows.values.copy()
    values[random.random(values.shape) < missing] = np.nan
    values[:, 0] = rows.values[:, 0]  # No row is left empty.
    cells = np.flatnonzero(np.isfinite(values))
    batch = model.judge(prior, model.clean(replace(rows, values=values))[0].compact(), 1.0, {}).batch
    return Case(
        model, prior, batch, *moments(prior), H[cells], R[np.ix_(cells, cells)], values.ravel()[cells], cells
    )


def fleet_case(seed, missing=0.0, n=4):
    random, model = np.random.default_rng(seed), FleetModel()
    ids = np.array([f"v{number}" for number in range(n)])
    mean = random.normal(0, 50, (n, 2, 2))
    prior = FleetBelief.fresh(7, ids, mean[:, 0]).as_one_group(mean, spd(random, 2 * n)[None])
    reporter = np.repeat(np.arange(n), 3)
    target = np.where(np.arange(3 * n) % 3, (reporter + np.arange(3 * n) % 3) % n, -1)
    U = np.where(target[:, None] < 0, np.eye(n)[reporter], np.eye(n)[target] - np.eye(n)[reporter])
    H, sigmas = np.kron(U, np.eye(4)), random.uniform(0.3, 5, (3 * n, 2))
    spread = np.repeat(sigmas, 2, axis=1).ravel()
    z = H @ (mean.ravel() + random.normal(size=4 * n)) + random.normal(0, spread)
    rows = Rows(ids, np.full(3 * n, 7.0), reporter, target, z.reshape(-1, 4), sigmas)
    return _case(model, prior, rows, H, np.diag(spread**2), missing, random)


def general_case(seed, missing=0.0, noise="correlated", P0=None, d=4, observers=4, width=3):
    random = np.random.default_rng(seed)
    noises = [
        {
            "correlated": spd(random, width),
            "diagonal": np.diag(random.uniform(0.2, 3, width)),
            "singular": spd(random, width, width - 1) if number < 2 else spd(random, width),
            "zero": np.diag([1.0 * (number > 1)] + [1.0] * (width - 1)),
        }[noise]
        for number in range(observers)
    ]
    H, R = random.normal(size=(observers * width, d)), block_diag(*noises)
    ids = np.array([f"o{number}" for number in range(observers)])
    listed = [
        LinearSensor(str(name), [f"{name}_{at}" for at in range(width)], block, cov)
        for name, block, cov in zip(ids, np.split(H, observers), noises, strict=True)
    ]
    P0 = spd(random, d) if P0 is None else P0 * np.eye(d)
    model = LinearModel(np.eye(d), np.eye(d), random.normal(size=d), P0, list("abcdefgh"[:d]), listed, True)
    z = H @ random.normal(size=d) + random.multivariate_normal(np.zeros(len(R)), R, method="eigh")
    who, unset = np.arange(observers), np.full((observers, width), np.nan)
    rows = Rows(ids, np.zeros(observers), who, np.full(observers, -1), z.reshape(-1, width), unset)
    return _case(model, model.predict(model.start(0), 0), rows, H, R, missing, random)


def sent(value):
    return wire.loads(wire.dumps(value))


def work_through(case, workers, **settings):
    """An MDS scheme, its notes and every share's result, each having crossed the wire."""
    scheme = schemes.load(Run("run", case.model, "mds", **settings))
    encoded = scheme.encode(schemes.Step(case.batch.step, workers, case.batch.rows, case.batch, case.prior))
    results = {
        share: sent(scheme.work(None, sent(task), sent(case.prior)).result)
        for share, task in encoded.tasks.items()
    }
    return scheme, sent(encoded.notes), results


def subsets(seed, shares):
    """One random set of shares of each size."""
    random = np.random.default_rng(seed)
    return [sorted(random.permutation(shares)[:size].tolist()) for size in range(1, shares + 1)]
