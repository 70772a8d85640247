"""An argument that cannot mean what was intended is refused or warned of."""

import pandas as pd
import pytest

import jaxpmm as pmm
from jaxpmm.errors import quiet
from jaxpmm.inference.logistic import ProportionalOdds
from jaxpmm.inference.ranks import Ranks
from tests.support import counts, survival

DATA = survival.table()
TRIAL = survival.trial(DATA)
FINE_STRATA = survival.trial(DATA.assign(age=DATA.id.clip(lower=40)))
IN_DAYS = survival.trial(
    DATA.assign(time=DATA.time.mask(DATA.id == 1, 0.1) * 30, planned=360, event=DATA.event.mask(DATA.id == 1, 1)),
    impute=None,
)


@pytest.mark.parametrize(
    "call",
    [
        lambda: pmm.cox(TRIAL, "event"),
        lambda: pmm.cox(TRIAL, "C(event)"),
        lambda: pmm.cox(TRIAL, strata="event"),
        lambda: pmm.logrank(TRIAL, "event"),
        lambda: pmm.fit(TRIAL, "arm + event"),
        lambda: pmm.fit(TRIAL, pmm.Hazards(strata="event")),
    ],
)
def test_the_status_is_no_covariate(call):
    with pytest.raises(pmm.SpecificationError, match="part of the outcome"):
        call()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: pmm.logrank(FINE_STRATA, "age"), "have only one arm"),
        (
            lambda: pmm.cox(FINE_STRATA, strata="age"),
            "have only one arm",
        ),
        (lambda: pmm.kaplan_meier(IN_DAYS, times=[2, 4]), "in the unit of 'time'"),
        (
            lambda: pmm.rmst(survival.trial(IN_DAYS.table.query("arm != 'c'"), impute=None), tau=4),
            "in the unit of 'time'",
        ),
        (lambda: pmm.kaplan_meier(TRIAL, times=[6, 365]), "No arm is followed until 365"),
        (lambda: pmm.rmst(TRIAL, tau=10, margin=-30), "no two restricted means"),
        (lambda: pmm.negative_binomial(counts.trial(), after_event=False), "has no effect"),
    ],
)
def test_a_doubtful_argument_is_warned_of(call, words):
    with pytest.warns(pmm.PmmWarning, match=words):
        call()


@pytest.mark.parametrize("analysis", [ProportionalOdds(), Ranks(effect="rank test")])
def test_an_order_that_nobody_stated_is_warned_of(analysis):
    def check(grades):
        data = DATA.assign(grade=grades, visit=1)
        trial = pmm.Trial.from_long(data, subject="id", visit="visit", arm="arm", outcome="grade", reference="a")
        with quiet():
            outcome = pmm.Sequential(family="ordinal").outcome(trial)
        analysis.check(trial, outcome)

    words = ["none", "mild", "severe"]
    check(pd.Categorical(sorted(words * 30), words, ordered=True))
    with pytest.warns(pmm.PmmWarning, match="ranked alphabetically: 'mild', 'none', 'severe'"):
        check(pd.Categorical(sorted(words * 30)))
