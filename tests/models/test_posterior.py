import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC
from scipy import stats

import jaxpmm as pmm
from jaxpmm.models.normal import gibbs, reml
from jaxpmm.models.normal.design import build
from jaxpmm.models.samplers import chains
from tests.support import trials


@pytest.mark.parametrize("prior", ["weak", "jeffreys"])
def test_complete_data_give_the_inverse_wishart_posterior(prior):
    trial = trials.trial(trials.frame(24, dropout=0))
    draws = pmm.fit(trial, method=pmm.Bayes(40_000, prior=prior))
    x = np.column_stack([np.ones(24), trial.baseline, trial.arm])
    coef = np.linalg.lstsq(x, trial.y, rcond=None)[0]
    scatter, df = (trial.y - x @ coef).T @ (trial.y - x @ coef), 24 - 3
    exact = stats.invwishart(df, scatter) if prior == "jeffreys" else stats.invwishart(df + 6, scatter * (1 + 1 / df))
    error = np.sqrt(exact.var() / draws.diagnostics.ess.min())
    assert np.abs((draws.covariance().mean(0) - exact.mean()) / error).max() < 4
    effect, sd = draws.coefficients()["arm[B]"], np.sqrt(exact.mean()[0, 0] * np.linalg.inv(x.T @ x)[2, 2])
    assert effect.mean() == pytest.approx(coef[2, 0], abs=4 * sd / 200)
    assert effect.std() == pytest.approx(sd, rel=0.02)


@pytest.mark.parametrize(("prior", "by_arm"), [("weak", False), ("jeffreys", True)])
def test_gibbs_and_nuts_agree_on_a_trial_with_gaps(prior, by_arm):
    data = trials.frame(gaps=0.25, weeks=[2, 4, 8]).assign(dose=np.sin(np.arange(240)))
    model = pmm.Model("base + dose + arm*week", by_arm=by_arm)
    a, b = (
        pmm.fit(trials.trial(data), model, method=pmm.Bayes(6000, prior, sampler)).diagnostics
        for sampler in ("gibbs", "nuts")
    )
    assert (np.abs(a["mean"] - b["mean"]) < 4 * np.sqrt(a.sd**2 / a.ess + b.sd**2 / b.ess)).all()
    np.testing.assert_allclose(a.sd, b.sd, rtol=0.1)


def test_the_kernel_runs_under_numpyro(example):
    estimate = reml.estimate(build(example, pmm.Model()))
    with jax.enable_x64(True):
        mcmc = MCMC(gibbs.ConjugateGibbs(), num_warmup=20, num_samples=2000, progress_bar=False)
        data = jax.tree.map(jax.numpy.asarray, gibbs.monotone(estimate, "weak"))
        mcmc.run(jax.random.key(0), data, init_params=jax.tree.map(lambda x: x[0], estimate.parameters))
    coef = np.asarray(mcmc.get_samples().coef)
    assert (np.abs(coef.mean(0) - estimate.fit.coef) < 0.15 * coef.std(0)).all()


def test_many_gaps_are_thinned_away():
    draws = pmm.fit(trials.trial(trials.frame(gaps=0.55, dropout=0)), method=pmm.Bayes(4000))
    assert "thinned by" in draws.notes["Method"]
    assert draws.diagnostics.ess.min() > 1000
    assert draws.diagnostics.rhat.max() < 1.02


def test_poor_mixing_is_warned_of(monkeypatch):
    monkeypatch.setattr(chains, "MOST_THINNING", 1)
    with pytest.warns(pmm.PmmWarning, match="mixed poorly"):
        pmm.fit(trials.trial(trials.frame(400, gaps=0.75, dropout=0)), method=pmm.Bayes(4000))


def test_a_structured_covariance_with_the_users_priors():
    prior = {"coef": {"base": dist.Normal(2.0, 0.001)}, "sd": dist.HalfNormal(10.0)}
    draws = pmm.fit(trials.trial(), pmm.Model("base + arm*week", "ar1"), method=pmm.Bayes(500, prior))
    assert draws.coefficients()["base"].mean() == pytest.approx(2.0, abs=0.002)
    covariance = draws.covariance()
    np.testing.assert_allclose(covariance[:, 0, 2] * covariance[:, 0, 0], covariance[:, 0, 1] ** 2)


def without(data, rows, name):
    return data.assign(**{name: data[name].mask(rows(data))})


@pytest.mark.parametrize(
    ("data", "model", "message"),
    [
        (without(trials.frame(), lambda d: d.id == 103, "base"), None, "'base' is missing.*subject 103"),
        (without(trials.frame(), lambda d: (d.arm == "B") & (d.week == 8), "y"), None, "Arm 'B' has no.*visit 8"),
        (trials.frame().eval("twice = 2 * base"), "base + twice + arm*week", "'twice' is collinear with 'base'"),
        (trials.frame(8, dropout=0), pmm.Model(by_arm=True), "too few subjects in arm"),
        (trials.frame(), "sx + arm*week", "Did you mean 'sex'"),
        (trials.frame(), "y + arm*week", "outcome column"),
    ],
)
def test_models_that_cannot_be_fitted_say_why(data, model, message):
    with pytest.raises(pmm.PmmError, match=message):
        pmm.fit(trials.trial(data), model)
