import numpy as np
import pytest
from scipy import sparse

import codedtrack
from codedtrack.common.errors import InputError
from codedtrack.common.estimate import Estimate
from codedtrack.common.io.writers import sqlite
from codedtrack.common.io.writers.sqlite import Database
from codedtrack.common.trajectory import Trajectory


def wide(states, prefix="s"):
    names, ones = np.array([f"{prefix}{n}" for n in range(states)]), np.ones(states)
    return Trajectory.of([Estimate(prefix, 0, 0.0, "complete", names, ones, ones, 1.0, exact_varies=True)])


def test_a_database_says_why_it_has_no_room_for_more_columns(tmp_path, monkeypatch):
    database = Database(tmp_path / "states.sqlite")
    with pytest.raises(InputError, match=r"at most 998 states, and this model has 999.*Parquet"):
        database.add(wide(999), 0.0)
    monkeypatch.setattr(sqlite, "_MOST_COLUMNS", 10)  # Adding 2,000 takes seconds.
    database.add(wide(3), 0.0)
    with pytest.raises(InputError, match=r"earlier runs.*another file"):
        database.add(wide(1, "other"), 0.0)
    database.close()


def test_track_refuses_before_it_computes_a_gain_or_reads_a_log(tmp_path):
    one = sparse.identity(999, format="csr")
    model = {"F": one / 2, "Q": one, "H": one, "R": 1.0, "x0": np.zeros(999), "P0": 1.0}
    with pytest.raises(InputError, match="at most 998 states"):
        codedtrack.track(
            tmp_path / "absent.csv", model=model, scheme="gain", gain_dir=tmp_path, output=tmp_path / "s.db"
        )
    assert not list(tmp_path.iterdir())
