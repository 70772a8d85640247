"""Formulas and likelihood analyses on inputs that can mislead them."""

import numpy as np
import pandas as pd
import pytest

import jaxpmm as pmm
from jaxpmm.models.formula.matrix import model_matrix
from jaxpmm.models.formula.parsing import parse
from jaxpmm.models.normal.design import build
from tests.support import cases, trials

USUAL = "baseline*visit + arm*visit"
OFF = "baseline*visit + off*arm*visit"


def table(name):
    return pd.read_csv(cases.FOLDER / name)


def trial_of(data, **options):
    return pmm.Trial.from_long(data, **cases.ROLES | options)


def matrix(data, formula):
    return model_matrix(trial_of(data), parse(formula))


def test_a_spare_visit_column_does_not_take_the_alias():
    found = pmm.mmrm(cases.trial("spare_visit_column.csv"), USUAL)
    assert found.contrast().estimate == pytest.approx(-1.105, abs=5e-4)
    assert found.contrast().p == pytest.approx(0.26, abs=5e-3)
    assert "visit stands for week, and the column 'visit' is not used" in found.notes["Model"]


@pytest.mark.parametrize(("alias", "own"), [("visit", "week"), ("arm", "trt"), ("baseline", "base")])
def test_a_spare_column_with_an_alias_for_its_name(alias, own):
    data = table("spare_visit_column.csv").drop(columns="visit")
    wanted = matrix(data, USUAL).names
    other = np.sin(data.id)
    assert matrix(data.assign(**{alias: data[own]}), USUAL).names == wanted
    assert matrix(data.assign(**{alias.upper(): other, alias.title(): other}), USUAL).names == wanted
    for column, written in [(alias, alias), (alias.upper(), alias.title())]:
        with pytest.raises(pmm.SpecificationError, match=f"column '{own}', or the other column '{column}'"):
            matrix(data.assign(**{column: other}), written)
    np.testing.assert_array_equal(matrix(data.assign(**{alias: other}), f"I(`{alias}`)").at(0)[:, 1], other[::4])


def test_a_line_through_a_spare_visit_column_is_never_silent():
    data = table("spare_visit_column.csv")
    with pytest.raises(pmm.SpecificationError, match="could mean"):
        matrix(data, "I(visit)")
    with pytest.warns(pmm.PmmWarning, match="a line is fitted"):
        matrix(data.rename(columns={"visit": "VISIT"}), "arm*VISIT")


def test_ages_stored_as_text():
    trial = cases.trial("age_as_text.xpt", arm="arm")
    with pytest.warns(pmm.PmmWarning, match=r"'age' is taken as a factor of 30 levels.*I\(age\)"):
        found = model_matrix(trial, parse("age + site + base"))
    assert (
        found.describe() == "covariates: age as a factor of 30 levels, site as a factor of 5 levels, base as a number"
    )
    assert model_matrix(trial, parse("I(age)")).describe() == "covariates: I(age) as a number"
    assert len(model_matrix(trial, parse("C(age)")).names) == 30


def test_ages_with_a_leading_zero_and_site_numbers_in_a_csv(tmp_path):
    data = table("spare_visit_column.csv")
    data.assign(age=(data.id % 9 + 5).map("{:02}".format), site=(data.id % 6 + 1).astype(str)).to_csv(
        tmp_path / "a.csv"
    )
    with pytest.warns(pmm.PmmWarning, match="'age' is taken as a factor of 9 levels"):
        matrix(tmp_path / "a.csv", "age")
    with pytest.warns(pmm.PmmWarning, match=r"'site' is taken as a number.*C\(site\)"):
        matrix(tmp_path / "a.csv", "site")
    found = matrix(tmp_path / "a.csv", "I(age) + C(site)")
    assert found.describe() == "covariates: I(age) as a number, site as a factor of 6 levels"


def test_completers_who_carry_a_reason_keep_their_own_mean():
    data = trials.frame()
    carried = data.assign(why=data.why.fillna("AE"))
    wanted = pmm.mmrm_mixture(trials.trial(data), patterns={"AE": "baseline"})
    with pytest.warns(pmm.PmmWarning, match="observed at the last visit"):
        found = pmm.mmrm_mixture(trials.trial(carried), patterns={"AE": "baseline"})
    pd.testing.assert_frame_equal(found.table, wanted.table)
    completers = trials.trial(data).observed[:, -1].sum()
    assert f"no event by this visit ({completers})" in found.notes["Assumption"]


# From emmeans on nlme::gls with corSymm and varIdent: A and P at weeks 4, 8 and 12.
@pytest.mark.parametrize(
    ("extra", "weights", "wanted"),
    [
        ("", "equal", [-0.46254, 0.52418, -1.48630, 0.46908, -1.65604, -0.04002]),
        ("", "proportional", [-0.46254, 0.52418, -1.48630, 0.46908, -1.65604, -0.04002]),
        ("+ g*trt + g:base + x", "equal", [-0.50145, 0.50728, -1.51244, 0.45206, -1.68174, -0.07065]),
        ("+ g*trt + g:base + x", "proportional", [-0.48994, 0.50475, -1.50092, 0.44953, -1.67022, -0.07318]),
    ],
)
def test_lsmeans_are_emmeans(extra, weights, wanted):
    data = table("equal_weights.csv")
    data = data.assign(g=np.array(list("abbcc"))[data.id % 5], x=data.id * data.week % 7)
    found = pmm.mmrm(trial_of(data), USUAL + extra, weights=weights).table.query("term == 'lsmean'")
    np.testing.assert_allclose(found.sort_values(["visit", "arm"]).estimate, wanted, atol=1e-4)


def test_columns_that_nothing_needs_are_dropped_and_named():
    found = pmm.analyze(cases.trial("off_treatment.csv"), "MAR", OFF, method=pmm.CondMean())
    assert found.contrast().estimate == pytest.approx(0.99304, abs=1e-5)
    assert "determines them: off:week[12], off:trt[A]:week[12];" in found.notes["Model"]


def unobserved_off_treatment(arm):
    data = table("off_treatment.csv")
    return data.assign(y=data.y.mask((data.trt == arm) & (data.week == 12) & (data.off == 1)))


def test_a_dropped_column_that_an_imputation_or_an_lsmean_needs_is_an_error():
    trial = trial_of(unobserved_off_treatment("A"))
    with pytest.raises(pmm.FitError, match=r"off:trt.*imputing subject .* arm 'A' at visit 12"):
        pmm.Bayes().check(trial, pmm.Model(OFF), "MAR")
    pmm.Bayes().check(trial, pmm.Model(OFF), "J2R")  # which reads the reference's mean there
    with pytest.raises(pmm.FitError, match="LS mean of arm 'A' at visit 12"):
        pmm.mmrm(trial, OFF)


def test_the_reference_rows_of_j2r_must_be_determined_too():
    data = table("off_treatment.csv")
    trial = trial_of(data.assign(off=data.off.mask((data.trt == "P") & (data.week == 12), 0)))
    pmm.Bayes().check(trial, pmm.Model(OFF), "MAR")
    with pytest.raises(pmm.FitError, match="arm 'P' at visit 12"):
        pmm.Bayes().check(trial, pmm.Model(OFF), "J2R")


def test_a_column_that_is_zero_on_the_fitted_rows_is_not_fitted_to_rounding_error():
    data = unobserved_off_treatment("A")
    design = build(trial_of(data.assign(late=data.off * (data.week == 12))), pmm.Model(USUAL + " + late*trt"))
    assert design.aliasing.names == ["late:trt[A]"]


def test_a_missing_baseline_is_a_missing_outcome_of_the_joint_model():
    trial = cases.trial("missing_baseline.csv", outcome_is="score")
    model = pmm.Model(joint_baseline=True)
    found = pmm.mmrm(trial, model)
    assert found.contrast().estimate == pytest.approx(-1.91166, abs=1e-4)  # nlme::gls
    assert "one baseline mean" in found.notes["Model"]
    each_arms_own = pmm.Model("arm*visit", joint_baseline=True)
    assert pmm.mmrm(trial, each_arms_own).contrast().estimate == pytest.approx(-1.77110, abs=1e-4)  # nlme::gls
    one_baseline_mean = pmm.Model("visit + arm:visit:I(visit > 0)", joint_baseline=True)
    assert pmm.mmrm(trial, one_baseline_mean).contrast().estimate == pytest.approx(-1.91166, abs=1e-4)  # nlme::gls
    assert "baseline is missing for 2 of the subjects" in found.notes["Method"]
    with pytest.raises(pmm.DataError, match="for subject 3, 8"):
        pmm.fit(trial)


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("I(base^2)", lambda x: x**2),
        ("I(1 + base^2*3)", lambda x: 1 + x**2 * 3),
        ("I((base - 20)^2)", lambda x: (x - 20) ** 2),
        ("I(-base^2)", lambda x: -(x**2)),
        ("I(`a^b`^-1)", lambda x: 1 / x),
    ],
)
def test_a_caret_is_a_power(text, wanted):
    data = table("spare_visit_column.csv")
    np.testing.assert_allclose(matrix(data.assign(**{"a^b": data.base}), text).at(0)[:, 1], wanted(data.base[::4]))
