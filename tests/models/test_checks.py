"""What can be known without fitting is refused by `check`, and by `fit` before it fits."""

import numpy as np
import pytest

import jaxpmm as pmm
from jaxpmm.likelihood.mixture import LsmeanMixture
from jaxpmm.likelihood.mmrm import ObservedMmrm
from jaxpmm.models.normal import reml
from jaxpmm.models.normal.design import build
from tests.support import trials

DATA = trials.frame(dropout=0).assign(
    site=lambda d: np.where(d.id == 101, "rare", "usual"), region=lambda d: d.sex.mask(d.id == 105)
)
LONG = trials.frame(10, dropout=0, weeks=list(range(12)))
JUST_TOO_FEW = trials.frame(6, dropout=0)  # the last visit has three coefficients and three slopes
THIN = trials.frame(16, dropout=0, weeks=list(range(12)))


@pytest.fixture(autouse=True)
def no_fit(monkeypatch):
    monkeypatch.setattr(reml, "_fit", lambda *_: pytest.fail("a model was fitted"))


@pytest.mark.parametrize(
    ("data", "model", "method", "message"),
    [
        (LONG, pmm.Model(), pmm.Bayes(), "too few subjects"),
        (JUST_TOO_FEW, pmm.Model(), pmm.Bayes(), "6, where more than 6"),
        (LONG, pmm.Model(covariance=["us", "cs"]), pmm.Bayes(sampler="gibbs"), "Gibbs sampler needs"),
        (DATA, pmm.Model(covariance="ar1"), pmm.Bayes(sampler="gibbs"), "Gibbs sampler needs"),
        (DATA, pmm.Model(), pmm.Bayes(prior={"sd": 1}), "NumPyro distribution"),
        (THIN, pmm.Model(), pmm.Bayes(10_000_000), "memory"),
        (DATA, pmm.Model(), pmm.ApproxBayes(strata="centre"), "centre"),
        (DATA, pmm.Model(), pmm.BMLMI(strata="region"), "missing for subject 105"),
        (DATA, pmm.Model(), pmm.CondMean("bootstrap", strata="week"), "more than one value"),
        (DATA, pmm.Model("site + arm*week"), pmm.CondMean(), "without subject 101,"),
        (DATA, pmm.Model("site + arm*week"), pmm.ApproxBayes(), "lack subject 101,"),
    ],
)
def test_a_method_refuses_before_it_fits(data, model, method, message):
    trial = trials.trial(data)
    with pytest.raises(pmm.PmmError, match=message):
        method.check(trial, model, None)
    with pytest.raises(pmm.PmmError, match=message):
        pmm.fit(trial, model, method=method)


def test_what_may_work_passes():
    pmm.Bayes().check(trials.trial(LONG), pmm.Model(covariance=["us", "cs"]), None)
    pmm.Bayes().check(trials.trial(trials.frame(7, dropout=0)), pmm.Model(), None)
    pmm.ApproxBayes(strata="site").check(trials.trial(DATA), pmm.Model("site + arm*week"), None)


def test_jeffreys_improper_posterior_is_refused():
    # With ten subjects, Jeffreys' prior has 10 - 12 + 1 degrees of freedom at the first of twelve visits.
    design = build(trials.trial(LONG), pmm.Model())
    with pytest.raises(pmm.FitError, match="proper posterior"):
        pmm.Bayes(prior="jeffreys").check_batch(design, "us")


@pytest.mark.parametrize(
    ("data", "analysis", "message"),
    [
        (LONG, ObservedMmrm(), "too few subjects"),
        (DATA, ObservedMmrm(model="base*week"), "zero by construction"),
        (DATA, LsmeanMixture(model="base*week", dropouts="reference"), "nothing to estimate"),
    ],
)
def test_a_likelihood_analysis_refuses_before_it_fits(data, analysis, message):
    for step in (analysis.check, analysis.run):
        with pytest.raises(pmm.PmmError, match=message):
            step(trials.trial(data))
