"""Inputs on which the precision could be overstated, or a loop might not end."""

import json
import subprocess

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpmm as pmm
from benchmarks import monte_carlo
from jaxpmm.errors import collected
from jaxpmm.kernels import random
from jaxpmm.models.samplers.chains import family_layout
from tests.support import cases, outside, trials

BY_VISIT = dict(visit="visit", arm="arm")


@pytest.mark.slow
@pytest.mark.parametrize("method", [pmm.Bayes(4096), pmm.Sequential(4096)], ids=["Bayes", "Sequential"])
def test_monte_carlo_errors_count_the_correlation_within_chains(method, tmp_path):
    """The families are independent, so the spread of their own estimates gives the error, with no model of it."""
    trial = cases.trial("mc_error_gaps.csv", **BY_VISIT)
    contrast = np.linalg.pinv(np.column_stack([np.ones(120), trial.arm, trial.baseline]))[1]
    by_family = []
    stated = []
    for seed in range(6):
        imputed = pmm.impute(pmm.fit(trial, method=method, seed=seed))
        estimates = trials.completed(imputed)[:, :, 1] @ contrast
        by_family.append(estimates.reshape(-1, 64).mean(0).var(ddof=1) / 64)
        stated.append(pmm.ancova(imputed, visit=2).contrast().mc_estimate ** 2)
    assert np.sqrt(np.mean(by_family) / np.mean(stated)) == pytest.approx(1, abs=0.1)
    assert stated[-1] > 1.15 * estimates.var(ddof=1) / 4096

    imputed.draws.save(tmp_path / "draws.npz")
    again = pmm.ancova(pmm.impute(pmm.load(tmp_path / "draws.npz")), visit=2).contrast()
    assert again.mc_estimate**2 == pytest.approx(stated[-1], rel=1e-4)


@pytest.mark.study
@pytest.mark.parametrize("name", monte_carlo.CASES)
def test_monte_carlo_errors_are_the_spread_over_seeds(name):
    case = monte_carlo.CASES[name]
    ratios = pd.Series(monte_carlo.measure(case)).dropna()
    assert abs(ratios["se"] - 1) < 0.1 + 1 / np.sqrt(2 * case.seeds)
    assert (abs(ratios - 1) < 0.1 + 2 / np.sqrt(2 * case.seeds)).all()  # the second term is the measurement's own error


def few_donors(donors):
    """Each arm has this many subjects who stopped at visit 3 and were still measured."""
    data = pd.read_csv(cases.FOLDER / "few_donors.csv")
    last = data[data.visit == 4]
    retrieved = last[last.y.notna()].groupby("arm").head(donors).id
    events = pd.DataFrame({"id": [*last.id[last.y.isna()], *retrieved], "visit": 3})
    return pmm.Trial.from_long(data, **cases.ROLES | BY_VISIT, events=events)


def doubts(trial, method, model=None):
    with collected() as warnings:
        method.check(trial, model or pmm.Model(), None)
    return " ".join(warnings)


@pytest.mark.parametrize(("donors", "is_said"), [(5, True), (6, True), (7, False)])
def test_fewer_donors_than_the_terms_plus_five_are_warned_of(donors, is_said):
    trial = few_donors(donors)
    said = f"gives {donors} donors for 2 terms. With fewer than 7 donors"
    assert (said in doubts(trial, pmm.RetrievedDropout())) == is_said
    assert (said in doubts(trial, pmm.Sequential(donors="retrieved", by_arm=True, history=0))) == is_said
    assert not doubts(trial, pmm.Sequential(donors="retrieved", by_arm=True, history=0, family="pmm"))
    assert not doubts(trial, pmm.RetrievedDropout(groups=["arm", "pooled"], min_donors=7))

    data = trial.table.query("visit == 4")
    kept = data[data.y.notna() & (data.arm == "P")].id[:donors]
    data = data[(data.arm == "A") | data.id.isin(kept)]
    assert (said in doubts(pmm.Trial.from_long(data, **cases.ROLES | BY_VISIT), pmm.Washout())) == is_said


def test_the_prose_names_a_fall_back_only_where_a_group_fell_back():
    def prose(**options):
        method = pmm.RetrievedDropout(2, groups=["arm", "washout"], **options)
        return pmm.ancova(pmm.impute(pmm.fit(few_donors(8), method=method))).descriptions["Assumption"].prose

    assert not any(word in prose().lower() for word in ["washout", "too few", "fell back"])
    assert "has 8 of the 9 donors needed, so its 10 subjects fell back" in prose(min_donors=9)


def test_retrieved_dropouts_with_no_event_by_the_visit_are_warned_of():
    data = few_donors(8).table
    data = data.assign(y=data.y.mask((data.visit == 2) & (data.id % 9 == 0)))
    trial = pmm.Trial.from_long(data, **cases.ROLES | BY_VISIT, events=pd.DataFrame({"id": [0], "visit": 3}))
    assert "RetrievedDropout imputes nobody" in doubts(trial, pmm.RetrievedDropout(visit=2))


@pytest.mark.parametrize("method", [pmm.ApproxBayes, pmm.BMLMI, lambda **given: pmm.CondMean("bootstrap", **given)])
def test_strata_that_leave_little_to_resample_are_warned_of(method):
    assert "80 subjects into 80 strata" in doubts(trials.trial(), method(strata="base"))
    assert not doubts(trials.trial(), method(strata="sex"))


@pytest.mark.slow
def test_an_improper_posterior_is_an_error_and_no_hang():
    trial = cases.trial("jeffreys_hang.csv", **BY_VISIT)
    with pytest.raises(pmm.FitError, match="prior='weak'"):
        pmm.fit(trial, pmm.Model(by_arm=True), method=pmm.Bayes(200, prior="jeffreys"))


def test_an_improper_posterior_is_known_by_its_complete_subjects():
    from jaxpmm.models.normal import design, gibbs

    trial = cases.trial("jeffreys_hang.csv", **BY_VISIT)
    with collected() as warnings:
        gibbs.warn_if_improper(design.build(trial, pmm.Model(by_arm=True)))
    # Three slopes, an intercept and the baseline's coefficient fit five subjects exactly.
    assert sorted(warning[:6] for warning in warnings) == ["Only 4", "Only 5"]
    assert all("at least 6" in warning for warning in warnings)
    gibbs.warn_if_improper(design.build(trial, pmm.Model()))


def test_loops_end_on_numbers_that_are_not_finite():
    assert family_layout(32, np.nan) == (1, 32)
    drawn = random.chi_square(jnp.zeros(2, "uint32"), jnp.array([3.0, np.inf]))
    assert drawn[0] > 0
    assert np.isnan(drawn[1])


MITML = """
for (line in readLines(file("stdin"))) {
  given <- jsonlite::fromJSON(line)
  test <- mitml:::.D1(t(given$estimates), aperm(given$covariances, c(2, 3, 1)), given$df)
  cat(sprintf("%.15g ", c(test$F, test$v, pf(test$F, test$k, test$v, lower.tail = FALSE))))
}
"""


def estimates_of(m, spread):
    rng = np.random.default_rng(m)
    return rng.normal(1, spread, (m, 2)), np.tile([[1.0, 0.3], [0.3, 0.8]], (m, 1, 1))


@pytest.mark.slow
def test_the_joint_test_has_reiters_degrees_of_freedom_as_in_mitml():
    outside.need_r("mitml")
    given = ""
    ours = []
    for m, spread, df in [(5, 0.5, 24), (50, 1.0, 24), (20, 0.3, 300)]:
        estimates, covariances = estimates_of(m, spread)
        given += json.dumps({"estimates": estimates.tolist(), "covariances": covariances.tolist(), "df": df}) + "\n"
        test = pmm.pool(estimates, covariances=covariances, complete_df=df).joint_test()
        ours += [test.statistic, test.df2, test.p]
    theirs = subprocess.run(["Rscript", "-e", MITML], input=given, capture_output=True, text=True, check=True).stdout
    assert ours == pytest.approx([float(word) for word in theirs.split()], rel=1e-10)


@pytest.mark.parametrize("m", [2, 3, 4, 100])
@pytest.mark.parametrize("spread", [0, 0.5, 5])
def test_a_joint_test_never_has_more_degrees_of_freedom_than_the_complete_data(m, spread):
    estimates, covariances = estimates_of(m, spread)
    for df in (1, 4, 7, 24, 1000):
        assert 0 < pmm.pool(estimates, covariances=covariances, complete_df=df).joint_test().df2 < df
    large_sample = pmm.pool(estimates, covariances=covariances).joint_test()
    assert pmm.pool(estimates, covariances=covariances, complete_df=24, df="rubin").joint_test() == large_sample


@pytest.mark.slow
def test_the_interaction_test_of_a_small_trial_has_few_degrees_of_freedom():
    imputed = pmm.impute(
        pmm.fit(trials.trial(trials.frame(30)), "base*week + arm*week + arm*sex", method=pmm.Bayes(50))
    )
    assert 4 < pmm.ancova(imputed, by="sex", visit=12).table.interaction_df2[0] < 30 - 5
