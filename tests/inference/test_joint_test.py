"""A joint test may name the coefficients of another reference level, where the hypothesis is the same."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import jaxpmm as pmm
from tests.support import trials

ARMS = ["arm[T.B]", "arm[T.C: (10, 20]]"]  # under the reference "A"; the trial's is "C: (10, 20]"
BY_SEX = [f"{arm}:sex[T.M]" for arm in ARMS]


@pytest.fixture(scope="module")
def imputed():
    data = trials.frame(120, ["A", "B", "C: (10, 20]"])
    return pmm.impute(pmm.fit(trials.trial(data, reference="C: (10, 20]"), method=pmm.Sequential(5)))


def pooled(imputed, formula, **levels):
    """With the factors that are named given these levels, in this order."""

    def fit(data):
        recoded = {name: data[name].astype("category").cat.reorder_categories(order) for name, order in levels.items()}
        return smf.ols(f"y ~ {formula}", data.assign(old=data.base > 20, **recoded)).fit()

    return pmm.custom(imputed, fit, visit=12)


@pytest.mark.parametrize(
    ("formula", "terms", "null"),
    [
        ("arm + base", ARMS, 0),
        ("arm + base", [*ARMS, "base"], [0, 0, 0.7]),
        ("arm*sex", ARMS, 0),
        ("arm*sex", BY_SEX[::-1], 0),
        ("arm*sex", ["sex[T.M]", *BY_SEX], 0),
        ("arm*sex", ["sex[T.M]", *BY_SEX], [1, 0, 0]),
        ("arm*sex", [f"{arm}:sex[T.F]" for arm in ARMS], 0),
        ("arm + old", ["old[T.True]", *ARMS], 0),
        ("C(arm)*np.log(base)", ["np.log(base)", *(f"C(arm){arm[3:]}:np.log(base)" for arm in ARMS)], 0),
        ("sex + sex:arm", [f"sex[F]:{arm}" for arm in ARMS], 0),
        ("0 + sex + arm", ["sex[F]", *ARMS], 0),
    ],
)
def test_it_is_the_test_of_the_model_with_that_reference(imputed, formula, terms, null):
    sexes = ["M", "F"] if "T.F" in terms[0] else ["F", "M"]
    refitted = pooled(imputed, formula, arm=["A", "B", "C: (10, 20]"], sex=sexes)
    ours = pooled(imputed, formula)
    assert not set(terms) <= set(ours.table.term)
    rows = np.array([refitted.table.term == term for term in terms], float)
    assert ours.joint_test(terms, null) == pytest.approx(refitted.joint_test(rows, null))


@pytest.mark.parametrize(
    ("formula", "terms", "null"),
    [
        ("arm", ARMS[1:], 0),
        ("arm", ["arm[T.A]", *ARMS], 0),
        ("arm", ARMS, 1),
        ("arm*sex", ["sex[T.M]", *ARMS], 0),
        ("arm*sex", ["Intercept", *BY_SEX], 0),
        ("arm*sex", [*ARMS, BY_SEX[0]], 0),
        ("arm*sex", ["sex[T.F]", "arm[T.A]"], 0),
        ("sex + sex:arm", ["sex[T.M]", *(f"sex[F]:{arm}" for arm in ARMS)], 0),
    ],
)
def test_one_that_depends_on_the_reference_is_refused(imputed, formula, terms, null):
    with pytest.raises(pmm.SpecificationError, match="depends on which level is the reference"):
        pooled(imputed, formula).joint_test(terms, null)


def test_a_misspelt_level_is_not_taken_for_the_reference(imputed):
    with pytest.raises(pmm.PmmError, match="Unknown term"):
        pooled(imputed, "arm + sex").joint_test(["sex[T.f]"])


def test_the_fitted_names_keep_their_meaning(imputed):
    ours = pooled(imputed, "arm*sex")
    row = ours.table.set_index("term").loc["arm[T.B]"]
    assert ours.joint_test(["arm[T.B]"], 1).statistic == pytest.approx(((row.estimate - 1) / row.se) ** 2)
