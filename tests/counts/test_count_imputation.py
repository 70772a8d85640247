import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpmm as pmm
from jaxpmm.kernels.negative_binomial import Parameters
from tests.support import counts

M = 1000
MODEL = "arm + x"
DATA = counts.table()


@pytest.fixture(scope="module")
def draws():
    return pmm.fit(counts.trial(), MODEL, method=pmm.Bayes(M), seed=1)


def numbers(result):
    return result.to_frame()[["estimate", "se"]].to_numpy(copy=True)


def totals(imputed, delta=None):
    return imputed.to_frame(delta).y.to_numpy().reshape(imputed.m, -1)


def with_time_off():
    """Of the 40 who stop treatment, 4 are followed to the end and the rest for half of what remains."""
    stopped = DATA[:40]
    off = stopped.assign(on=False, y=stopped.id % 4, t=(1 - stopped.t) / np.where(stopped.id < 4, 1, 2))
    periods = pd.concat([DATA.assign(on=True), off])
    return pmm.Counts.from_periods(periods, on_treatment="on", reason="why", **counts.ROLES)


@pytest.mark.parametrize("dispersion", [0.7, 1e-6])
def test_the_posterior_is_that_of_importance_sampling(dispersion):
    data = counts.table(dispersion=dispersion)
    table = pmm.fit(counts.trial(data), MODEL, method=pmm.Bayes(4000)).diagnostics
    # From a wide normal around the Poisson fit, and a uniform dispersion.
    x = counts.columns(data)
    rng = np.random.default_rng(1)
    coef = np.linalg.lstsq(x, np.log((data.y + 0.3) / data.t), rcond=None)[0]
    for _ in range(20):
        mu = data.t.to_numpy() * np.exp(x @ coef)
        coef = coef + np.linalg.solve((x.T * mu) @ x, x.T @ (data.y - mu))
    wide = stats.multivariate_normal(coef, (2 + 5 * dispersion) * np.linalg.inv((x.T * mu) @ x))
    points = wide.rvs(12_000, rng)
    k = rng.uniform(0, 0.8 + 3 * dispersion, len(points))
    log_weight = counts.loglik(data.y.to_numpy(), data.t.to_numpy() * np.exp(points @ x.T), k[:, None])
    weight = np.exp(log_weight - log_weight.max() - wide.logpdf(points)) / (1 + k) ** 2
    values = np.c_[points, k]
    mean = np.average(values, 0, weight)
    sd = np.sqrt(np.average((values - mean) ** 2, 0, weight))
    error = np.sqrt((weight**2).sum() / weight.sum() ** 2 + 1 / 4000)
    np.testing.assert_allclose((table["mean"] - mean) / sd, 0, atol=4 * error)
    np.testing.assert_allclose(table.sd / sd, 1, atol=4 * error)


@pytest.mark.parametrize("strategy", ["MAR", "J2R", "CR"])
@pytest.mark.parametrize("by_arm", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_unseen_counts_are_negative_binomial(strategy, by_arm):
    trial = with_time_off()
    fitted = pmm.fit(trial, pmm.Model(MODEL, by_arm=by_arm), strategy, pmm.Bayes(M))
    regression = fitted.design.regression
    coef = np.array([1.0, -1.0, -0.5, 0.3])
    k_of_arm = np.array([0.3, 2.0, 0.0]) if by_arm else np.full(3, 0.8)
    k = np.zeros(regression.groups)
    k[regression.arm_group] = k_of_arm
    fixed = Parameters(np.tile(np.linalg.solve(regression.transform, coef), (M, 1)), np.tile(k, (M, 1)))
    imputed = pmm.impute(dataclasses.replace(fitted, parameters=fixed))
    unseen = (totals(imputed, pmm.Delta(0.5, arm="H")) - trial.count)[:, 4:40]

    own, reference = np.exp(counts.columns(DATA) @ coef), np.exp(coef[0] + coef[3] * DATA.x.to_numpy())
    before = reference if strategy == "CR" else own
    after = own if strategy == "MAR" else reference
    theta = 1 / np.maximum(k_of_arm[trial.arm * (strategy != "CR")], 1e-9)
    frailty = (theta + trial.count) / (theta + before * DATA.t.to_numpy() + after * trial.time_off)
    mean = (frailty * after * (1 - trial.time) * np.exp(0.5 * (trial.arm == 1)))[4:40]
    size = (theta + trial.count)[4:40]
    exact = stats.nbinom(size, size / (size + mean))
    spread_out = exact.cdf(unseen) - np.random.default_rng(0).random(unseen.shape) * exact.pmf(unseen)
    assert stats.kstest(spread_out.ravel(), "uniform").pvalue > 1e-3
    assert np.abs((unseen.mean(0) - mean) / exact.std()).max() < 4.5 / np.sqrt(M)


def test_the_analysis_is_rubins_of_the_completed_data():
    imputed = pmm.impute(pmm.fit(counts.trial(), MODEL, method=pmm.Bayes(4)), "J2R")
    delta = pmm.Delta(3, arm="H")
    frame = imputed.to_frame(delta)
    assert (frame.t == 1).all()
    assert frame.y.dtype.kind == "i"
    fits = [counts.fit(counts.columns(rows), rows.y, rows.t) for _, rows in frame.groupby("imputation")]
    coef = np.array([fit[0][1:3] for fit in fits])
    total = np.mean([fit[1][1:3, 1:3] for fit in fits], 0) + 1.25 * np.cov(coef.T)
    result = pmm.negative_binomial(imputed, "x", delta)
    np.testing.assert_allclose(numbers(result)[3:], np.c_[coef.mean(0), np.sqrt(np.diag(total))], atol=1e-7)
    assert result.correlation[3, 4] == pytest.approx(total[0, 1] / np.sqrt(total[0, 0] * total[1, 1]))


def test_mar_agrees_with_the_direct_fit(draws):
    direct = numbers(pmm.negative_binomial(draws.trial, "x"))
    np.testing.assert_allclose(numbers(pmm.negative_binomial(pmm.impute(draws), "x")), direct, atol=0.015)


def test_counts_rise_with_the_delta(draws):
    imputed = pmm.impute(draws, "J2R")
    by_delta = np.stack([totals(imputed, pmm.Delta(shift)) for shift in (-30, 0, 0.01, 3, 3.01, 7)])
    assert (by_delta[0] == DATA.y.to_numpy()).all()
    assert (np.diff(by_delta, axis=0) >= 0).all()
    assert (by_delta[:, :, 40:] == by_delta[0, :, 40:]).all()


def test_strategies_by_reason_and_by_subject(draws):
    mar, jump, mixed = (totals(pmm.impute(draws, strategy)) for strategy in ("MAR", "J2R", {"AE": "J2R"}))
    np.testing.assert_array_equal(mixed, np.where(DATA.why == "AE", jump, mar))
    assert (jump != mar).any()
    trial = counts.trial(DATA.assign(how=DATA.why.map({"AE": "J2R"})), strategy="how")
    np.testing.assert_array_equal(totals(pmm.impute(pmm.fit(trial, MODEL, method=pmm.Bayes(M), seed=1))), mixed)
    with pytest.raises(pmm.SpecificationError, match="CIR is not defined for counts"):
        pmm.impute(draws, "CIR")


@pytest.mark.parametrize(
    ("method", "by_arm"),
    [
        (pmm.Bayes(M), False),
        *(pytest.param(one, True, marks=pytest.mark.slow) for one in (pmm.Bayes(M), pmm.BMLMI(50))),
    ],
)
def test_order_labels_and_units_change_nothing(method, by_arm):
    other = DATA.sample(frac=1, random_state=0).eval("t = 365.25 * t").eval("x = 1000 + 3 * x")
    other = other.assign(id=[f"s{k}" for k in range(120)], arm=other.arm.replace("H", "Z"))
    model = pmm.Model(MODEL, by_arm=by_arm)
    first = numbers(pmm.analyze(counts.trial(), "J2R", model, "x", method))
    second = numbers(pmm.analyze(counts.trial(other, planned=365.25), "J2R", model, "x", method))
    second[:3, 0] += np.log(365.25)
    np.testing.assert_allclose(second[[0, 2, 1, 4, 3]], first, atol=1e-7)


@pytest.mark.slow
def test_chunks_and_precision_change_nothing(draws):
    wanted = numbers(pmm.negative_binomial(pmm.impute(draws, "CR"), "x"))
    with pmm.settings(memory=2**20):
        np.testing.assert_allclose(numbers(pmm.analyze(draws.trial, "CR", MODEL, "x", seed=1)), wanted, atol=1e-10)
    with pmm.settings(precision="float32"):
        np.testing.assert_allclose(numbers(pmm.analyze(draws.trial, "CR", MODEL, "x", seed=1)), wanted, atol=1e-4)


@pytest.mark.slow
def test_saved_draws_give_the_same_numbers(tmp_path):
    fitted = pmm.fit(with_time_off(), pmm.Model(MODEL, by_arm=True), "J2R", pmm.Bayes(M))
    fitted.save(tmp_path / "draws.npz")
    pd.testing.assert_frame_equal(
        pmm.impute(pmm.load(tmp_path / "draws.npz")).to_frame(), pmm.impute(fitted).to_frame()
    )


def test_time_off_treatment_is_fitted_under_mar_alone(draws):
    trial = with_time_off()
    jump = pmm.fit(trial, MODEL, "J2R", pmm.Bayes(M))
    np.testing.assert_array_equal(jump.design.regression.count, DATA.y)
    np.testing.assert_array_equal(pmm.fit(trial, MODEL, "MAR").design.regression.count, trial.count)
    with pytest.raises(pmm.SpecificationError, match="Call fit"):
        pmm.impute(jump, "MAR")
    aside = pmm.analyze(trial, "J2R", MODEL, "x", seed=1, after_event=False)
    np.testing.assert_allclose(numbers(aside), numbers(pmm.negative_binomial(pmm.impute(draws, "J2R"), "x")))
    direct = pmm.negative_binomial(trial, "x", after_event=False)
    np.testing.assert_allclose(numbers(direct), numbers(pmm.negative_binomial(draws.trial, "x")))


@pytest.mark.slow
def test_bmlmi_analyses_each_bootstrap_sample():
    imputed = pmm.impute(pmm.fit(counts.trial(), MODEL, method=pmm.BMLMI(20)), "J2R")
    sample = DATA.loc[DATA.index.repeat(imputed.draws.weights[0])]
    coef, *_ = counts.fit(counts.columns(sample), sample.y, sample.t)
    transform = imputed.draws.design.regression.transform
    np.testing.assert_allclose(transform @ imputed.draws.parameters.coef[0], coef, atol=1e-7)
    found = []
    for _, rows in imputed.to_frame().groupby("imputation"):
        coef, *_ = counts.fit(counts.columns(rows), rows.y, rows.t)
        found.append([coef[0] + coef[3] * rows.x.mean(), coef[1]])
    np.testing.assert_allclose(numbers(pmm.negative_binomial(imputed, "x"))[[0, 3], 0], np.mean(found, 0), atol=1e-7)


@pytest.mark.slow
def test_bootstrap_samples_with_no_event_in_an_arm_are_counted():
    rare = DATA.assign(y=np.where(DATA.arm == "H", DATA.id == 50, DATA.y))
    with pytest.raises(pmm.FitError, match="bootstrap samples could not be fitted"):
        pmm.fit(counts.trial(rare), MODEL, method=pmm.ApproxBayes(100))


@pytest.mark.slow
def test_a_trial_that_nobody_left_has_the_direct_fit():
    trial = counts.trial(DATA.assign(t=1))
    np.testing.assert_allclose(
        numbers(pmm.analyze(trial, "J2R", adjust="x")), numbers(pmm.negative_binomial(trial, "x"))
    )


def test_a_fit_that_fails_in_some_imputations_is_an_error():
    is_apart = DATA.id.isin([5, 6])  # by a slope, which no level can stand for
    data = DATA.assign(dose=is_apart * (DATA.id + 0.5), y=DATA.y.mask(is_apart, 0))
    imputed = pmm.impute(pmm.fit(counts.trial(data), MODEL, method=pmm.Bayes(M)))
    empty = (totals(imputed)[:, 5:7].sum(1) == 0).sum()
    with pytest.warns(pmm.PmmWarning, match="lacks"), pytest.raises(pmm.FitError, match=f"in {empty} of 1,000 data"):
        pmm.negative_binomial(imputed, "dose")


def test_counts_too_large_to_fit_are_an_error(draws):
    with pytest.raises(pmm.FitError, match="in 1,000 of 1,000 data sets"):
        pmm.negative_binomial(pmm.impute(draws), "x", pmm.Delta(35))


def test_a_model_without_the_arm_is_doubted():
    with pytest.warns(pmm.PmmWarning, match="lacks 'arm'"):
        pmm.fit(counts.trial(), "x", method=pmm.Bayes(2))
