"""A factor of many levels is eliminated from the design, the likelihood and the sweep, and no answer changes."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpmm as pmm
from jaxpmm.kernels import absorbed_gibbs
from jaxpmm.kernels import gibbs as general
from jaxpmm.models.normal import gibbs, levels, reml
from jaxpmm.models.normal.absorbed import absorb
from jaxpmm.models.normal.design import build

MEAN = "site + baseline*visit + arm*visit"
SITES = 14
VISITS = 3


def table(subjects=90, gaps=0.15, seed=0):
    """Site 0 has one subject, site 1 is seen at the first visit alone, and site 2 at all but the second."""
    rng = np.random.default_rng(seed)
    site = np.concatenate([np.arange(SITES), rng.integers(1, SITES, subjects - SITES)])
    baseline = rng.normal(100, 4, subjects)
    y = (rng.normal(0, 2, SITES)[site] + baseline / 2 + rng.normal(size=subjects))[:, None]
    y = y + rng.normal(size=(subjects, VISITS)) * np.arange(1, VISITS + 1)
    left = np.where(rng.random(subjects) < 0.3, rng.integers(0, VISITS, subjects), VISITS)
    missing = (rng.random(y.shape) < gaps) | (np.arange(VISITS) >= left[:, None])
    missing[:SITES] = False
    missing[site == 1, 1:] = True
    missing[site == 2, 1] = gaps > 0 or missing[site == 2, 1]
    wide = pd.DataFrame(np.where(missing, np.nan, y)).add_prefix("y")
    arm = np.where(np.arange(subjects) % 2, "B", "A")
    return wide.assign(id=range(subjects), arm=arm, baseline=baseline, site=[f"S{code:02}" for code in site])


def trial_of(wide):
    outcomes = [f"y{j}" for j in range(VISITS)]
    return pmm.Trial.from_wide(wide, subject="id", arm="arm", reference="A", outcomes=outcomes, baseline="baseline")


def columns(design):
    """Each subject's rows of the orthonormal design, from the formula's own columns."""
    return np.stack([design.matrix.at(j) for j in range(len(design.visits))], 1) @ design.transform


@pytest.fixture
def unabsorbed(monkeypatch):
    """Call it, and from then on every factor is ordinary columns."""
    return lambda: monkeypatch.setattr(levels, "LEAST_LEVELS", np.inf)


@settings(max_examples=8)
@given(seed=st.integers(0, 1000), mean=st.sampled_from([MEAN, "0 + baseline + arm:visit + site", "site"]))
def test_the_features_give_the_formulas_columns(seed, mean):
    design = build(trial_of(table(seed=seed)), pmm.Model(mean))
    x = columns(design)
    features = design.features.reshape(-1, len(design.basis))
    np.testing.assert_allclose(np.tensordot(design.own_features, design.basis, 1), x, atol=1e-10)
    np.testing.assert_allclose(x[design.fitted].T @ x[design.fitted], np.eye(x.shape[2]), atol=1e-10)
    np.testing.assert_allclose(features.T @ features / len(features), np.eye(len(design.basis)), atol=1e-10)

    absorption = absorb(design)
    assert (absorption is None) == (mean == "site")
    if absorption is not None:
        z = np.tensordot(absorption.rest.own_features, absorption.rest.basis, 1)
        indicators = np.repeat(np.eye(SITES)[absorption.code, None], VISITS, 1)
        np.testing.assert_allclose(x @ absorption.to_coef, np.concatenate([z, indicators], 2), atol=1e-9)


def test_stored_coefficients_keep_their_meaning(unabsorbed):
    trial = trial_of(table())
    found = build(trial, pmm.Model(MEAN))
    unabsorbed()
    wanted = build(trial, pmm.Model(MEAN))
    np.testing.assert_array_equal(found.order, wanted.order)
    np.testing.assert_allclose(found.transform, wanted.transform, atol=1e-9)
    np.testing.assert_allclose(found.ols, wanted.ols, atol=1e-8)


def test_only_a_factor_in_no_interaction_is_absorbed():
    wide = table(subjects=200, gaps=0)
    wide["site"] = wide.site.replace("S00", "S03")
    assert absorb(build(trial_of(wide), pmm.Model("site*baseline + arm*visit"))) is None
    assert absorb(build(trial_of(wide), pmm.Model("baseline + arm*visit"))) is None


@pytest.mark.parametrize(("spread", "absorbed"), [(1, True), (1e-5, False)])
def test_a_covariate_that_the_levels_nearly_determine_leaves_the_design_whole(spread, absorbed):
    wide = table()
    wide["opened"] = wide.site.str[1:].astype(float) + spread * np.random.default_rng(0).normal(size=len(wide))
    design = build(trial_of(wide), pmm.Model(f"{MEAN} + opened"))
    assert (absorb(design) is not None) == absorbed


def test_a_site_with_no_outcome_or_a_term_that_sites_determine_is_named():
    wide = table()
    with pytest.raises(pmm.FitError, match=r"'region\[True\]' is collinear"):
        build(trial_of(wide.assign(region=(wide.site > "S06").astype(str))), pmm.Model(f"{MEAN} + region"))
    wide.loc[wide.site == "S05", ["y0", "y1", "y2"]] = np.nan
    with pytest.raises(pmm.FitError, match=r"'site\[S05\]' has no data"):
        build(trial_of(wide), pmm.Model(MEAN))


def test_the_likelihood_has_the_same_maximum(unabsorbed):
    design = build(trial_of(table()), pmm.Model(MEAN, by_arm=True))
    found = [reml.estimate(design, restricted).fit for restricted in (True, False)]
    unabsorbed()
    for fit, restricted in zip(found, (True, False)):
        wanted = reml.estimate(design, restricted).fit
        assert fit.deviance == pytest.approx(wanted.deviance, abs=1e-8)
        np.testing.assert_allclose(fit.covariance, wanted.covariance, atol=1e-8)
        np.testing.assert_allclose(fit.coef, wanted.coef, atol=1e-8)


def general_step(data, state, noise):
    cross = general.outcome_rows(data)
    if data.gap_data is not None:
        cross = general.augment(data, data.gap_data, state, noise.gaps)
    root = general.draw_root(data, cross, state.coef.T, noise.root, noise.chi)
    return root.transpose(3, 1, 2, 0), general.draw_coef(data, cross, root, 0 * state.coef.T).T


@pytest.mark.parametrize(
    ("subjects", "gaps", "by_arm"),
    [
        (90, 0.15, True),
        pytest.param(90, 0, False, marks=pytest.mark.slow),
        pytest.param(700, 0.3, False, marks=pytest.mark.slow),
    ],
)
def test_a_sweep_draws_from_the_exact_conditionals(subjects, gaps, by_arm):
    """Chain 0 has no noise in its coefficients, and chain p has one unit in the p-th, which gives their covariance."""
    estimate = reml.estimate(build(trial_of(table(subjects, gaps)), pmm.Model(MEAN, by_arm=by_arm)))
    design = estimate.design
    whole = gibbs.monotone(estimate, "weak")
    data = gibbs.sweep_data(estimate, "weak")
    assert (whole.gap_data is None) == (gaps == 0)

    rng = np.random.default_rng(1)
    terms = len(design.ols)

    def in_every_chain(values):
        return np.repeat(values[..., None], terms + 1, -1)

    state = general.Parameters(
        coef=in_every_chain(rng.normal(size=terms)).T, root=np.repeat(estimate.parameters.root, terms + 1, 0)
    )
    noise = general.Variates(
        coef=np.eye(terms, terms + 1, 1),
        root=in_every_chain(rng.normal(size=(VISITS, design.groups, VISITS))),
        chi=in_every_chain(np.sqrt(rng.chisquare(whole.df))),
        gaps=in_every_chain(rng.normal(size=whole.gap_data.gaps.slots if gaps else 0)),
    )
    with jax.enable_x64(True):
        found = jax.device_get(jax.jit(absorbed_gibbs.step)(data, state, noise))
        root, mean = jax.device_get(jax.jit(general_step)(whole, state, noise))
    np.testing.assert_allclose(found.root, root, atol=1e-9)
    np.testing.assert_allclose(found.coef[0], mean[0], atol=1e-9)

    information = np.zeros((terms, terms))
    for x, seen, group in zip(columns(design), design.fitted, design.group):
        reached = np.flatnonzero(seen).max(initial=-1) + 1
        whitened = root[0, group, :reached, :reached] @ x[:reached]
        information += whitened.T @ whitened
    spread = found.coef[1:] - found.coef[0]
    np.testing.assert_allclose(spread.T @ spread, np.linalg.inv(information), atol=1e-9)


@pytest.mark.slow
def test_labels_change_no_result():
    wide = table()
    renamed = wide.assign(site=[f"T{99 - int(site[1:])}" for site in wide.site], id=-wide.id)
    model = pmm.Model(MEAN, by_arm=True)
    first, second = (
        pmm.analyze(trial_of(each), "J2R", model, "site + baseline", method=pmm.Bayes(100), seed=1).to_frame()
        for each in (wide, renamed)
    )
    np.testing.assert_allclose(first[["estimate", "se"]], second[["estimate", "se"]], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("model", [pmm.Model(MEAN, by_arm=True), pmm.Model("site + arm*visit", joint_baseline=True)])
def test_the_posterior_is_the_general_samplers(model, unabsorbed):
    trial = trial_of(table())
    found = pmm.fit(trial, model, method=pmm.Bayes(20_000), seed=1).diagnostics
    unabsorbed()
    wanted = pmm.fit(trial, model, method=pmm.Bayes(20_000), seed=2).diagnostics
    error = wanted["sd"] * np.sqrt(1 / found["ess"] + 1 / wanted["ess"])
    assert (np.abs(found["mean"] - wanted["mean"]) < 4 * error).all()
    np.testing.assert_allclose(found["sd"], wanted["sd"], rtol=0.06)
