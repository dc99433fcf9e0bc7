"""Jacobians of functions that come without one."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from codedtrack.common.arrays import Floats, Ints

# Powers of two, so that x ± h is exact. Rounding spoils a short step, and curvature a long one.
_USUAL, _LONG, _SHORT = 2.0**-12, 2.0**-6, 2.0**-24
_OFFSETS = np.multiply.outer([_USUAL, _LONG, _SHORT], [[1, -1], [2, -2], [4, -4]])
_LARGE = 2.0**24  # past this, steps must grow with x to change it at all
_AGREEMENT = 1e-6


def central_differences(
    function: Callable[[Floats, Ints], ArrayLike],
    x: Floats,
    minus: Callable[[Floats, Floats], Floats] = np.subtract,
) -> Floats:
    """∂f/∂x at each row of x (n, d), as (n, m, d), from one call of f.

    `function` gets points, and the row of x that each is near. With D(h) = (f(x + h) − f(x − h)) / 2h,
    the slope is (4·D(h) − D(2h)) / 3, whose error is of order h⁴. Doubling h shows how large that is.
    """
    n, d = x.shape
    scale = np.exp2(np.ceil(np.log2(np.maximum(np.abs(x) / _LARGE, 1.0))))
    near = x[:, None] + np.multiply.outer(
        _OFFSETS, scale[:, None] * np.eye(d)
    )  # (step, doubling, ±, n, d, d)
    rows = np.tile(np.arange(n).repeat(d), _OFFSETS.size)
    with np.errstate(all="ignore"):  # A long step may leave the function's domain.
        f = np.asarray(function(near.reshape(-1, d), rows), float).reshape(*_OFFSETS.shape, n * d, -1)
        ahead, behind = (f[:, :, side].reshape(-1, f.shape[-1]) for side in (0, 1))
        h = np.multiply.outer(_OFFSETS[..., 0], scale.reshape(-1, 1))
        D = minus(ahead, behind).reshape(f[:, :, 0].shape) / (2 * h)
        slope = (4 * D[:, 0] - D[:, 1]) / 3
        coarser = (4 * D[:, 1] - D[:, 2]) / 3
        error = np.abs(slope - coarser) / 15 + np.finfo(float).eps * np.abs(f[:, 0, 0]) / h[:, 0]
        usual, long, short = slope
        # A long step can pass over a narrow feature and look exact, so it may only refine the usual one.
        refines = (error[1] < error[0]) & (np.abs(long - usual) <= _AGREEMENT * np.abs(usual) + 4 * error[0])
        too_curved = ~(error[0] <= _AGREEMENT * np.abs(usual)) & ~(error[0] <= 100 * error[2])
    chosen: Floats = np.where(too_curved, short, np.where(refines, long, usual))
    return chosen.reshape(n, d, -1).swapaxes(1, 2)
