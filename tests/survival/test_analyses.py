import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpmm as pmm
from tests.support import survival as plain

DATA = plain.table()
TRIAL = plain.trial(DATA)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10_000), step=st.sampled_from([0.001, 1.0, 4.0]))
def test_observed_analyses_match_plain_ones_however_heavy_the_ties(seed, step):
    data = plain.table(seed, step=step)
    trial = plain.trial(data, impute=None)
    ours = pmm.cox(trial, "x", strata="site")
    theirs = plain.cox(data, strata=data.site.to_numpy())
    assert ours.coefficients().estimate.tolist() == pytest.approx(theirs.params, abs=1e-8)
    assert ours.to_frame().se.tolist() == pytest.approx(theirs.bse[:2], abs=1e-8)
    assert ours.loglik == pytest.approx(theirs.llf)
    assert pmm.logrank(trial, "site").contrast("c").estimate == pytest.approx(plain.log_rank(data, "c"))
    own = data[data.arm == "b"]
    mean = pmm.rmst(trial, tau=10).contrast("b", term="restricted mean")
    assert (mean.estimate, mean.se**2) == pytest.approx(plain.restricted_mean(own, 10))
    times, curve, greenwood = plain.curve(own)
    rows = pmm.kaplan_meier(trial, times=np.r_[0, times[:3]]).to_frame().query("arm == 'b'")
    assert rows.survival.tolist() == pytest.approx([1, *curve[:3]])
    assert rows.se.tolist() == pytest.approx([0, *(curve * np.sqrt(greenwood.cumsum()))[:3]])


@pytest.mark.parametrize(
    ("method", "pieces"), [(pmm.Bayes(6), 3), pytest.param(pmm.BMLMI(12, 2), None, marks=pytest.mark.slow)]
)
def test_pooled_results_are_those_of_the_completed_data_sets(method, pieces):
    model = pmm.Hazards("arm + x", strata="site", pieces=pieces)
    imputed = pmm.impute(pmm.fit(TRIAL, model, method=method), "J2R")
    delta = pmm.Delta(0.7, arm="b")
    sets = [data for _, data in imputed.to_frame(delta).groupby("imputation")]
    fits = [plain.cox(data, "breslow", data.site.to_numpy()) for data in sets]
    ours = pmm.cox(imputed, "x", delta, strata="site", ties="breslow").contrast("b")
    assert ours.estimate == pytest.approx(np.mean([fit.params[0] for fit in fits]), abs=1e-7)
    if isinstance(method, pmm.Bayes):
        assert ours.within == pytest.approx(np.mean([fit.bse[0] ** 2 for fit in fits]), rel=1e-4)
    z = [plain.log_rank(data, "b") for data in sets]
    assert pmm.logrank(imputed, "site", delta).contrast("b").estimate == pytest.approx(np.mean(z))
    means = [plain.restricted_mean(data[data.arm == "b"], 10)[0] for data in sets]
    assert pmm.rmst(imputed, delta, tau=10).contrast("b", term="restricted mean").estimate == pytest.approx(
        np.mean(means)
    )
    at_ten = [1 - np.average((one.time <= 10) & (one.event == 1)) for data in sets for one in [data[data.arm == "b"]]]
    curves = pmm.kaplan_meier(imputed, delta, times=[10]).to_frame().set_index("arm")
    assert curves.survival["b"] == pytest.approx(np.mean(at_ten))
    assert curves.lower["b"] < curves.survival["b"] < curves.upper["b"]


def test_an_arm_with_no_event_has_no_hazard_ratio_but_has_a_test_and_a_mean():
    data = DATA.assign(event=DATA.event.where(DATA.arm != "c", 0))
    trial = plain.trial(data, impute=None)
    for verb in (pmm.cox, pmm.fit):
        with pytest.raises(pmm.FitError, match="Arm 'c' has no event"):
            verb(trial)
    assert pmm.logrank(trial, "site").contrast("c").estimate == pytest.approx(plain.log_rank(data, "c"))
    reference, _ = plain.restricted_mean(data[data.arm == "a"], 10)
    assert pmm.rmst(trial, tau=10).contrast("c").estimate == pytest.approx(10 - reference)


def test_a_coefficient_that_runs_off_is_an_error():
    trial = plain.trial(DATA.assign(x=DATA.time), impute=None)
    with pytest.raises(pmm.FitError, match="no finite estimate"):
        pmm.cox(trial, "x", strata="site")


@pytest.mark.slow
def test_a_fit_that_fails_in_some_imputations_is_counted():
    leavers = DATA.index[DATA.reason == "lost"][:2]
    trial = plain.trial(DATA.assign(x=DATA.index.isin(leavers).astype(float) * (1 + DATA.id)))
    imputed = pmm.impute(pmm.fit(trial, method=pmm.Bayes(50)))
    with pytest.warns(pmm.PmmWarning, match="lacks"), pytest.raises(pmm.FitError, match=r"in \d+ of 50 data sets"):
        pmm.cox(imputed, "x")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: pmm.rmst(TRIAL, tau=13), "followed past 12"),
        (lambda: pmm.cox(TRIAL, delta=pmm.Delta(1)), "Give the imputations"),
        (lambda: pmm.cox(TRIAL, "site", strata="site"), "does not vary within any stratum"),
        (lambda: pmm.cox(pmm.example_trial()), "Read it with TimeToEvent"),
        (lambda: pmm.fit(TRIAL, strategy="CR"), "not defined"),
        (lambda: pmm.fit(TRIAL, pmm.Hazards(pieces=[5, 20])), "starts at 20 has no event"),
        (lambda: pmm.Hazards(pieces=[5, 2]), "must increase"),
        (lambda: pmm.fit(pmm.example_trial(), pmm.Hazards()), "model of times to event"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(pmm.PmmError, match=words):
        call()
