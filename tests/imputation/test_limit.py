"""Bayes(m=inf) against dense matrices, against many ordinary imputations, and by every route."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpmm as pmm
from jaxpmm.report.explorer import explorer
from jaxpmm.results.limit import sigma_points
from tests.support import counts, plans, trials

LIMIT = pmm.Bayes(math.inf)
DATA = trials.frame(gaps=0.1, seed=5)
TRIAL = trials.trial(DATA)


@pytest.fixture(scope="module")
def draws():
    return pmm.fit(TRIAL, method=LIMIT, seed=1)


def dense(covariance, scale, shift):
    """The mean and covariance of the last visit's outcomes under J2R, given S, with the coefficients integrated out."""
    y, n = TRIAL.y, len(TRIAL.y)
    own, reference = (
        np.stack([np.kron([1, base, arm], np.eye(4)) for base, arm in zip(TRIAL.baseline, arms)])
        for arms in (TRIAL.arm, np.zeros(n))
    )
    seen = TRIAL.observed[:, :, None] & TRIAL.observed[:, None, :]
    precision = seen * np.linalg.inv(np.where(seen, covariance, np.eye(4)))
    vcov = np.linalg.inv(np.einsum("nax,nab,nby->xy", own, precision, own))
    coef = vcov @ np.einsum("nax,nab,nb->x", own, precision, np.nan_to_num(y))
    design = np.where((np.arange(4) >= TRIAL.events.visit[:, None])[..., None], reference, own)
    slopes = precision @ covariance[-1]
    by_coef = design[:, -1] - np.einsum("na,nax->nx", slopes, design)
    mean = np.sum(slopes * np.nan_to_num(y), 1) + by_coef @ coef
    noise = by_coef @ vcov @ by_coef.T + np.diag(covariance[-1, -1] - slopes @ covariance[-1])
    moved = ~TRIAL.observed[:, -1] & (TRIAL.arm == 1)
    factor = np.where(moved, scale, 1)
    return factor * mean + shift * moved, noise * np.outer(factor, factor)


@pytest.mark.parametrize("vcov", ["model", "hc3"])
def test_the_moments_are_those_of_dense_matrices(draws, vcov):
    z = np.column_stack([TRIAL.arm, np.ones(len(TRIAL.y)), TRIAL.baseline])
    a = np.linalg.pinv(z)[0]
    residual = np.eye(len(z)) - z @ np.linalg.pinv(z)
    loading = a**2 / np.diag(residual) ** 2 if vcov == "hc3" else np.full(len(z), a @ a / (len(z) - 3))
    moments = []
    for root in draws.parameters.root[:, 0]:
        mean, covariance = dense(draws.design.scale**2 * np.linalg.inv(root.T @ root), scale=1.1, shift=2)
        squares = (residual @ mean) ** 2 + np.diag(residual @ covariance @ residual)
        moments.append([a @ mean, loading @ squares, a @ covariance @ a + (a @ mean) ** 2])
    estimate, within, square = np.average(moments, axis=0, weights=draws.parameters.weight)
    between, v = square - estimate**2, len(z) - 3
    df = v * (v + 1) / (v + 3) * within / (within + between)

    ours = pmm.ancova(pmm.impute(draws, "J2R"), delta=pmm.Delta(2, arm="B", scale=1.1), vcov=vcov).contrast()
    wanted = [estimate, within, between, np.sqrt(within + between), df]
    np.testing.assert_allclose(ours[["estimate", "within", "between", "se", "df"]].to_numpy(float), wanted, rtol=1e-7)


def assert_agree(limit, ordinary):
    for column in ("estimate", "se"):
        error = np.hypot(limit.table[f"mc_{column}"], ordinary.table[f"mc_{column}"])
        assert (abs(limit.table[column] - ordinary.table[column]) <= 4 * error + 1e-9).all(), column
    np.testing.assert_allclose(limit.table.df, ordinary.table.df, rtol=0.02)


BADLY_INCOMPLETE = trials.trial(trials.frame(30, dropout=0.25, gaps=0.15, seed=6))
CASES = {
    "by arm": (trials.messy(), dict(strategy="CIR", model=pmm.Model(by_arm=True), visit=pmm.Average([8, 12]))),
    "estimand": (trials.with_events(), dict(strategy=trials.ESTIMAND, delta=pmm.Delta(1, arm="B", sequential=True))),
    "structured": (TRIAL, dict(strategy="CR", model=pmm.Model(covariance="ar1h"), change=True)),
    "joint baseline": (TRIAL, dict(strategy="RTB", model=pmm.Model(joint_baseline=True))),
    "subgroups": (TRIAL, dict(strategy=pmm.Causal(0.5, 0.9), by="sex", vcov="hc1", weights="equal")),
    "small": (BADLY_INCOMPLETE, dict(strategy="J2R")),
}


@pytest.mark.slow
@trials.SKIPS_DROPOUTS
@pytest.mark.parametrize("name", CASES)
def test_it_agrees_with_many_imputations(name):
    trial, options = CASES[name]
    limit, ordinary = (pmm.analyze(trial, **options, method=method) for method in (LIMIT, pmm.Bayes(30_000)))
    assert_agree(limit, ordinary)
    if "by" in options:
        np.testing.assert_allclose(limit.table.interaction_p, ordinary.table.interaction_p, atol=0.01)
    if len(trial.arms) > 2:
        np.testing.assert_allclose(limit.correlation, ordinary.correlation, atol=0.01)


@pytest.mark.parametrize(("completers", "is_weighted"), [(12, False), (30, True)])
def test_few_completers_are_sampled_whatever_the_seed(completers, is_weighted):
    data = trials.frame(60, dropout=0, seed=2)
    trial = trials.trial(data.assign(y=data.y.mask((data.week == 12) & (data.id > 100 + completers))), reason=None)
    assert [pmm.fit(trial, method=LIMIT, seed=seed).chains is None for seed in range(4)] == [is_weighted] * 4


def test_its_notes_and_degrees_of_freedom_are_those_of_the_limit():
    draws = pmm.fit(TRIAL, "base*week + arm*week + arm*sex", method=LIMIT)
    with pmm.settings(precision="float32"):
        result = pmm.ancova(pmm.impute(draws), by="sex", df="rubin")
    assert "float64" in result.notes["Run"]
    assert np.isinf(result.contrasts().interaction_df2).all()


@pytest.mark.slow
def test_its_monte_carlo_errors_are_the_spread_over_seeds():
    rows = pd.DataFrame([pmm.analyze(TRIAL, "J2R", method=LIMIT, seed=seed).contrast() for seed in range(300)])
    for column in ("estimate", "se", "p"):
        assert rows[column].std() / np.sqrt((rows[f"mc_{column}"] ** 2).mean()) == pytest.approx(1, abs=0.1), column


@pytest.mark.parametrize("vcov", ["model", pytest.param("hc2", marks=pytest.mark.slow)])
def test_a_surface_is_the_analysis_at_each_point(draws, vcov):
    imputed = pmm.impute(draws, "J2R")
    for axes in (
        [pmm.Delta(1, arm="A"), pmm.Delta(1, arm="B")],
        [pmm.Delta(1, arm="A"), pmm.Delta(scale=1.1, arm="B")],
    ):
        surface = pmm.surface(imputed, axes, vcov=vcov)
        wanted = pmm.ancova(imputed, delta=[axes[0].times(-1), axes[1].times(2)], vcov=vcov).contrast()
        assert isinstance(surface, pmm.Surface)
        assert surface([-1, 2]) == pytest.approx(tuple(wanted[list(pmm.Point._fields)]), rel=1e-7)
    assert explorer(surface)["pooling"]["m"] == "Infinity"


@pytest.mark.slow
def test_sweeps_comparisons_and_saved_draws_give_the_same(draws, tmp_path):
    draws.save(tmp_path / "draws.npz")
    loaded = pmm.load(tmp_path / "draws.npz")
    wanted = pmm.ancova(pmm.impute(draws, pmm.Causal(0.4)), delta=pmm.Delta(2, arm="B")).contrast()
    swept = pmm.sweep(loaded, deltas={pmm.Delta(1, arm="B"): [2]}, k0=[0.4]).iloc[0]
    compared = pmm.compare(loaded, [(pmm.Causal(0.4), pmm.Delta(2, arm="B"))]).table.iloc[0]
    for ours in (swept, compared):
        assert [ours.estimate, ours.se, ours.p] == pytest.approx([wanted.estimate, wanted.se, wanted.p], rel=1e-7)
    z = np.column_stack([TRIAL.arm, np.ones(len(TRIAL.y)), TRIAL.baseline])
    means = pmm.impute(loaded, pmm.Causal(0.4)).means(pmm.Delta(2, arm="B"))
    assert np.linalg.pinv(z)[0] @ means[:, -1] == pytest.approx(wanted.estimate)


@pytest.mark.slow
def test_a_plan_runs_and_its_report_says_what_was_done(tmp_path):
    sections = (
        "[primary]\nstrategy = 'J2R'\nmethod = { name = 'Bayes', m = inf }\n[[tipping]]\naxes = [{ arm = 'Active' }]"
    )
    study = pmm.run_plan(plans.write(tmp_path, sections))
    wanted = pmm.analyze(pmm.example_trial(), "J2R", method=LIMIT).contrast()
    assert study.results["Primary"].contrast().p == pytest.approx(wanted.p)
    point = study.tipping["Tipping 1"].points[0]
    assert pmm.ancova(
        study.imputations["Primary"], delta=pmm.Delta(point.delta[0], arm="Active")
    ).contrast().p == pytest.approx(0.05)
    assert 0 < point.mc_error[0] < 0.01
    study.write(tmp_path / "out")
    assert "grows without bound" in (tmp_path / "out/report.html").read_text()


def test_what_needs_completed_data_is_refused(draws):
    class Own(pmm.Strategy):
        def mean(self, subject):
            return subject.own

    imputed = pmm.impute(draws)
    for call in (
        imputed.to_frame,
        draws.coefficients,
        lambda: pmm.differentiable(draws),
        lambda: pmm.responder(imputed, at_most=10),
        lambda: pmm.mmrm(imputed),
        lambda: pmm.custom(imputed, lambda data: (0, 1)),
        lambda: pmm.ancova(imputed, delta=pmm.VaryingDelta(pmm.Delta(1), np.ones(256))),
        lambda: pmm.impute(draws, Own()),
        lambda: pmm.fit(counts.trial(), method=LIMIT),
    ):
        with pytest.raises(pmm.SpecificationError, match="Give a finite m"):
            call()


@settings(max_examples=10)
@given(st.integers(1, 4), st.integers(0, 4), st.integers(0, 99))
def test_sigma_points_have_the_mean_and_covariance_at_any_rank(size, rank, seed):
    rng = np.random.default_rng(seed)
    mean, factor = rng.normal(size=(1, size)), rng.normal(size=(1, size, rank))
    points = sigma_points(mean, factor @ factor.mT)
    np.testing.assert_allclose(points.mean(0), mean[0], atol=1e-12)
    np.testing.assert_allclose(np.atleast_2d(np.cov(points.T, ddof=0)), (factor @ factor.mT)[0], atol=1e-9)
