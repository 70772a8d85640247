import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro.infer.util import potential_energy
from scipy import stats

import jaxpmm as pmm
from jaxpmm.models.model import STRUCTURES
from jaxpmm.models.normal import levels, patterned, posterior, reml
from jaxpmm.models.normal.design import build
from jaxpmm.models.samplers import metropolis
from jaxpmm.models.samplers.proposal import Proposal, at_mode
from tests.support import trials

WEEKS = [2, 4, 8]
SMALL = trials.trial(trials.frame(14, gaps=0.2, weeks=WEEKS))
MODEL = pmm.Model("base + arm + week", "cs")


def quadrature(trial, log_sd_prior):
    """Posterior means and SDs of the log SD, the correlation and the arm's effect, from a grid of the first two."""
    subject, visit = np.nonzero(trial.observed)
    y = trial.y[subject, visit]
    x = np.column_stack([trial.arm[subject], trial.baseline[subject], np.eye(len(WEEKS))[visit]])
    log_sd = np.linspace(-1, 4, 400)
    variance = np.exp(2 * log_sd)
    log_density, first, second = [], [], []
    for rho in -0.5 + 1.5 * (np.arange(400) + 0.5) / 400:
        precision = np.linalg.inv(rho * (subject[:, None] == subject) + (1 - rho) * np.eye(len(y)))
        vcov = np.linalg.inv(x.T @ precision @ x)
        coef = vcov @ x.T @ precision @ y
        rss = (y - x @ coef) @ precision @ (y - x @ coef)
        log_det = np.linalg.slogdet(precision)[1] + np.linalg.slogdet(vcov)[1]
        log_density.append((log_det - rss / variance) / 2 - (len(y) - x.shape[1]) * log_sd + log_sd_prior(log_sd))
        first.append([log_sd, rho + 0 * log_sd, coef[0] + 0 * log_sd])
        second.append([log_sd**2, rho**2 + 0 * log_sd, coef[0] ** 2 + vcov[0, 0] * variance])
    weight = np.exp(log_density - np.max(log_density))
    mean, square = (np.einsum("rs,rks->k", weight / weight.sum(), moment) for moment in (first, second))
    return mean, np.sqrt(square - mean**2)


@pytest.mark.parametrize(("prior", "spread"), [("weak", 2), ("jeffreys", 100)])
def test_a_small_trial_gives_the_posterior_of_quadrature(prior, spread):
    m = 100_000
    estimate = reml.estimate(build(SMALL, MODEL))
    reml_sd = estimate.design.scale * np.sqrt(estimate.fit.covariance[0, 0, 0])
    mean, sd = quadrature(SMALL, stats.norm(np.log(reml_sd), spread).logpdf)
    draws = pmm.fit(SMALL, MODEL, method=pmm.Bayes(m, prior))
    assert "Metropolis" in draws.notes["Method"]
    covariance = draws.covariance()
    variance = covariance[:, 0, 0]
    values = np.column_stack([np.log(variance) / 2, covariance[:, 0, 1] / variance, draws.coefficients()["arm[B]"]])
    assert (np.abs(values.mean(0) - mean) < 4 * sd / np.sqrt(m)).all()
    np.testing.assert_allclose(values.std(0), sd, rtol=0.012)


def test_the_chunk_size_changes_no_draw_and_the_seed_does():
    usual = pmm.fit(SMALL, MODEL, seed=1).coefficients()
    with pmm.settings(memory=2**18, threads=1):
        np.testing.assert_allclose(pmm.fit(SMALL, MODEL, seed=1).coefficients(), usual, rtol=1e-7, atol=1e-8)
    assert not np.allclose(pmm.fit(SMALL, MODEL, seed=2).coefficients(), usual)


@pytest.mark.parametrize(
    ("code", "by_arm", "prior"),
    [("toeph", True, "weak")]
    + [pytest.param(code, False, "jeffreys", marks=pytest.mark.slow) for code in STRUCTURES if code != "us"],
)
def test_the_density_is_the_numpyro_model_with_b_integrated_out(code, by_arm, prior):
    """The model is normal in b, so Laplace's formula integrates it exactly."""
    trial = trials.trial(trials.frame(gaps=0.2))
    estimate = reml.estimate(build(trial, pmm.Model("base + arm*week", code, by_arm=by_arm)))
    points = np.random.default_rng(0).normal(0, 0.7, (5, *estimate.fit.theta.shape))
    sds = estimate.structure.sds
    joint = posterior.posterior_of(estimate, prior)

    def integrated(point):
        def energy(coef):
            sites = {"coef": coef, "sd": point[:, :sds] + np.log(estimate.design.scale), "correlation": point[:, sds:]}
            return potential_energy(posterior.model, (joint,), {}, sites)

        zero = 0 * estimate.fit.coef
        value, slope = jax.value_and_grad(energy)(zero)
        return value, slope, jax.hessian(energy)(zero)

    with jax.enable_x64(True):
        value, slope, hessian = map(np.asarray, jax.jit(jax.vmap(integrated))(points))
        marginal = patterned.log_densities(patterned.marginal_of(estimate, prior), points)
    gain = np.sum(slope * np.linalg.solve(hessian, slope[..., None])[..., 0], 1)
    expected = -value + (gain - np.linalg.slogdet(hessian)[1]) / 2
    np.testing.assert_allclose(np.diff(np.asarray(marginal)), np.diff(expected), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "model"),
    [
        (trials.frame(50, gaps=0.2), pmm.Model(covariance="toeph", by_arm=True)),
        (trials.frame(30).assign(y=lambda d: d.y + 30 * np.sin(d.id)), pmm.Model(covariance="sp_pow")),
    ],
    ids=["few subjects in each arm", "a correlation near one"],
)
def test_it_agrees_with_nuts(data, model):
    a, b = (pmm.fit(trials.trial(data), model, method=pmm.Bayes(4000, sampler=name)) for name in ("auto", "nuts"))
    assert "Metropolis" in a.notes["Method"]
    assert "NUTS" in b.notes["Method"]
    a, b = a.diagnostics, b.diagnostics
    assert (np.abs(a["mean"] - b["mean"]) < 4 * np.sqrt(a.sd**2 / a.ess + b.sd**2 / b.ess)).all()
    np.testing.assert_allclose(a.sd, b.sd, rtol=0.15)


@pytest.mark.slow
def test_nuts_takes_over_and_compiles_once(monkeypatch):
    monkeypatch.setattr(metropolis, "MOST_THINNING", 1)
    draws = pmm.fit(SMALL, MODEL)
    assert "NUTS, 4 chains (the Metropolis sampler would mix too slowly)" in draws.notes["Method"]
    programs = posterior.advance_nuts.jitted._cache_size()
    pmm.fit(SMALL, MODEL, method=pmm.Bayes(1500, sampler="nuts"), seed=1)
    assert posterior.advance_nuts.jitted._cache_size() == programs


@pytest.mark.slow
def test_a_prior_with_no_density_stops_nuts():
    with pytest.raises(pmm.FitError, match="NUTS could not start"):
        pmm.fit(SMALL, MODEL, method=pmm.Bayes(prior={"correlation": dist.Uniform(-0.99, -0.9)}))


def test_eliminating_a_factor_of_many_levels_changes_no_density_or_draw(monkeypatch):
    """Draw 0 has no noise and draw p has one unit in the p-th place, which gives b's mean and covariance."""
    data = trials.frame(gaps=0.2, weeks=WEEKS)
    trial = trials.trial(data.assign(site="S" + (data.id % 13).astype(str)))
    estimate = reml.estimate(build(trial, pmm.Model("site + base + arm*week", "cs", by_arm=True)))
    eliminated = patterned.marginal_of(estimate, "weak")
    monkeypatch.setattr(levels, "LEAST_LEVELS", np.inf)
    plain = patterned.marginal_of(estimate, "weak")
    assert eliminated.absorbed is not None
    assert plain.absorbed is None
    terms = len(estimate.fit.coef)
    points = np.random.default_rng(0).normal(0, 0.7, (terms + 1, 2, 2))

    def summary(marginal):
        with jax.enable_x64(True):
            density = np.asarray(patterned.log_densities(marginal, points))
            batch = (0 * points + points[0], np.eye(terms + 1, terms, -1))
            coef = np.asarray(patterned.draws_given(marginal, batch).coef)
        spread = coef[1:] - coef[0]
        return np.diff(density), coef[0], spread.T @ spread

    for found, wanted in zip(summary(eliminated), summary(plain)):
        np.testing.assert_allclose(found, wanted, atol=1e-8)


def standard(size):
    return Proposal(centre=np.zeros(size), root=np.eye(size))


def test_chains_carry_on_across_blocks_and_sample_a_skewed_density(monkeypatch):
    monkeypatch.setattr(metropolis, "BLOCK", 100)
    target = stats.loggamma(1.5)
    run = metropolis.run_chains(lambda x: target.logpdf(x).sum(1), standard(3), 500, 16, np.random.default_rng(0))
    assert run.points.shape == (500, 16, 3)
    assert stats.kstest(run.points[::2].ravel(), target.cdf).pvalue > 0.001


def test_a_density_that_no_proposal_fits_is_given_up():
    def funnel(x):
        return stats.norm.logpdf(x[:, 0], scale=3) + stats.norm.logpdf(x[:, 1:], scale=np.exp(x[:, :1] / 2)).sum(1)

    with np.errstate(all="ignore"):
        assert metropolis.run_chains(funnel, standard(20), 64, 16, np.random.default_rng(0)) is None


def test_thinning_follows_the_chance_of_rejection():
    """If only a share p of proposals have any weight, a chain stays for k steps with probability (1 - p)^k."""
    log_weights = np.where(np.arange(1000) < 250, 0, -np.inf)
    assert metropolis.thinning(log_weights, 1000) == np.ceil(np.log(metropolis.STAY_BETWEEN_DRAWS) / np.log(0.75))
    assert metropolis.thinning(np.zeros(1000), 1000) == 1


@settings(max_examples=20, derandomize=True, deadline=None)
@given(size=st.integers(1, 8), seed=st.integers(0, 1000))
def test_laplaces_approximation_of_a_normal_is_that_normal(size, seed):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(size, size + 3))
    target = stats.multivariate_normal(rng.normal(size=size), factor @ factor.T)
    found = at_mode(target.logpdf, standard(size))
    np.testing.assert_allclose(found.centre, target.mean, atol=1e-6)
    np.testing.assert_allclose(found.root @ found.root.T, target.cov, atol=1e-6)
