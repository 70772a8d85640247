"""log= and fill= give the trial that doing the same by hand gives."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpmm as pmm
from jaxpmm.cli.flags import Columns
from jaxpmm.plan.data import read_trial
from tests.support import trials


def with_holes():
    data = trials.frame().assign(age=lambda rows: 30.0 + rows.id % 7 * 3, site=lambda rows: 1.0 + (rows.id % 5 > 0))
    data.loc[data.id.isin([103, 108, 110]), ["age", "sex", "base", "site"]] = np.nan
    return data.drop(data.index[(data.id < 120) & (data.week > 4)])  # so that rows are not subjects


def test_log_is_the_logarithm_taken_by_hand_and_survives_saving(tmp_path):
    data = trials.frame()
    before = data.copy()
    trial = trials.trial(data, log=True)
    by_hand = trials.trial(data.assign(y=np.log(data.y), base=np.log(data.base)))
    pd.testing.assert_frame_equal(data, before)
    pd.testing.assert_frame_equal(trial.table, by_hand.table)
    np.testing.assert_allclose(trial.y, by_hand.y)
    np.testing.assert_allclose(trial.baseline, by_hand.baseline)

    pmm.fit(trial, method=pmm.Bayes(5)).save(tmp_path / "draws.npz")
    draws = pmm.load(tmp_path / "draws.npz")
    assert draws.trial.log is True
    first = pmm.impute(draws).to_frame().query("imputation == 1")
    seen = data.y.notna().to_numpy()
    np.testing.assert_allclose(first.exp_y[seen], data.y[seen])
    np.testing.assert_allclose(first.y, np.log(first.exp_y))


def logged_imputations(strategy=None):
    return pmm.impute(pmm.fit(trials.trial(log=True), None, strategy, pmm.Bayes(5)))


@pytest.mark.parametrize(("of", "at_most"), [("outcome", 15), ("change", -4), ("percent change", -25)])
def test_a_responder_is_defined_in_the_units_of_the_data(of, at_most):
    imputed = logged_imputations()
    last = imputed.to_frame().query("week == 12 and arm == 'A'")
    change = last.exp_y - np.exp(last.base)
    measure = {"outcome": last.exp_y, "change": change, "percent change": 100 * change / np.exp(last.base)}[of]
    found = pmm.responder(imputed, at_most=at_most, of=of, adjust="1", visit=12).to_frame()
    assert found.estimate[0] == pytest.approx((measure <= at_most).mean())


def test_a_composite_is_in_the_units_of_the_data_and_a_delta_in_logarithms():
    imputed = logged_imputations({"AE": pmm.Composite(30), "LOE": "MAR"})
    plain = imputed.to_frame()
    np.testing.assert_allclose(plain.exp_y[plain.composite], 30)
    ratio = imputed.to_frame(pmm.Delta(0.1)).exp_y / plain.exp_y
    np.testing.assert_allclose(ratio[plain.imputed], np.exp(0.1))
    assert "natural logarithm" in pmm.ancova(imputed, delta=pmm.Delta(0.1)).notes["Delta"]


def test_a_second_logarithm_of_the_baseline_is_doubted():
    with pytest.warns(pmm.PmmWarning, match="a logarithm already"):
        pmm.comparator(trials.trial(log=True), "completers", adjust="log(base)")


def test_every_reader_takes_both():
    data = with_holes()
    options = dict(log=True, fill=["baseline"], reference="A")
    long = trials.trial(data, **options)
    wide = data.pivot(index=["id", "arm", "base"], columns="week", values="y").reset_index()
    names = dict(id="USUBJID", arm="TRTP", week="AVISIT", y="AVAL", base="BASE")
    bds = data.rename(columns=names).assign(PARAMCD="X", AVISIT="Week " + data.week.astype(str))
    for other in (
        pmm.Trial.from_wide(wide, outcomes=trials.WEEKS, subject="id", arm="arm", baseline="base", **options),
        pmm.Trial.from_adam(bds, outcome="AVAL", **options),
    ):
        assert other.log
        np.testing.assert_allclose(other.y, long.y)
        np.testing.assert_allclose(other.baseline, long.baseline)
    assert long.baseline[2] == pytest.approx(np.log(data.groupby("id").base.first()).mean())
    with pytest.raises(pmm.SpecificationError, match="outcome='AVAL'"):
        pmm.Trial.from_adam(bds.assign(CHG=bds.AVAL - bds.BASE), **options)


def test_flags_and_plans_take_both(tmp_path):
    with_holes().to_csv(tmp_path / "trial.csv", index=False)
    keys = Columns(**trials.ROLES, log=True, fill=["age=median", "sex"]).as_keys()
    trial = read_trial({"file": "trial.csv", **keys}, tmp_path)
    assert trial.log
    assert trials.column(trial, "age")[2] == with_holes().groupby("id").age.first().median()


@pytest.mark.parametrize(("name", "message"), [("y", "is 0 for subject 102 at visit 2"), ("base", "subject 102")])
def test_a_value_with_no_logarithm_is_named(name, message):
    data = trials.frame()
    data.loc[data.id == 102, name] = 0.0
    with pytest.raises(pmm.DataError, match=message):
        trials.trial(data, log=True)


def test_each_rule_counts_a_subject_once_and_is_noted():
    data = with_holes()
    people = data.groupby("id").first()
    trial = trials.trial(data, fill={"age": "median", "sex": "mode", "base": "mean", "site": "missing"})
    wanted = dict(age=people.age.median(), sex=people.sex.mode()[0], base=people.base.mean())
    for name, value in wanted.items():
        assert trials.column(trial, name).tolist() == pytest.approx(people[name].fillna(value).tolist())
    assert trial.table.site.cat.categories.tolist() == ["1", "2", "Missing"]
    assert (trials.column(trial, "site") == "Missing").tolist() == people.site.isna().tolist()
    notes = str(pmm.comparator(trial, "completers", adjust="base + age + sex + site").notes)
    assert "filled age for 3 of 80 subjects (103, 108, 110) with the median over all arms" in notes


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.sets(st.integers(101, 180), max_size=60))
def test_the_mean_fills_the_missing_alone_and_keeps_the_mean(lost):
    data = trials.frame()
    whole = trials.trial(data).baseline
    data.loc[data.id.isin(lost), "base"] = np.nan
    kept = ~np.isin(np.arange(101, 181), list(lost))
    baseline = trials.trial(data, fill="base").baseline
    np.testing.assert_array_equal(baseline[kept], whole[kept])
    np.testing.assert_allclose(baseline[~kept], whole[kept].mean())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(fill=["y"]), "is the outcome"),
        (dict(fill=True), "a list of columns"),
        (dict(fill={"sex": "mean"}), "categories are filled by"),
        (dict(fill={"age": "average"}), "rule in fill="),
        (dict(fill={"base": "Missing"}), "is a number"),
        (dict(fill=["dose"]), "measured once"),
        (dict(fill=["nothing"]), "nothing to fill it from"),
        (dict(fill=["base"], drop_missing_baseline=True), "Choose one"),
        (dict(log=True, outcome_is="change"), "change=True"),
    ],
)
def test_what_cannot_be_done_is_refused(options, message):
    with pytest.raises(pmm.PmmError, match=message):
        trials.trial(with_holes().assign(dose=lambda rows: rows.week, nothing=np.nan), **options)


def test_nothing_is_filled_unasked_and_the_error_names_the_remedy():
    with pytest.raises(pmm.DataError, match=r"fill=\['age'\]"):
        pmm.fit(trials.trial(with_holes(), fill=["base"]), "age + arm*visit")
    with pytest.raises(pmm.DataError, match=r"fill=\['base'\].*drop_missing_baseline.*joint_baseline"):
        pmm.fit(trials.trial(with_holes()))
