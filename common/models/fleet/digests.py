"""A digest is a row that holds all that is known of its vehicle, which therefore starts afresh from it.

The encoder makes them of overdue fixes. A negative sigma of velocity is the mark: it survives every scheme's
handling of rows, and no observer's row can have one, since `clean` comes first.
"""

from dataclasses import replace

import numpy as np

from codedtrack.common.arrays import Bools
from codedtrack.common.rows import Rows


def marked(rows: Rows) -> Rows:
    return replace(rows, sigmas=rows.sigmas * (1.0, -1.0))


def are_digests(rows: Rows) -> Bools:
    return rows.sigmas[:, -1] < 0


def unmarked(rows: Rows) -> Rows:
    return replace(rows, sigmas=np.abs(rows.sigmas))
