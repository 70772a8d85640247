import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import jaxpmm as pmm
from tests.support import plain, trials

NAMES = ["estimate", "se", "df", "p"]


@pytest.fixture(scope="module")
def imputed():
    return pmm.impute(pmm.fit(trials.trial(trials.frame(160)), strategy="J2R", method=pmm.Bayes(12)))


@pytest.fixture(scope="module")
def graded():
    data = trials.frame(160)
    # The top level is seen at the first visit alone.
    trial = trials.trial(data.assign(y=(data.y / 3).round().clip(4, 7).mask(data.index == 0, 9)))
    return pmm.impute(pmm.fit(trial, method=pmm.Sequential(12, family="ordinal", history=1)))


def design(trial):
    return np.column_stack([np.ones(len(trial.y)), trial.arm, trial.baseline])


def assert_pools(row, pairs, rtol=1e-7):
    wanted = plain.rubin(*np.transpose(pairs), np.inf)
    np.testing.assert_allclose(row[NAMES].tolist(), [wanted[name] for name in NAMES], rtol=rtol)


def assert_logistic(result, trial, responses):
    fits = [sm.Logit(y, design(trial)).fit(disp=0) for y in responses]
    assert_pools(result.contrast(), [(fit.params[1], fit.bse[1] ** 2) for fit in fits])
    effects = [fit.get_margeff(dummy=True) for fit in fits]
    assert_pools(result.contrast(term="risk difference"), [(e.margeff[0], e.margeff_se[0] ** 2) for e in effects])


def test_responders_match_statsmodels(imputed):
    trial, delta = imputed.trial, pmm.Delta(1, arm="B")
    result = pmm.responder(imputed, delta=delta, at_most=-20, of="percent change")
    assert_logistic(result, trial, trials.completed(imputed, delta)[:, :, -1] <= 0.8 * trial.baseline)
    result = pmm.responder(imputed, at_least=-3, of="change", visit=8)
    assert_logistic(result, trial, trials.completed(imputed)[:, :, 2] - trial.baseline >= -3)


def test_logistic_matches_statsmodels(graded):
    responses = trials.completed(graded)[:, :, -1] <= 5
    assert_logistic(pmm.logistic(graded, event=[4, 5]), graded.trial, responses)
    assert_logistic(pmm.responder(graded, at_most=5), graded.trial, responses)


def test_proportional_odds_match_statsmodels(graded):
    z, sets = design(graded.trial)[:, 1:], trials.completed(graded)[:, :, -1]
    assert 0 < (sets == 9).any(1).sum() < len(sets)
    fits = [OrderedModel(y, z - z.mean(0), distr="logit").fit(method="newton", disp=0) for y in sets]
    assert_pools(pmm.proportional_odds(graded).contrast(), [(f.params[0], f.bse[0] ** 2) for f in fits], 1e-3)


def test_responders_under_the_resampling_methods(imputed):
    def risk_difference(method):
        result = pmm.responder(pmm.impute(pmm.fit(imputed.trial, method=method)), at_most=15, visit=12)
        return result.contrast(term="risk difference")

    wanted = risk_difference(pmm.Bayes(4000))
    for method in (pmm.CondMean(), pmm.BMLMI(1000)):
        found = risk_difference(method)
        assert found.estimate == pytest.approx(wanted.estimate, abs=0.1 * wanted.se)
        assert found.se == pytest.approx(wanted.se, rel=0.1)


def test_separation_is_an_error(imputed):
    with pytest.raises(pmm.PmmError, match="At visit 2 the regression has no finite estimate in 12 of 12"):
        pmm.responder(imputed, at_most=-100)


def test_own_analyses_reproduce_ancova(imputed):
    wanted, z = pmm.ancova(imputed, delta=pmm.Delta(2)).contrast(), design(imputed.trial)

    def in_jax(y):
        coef, rss = jnp.linalg.lstsq(z, y)[:2]
        return coef[1], jnp.sqrt(rss[0] / 157 * np.linalg.inv(z.T @ z)[1, 1])

    frames = pmm.custom(imputed, lambda d: smf.ols("y ~ arm + base", d).fit(), pmm.Delta(2), visit=12)
    arrays = pmm.custom(imputed, in_jax, pmm.Delta(2), vmap=True, visit=12, complete_df=157)
    for row in (frames.contrast(term="arm[T.B]"), arrays.contrast()):
        np.testing.assert_allclose(row[NAMES].tolist(), wanted[NAMES].tolist(), rtol=1e-8)
    assert frames.joint_test("arm[T.B]").statistic == pytest.approx(wanted.statistic**2)


def test_own_analysis_under_the_jackknife():
    imputed = pmm.impute(pmm.fit(trials.trial(), method=pmm.CondMean()))
    with pytest.raises(pmm.PmmError, match="linear=True"):
        pmm.custom(imputed, print)
    found = pmm.custom(imputed, lambda d: smf.ols("y ~ arm + base", d).fit(), visit=12, linear=True)
    assert found.contrast(term="arm[T.B]").se == pytest.approx(pmm.ancova(imputed).contrast().se)


def test_a_joint_test_with_no_missing_information_is_walds():
    found = pmm.pool([[1.0, 2.0]] * 5, covariances=[np.diag([1.0, 4.0])] * 5).joint_test()
    assert found.p == pytest.approx(stats.chi2.sf(2, 2), rel=1e-5)


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (([1, 2], [1]), "shape"),
        (([1], [1]), "at least two"),
        (([1, np.nan], [1, 1]), "row 2"),
        (([1, 2], [1, -1]), "neg"),
    ],
)
def test_pool_errors(args, message):
    with pytest.raises(pmm.PmmError, match=message):
        pmm.pool(*args)
