import numpy as np
import pyarrow.parquet as pq
from numpy.testing import assert_array_equal

from codedtrack.common.estimate import Estimate
from codedtrack.common.io.writers.arrow import ParquetWriter


def test_thousands_of_states_still_come_in_row_groups_of_hundreds_of_steps(tmp_path):
    names = np.char.mod("x%d", np.arange(2_000))
    means = np.random.default_rng(0).random((600, 2_000))
    with (path := tmp_path / "states.parquet").open("wb") as file:
        writer = ParquetWriter(file)
        for step, mean in enumerate(means):
            writer.write(Estimate("r", step, step, "complete", names, mean, np.full(2_000, 4.0), 1.0))
        writer.close()
    saved = pq.ParquetFile(path)
    assert [saved.metadata.row_group(at).num_rows for at in range(saved.num_row_groups)] == [500, 100]
    table = saved.read(["x0", "x1999", "sigma_x7"])
    assert_array_equal(np.transpose(table.columns), np.column_stack([means[:, [0, -1]], np.full(600, 2.0)]))
