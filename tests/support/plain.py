"""Slow, plain NumPy versions of the methods, written from their definitions."""

import numpy as np
from scipy import stats


def conditional(mean, covariance, y):
    """The mean and covariance of y's missing elements, given the others."""
    m, o = np.isnan(y), ~np.isnan(y)
    slope = np.linalg.solve(covariance[np.ix_(o, o)], covariance[np.ix_(o, m)]).T
    return mean[m] + slope @ (y - mean)[o], covariance[np.ix_(m, m)] - slope @ covariance[np.ix_(o, m)]


def spliced(own, reference, t):
    """Carpenter, Roger and Kenward's (2013) covariance, by its blocks."""
    slope = np.linalg.solve(reference[:t, :t], reference[:t, t:]).T
    later = reference[t:, t:] - slope @ (reference[:t, :t] - own[:t, :t]) @ slope.T
    return np.block([[own[:t, :t], own[:t, :t] @ slope.T], [slope @ own[:t, :t], later]])


def distribution(name, u, r, own, reference, t, baseline=None, times=None, k0=1.0, k1=1.0, keep_own=False):
    """A subject's mean and covariance, with the event at position t."""
    if name == "MAR" or t >= len(u):
        return u, own
    if name == "CR":
        return r, own if keep_own else reference
    mean = u.copy()
    for j in range(t, len(u)):
        benefit = u[t - 1] - r[t - 1] if t else 0.0
        kept = k0 * k1 ** (times[j] - times[t - 1]) if name == "Causal" and t else float(name == "CIR")
        mean[j] = u[t - 1] if name == "LMCF" else baseline if name == "RTB" else r[j] + kept * benefit
    return mean, own if keep_own or name in ("LMCF", "RTB") else spliced(own, reference, t)


def least_squares(z, y, row):
    """The estimate of row @ coefficients and its variance, for each row of y."""
    coef = np.linalg.lstsq(z, np.atleast_2d(y).T, rcond=None)[0]
    variance = np.sum((np.atleast_2d(y).T - z @ coef) ** 2, 0) / (len(z) - z.shape[1])
    return row @ coef, variance * (row @ np.linalg.solve(z.T @ z, row))


def rubin(estimates, variances, complete_df):
    m, between = len(estimates), np.var(estimates, ddof=1)
    total = np.mean(variances) + (1 + 1 / m) * between
    share = (1 + 1 / m) * between / total
    old, observed = (m - 1) / share**2, (complete_df + 1) / (complete_df + 3) * complete_df * (1 - share)
    df = old if np.isinf(complete_df) else old * observed / (old + observed)
    estimate, se = np.mean(estimates), np.sqrt(total)
    half, p = stats.t.ppf(0.975, df) * se, 2 * stats.t.sf(abs(estimate) / se, df)
    return dict(estimate=estimate, se=se, df=df, lower=estimate - half, upper=estimate + half, p=p)


def pooled_contrast(trial, y, arm=1):
    """Rubin's rules on the ANCOVA of y, imputations by subjects, on arm and baseline."""
    z = np.column_stack([np.ones(y.shape[1]), np.eye(len(trial.arms))[trial.arm][:, 1:], trial.baseline])
    return rubin(*least_squares(z, y, np.eye(z.shape[1])[arm]), len(z) - z.shape[1])
