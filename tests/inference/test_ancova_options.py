"""Robust variances, sums over visits and subgroups, against statsmodels on each completed data set."""

import jax
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxpmm as pmm
from jaxpmm.imputation.moves import resolve
from jaxpmm.inference.ancova import Ancova
from jaxpmm.models.visits import Average, OverVisits
from tests.support import trials

MODEL = "base*week + arm*week + arm*C(site)"
LATE = Average([4, 8, 12])
CHANGE = OverVisits({12: 1, 2: -1})
SUMS = {12: [0, 0, 0, 1], str(LATE): [0, 1 / 3, 1 / 3, 1 / 3], str(CHANGE): [-1, 0, 0, 1]}
SITES = [10, 20, 30]
DELTAS = [pmm.Delta(1, arm="B"), pmm.Delta(1, arm="A", sequential=True)]
NUMBERS = ["estimate", "se", "df", "p"]
TEST = ["interaction_statistic", "interaction_df1", "interaction_df2", "interaction_p"]
DATA = trials.frame(90, "ABC", gaps=0.05).assign(site=lambda d: np.array([10, 20, 30, 30])[d.id // 3 % 4])
PEOPLE = DATA.groupby("id").first().drop(columns="y").reset_index()


@pytest.fixture(scope="module")
def draws():
    return pmm.fit(trials.trial(DATA), MODEL, method=pmm.Bayes(7))


@pytest.fixture(scope="module")
def imputed(draws):
    return pmm.impute(draws, "J2R")


def fitted(y, formula, vcov="model", people=PEOPLE):
    return smf.ols(f"y ~ {formula}", people.assign(y=y)).fit(cov_type="nonrobust" if vcov == "model" else vcov.upper())


def lsmean(formula, people, arm):
    """The mean of these people's rows of the design, as if they were in the arm."""
    design = patsy.dmatrix(formula, PEOPLE).design_info
    return np.asarray(patsy.build_design_matrices([design], people.assign(arm=arm))[0]).mean(0)


def rubin(fits, row):
    m = len(fits)
    v = fits[0].df_resid
    estimates = [row @ fit.params for fit in fits]
    added = (1 + 1 / m) * np.var(estimates, ddof=1)
    total = np.mean([row @ fit.cov_params() @ row for fit in fits]) + added
    share = added / total
    df = 1 / (share**2 / (m - 1) + (v + 3) / ((v + 1) * v * (1 - share)))
    return [np.mean(estimates), total**0.5, df, 2 * stats.t.sf(abs(np.mean(estimates)) / total**0.5, df)]


def crossed(fit):
    return fit.params.index.str.contains(":")


@pytest.mark.parametrize("vcov", ["model", "hc0", "hc1", "hc2", "hc3"])
def test_variances_and_sums_over_visits(imputed, vcov):
    delta = pmm.Delta(2, arm="B")
    options = dict(visit=[LATE, 12, CHANGE], vcov=vcov, change=True)
    result = pmm.ancova(imputed, "base", delta, **options)
    covariance = Ancova(adjust="base", **options).estimates(imputed, resolve(imputed, delta)).within_covariance
    changes = trials.completed(imputed, delta) - PEOPLE.base.to_numpy()[:, None]
    a, b, c = (lsmean("arm + base", PEOPLE, arm) for arm in "ABC")
    for k, (label, weights) in enumerate(SUMS.items()):
        fits = [fitted(y @ weights, "arm + base", vcov) for y in changes]
        np.testing.assert_allclose(result.contrast("B", label)[NUMBERS].astype(float), rubin(fits, b - a))
        np.testing.assert_allclose(result.contrast("C", label, "lsmean")[NUMBERS].astype(float), rubin(fits, c))
        wanted = np.mean([(b - a) @ fit.cov_params() @ (c - a) for fit in fits])
        assert covariance[5 * k + 3, 5 * k + 4] == pytest.approx(wanted)
    assert np.isnan(covariance[0, -1])


@pytest.mark.parametrize("vcov", ["model", "hc3"])
def test_subgroups_and_their_interaction(imputed, vcov, tmp_path):
    formula = "arm*C(site) + base"
    pmm.ancova(imputed, "base + site", visit=[LATE, 12, CHANGE], by="site", vcov=vcov).write(tmp_path / "result.json")
    table = pmm.load(tmp_path / "result.json").table.set_index(["visit", "subgroup", "term", "arm"])
    for label, weights in SUMS.items():
        fits = [fitted(y @ weights, formula, vcov) for y in trials.completed(imputed)]
        for site in SITES:
            a, c = (lsmean(formula, PEOPLE[PEOPLE.site == site], arm) for arm in "AC")
            np.testing.assert_allclose(table.loc[(label, site, "lsmean", "C"), NUMBERS], rubin(fits, c))
            np.testing.assert_allclose(table.loc[(label, site, "contrast", "C"), NUMBERS], rubin(fits, c - a))
        tested = crossed(fits[0])
        estimates = np.array([fit.params[tested] for fit in fits])
        inverse = np.linalg.inv(np.mean([fit.cov_params().loc[tested, tested] for fit in fits], 0))
        m, k = estimates.shape
        r = (1 + 1 / m) * np.trace(np.cov(estimates.T) @ inverse) / k
        f = estimates.mean(0) @ inverse @ estimates.mean(0) / (k * (1 + r))
        # Reiter's (2007) degrees of freedom
        t = k * (m - 1)
        a = r * t / (t - 2)
        v = fits[0].df_resid * (fits[0].df_resid + 1) / (fits[0].df_resid + 3)
        c1, c2 = v - 2 * (1 + a), v - 4 * (1 + a)
        terms = c1 / (1 + a) ** 2 + (8 * c1 / c2 + 4) / (1 + a) + 4 / c1 + 16 * c1 / c2**2 + 8 / c2
        df = 4 + c2 / (1 + a**2 * terms / (t - 4))
        np.testing.assert_allclose(table.loc[(label, 20, "contrast", "B"), TEST], [f, 4, df, stats.f.sf(f, k, df)])


@pytest.mark.slow
def test_with_its_own_slope_and_variance_a_subgroup_is_analysed_alone():
    """The outcome is imputed as ordered categories here, whose scores are what is averaged."""
    data = DATA.assign(y=np.select([DATA.y < 14, DATA.y < 18, DATA.y >= 18], [0, 1, 5], np.nan))
    method = pmm.Sequential(7, family="ordinal")
    scored = pmm.impute(pmm.fit(trials.trial(data), "base*sex + arm*sex", method=method))
    row = pmm.ancova(scored, "base*sex", visit=LATE, by="sex", vcov="hc3").contrast("B", LATE, "lsmean", subgroup="M")
    men = PEOPLE[PEOPLE.sex == "M"]
    fits = [fitted(y[men.index, 1:].mean(1), "arm + base", "hc3", men) for y in trials.completed(scored).astype(float)]
    np.testing.assert_allclose([row.estimate, row.se], rubin(fits, lsmean("arm + base", men, "B"))[:2])


@pytest.mark.parametrize("weights", ["equal", "proportional"])
def test_where_nothing_is_imputed_subgroups_are_plain_ancova(weights):
    data = trials.frame(90, "ABC", dropout=0).assign(site=DATA.site)
    whole = pmm.impute(pmm.fit(trials.trial(data), method=pmm.Bayes(7)))
    row = pmm.ancova(whole, "base + sex", visit=12, by="site", subgroup=20, weights=weights).contrast("B", 12, "lsmean")
    fit = fitted(data.y[data.week == 12].to_numpy(), "arm*C(site) + base + sex")
    own = PEOPLE[PEOPLE.site == 20]
    grid = pd.DataFrame({"arm": "B", "site": 20, "sex": ["F", "M"], "base": own.base.mean()})
    shares = [0.5, 0.5] if weights == "equal" else own.sex.value_counts(normalize=True)[["F", "M"]]
    assert row.estimate == pytest.approx(np.dot(shares, fit.predict(grid)))
    test = fit.f_test(np.eye(len(fit.params))[crossed(fit)])
    np.testing.assert_allclose(row[TEST].astype(float), [test.fvalue, 4, test.df_denom, test.pvalue])


@pytest.mark.slow
@pytest.mark.parametrize("method", [pmm.CondMean(), pmm.BMLMI(b=30, d=2)], ids=["jackknife", "BMLMI"])
def test_subgroups_of_resamples(method):
    formula = "arm*C(site) + base"
    resampled = pmm.impute(pmm.fit(trials.trial(DATA), MODEL, method=method), "J2R")
    options = dict(visit=LATE, by="site", subgroup=30, vcov="hc3")
    result = pmm.ancova(resampled, **options)
    means = []
    tested = []
    for data in Ancova().data_sets(resampled, resolve(resampled, None)):
        people = PEOPLE.iloc[data.subject]
        fit = fitted(data.y[:, 1:].mean(1), formula, people=people)
        means.append(fit.predict(people[people.site == 30].assign(arm="B")).mean())
        tested.append(fit.params[crossed(fit)])
    values = np.column_stack([means, tested])
    if isinstance(method, pmm.CondMean):
        n = len(PEOPLE)
        centre = values[0]
        covariance = np.cov(values[1:].T) * (n - 1) ** 2 / n
    else:
        pairs = values.reshape(30, 2, -1)
        centre = values.mean(0)
        within = np.mean([np.cov(pair.T) for pair in pairs], 0)
        covariance = (1 + 1 / 30) * (2 * np.cov(pairs.mean(1).T) - within) / 2 + within / 60
    row = result.contrast("B", term="lsmean")
    np.testing.assert_allclose([row.estimate, row.se], [centre[0], covariance[0, 0] ** 0.5], rtol=1e-6)
    wald = centre[1:] @ np.linalg.solve(covariance[1:, 1:], centre[1:])
    assert row.interaction_statistic == pytest.approx(wald / 4)
    if isinstance(method, pmm.CondMean):
        assert row.interaction_p == pytest.approx(stats.chi2.sf(wald, 4))
    assert "is not used" in result.notes["Analysis"]
    assert_exact(resampled, pmm.surface(resampled, DELTAS, arm="B", **options), [1.5, -2.0], options)


def assert_exact(imputed, surface, amounts, options):
    assert isinstance(surface, pmm.Surface)
    row = pmm.ancova(imputed, delta=[one.times(d) for one, d in zip(DELTAS, amounts)], **options).contrast("B")
    point = surface(amounts)
    np.testing.assert_allclose([getattr(point, name) for name in NUMBERS], row[NUMBERS].astype(float), rtol=1e-6)


@pytest.mark.parametrize("options", [dict(visit=CHANGE), dict(visit=LATE, vcov="hc3", by="site", subgroup=30)])
def test_the_surface_stays_exact(imputed, options):
    surface = pmm.surface(imputed, DELTAS, arm="B", **options)

    @settings(max_examples=5, deadline=None, derandomize=True)
    @given(st.lists(st.floats(-20, 20), min_size=2, max_size=2))
    def at_any_point(amounts):
        assert_exact(imputed, surface, amounts, options)

    at_any_point()


@pytest.mark.slow
def test_tipping_points_derivatives_sweeps_and_comparisons(draws, imputed):
    options = dict(visit=LATE, vcov="hc2")

    def row(shift):
        return pmm.ancova(imputed, delta=pmm.Delta(shift, arm="C"), **options).contrast("C")

    surface = pmm.surface(imputed, pmm.Delta(1, arm="C"), arm="C", **options)
    assert row(surface.tipping_point().delta[0]).p == pytest.approx(0.05)
    slope = jax.grad(lambda d: surface(d).se)(3.0)
    assert slope == pytest.approx((row(3.01).se - row(2.99).se) / 0.02, rel=1e-3)
    swept = pmm.sweep(draws, deltas={pmm.Delta(1, arm="C"): [2]}, k0=[0, 0.5], arm="C", **options)
    half = pmm.ancova(pmm.impute(draws, pmm.Causal(0.5)), delta=pmm.Delta(2, arm="C"), **options).contrast("C")
    np.testing.assert_allclose(swept.se, [row(2).se, half.se])
    compared = pmm.compare(draws, ["J2R"], by="site", **options).table
    alone = pmm.ancova(imputed, by="site", **options).contrasts()
    for name in ("subgroup", "se", "interaction_p"):
        assert compared[name].tolist() == alone[name].tolist()


@pytest.mark.slow
def test_the_imputation_model_needs_the_interaction():
    trial = trials.trial(DATA)
    assert "lacks" not in pmm.analyze(trial, method=pmm.Bayes(7), by="site").notes["Interaction"]
    with pytest.warns(pmm.PmmWarning, match=r"arm:C\(site\), which the imputation model lacks"):
        result = pmm.analyze(trial, model="base*week + arm*week + C(site)", method=pmm.Bayes(7), by="site")
    assert "towards no interaction" in result.notes["Interaction"]


@pytest.mark.parametrize(
    ("column", "options", "message"),
    [
        (np.where((DATA.arm == "A") & (DATA.id < 110), "x", "y"), dict(by="g"), "'x' of 'g' has no subject in arm 'B'"),
        (np.where(DATA.id < 104, "x", "y"), dict(by="g", vcov="hc0"), "only 1 subject in arm 'A'"),
        (DATA.sex.where(DATA.id != 105), dict(by="g"), "missing for subject 105"),
        (DATA.week > 4, dict(by="g"), "changes between a subject's visits"),
        ("x", dict(by="g"), "makes no subgroups"),
        (0, dict(by="arm"), "is the arm column"),
        (0, dict(by=["sex", "site"]), "one column's name"),
        (0, dict(by="site", subgroup=40), "subgroup"),
        (0, dict(subgroup=10), "Give by= too"),
        (0, dict(vcov="hc4"), "hc3"),
        (np.where(DATA.id == 107, "x", "y"), dict(adjust="g", vcov="hc3"), "fits subject 107 exactly"),
        (np.cos(DATA.index), dict(adjust="g", visit=LATE), "'g' changes with the visit"),
    ],
)
def test_what_is_refused_without_a_fit(column, options, message):
    trial = trials.trial(DATA.assign(g=column))
    with pytest.raises(pmm.PmmError, match=message):
        Ancova(**options).check(trial, pmm.Bayes().outcome(trial))


def test_a_section_inherits_only_what_means_the_same():
    primary = {"vcov": "hc3", "by": "sex", "subgroup": "F"}
    assert Ancova.inherited(primary, {}) == primary
    assert Ancova.inherited(primary | {"vcov": "kenward-roger"}, {"by": "site"}) == {"by": "sex"}


def test_what_surfaces_and_other_analyses_refuse(imputed):
    with pytest.raises(pmm.SpecificationError, match="Choose it with subgroup="):
        pmm.surface(imputed, DELTAS, arm="B", by="site")
    with pytest.raises(pmm.SpecificationError, match="one visit at a time"):
        pmm.surface(imputed, DELTAS, arm="B", visit=LATE, analysis=pmm.responder, at_most=15)
