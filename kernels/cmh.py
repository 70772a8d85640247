"""Mantel-Haenszel statistics of 2 x 2 tables, with a table for each stratum.

In a stratum, a of the arm's n1 subjects respond and b do not; c of the reference's n0 respond and d do not; and
n = n1 + n0. A stratum that lacks either arm adds zero to every sum.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .arrays import Array


class Tables(NamedTuple):
    a: Float[Array, " strata"]
    n1: Float[Array, " strata"]
    c: Float[Array, " strata"]
    n0: Float[Array, " strata"]

    @property
    def b(self) -> Array:
        return self.n1 - self.a

    @property
    def d(self) -> Array:
        return self.n0 - self.c

    @property
    def n(self) -> jax.Array:
        """It is only ever a divisor, so an empty stratum has 1."""
        return jnp.maximum(self.n1 + self.n0, 1)


def risk_difference(tables: Tables) -> tuple[Float[jax.Array, ""], Float[jax.Array, ""]]:
    """Compute D = sum (a n0 - c n1) / n over W = sum n1 n0 / n, and Sato's (1989) variance (D sum P + sum Q) / W^2.

    P = (n1^2 c - n0^2 a + n1 n0 (n0 - n1) / 2) / n^2, and Q = (a d + b c) / (2 n).
    """
    a, n1, c, n0 = tables
    n = tables.n
    weight = jnp.sum(n1 * n0 / n)
    difference = jnp.sum((a * n0 - c * n1) / n) / weight
    p = (n1**2 * c - n0**2 * a + n1 * n0 * (n0 - n1) / 2) / n**2
    q = (a * tables.d + tables.b * c) / (2 * n)
    return difference, (difference * p.sum() + q.sum()) / weight**2


def log_odds_ratio(tables: Tables) -> tuple[Float[jax.Array, ""], Float[jax.Array, ""]]:
    """Compute log(R / S), and the variance of Robins, Breslow and Greenland (1986).

    With r = a d / n, s = b c / n, p = (a + d) / n and q = (b + c) / n, and R and S the sums of r and s, it is
    sum p r / (2 R^2) + sum (p s + q r) / (2 R S) + sum q s / (2 S^2).
    """
    r = tables.a * tables.d / tables.n
    s = tables.b * tables.c / tables.n
    p = (tables.a + tables.d) / tables.n
    q = (tables.b + tables.c) / tables.n
    r_sum = r.sum()
    s_sum = s.sum()
    variance = (p @ r / r_sum**2 + (p @ s + q @ r) / (r_sum * s_sum) + q @ s / s_sum**2) / 2
    return jnp.log(r_sum / s_sum), variance


def signed_root(tables: Tables) -> Float[jax.Array, ""]:
    """Compute sum (a - E a) / sqrt(sum var a), whose square is the CMH chi-square with no continuity correction.

    a - E a = (a n0 - c n1) / n, and var a = n1 n0 (a + c) (b + d) / (n^2 (n - 1)).
    """
    a, n1, c, n0 = tables
    n = tables.n
    variance = n1 * n0 * (a + c) * (tables.b + tables.d) / (n**2 * jnp.maximum(n - 1, 1))
    return jnp.sum((a * n0 - c * n1) / n) / jnp.sqrt(variance.sum())
