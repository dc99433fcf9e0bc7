"""Jacobians of functions that come without one."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from codedtrack.common.arrays import Floats, Ints

_STEP = 2.0**-12
# Far from the origin, as in UTM, a function bends no less, so the step grows only as rounding demands.
_RELATIVE_STEP = 2.0**-27
_OFFSETS = np.array([1.0, -1.0, 2.0, -2.0])


def central_differences(
    function: Callable[[Floats, Ints], ArrayLike],
    x: Floats,
    minus: Callable[[Floats, Floats], Floats] = np.subtract,
) -> Floats:
    """∂f/∂x at each row of x (n, d), as (n, m, d), from one call of f.

    `function` gets points, and the row of x that each is near.
    f′(x) ≈ (8·(f(x + h) − f(x − h)) − (f(x + 2h) − f(x − 2h))) / 12h, with an error of order h⁴.
    """
    n, d = x.shape
    # A power of two, so that x ± h is exact.
    h = np.exp2(np.ceil(np.log2(np.maximum(np.abs(x) * _RELATIVE_STEP, _STEP))))
    near = x[:, None] + _OFFSETS[:, None, None, None] * h[:, None] * np.eye(d)  # (4, n, d, d)
    rows = np.tile(np.arange(n).repeat(d), len(_OFFSETS))
    f = np.asarray(function(near.reshape(-1, d), rows), float).reshape(len(_OFFSETS), n * d, -1)
    slopes: Floats = (8 * minus(f[0], f[1]) - minus(f[2], f[3])) / (12 * h.reshape(-1, 1))
    return slopes.reshape(n, d, -1).swapaxes(1, 2)
