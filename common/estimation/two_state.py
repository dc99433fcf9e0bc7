"""The Kalman filter and smoother of a position and its velocity, on one axis.

Nothing here branches or indexes, so each function serves plain floats, arrays of many vehicles at once, and
machine code. A measurement is of p − τ·v, the position τ seconds ago, and of v.
"""

from typing import TypeVar

from codedtrack.common.arrays import Floats

N = TypeVar("N", float, Floats)
Covariance = tuple[N, N, N]  # pp, pv, vv
Axis = tuple[N, N, N, N, N]  # p, v, and their covariance
Information = tuple[N, N, N, N, N]  # g = HᵀR⁻¹(z − H·x̃) as p, v; and J = HᵀR⁻¹H as pp, pv, vv

# A micrometre, squared. It keeps "noiseless" rows finite in information form.
MIN_VARIANCE = 1e-12


def not_negative(x: N) -> N:
    return x * (x > 0)


def held_acceleration(steps: N, dt: float, sigma_accel: float, sigma_drift: float) -> Covariance[N]:
    """Q over n whole steps, with an acceleration that is drawn anew for each: the paper's model.

    Q = Σₖ Fᵏ·G·Gᵀ·(Fᵏ)ᵀ for k < n, where G = σ·(dt²/2, dt)ᵀ and so Fᵏ·G = σ·dt·((k + ½)·dt, 1)ᵀ.
    """
    n = steps
    q = sigma_accel * dt * sigma_accel * dt
    return q * dt * dt * n * (4 * n * n - 1) / 12 + n * sigma_drift * sigma_drift, q * dt * n * n / 2, q * n


def within_step(seconds: N, sigma_accel: float) -> Covariance[N]:
    """Q over part of one step, in which an unknown acceleration a adds a·t²/2 and a·t."""
    vv = sigma_accel * seconds * sigma_accel * seconds
    return vv * seconds * seconds / 4, vv * seconds / 2, vv


def white_acceleration(seconds: N, density: N | float) -> Covariance[N]:
    """Q of a velocity that is a random walk. `density` is the variance that a second adds to it."""
    vv = density * seconds
    return vv * seconds * seconds / 3, vv * seconds / 2, vv


def propagate(cov: Covariance[N], seconds: N | float) -> Covariance[N]:
    """F·P·Fᵀ, with F = [[1, t], [0, 1]]."""
    pp, pv, vv = cov
    return pp + seconds * (2 * pv + seconds * vv), pv + seconds * vv, vv


def predict(axis: Axis[N], seconds: N | float, Q: Covariance[N]) -> Axis[N]:
    p, v, pp, pv, vv = axis
    pp, pv, vv = propagate((pp, pv, vv), seconds)
    return p + seconds * v, v, pp + Q[0], pv + Q[1], vv + Q[2]


def squared_distance(y_p: N, y_v: N, S: Covariance[N], noise_v: N) -> N:
    """yᵀS⁻¹y, as the position's part and the velocity's given the position.

    For a missing value, pass 0 as its innovation and as S's pv. `noise_v` is R's part of S's vv.
    """
    slope = S[1] / S[0]
    rest = y_v - slope * y_p
    return y_p * y_p / S[0] + rest * rest / (noise_v + not_negative(S[2] - slope * S[1] - noise_v))


def information(y_p: N, y_v: N, weight_p: N, weight_v: N, tau: N) -> Information[N]:
    """What one row says, from its innovations and 1/R, which is 0 for a missing value. Rows add up."""
    pull = weight_p * y_p
    lean = tau * weight_p
    return pull, weight_v * y_v - tau * pull, weight_p, -lean, weight_v + tau * lean


def update(axis: Axis[N], evidence: Information[N]) -> Axis[N]:
    """P = (P̃ + |P̃|·adj J) / |I + P̃·J| and x = x̃ + P·g.

    |I + P̃·J| = 1 + tr(P̃·J) + |P̃|·|J|, so nothing singular is inverted.
    """
    p, v, pp, pv, vv = axis
    g_p, g_v, J_pp, J_pv, J_vv = evidence
    det = not_negative(pp * vv - pv * pv)
    trace = not_negative(pp * J_pp + 2 * pv * J_pv + vv * J_vv)
    scale = 1 + trace + det * not_negative(J_pp * J_vv - J_pv * J_pv)
    pp = (pp + det * J_vv) / scale
    pv = (pv - det * J_pv) / scale
    vv = (vv + det * J_pp) / scale
    return p + (pp * g_p + pv * g_v), v + (pv * g_p + vv * g_v), pp, pv, vv


def smooth(filtered: Axis[N], later: Axis[N], seconds: N | float, Q: Covariance[N]) -> Axis[N]:
    """The Rauch-Tung-Striebel step: the smoothed belief, from that of some seconds later.

    The usual P + G·(Pˢ − P̃)·Gᵀ subtracts a new track's huge variances. This takes the step's noise out of the
    later state instead: with A = Q·P̃⁻¹, F·x = xˢ − A·(xˢ − x̃), with covariance ((I − A)·Pˢ + Q)·(I − A)ᵀ.
    """
    p, v, pp, pv, vv = predict(filtered, seconds, Q)
    # P̃ = L·diag(pp, rest)·Lᵀ. Where rounding has left nothing of `rest`, it has no say in A.
    pp = not_negative(pp) + 1e-300
    slope = pv / pp
    rest = vv - slope * pv
    inverse = (rest > 1e-15 * vv) / (abs(rest) + 1e-300)
    a12 = (Q[1] - slope * Q[0]) * inverse
    a22 = (Q[2] - slope * Q[1]) * inverse
    a11 = Q[0] / pp - slope * a12
    a21 = Q[1] / pp - slope * a22
    dp = later[0] - p
    dv = later[1] - v
    p = later[0] - (a11 * dp + a12 * dv)
    v = later[1] - (a21 * dp + a22 * dv)
    m11 = (1 - a11) * later[2] - a12 * later[3] + Q[0]
    m12 = (1 - a11) * later[3] - a12 * later[4] + Q[1]
    m21 = (1 - a22) * later[3] - a21 * later[2] + Q[1]
    m22 = (1 - a22) * later[4] - a21 * later[3] + Q[2]
    cov = m11 * (1 - a11) - m12 * a12, m12 * (1 - a22) - m11 * a21, m22 * (1 - a22) - m21 * a21
    pp, pv, vv = propagate(cov, -seconds)
    return p - seconds * v, v, pp, pv, vv


def squared_error(error_p: N, error_v: N, cov: Covariance[N]) -> N:
    """eᵀP⁻¹e, with P⁻¹ = [[vv, −pv], [−pv, pp]] / |P|."""
    pp, pv, vv = cov
    weighted = error_p * error_p * vv - 2 * error_p * error_v * pv + error_v * error_v * pp
    return weighted / (not_negative(pp * vv - pv * pv) + 1e-300)
