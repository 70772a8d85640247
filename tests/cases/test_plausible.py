"""Trials that were read wrongly or refused, each with its right value or the message that it must get."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import jaxpmm as pmm
from tests.support import cases, cli, shared

ARMS = dict(subject="id", arm="arm", reference="Placebo")
LONG = ARMS | dict(visit="week", outcome="y", baseline="base")


def table(name):
    return pd.read_csv(cases.FOLDER / name)


@pytest.mark.parametrize("name", ["End of Treatment", "Endpoint", "Last visit"])
def test_a_final_visit_on_a_coarse_scale_is_not_taken_for_a_copy(name):
    data = table("final_visit_dropped.csv").replace("End of Treatment", name)
    with pytest.warns(pmm.PmmWarning, match=f"Left out '{name}'.*visits="):
        pmm.Trial.from_adam(data, reference="Placebo")
    assert pmm.Trial.from_adam(data, reference="Placebo", visits=["Week 4", "Week 8", name]).visits[-1] == name


def test_a_final_visit_that_is_a_copy_for_completers_is_left_out_quietly():
    data = table("final_visit_dropped.csv")
    left = data.USUBJID < "S020"
    copies = data[(data.AVISITN == 8) & ~left].assign(AVISIT="End of Treatment", AVISITN=12)
    data = pd.concat([data[data.AVISITN <= 4], data[np.where(left, 12, 8) == data.AVISITN], copies])
    assert pmm.Trial.from_adam(data, reference="Placebo").visits == ["Week 4", "Week 8"]


@pytest.mark.parametrize("slip", ["pfs", "PSF", "PFS.", None])
def test_a_mistyped_parameter_is_warned_of(slip):
    times, visits = table("init_adtte.csv"), table("final_visit_dropped.csv").query("AVISITN < 12")
    for reader, data in ((pmm.TimeToEvent, times), (pmm.Trial, visits)):
        data = data.assign(PARAMCD=pd.Series("PFS", data.index).mask(data.index == 2, slip))
        with pytest.warns(pmm.PmmWarning, match="PARAMCD is .* in 1 rows"):
            reader.from_adam(data, param="PFS", reference="Placebo")


def test_values_in_several_units_are_refused():
    data = table("init_adtte.csv").assign(AVALU=["DAYS", "day"] * 19 + ["DAYS", "MONTHS"])
    with pytest.raises(pmm.DataError, match="several units"):
        pmm.TimeToEvent.from_adam(data, reference="Placebo")
    assert len(pmm.TimeToEvent.from_adam(data[:-1], reference="Placebo").subjects) == 39


def test_a_mistyped_derivation_type_is_warned_of():
    data = table("final_visit_dropped.csv").assign(DTYPE=lambda rows: np.where(rows.AVISITN == 12, "WINDOW", ""))
    with pytest.warns(pmm.PmmWarning, match="'WINDOWS', which no row"):
        pmm.Trial.from_adam(data, reference="Placebo", keep_dtype=["WINDOWS"])


def test_a_padded_data_frame_gives_what_its_file_gives():
    path = shared.path("data/cdisc_pilot/adlbc.parquet")
    options = dict(param="GLUC", reference="Placebo", analysis_flag=False, population="SAFFL")
    frame, file = (pmm.Trial.from_adam(source, **options) for source in (pd.read_parquet(path), path))
    assert (frame.visits, frame.subjects) == (file.visits, file.subjects)
    np.testing.assert_array_equal(frame.y, file.y)


def test_pchg_is_a_percent_change():
    data = table("final_visit_dropped.csv").query("AVISITN < 12").assign(PCHG=lambda rows: 100 * rows.CHG / rows.BASE)
    for said in (None, "change", "percent change"):
        trial = pmm.Trial.from_adam(data, reference="Placebo", outcome="PCHG", outcome_is=said)
        assert trial.outcome_is == "percent change"
        assert trial.is_change("RTB")
    with pytest.raises(pmm.SpecificationError, match="PCHG is the percent change"):
        pmm.Trial.from_adam(data, reference="Placebo", outcome="PCHG", outcome_is="score")
    assert pmm.Trial.from_adam(data, reference="Placebo", outcome="AVAL", outcome_is="change").outcome_is == "change"


def test_a_plan_in_days_beside_times_in_years_is_warned_of():
    roles = ARMS | dict(count="n", time="time")
    with pytest.warns(pmm.PmmWarning, match="longest time in 'time' is 1.*365.*one unit"):
        pmm.Counts.from_table(table("planned_unit.csv"), **roles, planned=365)
    data = table("planned_unit.csv")
    with pytest.warns(pmm.PmmWarning, match="% of the planned follow-up was not observed"):
        pmm.Counts.from_table(data.assign(time=np.where(data.id < 9, 365, 1) * data.time), **roles, planned=365)


def test_times_that_differ_by_rounding_are_tied_as_in_r():
    trial = pmm.TimeToEvent.from_table(table("near_ties.csv"), **ARMS, time="time", event="event")
    assert pmm.cox(trial).contrast().estimate == pytest.approx(-0.4381, abs=5e-5)
    assert pmm.logrank(trial).contrast().p == pytest.approx(0.0956, abs=5e-5)


def test_a_time_that_misses_the_planned_end_by_rounding_has_reached_it():
    data = table("near_ties.csv").assign(time=lambda rows: rows.time.clip(upper=0.7 - 0.4), event=0)
    trial = pmm.TimeToEvent.from_table(data, **ARMS, time="time", event="event", impute=True, planned=0.3)
    assert trial.imputable.sum() == (data.time.round(6) < 0.3).sum()


def test_a_flag_of_censoring_is_not_taken_for_events():
    data = table("censoring_flag.csv")
    with pytest.warns(pmm.PmmWarning, match="swapped.*censored="):
        pmm.TimeToEvent.from_table(data, **ARMS, time="time", event="censored")
    trial = pmm.TimeToEvent.from_table(data, **ARMS, time="time", censored="censored")
    assert np.exp(pmm.cox(trial).contrast().estimate) == pytest.approx(0.2963, abs=5e-5)
    with pytest.raises(pmm.SpecificationError, match="either event="):
        pmm.TimeToEvent.from_table(data, **ARMS, time="time")


def test_rows_with_no_subject_are_numbered():
    arms = dict(arm="arm", reference="Placebo", time="time")
    times, counts = table("near_ties.csv"), table("planned_unit.csv").drop(columns="id")
    assert pmm.TimeToEvent.from_table(times.drop(columns="id"), **arms, event="event").subjects == list(range(1, 101))
    assert pmm.Counts.from_table(counts, **arms, count="n", planned=1).count.tolist() == counts.n.tolist()
    with pytest.raises(pmm.SpecificationError, match="'id' has the same value in several rows"):
        pmm.TimeToEvent.from_table(pd.concat([times, times]), **arms, event="event")
    with pytest.raises(pmm.SpecificationError, match="subject="):
        pmm.Counts.from_periods(counts.assign(on=1), **arms, count="n", planned=1, on_treatment="on")


def test_subjects_may_be_numbered_within_centres():
    data = table("ids_within_site.csv")
    with pytest.raises(pmm.DataError, match=r"subject=\['center', 'id'\]"):
        pmm.Trial.from_long(data, **LONG)
    events = pd.DataFrame({"center": [2], "id": [3], "week": [8]})
    trial = pmm.Trial.from_long(data, **LONG | {"subject": ["center", "id"]}, events=events)
    assert len(trial.subjects) == 40
    assert trial.named(trial.has_event) == "'2-3'"


@pytest.mark.parametrize(
    ("name", "keys", "subjects"),
    [
        ("init_adtte.csv", {"layout": "adtte", "param": "PFS"}, 40),
        ("censoring_flag.csv", {"layout": "times", "censored": "censored"}, 120),
        ("ids_within_site.csv", {"subject": ["center", "id"], "where": None}, 40),
    ],
)
def test_init_writes_a_plan_for_the_whole_trial(tmp_path, name, keys, subjects):
    plan = tmp_path / "plan.toml"
    cli.run("init", cases.FOLDER / name, "--output", plan)
    data = tomllib.loads(plan.read_text())["data"]
    assert {key: data.get(key) for key in keys} == keys
    assert f"{subjects} subjects" in cli.run("check", plan)


def test_padded_na_in_a_decimal_column_is_missing():
    column = pmm.read_table(cases.FOLDER / "json_na.json")["BMIBL"]
    assert column.isna().tolist()[5:8] == [False, True, False]
    assert column.iloc[0] == 22.7


def test_an_outcome_of_words_is_told_of_levels():
    with pytest.raises(pmm.DataError, match=r"'poor', 'good'.*levels="):
        pmm.Trial.from_long(table("text_outcome.csv"), **LONG)
