"""The MMRM of each completed data set, against plain NumPy, nlme and the ANCOVAs."""

import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpmm as pmm
from jaxpmm.likelihood.imputed import ImputedMmrm
from tests.support import outside, plain, plans, trials

MEAN = "sex + base*week + arm*week"
COLUMNS = ["estimate", "se", "df", "p"]
LATE = pmm.Average([8, 12])


@pytest.fixture(scope="module")
def trial():
    return trials.trial(trials.frame(90, "ABC", gaps=0.05))


@pytest.fixture(scope="module")
def draws(trial):
    return pmm.fit(trial, MEAN, method=pmm.ApproxBayes(m=4), seed=3)


@pytest.fixture(scope="module")
def imputed(draws):
    return pmm.impute(draws, "J2R")


def columns(trial, arm):
    """MEAN's columns, as subjects by visits by columns, with the subjects in these arms."""
    by_visit = np.column_stack([np.eye(3)[arm], trial.baseline])
    male = np.repeat(trials.column(trial, "sex") == "M", 4).reshape(-1, 4, 1)
    return np.concatenate([[np.kron(np.eye(4), row) for row in by_visit], male], 2)


def plain_reml(x, y):
    """The coefficients and their covariance under an unstructured covariance, by REML's fixed-point equation."""
    covariance = np.eye(y.shape[1])
    for _ in range(60):
        weighted = np.linalg.inv(covariance) @ x
        vcov = np.linalg.inv(np.einsum("njp,njq->pq", x, weighted))
        coef = vcov @ np.einsum("njp,nj->p", weighted, y)
        residual = y - x @ coef
        covariance = (residual.T @ residual + (x @ vcov @ x.mT).sum(0)) / len(y)
    return coef, vcov


def pooled_by_hand(imputed, analyse, delta=None):
    """`analyse` gives the table of one completed data set."""
    tables = [analyse(trials.trial(data)) for _, data in imputed.to_frame(delta).groupby("imputation")]
    estimate, se, df = (np.array([table[name] for table in tables]).T for name in COLUMNS[:3])
    return pd.DataFrame([plain.rubin(e, s**2, d.mean()) for e, s, d in zip(estimate, se, df)])


def test_it_is_plain_reml_of_each_data_set_pooled(trial, imputed):
    delta = pmm.Delta(2.0, arm="C")
    x = columns(trial, trial.arm)
    means = np.array([columns(trial, np.full(90, arm)).mean(0)[2:].mean(0) for arm in range(3)])
    rows = np.vstack([means, means[1:] - means[0]])
    fits = [plain_reml(x, y) for y in trials.completed(imputed, delta)]
    estimates = np.array([rows @ coef for coef, _ in fits])
    within = np.mean([rows @ vcov @ rows.T for _, vcov in fits], 0)
    total = within + (1 + 1 / 4) * np.cov(estimates.T)

    result = pmm.mmrm(imputed, MEAN, visit=LATE, delta=delta)
    np.testing.assert_allclose(result.table.estimate, estimates.mean(0), 1e-6)
    np.testing.assert_allclose(result.table.within, np.diag(within), 1e-6)
    np.testing.assert_allclose(result.table.se, np.sqrt(np.diag(total)), 1e-6)
    assert set(result.table.visit) == {"average of 8, 12"}
    np.testing.assert_allclose(result.correlation[3, 4], total[3, 4] / np.sqrt(total[3, 3] * total[4, 4]), 1e-5)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(shift=st.floats(-30, 30), arm=st.sampled_from("ABC"))
def test_with_every_term_by_visit_it_is_the_ancovas(imputed, shift, arm):
    delta = pmm.Delta(shift, arm=arm)
    found = pmm.mmrm(imputed, "(sex + base + arm)*week", delta=delta).table
    np.testing.assert_allclose(found[COLUMNS], pmm.ancova(imputed, "sex + base", delta).table[COLUMNS], 1e-4, 1e-9)


def test_bad_requests_are_refused(trial, imputed):
    with pytest.raises(pmm.SpecificationError, match="for imputed data"):
        pmm.mmrm(trial, delta=pmm.Delta(1))
    with pytest.raises(pmm.SpecificationError, match="estimand already"):
        pmm.mmrm(imputed, after_event=False)
    with pytest.raises(pmm.SpecificationError, match="Trial, or the imputations"):
        pmm.mmrm(imputed.draws)
    with pytest.raises(pmm.SpecificationError, match="zero by construction"):
        pmm.mmrm(imputed, "base + week")
    with pytest.raises(pmm.SpecificationError, match="crossed with 'week'"):
        pmm.mmrm(trial, "base + arm + week", visit=pmm.OverVisits({12: 1, 2: -1}))


def test_data_sets_that_would_not_be_complete_are_refused(trial):
    with pytest.raises(pmm.SpecificationError, match="needs every visit"):
        pmm.analyze(trial, method=pmm.Washout(m=4), analysis=pmm.mmrm)
    data = trials.frame()
    lacking = trials.trial(data.assign(base=data.base.mask(data.id == 105)))
    with pytest.raises(pmm.PmmError, match="105"):
        ImputedMmrm(model=pmm.Model(joint_baseline=True)).check(lacking, pmm.Bayes().outcome(lacking))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (pmm.Model(MEAN), dict(vcov="kenward-roger")),
        (pmm.Model(MEAN, "toeph", by_arm=True), dict(vcov="empirical", weights="equal")),
        (pmm.Model(MEAN, "sp_pow"), dict(reml=False, contrasts={"C - B": {"C": 1, "B": -1}})),
        (pmm.Model("sex + arm*week", "csh", joint_baseline=True), dict(visit=[4, LATE])),
    ],
)
def test_every_option_is_that_of_the_direct_mmrm(imputed, model, options):
    wanted = pooled_by_hand(imputed, lambda trial: pmm.mmrm(trial, model, **options).table)
    np.testing.assert_allclose(pmm.mmrm(imputed, model, **options).table[COLUMNS], wanted[COLUMNS], 1e-4, 1e-9)


NLME = """
suppressMessages({library(nlme); library(emmeans)})
all <- read.csv("data.csv")
all <- transform(all, visit = factor(week), k = as.integer(factor(week)))
one <- function(d) {
  fit <- gls(y ~ sex + base*visit + arm*visit, d, %s,
             control = glsControl(opt = "optim", msTol = 1e-14, msMaxIter = 500))
  means <- emmeans(fit, ~ arm, at = list(visit = c("8", "12")), data = d, mode = "%s")
  cbind(as.data.frame(contrast(means, "trt.vs.ctrl", adjust = "none")), loglik = as.numeric(logLik(fit)))
}
write.csv(do.call(rbind, lapply(split(all, all$imputation), one)), "fits.csv")
"""


def nlme(folder, data, structure, mode="df.error"):
    outside.need_r("emmeans")
    data.to_csv(folder / "data.csv")
    subprocess.run(["Rscript", "-e", NLME % (structure, mode)], cwd=folder, check=True, capture_output=True)
    return pd.read_csv(folder / "fits.csv")


@pytest.mark.slow
def test_it_is_nlme_and_emmeans_pooled(imputed, tmp_path):
    unstructured = "correlation = corSymm(form = ~ k | id), weights = varIdent(form = ~ 1 | visit)"
    fits = nlme(tmp_path, imputed.to_frame(), unstructured, "satterthwaite")
    wanted = pd.DataFrame([plain.rubin(f.estimate, f.SE**2, f.df.mean()) for _, f in fits.groupby("contrast")])
    found = pmm.mmrm(imputed, MEAN, visit=LATE).contrasts()
    np.testing.assert_allclose(found[["estimate", "se"]], wanted[["estimate", "se"]], atol=2e-4)
    np.testing.assert_allclose(found.df, wanted.df, 0.01)  # emmeans differentiates numerically


@pytest.mark.slow
@pytest.mark.parametrize("structure", ["corCAR1", "corExp"])
def test_the_spatial_covariance_is_nlmes(trial, structure, tmp_path):
    data = trial.table.dropna(subset="y").assign(imputation=1)
    wanted = nlme(tmp_path, data, f"correlation = {structure}(form = ~ week | id)")
    found = pmm.mmrm(trial, pmm.Model(MEAN, "sp_exp"), visit=LATE)
    np.testing.assert_allclose(found.contrasts()[["estimate", "se"]], wanted[["estimate", "SE"]], atol=1e-4)
    assert found.loglik == pytest.approx(wanted.loglik[0], abs=1e-5)


@pytest.mark.slow
def test_the_jackknife_of_conditional_means_needs_a_linear_model(trial):
    mean = "(sex + base*arm)*week"
    imputed = pmm.impute(pmm.fit(trial, mean, method=pmm.CondMean()), "J2R")
    wanted = pmm.ancova(imputed, "sex + base*arm").table
    np.testing.assert_allclose(pmm.mmrm(imputed, mean).table[["estimate", "se"]], wanted[["estimate", "se"]], 1e-6)
    for model in (MEAN, pmm.Model(mean, by_arm=True)):
        with pytest.raises(pmm.SpecificationError, match="only if every term is crossed"):
            pmm.mmrm(imputed, model)


@pytest.mark.slow
def test_a_bootstrap_sample_counts_each_subject_as_drawn(trial):
    imputed = pmm.impute(pmm.fit(trial, MEAN, method=pmm.BMLMI(b=6, d=2), seed=1), "J2R")
    x = columns(trial, trial.arm)
    estimates = []
    for y, counts in zip(trials.completed(imputed), imputed.draws.weights.repeat(2, axis=0)):
        drawn = np.arange(90).repeat(counts)
        coef, _ = plain_reml(x[drawn], y)
        estimates.append(columns(trial, np.full(90, 2))[drawn, -1].mean(0) @ coef)
    by_sample = np.reshape(estimates, (6, 2))
    found = pmm.mmrm(imputed, MEAN, visit=12).contrast("C", term="lsmean")
    within = by_sample.var(1, ddof=1).mean()
    wanted = [by_sample.mean(), within, by_sample.mean(1).var(ddof=1) - within / 2]
    np.testing.assert_allclose(found[["estimate", "within", "between"]].tolist(), wanted, 1e-5)


@pytest.mark.slow
def test_one_failed_fit_is_an_error_or_moves_every_data_set_to_the_next_structure():
    trial = trials.trial(times=[1, 2, 3, 4])
    imputed = pmm.impute(pmm.fit(trial, MEAN, method=pmm.ApproxBayes(m=4)))
    # In the third data set alone, huge shifts of alternate sign make the correlation negative.
    zigzag = pmm.VaryingDelta(pmm.Delta([100, -100, 100, -100]), [0, 0, 1, 0])
    with pytest.raises(pmm.FitError, match="data set 3 of 4"):
        pmm.mmrm(imputed, pmm.Model(MEAN, "sp_pow"), delta=zigzag)
    with pytest.warns(pmm.PmmWarning, match="data set 3 of 4.*used instead"):
        found = pmm.mmrm(imputed, pmm.Model(MEAN, ["sp_pow", "us"]), delta=zigzag)
    pd.testing.assert_frame_equal(found.table, pmm.mmrm(imputed, MEAN, delta=zigzag).table)
    assert "after spatial power failed" in found.notes["Analysis"]


@pytest.mark.slow
def test_neither_the_chunk_nor_the_precision_matters(trial, imputed):
    wanted = pmm.mmrm(imputed, MEAN).table[COLUMNS]
    with pmm.settings(memory=1):
        np.testing.assert_allclose(pmm.mmrm(imputed, MEAN).table[COLUMNS], wanted, 1e-8)
    with pmm.settings(precision="float32"):
        single = pmm.mmrm(imputed, MEAN).table[COLUMNS]
        by_hand = pooled_by_hand(imputed, lambda trial: pmm.mmrm(trial, MEAN).table)
    np.testing.assert_allclose(single, by_hand[COLUMNS], 1e-3, 1e-9)


@pytest.mark.slow
def test_scores_that_were_imputed_as_categories():
    data = trials.frame(120)
    trial = trials.trial(data.assign(y=10 * np.clip(np.round((data.y - 17) / 4), -1, 1) ** 3 + 5))
    imputed = pmm.impute(pmm.fit(trial, method=pmm.Sequential(m=3, family="ordinal"), seed=1))
    np.testing.assert_allclose(pmm.mmrm(imputed).table[COLUMNS], pmm.ancova(imputed).table[COLUMNS], 1e-4, 1e-9)


@pytest.mark.slow
def test_it_serves_every_verb(trial, draws, imputed):
    def estimate(delta=None, visit=12):
        return pmm.mmrm(imputed, MEAN, delta=delta, visit=visit).contrast("C").estimate

    method = pmm.ApproxBayes(m=4)
    whole = pmm.analyze(trial, "J2R", MEAN, method=method, seed=3, analysis=pmm.mmrm)
    pd.testing.assert_frame_equal(whole.table, pmm.mmrm(imputed, MEAN).table)
    other = pmm.analyze(trial, "J2R", MEAN, method=method, seed=3, analysis="mmrm", analysis_model="arm*week")
    pd.testing.assert_frame_equal(other.table, pmm.mmrm(imputed, "arm*week").table)

    options = dict(analysis=pmm.mmrm, model=MEAN, visit=LATE)
    assert pmm.compare(draws, ["J2R"], **options).contrast("C").estimate == pytest.approx(estimate(visit=LATE))
    surface = pmm.surface(imputed, pmm.Delta(1, arm="C"), arm="C", **options)
    assert surface.grid([2.0]).estimate[0] == pytest.approx(estimate(pmm.Delta(2, arm="C"), LATE))
    swept = pmm.sweep(draws, ["J2R"], {pmm.Delta(1, arm="C"): [2.0]}, arm="C", **options)
    assert swept.estimate.item() == pytest.approx(estimate(pmm.Delta(2, arm="C"), LATE))


@pytest.mark.slow
def test_a_section_imputes_if_it_says_how(example, tmp_path):
    mean = "sex + baseline*week + arm*week"
    sections = f"""
[primary]
analysis = 'mmrm'
strategy = 'J2R'
model = '{mean}'
method = {{ name = 'Bayes', m = 20 }}
visit = {{ average = [6, 8] }}
[[sensitivity]]
name = 'Direct'
analysis = 'mmrm'
[[sensitivity]]
name = 'Spatial'
analysis_model = {{ mean = '{mean}', covariance = 'sp_pow' }}
[[tipping]]
name = 'Tipping'
axes = [{{ arm = 'Active' }}]
"""
    study = pmm.run_plan(plans.write(tmp_path, sections))
    imputed = pmm.impute(pmm.fit(example, mean, "J2R", pmm.Bayes(m=20)))
    late = pmm.Average([6, 8])
    wanted = [(imputed, mean), (example, mean), (imputed, pmm.Model(mean, "sp_pow"))]
    for result, (data, model) in zip(study.results.values(), wanted, strict=True):
        pd.testing.assert_frame_equal(result.table, pmm.mmrm(data, model, visit=late).table)
    study.write(tmp_path / "out")
    assert "Each completed data set was analysed by a mixed model" in (tmp_path / "out/report.html").read_text("utf-8")
