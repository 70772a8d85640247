"""The distribution of the largest of several correlated t statistics, which Dunnett's procedure needs."""

import numpy as np
from scipy.special import chdtri, gammaincinv, ndtr, stdtr

from ..runtime.threads import one_import_at_a_time

NORMAL_DF = 1e7  # stands for infinite degrees of freedom
POINTS = 30_000  # of the general integral, which is then good to about four decimals
SAME_CORRELATION = 1e-9
LARGEST_LOADING = 0.995  # above it, the quadrature would need too many nodes
# The quadrature leaves out this much of the chi-squared distribution at each end, and goes this far into the normal.
LEFT_OUT = 1e-13
NORMAL_REACH = 8.0
FARTHEST_NORMAL = 38.0  # where its density underflows
STEP = 0.35  # between nodes, as a share of the width of the integrand's narrowest feature
LONGEST_LOG_STEP = 0.1


def beyond(t: float, df: float, correlation: np.ndarray, sides: int) -> float:
    """Return the probability that the largest of the statistics, or of their sizes if two-sided, exceeds t."""
    # The largest is beyond t at least as often as one statistic, and at most as often as Bonferroni's bound says.
    least = sides * stdtr(df, -t)
    most = min(len(correlation) * least, 1)
    if least == most:
        return float(least)
    df = min(df, NORMAL_DF)
    loadings = _loadings(correlation)
    chance = _in_general(t, df, correlation, sides) if loadings is None else _by_quadrature(t, df, loadings, sides)
    return float(np.clip(chance, least, most))


def _loadings(correlation: np.ndarray) -> np.ndarray | None:
    """Return l such that each correlation is l_i l_j, as for comparisons with one control, or None if there is none."""
    count = len(correlation)
    if not (correlation > 0).all():
        return None
    if count == 2:
        loadings = np.full(2, np.sqrt(correlation[0, 1]))
    else:
        i, j, k = (np.roll(np.arange(count), shift) for shift in range(3))
        loadings = np.sqrt(correlation[i, j] * correlation[i, k] / correlation[j, k])
    misfit = np.triu(np.outer(loadings, loadings) - correlation, 1)
    return loadings if np.abs(misfit).max() < SAME_CORRELATION and loadings.max() < LARGEST_LOADING else None


def _by_quadrature(t: float, df: float, loadings: np.ndarray, sides: int) -> float:
    """Integrate by the trapezoid rule, whose error falls exponentially for a smooth integrand that dies away.

    Statistic i is (l_i z + sqrt(1 - l_i^2) e_i) / s, where z and e are standard normal and df s^2 is chi-squared.
    Given z and s the statistics are independent, so the integral is over those two alone.
    """
    log_step = min(STEP / np.sqrt(2 * df), LONGEST_LOG_STEP)
    lowest = 2 * gammaincinv(df / 2, LEFT_OUT)
    highest = chdtri(df, LEFT_OUT)

    def nodes(divisor: float) -> tuple[np.ndarray, np.ndarray]:
        """Return values of s that cover sqrt(chi-squared / divisor), and the density of log s but for a constant."""
        log_s = np.arange(np.log(lowest / divisor) / 2, np.log(highest / divisor) / 2 + log_step, log_step)
        return np.exp(log_s), np.exp(df * (log_s - np.expm1(2 * log_s) / 2))

    _, whole = nodes(df)
    s, density = nodes(df + max(t, 0) ** 2)  # a large statistic comes mostly from a small s

    own_sd = np.sqrt(1 - loadings**2)
    z_step = STEP * own_sd.min()
    reach = min(NORMAL_REACH + max(t, 0) * s[-1], FARTHEST_NORMAL)
    z = np.arange(-reach, reach + z_step, z_step)
    shared = z[:, None] * loadings
    limit = t * s[:, None, None]
    each = ndtr((shared - limit) / own_sd)  # s by z by tests
    if sides == 2:
        each = np.minimum(each + ndtr((-shared - limit) / own_sd), 1)
    with np.errstate(divide="ignore"):
        any_beyond = -np.expm1(np.log1p(-each).sum(-1))
    z_weights = z_step * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    return float(density @ any_beyond @ z_weights / whole.sum())


def _in_general(t: float, df: float, correlation: np.ndarray, sides: int) -> float:
    """Integrate by SciPy's quasi-random points, for any correlations."""
    with one_import_at_a_time:
        from scipy.stats import multivariate_t

    upper = np.full(len(correlation), t)
    lower = -upper if sides == 2 else np.full(len(correlation), -np.inf)
    joint = multivariate_t(shape=correlation, df=df, allow_singular=True)
    return float(1 - joint.cdf(upper, lower_limit=lower, maxpts=POINTS, random_state=0))
