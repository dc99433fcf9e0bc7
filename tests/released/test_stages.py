"""The released stages took any scheme, and could be copied and subclassed."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from fleets import cleaned, make_run, rows_of

from codedtrack.common import schemes
from codedtrack.common.net import wire
from codedtrack.common.net.messages import Plan
from codedtrack.common.pipeline.coder import Coder
from codedtrack.common.pipeline.ledger import Ledger
from codedtrack.common.pipeline.runner import Runner


@pytest.mark.parametrize("name", ["replication", "mds"])
@pytest.mark.parametrize("speed_sigma", [1.0, -0.0])
def test_copies_of_subclasses_track(name, speed_sigma):
    run = replace(make_run(lag=2), scheme=name)
    scheme = schemes.load(run)
    coder, runner, ledger = (
        copy.copy(type("Own", (stage,), {})(scheme, *more))
        for stage, *more in ([Coder], [Runner, "w"], [Ledger])
    )
    rows = replace(rows_of((0, "van", None, (5, 7))), sigmas=np.array([[2.0, speed_sigma]]))
    coded = coder.encode(0, cleaned(run, rows), 1)
    ledger.add_plan(Plan(run.id, 0, 0, -1, coded.jobs))
    for task in coded.tasks:
        ledger.add_result(runner.run(wire.unpack(wire.pack(task))))
    assert ledger.estimate(0).belief.mean[0, 0] == pytest.approx([5, 7])
