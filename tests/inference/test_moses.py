"""With nothing to pool, the shift has Moses's own limits and the rank test's p."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxpmm as pmm
from jaxpmm.errors import quiet
from tests.support import cases
from tests.support.outside import shared_file

LIMITS = ["estimate", "lower", "upper"]


def imputed(data, reference, **options):
    roles = dict(subject="id", visit="v", arm="arm", outcome="y", reference=reference)
    with quiet():
        return pmm.impute(pmm.fit(pmm.Trial.from_long(data.assign(v=1), **roles, **options), method=pmm.Bayes(3)))


@pytest.mark.slow
def test_the_limits_are_not_symmetric():
    """R's wilcox.test(exact = FALSE, correct = FALSE) has these."""
    result = pmm.ranks(imputed(pd.read_csv(cases.FOLDER / "shift_limits.csv"), "Placebo"))
    shift = result.contrast(term="shift")
    assert shift[["lower", "upper"]].tolist() == pytest.approx([1, 7])
    assert shift.p == pytest.approx(0.0036, abs=5e-5)
    assert shift.p == pytest.approx(result.contrast(term="rank test").p)
    assert "Moses's own limits" in result.notes["Analysis"]


@pytest.mark.slow
def test_the_streptomycin_trial_has_rs_limits():
    data = pd.read_csv(shared_file("data/public/strep_tb.csv")).rename(columns={"patient_id": "id", "rad_num": "y"})
    assert pmm.ranks(imputed(data, "Control")).contrast()[LIMITS].tolist() == pytest.approx([1, 1, 3])


@pytest.mark.slow
@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    st.integers(0, 1000),
    st.sampled_from([0.8, 0.95, 0.99]),
    st.sampled_from(["two-sided", "less", "greater"]),
    st.sampled_from([0.0, -0.3, 0.5]),
)
def test_any_level_side_and_margin_agree_with_scipy(seed, level, alternative, margin):
    """Only the third arm has a missing value, so its shift alone is pooled."""
    y = np.random.default_rng(seed).lognormal(size=60).round(1)
    data = pd.DataFrame({"id": range(60), "arm": list("ABC") * 20, "y": np.r_[y[:-1], np.nan]})
    options = dict(effect="shift", level=level, alternative=alternative, margin=margin)
    result = pmm.ranks(imputed(data, "A"), **options)
    reference, own = y[0::3], y[1::3]
    ordered = np.sort(np.subtract.outer(own, reference), axis=None)
    sd = np.sqrt(stats.tiecorrect(stats.rankdata(np.r_[own, reference])) * 400 * 41 / 12)
    count = int(200 - stats.norm.isf((1 - level) / (2 if alternative == "two-sided" else 1)) * sd)
    lower = -np.inf if alternative == "less" else ordered[count - 1]
    upper = np.inf if alternative == "greater" else ordered[-count]
    test = stats.mannwhitneyu((own - margin).round(1), reference, use_continuity=False, alternative=alternative)
    assert result.contrast("B")[[*LIMITS, "p"]].tolist() == pytest.approx(
        [np.median(ordered), lower, upper, test.pvalue]
    )
    pooled = result.contrast("C")
    assert pooled.statistic == pytest.approx((pooled.estimate - margin) / pooled.se)
