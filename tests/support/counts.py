"""Simulated counts, and their analysis by SciPy alone."""

import numpy as np
import pandas as pd
from scipy import optimize, special

import jaxpmm as pmm

ROLES = dict(count="y", time="t", subject="id", arm="arm", reference="P", planned=1)


def table(seed=0, dispersion=0.7, rate=2.0):
    """120 subjects in three arms, of whom 40 leave early."""
    rng = np.random.default_rng(seed)
    number = np.arange(120)
    x = rng.normal(size=120)
    t = np.where(number < 40, rng.uniform(0.1, 0.9, 120), 1)
    frailty = rng.gamma(1 / dispersion, dispersion, 120)
    y = rng.poisson(rate * frailty * np.exp(0.3 * x - 0.4 * (number % 3)) * t)
    why = np.where(number < 40, np.where(number % 2, "AE", "Other"), None)
    return pd.DataFrame(
        {"id": number, "arm": np.array(["P", "L", "H"])[number % 3], "x": x, "y": y, "t": t, "why": why}
    )


def trial(data=None, **options):
    return pmm.Counts.from_table(table() if data is None else data, **ROLES | {"reason": "why"} | options)


def in_periods():
    """Those who left with an adverse event are followed off treatment for half of the time that remains."""
    data = table()
    left = data[data.why == "AE"]
    periods = pd.concat([data.assign(on="Y"), left.assign(on="N", t=(1 - left.t) / 2, y=left.id % 3)])
    return pmm.Counts.from_periods(periods, **ROLES, reason="why", on_treatment="on")


def columns(data):
    """Those of the formula "arm + x"."""
    return np.column_stack([np.ones(len(data)), data.arm == "H", data.arm == "L", data.x])


def loglik(y, mu, k):
    theta = 1 / k
    ways = special.gammaln(y + theta) - special.gammaln(theta) - special.gammaln(y + 1)
    return (ways + y * np.log(k * mu) - (y + theta) * np.log1p(k * mu)).sum(axis=mu.ndim - 1)


def fit(x, y, t):
    """The coefficients, their covariance as glm.nb has it, and the dispersion."""
    y, t = np.asarray(y, float), np.asarray(t, float)

    def at(k):
        coef = np.linalg.lstsq(x, np.log((y + 0.5) / t), rcond=None)[0]
        for _ in range(20):
            mu = t * np.exp(x @ coef)
            weight = mu * (1 + k * y) / (1 + k * mu) ** 2
            coef += np.linalg.solve((x.T * weight) @ x, x.T @ ((y - mu) / (1 + k * mu))).clip(-1, 1)
        return coef, np.linalg.inv((x.T * mu / (1 + k * mu)) @ x), mu

    def score(k):
        mu = at(k)[2]
        return (
            special.digamma(y + 1 / k) - special.digamma(1 / k) - np.log1p(k * mu) + k * (mu - y) / (1 + k * mu)
        ).sum()

    k = 0 if score(1e-4) > 0 else optimize.brentq(score, 1e-4, 8, xtol=1e-12)  # the score is that of theta
    return *at(k)[:2], k
