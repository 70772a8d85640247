"""Student's t distribution, differentiable in both arguments. It takes eta = 1 / df, so zero is the normal.

With s^2 = df log(1 + x^2 / df) and u = eta s^2, the density of s is c exp(-s^2 / 2) sqrt(u / (1 - exp(-u))). That is
near the normal for every df, so one fixed quadrature gives the tail to the same relative accuracy everywhere.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Float

from .arrays import Array

NODES, WEIGHTS = np.polynomial.legendre.leggauss(28)
REACH = 54.0  # the integral stops where exp(-s^2 / 2) has fallen by exp(-REACH / 2)

# Below these, a series replaces a quotient that tends to 0 / 0.
STRETCH_SERIES = 0.1
LOG_SERIES = 1e-3

Values = Float[Array, "*#shape"]
Results = Float[jax.Array, "*#shape"]


def _log_constant(eta: Values) -> Results:
    """Compute log c, where c = Gamma((df + 1) / 2) / (Gamma(df / 2) sqrt(pi df)): the series at df + 20,
    recurred down."""
    e = eta / (1 + 20 * eta)
    series = e * (-1 / 4 + e**2 * (1 / 24 + e**2 * (-1 / 20 + e**2 * (17 / 112 - e**2 * 31 / 36))))
    ratio = math.prod((1 + 2 * k * eta) / (1 + (2 * k + 1) * eta) for k in range(10))
    return jnp.asarray(series + jnp.log(ratio * jnp.sqrt((1 + 20 * eta) / (2 * math.pi))))


def _stretch(u: Values) -> Results:
    """Compute u / (1 - exp(-u))."""
    small = u < STRETCH_SERIES
    a = jnp.where(small, u, 0)
    b = jnp.where(small, 1, u)
    return jnp.where(small, 1 + a / 2 + a**2 * (1 / 12 + a**2 * (-1 / 720 + a**2 / 30240)), b / (1 - jnp.exp(-b)))


def _log_tail(s: Results, eta: Values) -> tuple[Results, Results]:
    """Compute log P(S > s) for s >= 0, and the hazard."""
    half = REACH / (jnp.sqrt(s**2 + REACH) + s) / 2
    shape = (-1,) + (1,) * s.ndim
    step = half * (1 + NODES).astype(s.dtype).reshape(shape)
    density = jnp.exp(-step * (s + step / 2)) * jnp.sqrt(_stretch(eta * (s + step) ** 2))
    area = half * jnp.sum(WEIGHTS.astype(s.dtype).reshape(shape) * density, 0)
    return _log_constant(eta) - s**2 / 2 + jnp.log(area), jnp.sqrt(_stretch(eta * s**2)) / area


def tails(x: Values, eta: Values) -> tuple[Results, Results]:
    """Compute P(T < x) and P(T > x)."""
    x, eta = jnp.broadcast_arrays(x, eta)
    size = jnp.minimum(jnp.where(x < 0, -x, x), float(jnp.finfo(x.dtype).max) ** 0.45)
    v = eta * size**2
    a = jnp.where(v < LOG_SERIES, v, 0)
    b = jnp.where(v < LOG_SERIES, 1, v)
    shrink = jnp.where(v < LOG_SERIES, 1 + a * (-1 / 2 + a * (1 / 3 + a * (-1 / 4 + a / 5))), jnp.log1p(b) / b)
    beyond = jnp.exp(_log_tail(size * jnp.sqrt(shrink), eta)[0])
    return jnp.where(x < 0, beyond, 1 - beyond), jnp.where(x < 0, 1 - beyond, beyond)


def upper_quantile(p: Values, eta: Values) -> Results:
    """Find x with P(T > x) = p, by Halley's method in s.

    Only the last step is differentiated. The method is cubic, so that gives the first two derivatives exactly.
    """
    flipped = p > 0.5
    p = jnp.where(flipped, 1 - p, p)

    def halley(s: Results, p: Values, eta: Values) -> Results:
        log_tail, hazard = _log_tail(s, eta)
        u = jnp.maximum(eta * s**2, 0)
        bend = jax.jvp(lambda u: jnp.log(_stretch(u)), (u,), (eta * s,))[1] - s + hazard  # hazard' / hazard
        newton = (log_tail - jnp.log(p)) / hazard
        return s + newton / (1 + newton * bend / 2)

    fixed_p, fixed_eta = jax.lax.stop_gradient((p, eta))
    z = -ndtri(fixed_p)
    # The guess runs from the normal's quantile to the limit as df goes to zero, where P(S > s) = exp(-s^2 / 2) / 2.
    share = fixed_eta / (fixed_eta + 3)
    s = z + share * (jnp.sqrt(-2 * jnp.log(2 * fixed_p)) - z) * jnp.minimum(z, 1)
    s = halley(halley(s, fixed_p, fixed_eta), p, eta)
    u = eta * s**2
    return jnp.where(flipped, -s, s) * jnp.exp(u / 2) / jnp.sqrt(_stretch(u))
