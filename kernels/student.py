"""Student's t distribution, differentiable in both arguments. It takes eta = 1 / df, so zero is the normal.

With s^2 = df log(1 + x^2 / df) and u = eta s^2, the density of s is c exp(-s^2 / 2) sqrt(u / (1 - exp(-u))). That is
near the normal for every df, so one fixed quadrature gives the tail to the same relative accuracy everywhere.

`xp` is jax.numpy or NumPy. In NumPy, eta has at least one axis, and may be complex for a complex-step derivative.
"""

import math
from types import ModuleType

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Inexact

from .arrays import Array

NODES, WEIGHTS = np.polynomial.legendre.leggauss(28)
REACH = 54.0  # the integral stops where exp(-s^2 / 2) has fallen by exp(-REACH / 2)

# Below these, a series replaces a quotient that tends to 0 / 0.
STRETCH_SERIES = 0.1
LOG_SERIES = 1e-3

Values = Inexact[Array, "*#shape"]


def _log_constant(eta: Values, xp: ModuleType) -> Values:
    """Compute log c, where c = Gamma((df + 1) / 2) / (Gamma(df / 2) sqrt(pi df)): the series at df + 20,
    recurred down."""
    e = eta / (1 + 20 * eta)
    series = e * (-1 / 4 + e**2 * (1 / 24 + e**2 * (-1 / 20 + e**2 * (17 / 112 - e**2 * 31 / 36))))
    ratio = math.prod((1 + 2 * k * eta) / (1 + (2 * k + 1) * eta) for k in range(10))
    return xp.asarray(series + xp.log(ratio * xp.sqrt((1 + 20 * eta) / (2 * math.pi))))


def _stretch(u: Values, xp: ModuleType) -> Values:
    """Compute u / (1 - exp(-u))."""
    small = u < STRETCH_SERIES
    a = xp.where(small, u, 0)
    b = xp.where(small, 1, u)
    return xp.where(small, 1 + a / 2 + a**2 * (1 / 12 + a**2 * (-1 / 720 + a**2 / 30240)), b / (1 - xp.exp(-b)))


def _log_stretch_slope(u: Values, xp: ModuleType) -> Values:
    """Compute the derivative of log(u / (1 - exp(-u)))."""
    small = u < STRETCH_SERIES
    a = xp.where(small, u, 0)
    b = xp.where(small, 1, u)
    return xp.where(small, 1 / 2 - a * (1 / 12 - a**2 * (1 / 720 - a**2 / 30240)), 1 + 1 / b - 1 / (1 - xp.exp(-b)))


def _log_tail(s: Values, eta: Values, xp: ModuleType) -> tuple[Values, Values]:
    """Compute log P(S > s) for s >= 0, and the hazard."""
    half = REACH / (xp.sqrt(s**2 + REACH) + s) / 2
    shape = (-1,) + (1,) * s.ndim
    step = half * (1 + NODES).astype(s.dtype).reshape(shape)
    density = xp.exp(-step * (s + step / 2)) * xp.sqrt(_stretch(eta * (s + step) ** 2, xp))
    area = half * xp.sum(WEIGHTS.astype(s.dtype).reshape(shape) * density, 0)
    return _log_constant(eta, xp) - s**2 / 2 + xp.log(area), xp.sqrt(_stretch(eta * s**2, xp)) / area


def tails(x: Values, eta: Values, xp: ModuleType = jnp) -> tuple[Values, Values]:
    """Compute P(T < x) and P(T > x)."""
    x, eta = xp.broadcast_arrays(x, eta)
    size = xp.minimum(xp.where(x < 0, -x, x), float(xp.finfo(x.dtype).max) ** 0.45)
    v = eta * size**2
    a = xp.where(v < LOG_SERIES, v, 0)
    b = xp.where(v < LOG_SERIES, 1, v)
    shrink = xp.where(v < LOG_SERIES, 1 + a * (-1 / 2 + a * (1 / 3 + a * (-1 / 4 + a / 5))), xp.log1p(b) / b)
    beyond = xp.exp(_log_tail(size * xp.sqrt(shrink), eta, xp)[0])
    return xp.where(x < 0, beyond, 1 - beyond), xp.where(x < 0, 1 - beyond, beyond)


def upper_quantile(p: Values, eta: Values, xp: ModuleType = jnp) -> Values:
    """Find x with P(T > x) = p, by Halley's method in s.

    Only the last step is differentiated. The method is cubic, so that gives the first two derivatives exactly.
    """
    flipped = p > 0.5
    p = xp.where(flipped, 1 - p, p)

    def halley(s: Values, p: Values, eta: Values) -> Values:
        log_tail, hazard = _log_tail(s, eta, xp)
        u = xp.maximum(eta * s**2, 0)
        bend = eta * s * _log_stretch_slope(u, xp) - s + hazard  # hazard' / hazard
        newton = (log_tail - xp.log(p)) / hazard
        return s + newton / (1 + newton * bend / 2)

    fixed_p, fixed_eta = (p, eta) if xp is np else jax.lax.stop_gradient((p, eta))
    z = -(scipy.special if xp is np else jax.scipy.special).ndtri(fixed_p)
    # The guess runs from the normal's quantile to the limit as df goes to zero, where P(S > s) = exp(-s^2 / 2) / 2.
    share = fixed_eta / (fixed_eta + 3)
    s = z + share * (xp.sqrt(-2 * xp.log(2 * fixed_p)) - z) * xp.minimum(z, 1)
    s = halley(halley(s, fixed_p, fixed_eta), p, eta)
    u = eta * s**2
    return xp.where(flipped, -s, s) * xp.exp(u / 2) / xp.sqrt(_stretch(u, xp))
