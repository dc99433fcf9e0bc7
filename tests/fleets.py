"""Generated fleet rows, with times in steps, for the tests of the filter and the shards."""

from dataclasses import replace

import numpy as np

from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.options import Filtering, Scenario
from codedtrack.common.rows import Rows
from codedtrack.common.run import Run
from codedtrack.common.simulation.fleet import SimulatedFleet

NAN = float("nan")


def make_run(lag=0, gate=1.0, shard_size=192, **model):
    return Run(
        "test", FleetModel(**model), "replication", rate=1.0, lag=lag, gate=gate, shard_size=shard_size
    )


def simulate(vehicles, steps, neighbours=None, layout="ring", seed=0, **noise):
    """Each step's rows and truth."""
    fleet = SimulatedFleet(Scenario(vehicles, neighbours, layout, seed), Filtering(**noise), steering=False)
    for step in range(steps):
        rows = fleet.advance()
        yield replace(rows, time=np.full(len(rows), float(step))), fleet.truth


def rows_of(*reports):
    """From (time, id, target or None, values), where `values` may stop short of four."""
    ids = sorted({name for report in reports for name in report[1:3] if name is not None})
    return Rows(
        np.array(ids, np.str_),
        np.array([report[0] for report in reports], float),
        np.array([ids.index(report[1]) for report in reports], np.int64),
        np.array([-1 if report[2] is None else ids.index(report[2]) for report in reports], np.int64),
        np.array([[*report[3], NAN, NAN, NAN, NAN][:4] for report in reports], float).reshape(-1, 4),
        np.full((len(reports), 2), NAN),
    )


def cleaned(run, rows):
    return run.model.clean(rows)[0].compact()


def assert_same(belief, other, tolerance=1e-8):
    """The same vehicles, means and joint covariance."""
    assert belief.step == other.step
    assert belief.ids.tolist() == other.ids.tolist()
    np.testing.assert_allclose(belief.mean, other.mean, rtol=0, atol=tolerance)
    everyone = np.arange(len(belief.ids))
    covs = np.broadcast_arrays(belief.joint_cov(everyone), other.joint_cov(everyone))
    np.testing.assert_allclose(*covs, rtol=tolerance, atol=tolerance)
