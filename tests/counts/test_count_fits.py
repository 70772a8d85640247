import jax
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxpmm as pmm
from jaxpmm.kernels.unseen_counts import poisson_quantile
from tests.support import counts


def ratios(result):
    return result.contrasts().set_index("arm").loc[["H", "L"]]


@given(st.integers(0, 999), st.sampled_from([0.8, 2.0]), st.sampled_from([6.0, 60.0, 5000.0]))
def test_the_direct_fit_is_the_maximum_of_the_likelihood(seed, dispersion, rate):
    data = counts.table(seed, dispersion, rate)
    x = counts.columns(data)
    coef, covariance, k = counts.fit(x, data.y, data.t)
    fit = pmm.negative_binomial(counts.trial(data), "x")
    np.testing.assert_allclose(ratios(fit).estimate, coef[1:3], atol=1e-7)
    np.testing.assert_allclose(ratios(fit).se, np.sqrt(np.diag(covariance))[1:3], rtol=1e-7)
    assert fit.dispersion == pytest.approx(k, rel=1e-7)
    assert fit.loglik == pytest.approx(counts.loglik(data.y, data.t * np.exp(x @ coef), k), abs=1e-6)
    mu = data.t * np.exp(x @ coef)
    theta = 1 / k
    trigammas = special.polygamma(1, theta) - special.polygamma(1, theta + data.y)
    information = (trigammas - k + 2 / (mu + theta) - (data.y + theta) / (mu + theta) ** 2).sum()
    assert fit.theta_se == pytest.approx(information**-0.5, rel=1e-6)
    assert fit.contrast("P", term="log rate").estimate == pytest.approx(coef[0] + coef[3] * data.x.mean(), abs=1e-7)


@pytest.mark.parametrize("rate", [2.0, 300.0])
def test_sas_standard_errors_are_statsmodels(rate):
    data = counts.table(rate=rate)
    x = counts.columns(data)
    coef, _, k = counts.fit(x, data.y, data.t)
    hessian = sm.NegativeBinomial(data.y, x, exposure=data.t).fit(np.r_[coef, k], method="newton", disp=0)
    fit = pmm.negative_binomial(counts.trial(data), "x", information="observed")
    np.testing.assert_allclose(ratios(fit).se, hessian.bse[1:3], rtol=1e-6)


@pytest.mark.parametrize("information", ["expected", "observed"])
def test_counts_less_dispersed_than_the_poisson_get_its_fit(information):
    data = counts.table().eval("y = 1 + id % 2 + 2 * (t == 1)")
    poisson = sm.Poisson(data.y, counts.columns(data), exposure=data.t).fit(disp=0)
    fit = pmm.negative_binomial(counts.trial(data), "x", information=information)
    np.testing.assert_allclose(ratios(fit)[["estimate", "se"]], np.c_[poisson.params, poisson.bse][1:3], atol=1e-7)
    assert (fit.dispersion, fit.theta) == (0, np.inf)
    assert fit.loglik == pytest.approx(poisson.llf)


def test_a_subject_with_no_follow_up_adds_nothing():
    data = counts.table()
    data.loc[:2, ["y", "t"]] = 0
    coef, *_ = counts.fit(counts.columns(data[3:]), data.y[3:], data.t[3:])
    np.testing.assert_allclose(ratios(pmm.negative_binomial(counts.trial(data), "x")).estimate, coef[1:3], atol=1e-7)


@pytest.mark.parametrize(
    "run", [lambda trial: pmm.negative_binomial(trial, "site"), lambda trial: pmm.fit(trial, "arm + site")]
)
def test_a_group_with_no_event_is_refused(run):
    data = counts.table()
    data["site"] = np.where(data.id % 20 == 0, "small", "large")
    with pytest.raises(pmm.DataError, match="Arm 'H' has no event"):
        run(counts.trial(data.assign(y=data.y.mask(data.arm == "H", 0))))
    # A slope that sets subjects apart is not a level.
    data["site"] = np.where(data.id % 20 == 0, data.id + 0.5, 0)
    with pytest.raises(pmm.FitError, match=r"'site' sets apart subject 0, 20"):
        run(counts.trial(data.assign(y=data.y.mask(data.site > 0, 0))))


def test_poisson_quantiles_are_scipys():
    rng = np.random.default_rng(0)
    u = rng.random(20_000)
    mean = np.exp(rng.uniform(-8, 12, 20_000))
    with jax.enable_x64(True):
        ours = np.asarray(jax.jit(poisson_quantile)(u, mean))
    off = ours - stats.poisson.ppf(u, mean)
    assert not off[mean < 50].any()
    assert np.abs(off).sum() <= 2  # the expansion is off by one about once in 100,000
