import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from statsmodels.miscmodels.ordinal_model import OrderedModel

import jaxpmm as pmm
from tests.support import trials

LEVELS = ["low", "mid", "high"]


def graded(data, cuts=(15, 18), levels=LEVELS):
    return trials.trial(data.assign(y=pd.cut(data.y, [-np.inf, *cuts, np.inf], labels=levels)), levels=levels)


def codes(imputed, delta=None):
    return imputed.to_frame(delta).y.cat.codes.to_numpy().reshape(-1, *imputed.trial.y.shape)


@pytest.mark.parametrize("family", ["binary", "ordinal", "nominal"])
def test_gaps_and_drop_outs_get_categories(family):
    data = trials.frame(120, gaps=0.08)
    trial = graded(data, [17], LEVELS[::2]) if family == "binary" else graded(data)
    imputed = pmm.impute(pmm.fit(trial, method=pmm.Sequential(200, family=family, history=1)))
    y = codes(imputed)
    assert (y[:, trial.observed] == trial.y[trial.observed]).all()
    assert set(np.unique(y[:, ~trial.observed])) == set(range(len(trial.levels)))
    for sequential in (False, True):
        moved = codes(imputed, pmm.Delta(60, level="low", gaps=True, sequential=sequential))
        assert (moved[:, ~trial.observed] == 0).all()


def test_a_gap_learns_from_the_visit_after_it():
    # A Markov chain that keeps its state with probability 0.8: between two ones, a gap is one with odds 16 to 1.
    rng, n = np.random.default_rng(0), 3000
    y = np.cumsum(np.c_[rng.random(n) < 0.5, rng.random((n, 2)) < 0.2], 1) % 2.0
    y[:300, 1] = np.nan
    wide = pd.DataFrame(y).assign(arm=np.arange(n) % 2)
    trial = pmm.Trial.from_wide(wide, outcomes=[0, 1, 2], arm="arm", reference=0)
    means = pmm.impute(pmm.fit(trial, method=pmm.Sequential(400, family="binary"))).means()[:300, 1]
    for ends, wanted in enumerate([1 / 17, 0.5, 16 / 17]):
        assert means[np.nansum(y[:300], 1) == ends].mean() == pytest.approx(wanted, abs=0.04)


@pytest.mark.parametrize("family", ["ordinal", "nominal"])
def test_a_delta_shifts_the_log_odds_of_its_level(family):
    trial = graded(trials.frame(3000, dropout=0.3, weeks=[1, 2]))
    method = pmm.Sequential(300, family=family, predictors="1", history=0)
    imputed, cells = pmm.impute(pmm.fit(trial, method=method)), ~trial.observed[:, 1] & (trial.arm == 1)
    before, after = ((codes(imputed, d)[:, cells, 1] == 1).mean() for d in (None, pmm.Delta(0.8, level="mid")))
    y, arm = trial.y[trial.observed[:, 1], 1], trial.arm[trial.observed[:, 1]]
    wanted = (y[arm == 1] == 1).mean()
    if family == "ordinal":
        wanted = OrderedModel(y, arm[:, None], distr="logit").fit(disp=0).predict([[1]])[0, 1]
    assert before == pytest.approx(wanted, abs=0.005)
    assert after == pytest.approx(expit(logit(before) + 0.8), abs=0.007)


def test_only_a_sequential_delta_carries_forward():
    trial = graded(trials.frame(200, dropout=0.2), [17], LEVELS[::2])
    imputed = pmm.impute(pmm.fit(trial, method=pmm.Sequential(200, family="binary")))
    plain, marginal, carried = (
        codes(imputed, delta)[:, :, 2]
        for delta in (None, *(pmm.Delta(3, visit=4, sequential=s) for s in (False, True)))
    )
    assert (marginal == plain).all()
    assert carried.mean() > plain.mean() + 0.005


@pytest.mark.parametrize("family", ["binary", "ordinal", "nominal"])
def test_separation_gives_sensible_draws(family):
    first = np.arange(60) % (2 if family == "binary" else 3)
    wide = pd.DataFrame({"a": first, "b": np.where(np.arange(60) < 12, np.nan, first), "arm": np.arange(60) // 6 % 2})
    trial = pmm.Trial.from_wide(wide, outcomes=["a", "b"], arm="arm", reference=0)
    y = trials.completed(pmm.impute(pmm.fit(trial, method=pmm.Sequential(2000, family=family))))
    assert 0.7 < (y[:, :12, 1] == first[:12]).mean() < 0.99


def test_tipping_by_imputing_again():
    trial = graded(trials.frame(300, dropout=0.2), [16], LEVELS[::2])
    imputed = pmm.impute(pmm.fit(trial, method=pmm.Sequential(100, family="binary")))
    found = pmm.surface(imputed, pmm.Delta(1, arm="B"), analysis=pmm.logistic).tipping_point()
    at = pmm.logistic(imputed, delta=pmm.Delta(found.delta[0], arm="B"), visit=12).contrast()
    assert at.p == pytest.approx(0.05, abs=1e-3)


def test_a_rare_level_stays_rare():
    rng = np.random.default_rng(0)
    y = np.where(np.arange(8) > rng.integers(1, 20, (400, 1)), np.nan, rng.random((400, 8)) < 0.06)
    trial = pmm.Trial.from_wide(
        pd.DataFrame(y).assign(arm=np.arange(400) % 2), outcomes=range(8), arm="arm", reference=0
    )
    observed, equal = (
        pmm.impute(pmm.fit(trial, method=pmm.Sequential(500, family="binary", augment=augment)))
        .means()[np.isnan(y)]
        .mean()
        for augment in ("observed", "equal")
    )
    assert observed == pytest.approx(np.nanmean(y), abs=0.015)
    assert equal > observed
