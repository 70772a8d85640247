"""Mantel-Haenszel statistics of 2 x 2 tables, with a table for each stratum.

In a stratum, a of the arm's n1 subjects respond and b do not; c of the reference's n0 respond and d do not; and
n = n1 + n0. A stratum that lacks either arm adds zero to every sum.

The strata are the first axis. Any other axes broadcast, and NumPy arrays give NumPy results.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .arrays import Array, namespace


class Tables(NamedTuple):
    a: Float[Array, "strata ..."]
    n1: Float[Array, "strata ..."]
    c: Float[Array, "strata ..."]
    n0: Float[Array, "strata ..."]

    @property
    def b(self) -> Array:
        return self.n1 - self.a

    @property
    def d(self) -> Array:
        return self.n0 - self.c

    @property
    def n(self) -> Array:
        """It is only ever a divisor, so an empty stratum has 1."""
        return namespace(self.n1).maximum(self.n1 + self.n0, 1)


def risk_difference(tables: Tables) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """Compute D = sum (a n0 - c n1) / n over W = sum n1 n0 / n, and Sato's (1989) variance (D sum P + sum Q) / W^2.

    P = (n1^2 c - n0^2 a + n1 n0 (n0 - n1) / 2) / n^2, and Q = (a d + b c) / (2 n).
    """
    a, n1, c, n0 = tables
    n = tables.n
    weight = (n1 * n0 / n).sum(0)
    difference = ((a * n0 - c * n1) / n).sum(0) / weight
    p = (n1**2 * c - n0**2 * a + n1 * n0 * (n0 - n1) / 2) / n**2
    q = (a * tables.d + tables.b * c) / (2 * n)
    return difference, (difference * p.sum(0) + q.sum(0)) / weight**2


def crossed_risk_difference(tables: Tables) -> tuple[Float[np.ndarray, "*batch"], Float[np.ndarray, "*batch"]]:
    """Compute `risk_difference` in NumPy, quickly where a and c vary along different axes.

    Each arm is summed over the strata by itself, but for the one product in Q = (a n0 + c n1) / (2 n) - a c / n.
    A variance of zero is then zero only to rounding.
    """
    a, n1, c, n0 = tables
    n = tables.n
    weight = (n1 * n0 / n).sum(0)

    def total(first: Array, second: Array) -> np.ndarray:
        return np.einsum("s...,s...->...", first, second)

    of_arm = total(a, n0 / n / weight)
    of_reference = total(c, n1 / n / weight)
    difference = of_arm - of_reference
    p = total(c, (n1 / n / weight) ** 2) - total(a, (n0 / n / weight) ** 2)
    p += (n1 * n0 * (n0 - n1) / (2 * n**2)).sum(0) / weight**2
    q = (of_arm + of_reference) / (2 * weight) - total(a / (n * weight**2), c)
    return difference, difference * p + q


def log_odds_ratio(tables: Tables) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """Compute log(R / S), and the variance of Robins, Breslow and Greenland (1986).

    With r = a d / n, s = b c / n, p = (a + d) / n and q = (b + c) / n, and R and S the sums of r and s, it is
    sum p r / (2 R^2) + sum (p s + q r) / (2 R S) + sum q s / (2 S^2).
    """
    r = tables.a * tables.d / tables.n
    s = tables.b * tables.c / tables.n
    p = (tables.a + tables.d) / tables.n
    q = (tables.b + tables.c) / tables.n
    r_sum = r.sum(0)
    s_sum = s.sum(0)
    variance = ((p * r).sum(0) / r_sum**2 + (p * s + q * r).sum(0) / (r_sum * s_sum) + (q * s).sum(0) / s_sum**2) / 2
    return namespace(r).log(r_sum / s_sum), variance


def signed_root(tables: Tables) -> Float[Array, "..."]:
    """Compute sum (a - E a) / sqrt(sum var a), whose square is the CMH chi-square with no continuity correction.

    a - E a = (a n0 - c n1) / n, and var a = n1 n0 (a + c) (b + d) / (n^2 (n - 1)).
    """
    a, n1, c, n0 = tables
    n = tables.n
    xp = namespace(a)
    variance = n1 * n0 * (a + c) * (tables.b + tables.d) / (n**2 * xp.maximum(n - 1, 1))
    return ((a * n0 - c * n1) / n).sum(0) / xp.sqrt(variance.sum(0))
