"""A covariate's level that has no event, or only responders, leaves the arm's effect finite."""

import json
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import jaxpmm as pmm
from jaxpmm.errors import collected, quiet
from tests.support import cases, counts, survival
from tests.support.outside import need_r, shared_file

FIGURES = ["estimate", "se"]
SMALL = np.arange(120) % 10 == 0  # twelve subjects, four in each arm


def with_sites(data, column, small="a"):
    """Three sites, of which the small one has no event."""
    is_small = SMALL[: len(data)]
    centre = np.where(is_small, small, np.where(data.id % 7 < 3, "m", "n"))
    return data.assign(centre=centre, **{column: data[column].mask(is_small, 0)})


def times(small="a"):
    data = with_sites(survival.table(subjects=120), "event", small)
    return data.assign(reason=data.reason.mask((data.reason == "event") & (data.event == 0), "end"))


def graded(data, outcome, family, m=2, model="arm"):
    trial = pmm.Trial.from_long(data.assign(v=1), subject="id", arm="arm", reference="P", outcome=outcome, visit="v")
    with quiet():
        return pmm.impute(pmm.fit(trial, model, method=pmm.Sequential(m, family=family)))


def figures(result):
    return result.contrasts()[FIGURES].to_numpy(float)


def test_a_site_with_no_event_gives_rs_rate_ratio():
    roles = dict(subject="id", arm="arm", reference="Placebo", count="n", time="time", planned=1)
    data = pd.read_csv(cases.FOLDER / "site_without_events.csv")
    with pytest.warns(pmm.PmmWarning, match=r"no event at site 'D' \(4 subjects\)") as caught:
        result = pmm.negative_binomial(pmm.Counts.from_table(data, **roles), "site")
    assert len(caught) == 1
    np.testing.assert_allclose(figures(result), [[-0.7692, 0.2526]], atol=5e-5)
    assert "site 'D'" in result.notes["Analysis"]
    assert "averaged over the other subjects' covariates" in result.notes["Analysis"]
    others = pmm.negative_binomial(pmm.Counts.from_table(data[data.site != "D"], **roles), "site")
    np.testing.assert_allclose(result.table[FIGURES], others.table[FIGURES], atol=1e-7)
    assert result.loglik == pytest.approx(others.loglik)


@pytest.mark.slow
def test_public_trials_give_rs_figures():
    cgd = pd.read_csv(shared_file("data/public/cgd.csv"))
    cgd = cgd.assign(end=cgd.futime, first=cgd.etime1.fillna(cgd.futime), infected=cgd.etime1.notna())
    roles = dict(subject="id", arm="treat", reference=0)
    with pytest.warns(pmm.PmmWarning, match="no event at .*174.* and .*248"):
        rate = pmm.negative_binomial(
            pmm.Counts.from_table(cgd, **roles, count="n", time="futime", planned="end"), "C(center)"
        )
    with pytest.warns(pmm.PmmWarning, match="no event at .*174.* and .*248"):
        hazard = pmm.cox(pmm.TimeToEvent.from_table(cgd, **roles, time="first", event="infected"), "C(center)")
    indo = pd.read_csv(shared_file("data/public/indo_rct.csv"))
    indo = indo.assign(arm=np.where(indo.rx == "0_placebo", "P", "T"), y=(indo.outcome == "1_yes") * 1)
    with pytest.warns(pmm.PmmWarning, match="same response at site '4_Case'"):
        odds = pmm.logistic(graded(indo, "y", "binary", model="arm + site"), "site")
    found = np.vstack([figures(result) for result in (rate, hazard, odds)])
    np.testing.assert_allclose(found, [[-1.0986, 0.3008], [-1.1905, 0.3425], [-0.6965, 0.2559]], atol=6e-5)


IN_R = """
suppressMessages({library(MASS); library(survival)})
d <- read.csv("counts.csv"); d$arm <- factor(d$arm, c("P", "H", "L")); s <- read.csv("times.csv")
arms <- function(f) { k <- grep("^arm", names(coef(f))); unname(cbind(coef(f)[k], sqrt(diag(vcov(f)))[k])) }
far <- glm.control(epsilon = 1e-13, maxit = 100)
logit <- glm(any ~ arm + centre * x + flag, binomial, d, control = far)
risks <- sapply(levels(d$arm), function(a) mean(predict(logit, transform(d, arm = a), type = "response")))
rest <- d[d$centre != "a" & d$flag == 0, ]
fits <- list(
  rate = arms(glm.nb(y ~ arm + centre * x + offset(log(t)), d, control = far)),
  hazard = arms(coxph(Surv(time, event) ~ arm + centre + x + strata(site), s, eps = 1e-11, iter.max = 100)),
  odds = arms(logit), risks = risks,
  ordinal = arms(polr(factor(grade) ~ arm + centre + x, rest, Hess = TRUE, control = list(reltol = 1e-14)))
)
numbers <- sapply(fits, function(f) paste(format(t(f), digits = 12), collapse = ","))
cat("{", paste0('"', names(fits), '":[', numbers, "]", collapse = ","), "}")
"""


@pytest.mark.slow
def test_every_regression_agrees_with_r(tmp_path):
    """The first level is apart, with a slope of its own, and so is a flag that is a number."""
    need_r("MASS")
    data = with_sites(counts.table(), "y")
    data["flag"] = ((data.y > 1) & (data.id % 4 == 1)) * 1
    data = data.assign(any=(data.y > 0) * 1, grade=data.y.clip(upper=2))
    data.to_csv(tmp_path / "counts.csv")
    times().to_csv(tmp_path / "times.csv")
    (tmp_path / "fits.R").write_text(IN_R)
    run = subprocess.run(["Rscript", "fits.R"], cwd=tmp_path, capture_output=True, text=True, check=True)
    with collected() as said:
        odds = pmm.logistic(graded(data, "any", "binary"), "centre*x + flag")
        found = {
            "rate": figures(pmm.negative_binomial(counts.trial(data), "centre*x")),
            "hazard": figures(pmm.cox(survival.trial(times()), "centre + x", strata="site")),
            "odds": figures(odds),
            "risks": odds.contrasts(term="risk").estimate.to_numpy(),
            "ordinal": figures(pmm.proportional_odds(graded(data, "grade", "ordinal"), "centre + x + flag")),
        }
    for name, wanted in json.loads(run.stdout).items():
        np.testing.assert_allclose(found[name].ravel(), wanted, atol=1e-5, err_msg=name)
    assert sum("centre 'a'" in message for message in said) == 4
    assert sum("flag 1" in message for message in said) == 2


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from(["a", "z"]), st.sampled_from(["efron", "breslow"]))
def test_cox_is_the_fit_to_the_other_subjects(seed, small, ties):
    data = with_sites(survival.table(seed, subjects=120), "event", small).assign(reason="end")
    with pytest.warns(pmm.PmmWarning, match=f"no event at centre '{small}'"):
        whole = pmm.cox(survival.trial(data, impute=None), "centre + x", ties=ties)
    others = pmm.cox(survival.trial(data[~SMALL], impute=None), "centre + x", ties=ties)
    np.testing.assert_allclose(figures(whole), figures(others), atol=1e-7)
    assert whole.loglik == pytest.approx(others.loglik)
    # Against a first level that has no event, every other level's coefficient is infinite.
    finite = others.coefficients().query("term != 'centre[n]'" if small == "a" else "term == term")
    assert whole.coefficients().term.tolist() == finite.term.tolist()
    np.testing.assert_allclose(whole.coefficients()[FIGURES], finite[FIGURES], atol=1e-7)


@pytest.mark.slow
def test_an_effect_that_depends_on_such_a_level_is_refused():
    data = with_sites(counts.table(), "y")
    with pytest.raises(pmm.FitError, match="sets apart subject"):
        pmm.negative_binomial(counts.trial(data), "arm*centre")
    with quiet():
        with pytest.raises(pmm.FitError, match="no finite estimate"):
            pmm.cox(survival.trial(times()), "arm*centre")
        binary = data.assign(y=(data.y > 0) * 1)
        with pytest.raises(pmm.FitError, match="no finite estimate"):
            pmm.logistic(graded(binary, "y", "binary"), "arm*centre")
        # Arm H is at two sites of its own kind alone: at one nobody responds, and at the other everyone.
        own = np.where(binary.y == 1, "all", "none")
        confounded = binary.assign(centre=np.where((binary.arm == "H") | (binary.id < 9), own, "mixed"))
        with pytest.raises(pmm.FitError, match="no finite estimate"):
            pmm.logistic(graded(confounded, "y", "binary"), "centre")


@pytest.mark.slow
def test_a_level_that_is_apart_in_some_imputations_is_left_out_of_those():
    data = counts.table()
    data = data.assign(rare=(data.id < 2) * 1.0, y=data.y.mask(data.id < 2, 0), t=data.t.mask(data.id < 2, 0.7))
    imputed = pmm.impute(pmm.fit(counts.trial(data), "arm + x", method=pmm.Bayes(12), seed=1))
    with collected() as said:
        result = pmm.negative_binomial(imputed, "x + rare")
    assert any("rare 1 (2 subjects), in some or all of the data sets" in message for message in said)
    x = counts.columns(data)
    fits = []
    for _, y in imputed.completed(pmm.imputation.moves.resolve(imputed, None), 12):
        y = y[:, 0]
        design, rows = (np.c_[x, data.rare], slice(None)) if y[:2].any() else (x, slice(2, None))
        coef, *_ = counts.fit(design[rows], y[rows], np.ones(120)[rows])
        fits.append([coef[0] + coef[3] * data.x[2:].mean(), *coef[1:3]])
    np.testing.assert_allclose(result.table.estimate.to_numpy()[[0, 3, 4]], np.mean(fits, 0), atol=1e-6)


@pytest.mark.slow
def test_risks_in_resamples_are_the_limits_of_plain_fits():
    data = counts.table()
    data = data.assign(rare=(data.id >= 114) * 1.0, score=data.x + np.sin(data.id), v=1)
    data.loc[114:, "score"] = [3, -3, -3, -3, -3, -3]
    trial = pmm.Trial.from_long(data, subject="id", arm="arm", reference="P", outcome="score", visit="v")
    imputed = pmm.impute(pmm.fit(trial, "arm", method=pmm.BMLMI(20, 2), seed=1))
    with collected() as said:
        result = pmm.responder(imputed, "rare", at_least=0)
    assert any("rare 1 (6 subjects), in some" in message for message in said)
    x = np.c_[counts.columns(data)[:, :3], data.rare]
    risks = []
    for weight in imputed.draws.weights.astype(float):
        coef = np.zeros(4)
        for _ in range(25):  # as R does, so that an infinite coefficient ends near 25
            p = expit(x @ coef)
            information = (x.T * weight * p * (1 - p)) @ x + 1e-13 * np.eye(4)
            coef += np.linalg.solve(information, x.T @ (weight * ((data.score >= 0) - p)))
        risks.append(weight @ expit(coef[0] + coef[3] * x[:, 3]) / 120)
    assert result.contrast("P", term="risk").estimate == pytest.approx(np.mean(risks), abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method"),
    [
        ("counts", pmm.Bayes(400)),
        ("counts", pmm.ApproxBayes(400)),
        (pmm.Hazards("arm + centre"), pmm.Bayes(400)),
        (pmm.Hazards("arm + centre", pieces=2), pmm.BMLMI(400, 2)),
    ],
)
def test_an_imputation_model_imputes_no_event_at_such_a_level(model, method, tmp_path):
    is_count = model == "counts"
    data = with_sites(counts.table(), "y") if is_count else times()
    read, analyse = (counts.trial, pmm.negative_binomial) if is_count else (survival.trial, pmm.cox)
    model = "arm + centre" if is_count else model
    with pytest.warns(pmm.PmmWarning, match="imputation model.*centre 'a'.*no event is imputed"):
        draws = pmm.fit(read(data), model, "J2R", method=method, seed=1)
    draws.save(tmp_path / "draws.npz")
    delta = pmm.Delta(1.0)
    with pytest.warns(pmm.PmmWarning, match=r"no event at centre 'a' \(12 subjects\);"):  # so in every data set
        whole, loaded = (analyse(pmm.impute(one), "centre", delta) for one in (draws, pmm.load(tmp_path / "draws.npz")))
    np.testing.assert_allclose(figures(whole), figures(loaded), atol=1e-8)
    others = analyse(pmm.impute(pmm.fit(read(data[~SMALL]), model, "J2R", method=method, seed=2)), "centre", delta)
    error = np.hypot(whole.contrasts().mc_estimate, others.contrasts().mc_estimate)
    assert (np.abs(whole.contrasts().estimate - others.contrasts().estimate) < 4 * error).all()
