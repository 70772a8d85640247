import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import jaxpmm as pmm
from tests.support import plain, trials


@pytest.fixture(scope="module")
def whole():
    data = trials.frame(61, "ABC", dropout=0).assign(dose=lambda d: np.cos(np.arange(len(d))))
    return data, pmm.impute(pmm.fit(trials.trial(data), method=pmm.Bayes(5)))


@pytest.mark.parametrize("adjust", ["base + sex", "1", "base*arm + dose"])
def test_with_nothing_missing_it_is_ordinary_ancova(whole, adjust):
    data, imputed = whole
    result = pmm.ancova(imputed, adjust, contrasts={"C - B": {"C": 1, "B": -1}}, level=0.9)
    for week, rows in data.groupby("week"):
        fit = smf.ols(f"y ~ arm + {adjust}", rows).fit()
        means = {
            arm: smf.ols(f"y ~ arm + {adjust}", pd.concat([rows.assign(arm=arm), rows])).exog[:61].mean(0)
            for arm in "ABC"
        }
        wanted = {("lsmean", "B"): means["B"], ("contrast", "C"): means["C"] - means["A"]}
        for (term, arm), row in (wanted | {("contrast", "C - B"): means["C"] - means["B"]}).items():
            test, ours = fit.t_test(row), result.contrast(arm, week, term)
            expected = [test.effect.item(), test.sd.item(), fit.df_resid, *test.conf_int(0.1)[0], test.pvalue.item()]
            np.testing.assert_allclose(ours[["estimate", "se", "df", "lower", "upper", "p"]].astype(float), expected)


@pytest.mark.parametrize("weights", ["equal", "proportional"])
def test_ls_mean_weights(whole, weights):
    data, imputed = whole
    rows = data[data.week == 12]
    grid = pd.DataFrame({"arm": "B", "sex": ["F", "M"], "base": rows.base.mean()})
    share = [0.5, 0.5] if weights == "equal" else rows.sex.value_counts(normalize=True)[["F", "M"]]
    expected = np.dot(share, smf.ols("y ~ arm + base*sex", rows).fit().predict(grid))
    assert pmm.ancova(imputed, "base*sex", weights=weights).contrast("B", term="lsmean").estimate == pytest.approx(
        expected
    )


def test_pooling_equals_fitting_each_completed_data_set(example, example_imputed):
    y, result = trials.completed(example_imputed), pmm.ancova(example_imputed)
    for j, week in list(enumerate(example.visits))[1:]:
        for name, value in plain.pooled_contrast(example, y[:, :, j]).items():
            assert result.contrast(visit=week)[name] == pytest.approx(value, rel=1e-9)
    row = pmm.ancova(example_imputed, df="rubin").contrast()
    assert row.df == pytest.approx(199 * (1 + row.within / (1.005 * row["between"])) ** 2)


def test_change_from_baseline():
    imputed = pmm.impute(pmm.fit(trials.trial(), method=pmm.Bayes(20)))
    trial, y = imputed.trial, trials.completed(imputed)[:, :, -1]
    expected = (y - trial.baseline)[:, trial.arm == 1].mean()
    assert pmm.ancova(imputed, "1", change=True).contrast("B", term="lsmean").estimate == pytest.approx(expected)


def test_one_sided_non_inferiority(example_imputed):
    row = pmm.ancova(example_imputed, alternative="less", margin=1.0, level=0.975).contrast()
    assert row.p == pytest.approx(stats.t.cdf((row.estimate - 1) / row.se, row.df))
    assert (row.lower, row.upper) == (-np.inf, pytest.approx(pmm.ancova(example_imputed).contrast().upper))


@pytest.mark.parametrize("method", [pmm.Bayes(100), pmm.BMLMI(100, 2)])
def test_monte_carlo_errors_are_the_spread_over_seeds(example, method):
    rows = pd.DataFrame(
        [pmm.analyze(example, "J2R", method=method, seed=s, visit=8, margin=-1).contrast() for s in range(100)]
    )
    for name in ("estimate", "se", "p"):
        assert np.sqrt(np.mean(rows[f"mc_{name}"] ** 2)) == pytest.approx(rows[name].std(), rel=0.25)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adjust": "week"}, "Each visit is analysed by itself"),
        ({"change": True}, "change from baseline already"),
        ({"level": 95}, "level must be"),
        ({"contrasts": {"x": {"Actve": 1}}}, "Did you mean 'Active'"),
        ({"delta": 2.0}, "must be a Delta"),
    ],
)
def test_bad_options(example_imputed, options, message):
    with pytest.raises(pmm.PmmError, match=message):
        pmm.ancova(example_imputed, **options)


def test_a_result_states_its_assumptions(example_imputed):
    result = pmm.ancova(example_imputed)
    for text in (" ".join(repr(result).split()), result._repr_html_()):
        for words in ("J2R", "M = 200", "seed 1", f"jaxpmm {pmm.__version__}", "information-anchored"):
            assert words in text
